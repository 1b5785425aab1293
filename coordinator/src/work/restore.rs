//! One job: bringing the stripes of one group to where they belong, a page at a time.
//!
//! For a group that is moving that is all of them, and the job ends by switching the group over.
//! For any other it is the strays. A move that is run again goes on from its bookmark, and where it
//! has none, finds its earlier work on the nodes.

use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_platform::transport::{cause, within};
use binom_platform::world::blocking;
use binom_proto::v1::{RebuildRequest, Task, TaskResult};
use binom_proto::{NO_NODE, NodeId};
use futures::future::join_all;
use tokio::time::Instant;
use tonic::Status;

use crate::catalog::groups;
use crate::catalog::tables::{BY_GROUP, Position, STRAYS};
use crate::plan::Cluster;
use crate::plan::chains::Chains;
use crate::plan::restore::{self, Next, Page, kept_bytes};
use crate::plan::transfer::Load;
use crate::records::Group;
use crate::records::command::Action;
use crate::state::Coordinator;

/// A page ends at this many stripes or bytes to send: enough to share syncs, little to repeat.
const PAGE_STRIPES: usize = 256;
const PAGE_BYTES: u64 = 16 << 20;

/// Allows for sources that are slow, and that serve their clients first.
const DEADLINE: Duration = Duration::from_secs(300);

const THROTTLE_POLL: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Job {
    pub coordinator: Arc<Coordinator>,
    pub cluster: Arc<Cluster>,
    pub group: Arc<Group>,
    pub chains: Arc<Chains>,
}

impl Job {
    pub async fn run(self) -> Result<(), Status> {
        let (id, index) = (self.group.id, if self.group.is_moving() { &BY_GROUP } else { &STRAYS });
        let (mut from, mut load) =
            (restore::resume_at(&self.cluster, &self.group), Load::new(self.chains.clone()));
        loop {
            let (term, limit) =
                (&self.coordinator.term, self.group.page_stripes().min(PAGE_STRIPES));
            let stripes = term.read(move |rows| groups::page(rows, index, id, from, limit)).await?;
            // Under a low limit, pages are small, so that it holds over short times too.
            let limit = self.coordinator.throttle.lock().limit;
            let budget = if limit == 0 { PAGE_BYTES } else { PAGE_BYTES.min(limit / 4) };
            let job = self.clone();
            let page;
            (page, load) = blocking(move || {
                (Page::plan(&job.cluster, &job.group, stripes, budget, &mut load), load)
            })
            .await;
            let Some(page) = page else { break };
            match self.carry_out(page, &mut load).await? {
                Next::From(position) => from = position,
                Next::Again => {}
                Next::Failed(failure) => return Err(Status::aborted(failure)),
            }
        }
        if self.group.is_moving() { self.switch(from).await } else { Ok(()) }
    }

    async fn carry_out(&self, mut page: Page, load: &mut Load) -> Result<Next, Status> {
        while let Some(round) = page.next_round() {
            let calls = round.iter().map(|(&receiver, tasks)| self.send(receiver, tasks));
            for ((&receiver, tasks), results) in round.iter().zip(join_all(calls).await) {
                for (task, result) in tasks.iter().zip(results) {
                    let stripe = task.stripe.unwrap_or_default();
                    for (label, node) in page.record(&self.group, receiver, task, &result) {
                        self.coordinator.report_damage(
                            &self.cluster,
                            &self.group,
                            stripe,
                            label,
                            node,
                            "bad",
                        );
                    }
                    if result.done && !result.found {
                        self.announce(receiver, task);
                    }
                }
            }
        }
        let (progress, next) = page.close(&self.cluster, &self.group, load);
        if let Some(progress) = progress {
            let receivers = progress.relocations.iter().map(|relocation| relocation.to);
            let receivers = Vec::from_iter(receivers.filter(|&node| node != NO_NODE));
            let news = vec![Action::Progress(progress)];
            self.coordinator.propose_on_word_of(&self.cluster, receivers, news).await?;
        }
        Ok(next)
    }

    /// One result for each task, whatever becomes of the call.
    async fn send(&self, receiver: NodeId, tasks: &[Task]) -> Vec<TaskResult> {
        let bytes = tasks.iter().map(kept_bytes).sum();
        while !self.coordinator.throttle.lock().try_charge(receiver, bytes, Instant::now()) {
            tokio::time::sleep(THROTTLE_POLL).await;
        }
        let contacts = self.cluster.contacts(tasks.iter().flat_map(|t| &t.sources).map(|s| s.node));
        let request = RebuildRequest { node: receiver, tasks: tasks.to_vec(), contacts };
        let call = async {
            let channel = self.coordinator.channel(&self.cluster, receiver)?;
            within(DEADLINE, channel.node().rebuild(request)).await
        };
        let (mut results, error) = match call.await {
            Ok(reply) => (reply.results, "the answer was too short".to_owned()),
            Err(status) => (Vec::new(), cause(&status)),
        };
        results.resize(tasks.len(), TaskResult { error, ..TaskResult::default() });
        for result in results.iter_mut().filter(|result| !result.done) {
            result.error = format!("{}: {}", self.cluster.name(receiver), result.error);
        }
        let unsent = tasks.iter().zip(&results).filter(|(_, result)| result.bytes_read == 0);
        let unsent = unsent.map(|(task, _)| kept_bytes(task)).sum();
        self.coordinator.throttle.lock().refund(receiver, unsent, Instant::now());
        results
    }

    fn announce(&self, receiver: NodeId, task: &Task) {
        let Ok(code) = Code::from_id(task.code) else { return };
        let name = |label: &u32| code.name(*label as usize);
        let (node, stripe) = (self.cluster.name(receiver), task.stripe.unwrap_or_default());
        for label in &task.keep {
            match task.steps.iter().find(|step| step.target == *label) {
                Some(step) => self.coordinator.announce("rebuilt", || {
                    let inputs = step.inputs.iter().map(name).collect::<Vec<_>>().join(" ");
                    format!("rebuilt {} from {inputs} on {node} (stripe {stripe})", name(label))
                }),
                None => self.coordinator.announce("moved", || {
                    format!("moved {} to {node} (stripe {stripe})", name(label))
                }),
            }
        }
    }

    async fn switch(self, done_before: Position) -> Result<(), Status> {
        let Self { coordinator, cluster, group, .. } = self;
        let finish = restore::switch(&*coordinator.recent_cluster().await?, &group, done_before);
        let finish = finish.ok_or_else(|| Status::aborted("the move is no longer safe"))?;
        let (target, switch) = (group.target.iter().copied(), vec![Action::FinishMove(finish)]);
        coordinator.propose_on_word_of(&cluster, target, switch).await
    }
}
