//! One fault at a time under load, and the judgement of what clients saw meanwhile.

use std::cell::Cell;

use binom_client::Client;
use binom_faults::Workload;
use futures::future::join_all;
use rustix::process::Signal;

use super::{Cluster, Process, Run, TOKEN, eventually, name, until};

const CLIENTS: usize = 3;

/// Steps that must succeed before a fault, while it lasts, and after it.
const STEPS: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Kill,
    Freeze,
    Isolate,
}

pub const HARMS: [Harm; 3] = [Harm::Kill, Harm::Freeze, Harm::Isolate];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Victim {
    Coordinator(usize),
    Node(usize),
}

impl Victim {
    pub fn name(self) -> String {
        match self {
            Self::Coordinator(index) => format!("coordinator-{index}"),
            Self::Node(index) => name(index),
        }
    }
}

impl Cluster {
    pub fn process(&self, victim: Victim) -> &Process {
        match victim {
            Victim::Coordinator(index) => &self.coordinators[&index],
            Victim::Node(index) => &self.nodes[&index],
        }
    }

    /// Has strace tamper with a running process's calls on a file, for as long as the result lives.
    pub async fn inject(&self, victim: Victim, file: &str, calls: &str, fault: &str) -> Process {
        let mut strace = std::process::Command::new("strace");
        strace.args([
            "-f",
            "-o",
            "/dev/null",
            "-e",
            &format!("trace={calls}"),
            "-e",
            &format!("inject={calls}:{fault}"),
        ]);
        strace
            .args(["-P", file, "-p", &self.process(victim).0.id().to_string()])
            .current_dir(self.path(""));
        let strace = Process::spawn(Run::of(strace), &self.path("strace.log"));
        until("strace attached", || self.log("strace").contains("attached")).await;
        strace
    }

    fn harm(&mut self, harm: Harm, victim: Victim, begins: bool) {
        match (harm, victim) {
            (Harm::Kill, Victim::Coordinator(index)) if begins => self.kill_coordinator(index),
            (Harm::Kill, Victim::Coordinator(index)) => self.start_coordinator(index),
            (Harm::Kill, Victim::Node(index)) if begins => self.kill_quietly(&[index]),
            (Harm::Kill, Victim::Node(index)) => self.spawn_node(index, ""),
            (Harm::Freeze, _) => {
                self.process(victim).signal(if begins { Signal::STOP } else { Signal::CONT })
            }
            (Harm::Isolate, _) => {
                self.network.as_ref().unwrap().isolate(begins.then(|| victim.name()))
            }
        }
    }

    /// Waits until the others have seen that a process is gone, and go on without it.
    async fn missed(&self, victim: Victim) {
        let others = self
            .peers
            .iter()
            .enumerate()
            .filter(|(index, _)| victim != Victim::Coordinator(*index));
        let others = Vec::from_iter(others.map(|(_, peer)| &peer[..]));
        let client = Client::new(&others.join(","), TOKEN).unwrap();
        eventually("it missed", async || {
            let status = client.status().await.map_err(|error| error.to_string())?;
            let state = match victim {
                Victim::Node(index) => &super::node(&status, index).state,
                Victim::Coordinator(index) => {
                    &status
                        .coordinators
                        .iter()
                        .find(|c| c.address == self.peers[index])
                        .unwrap()
                        .state
                }
            };
            if state == "down" { Ok(()) } else { Err(state.clone()) }
        })
        .await;
    }

    /// Runs a load through a fault and its end, and returns the number of steps that were judged.
    pub async fn suffer(&mut self, harm: Harm, victim: Victim, workload: &Workload) -> usize {
        let (succeeded, over) = (&Cell::new(0), &Cell::new(false));
        let work = |client: Client| async move {
            while !over.get() {
                let step = workload.step(&client).await;
                succeeded.update(|steps| steps + u64::from(step.is_ok()));
            }
        };
        // These only read, and each from one coordinator, so they stay with a leader that is deposed.
        let watch = |client: Client| async move {
            while !over.get() {
                _ = workload.list(&client).await;
                tokio::time::sleep(std::time::Duration::from_millis(20)).await;
            }
        };
        let workers = join_all((0..CLIENTS).map(|_| work(self.new_client())));
        let watchers =
            join_all(self.peers.iter().map(|peer| watch(Client::new(peer, TOKEN).unwrap())));
        let progress = async || {
            let enough = succeeded.get() + STEPS;
            until("progress", || succeeded.get() >= enough).await;
        };
        let story = async {
            progress().await;
            self.harm(harm, victim, true);
            self.missed(victim).await;
            progress().await;
            self.harm(harm, victim, false);
            self.all_vote().await;
            self.all_up().await;
            progress().await;
            over.set(true);
        };
        tokio::join!(workers, watchers, story);
        self.judge(workload).await
    }

    /// Reads every key of a load, and has all that was ever seen of them judged.
    pub async fn judge(&self, workload: &Workload) -> usize {
        for key in workload.keys() {
            eventually(&key, async || {
                workload.get(&self.client, &key).await.map_err(|error| error.to_string())
            })
            .await;
        }
        workload.judge().unwrap_or_else(|complaint| panic!("{complaint}"))
    }
}
