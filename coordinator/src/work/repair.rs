//! One job: bringing the stripes of one placement group to where they belong, a page at a time.
//!
//! If the placement group is moving, the job covers all its stripes and ends by switching it to its
//! target. Otherwise it covers only the degraded stripes. A move that is run again goes on from its
//! *bookmark*, the catalog's record of how far it had come. Without one it starts over, and the
//! nodes skip the chunks that they already have.

use std::sync::Arc;
use std::time::Duration;

use binom_code::Code;
use binom_platform::transport::{cause, within};
use binom_platform::world::blocking;
use binom_proto::ids::NodeId;
use binom_proto::v1::{RebuildRequest, Task, TaskResult};
use futures::future::join_all;
use tokio::time::Instant;

use super::WorkError;
use crate::catalog::placement_groups;
use crate::catalog::tables::{BY_PG, DEGRADED};
use crate::ids::Position;
use crate::leader::Leader;
use crate::plan::Cluster;
use crate::plan::chains::Chains;
use crate::plan::repair::{self, Next, Page, kept_bytes, stripe_of};
use crate::plan::transfer::Load;
use crate::records::command::Action;
use crate::records::{PlacementGroup, Relocation};

/// A page ends at this many stripes or bytes to send: enough to share syncs, little to repeat.
const PAGE_STRIPES: usize = 256;
const PAGE_BYTES: u64 = 16 << 20;

/// Allows for sources that are slow, and that serve their clients first.
const DEADLINE: Duration = Duration::from_secs(300);

const THROTTLE_POLL: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Job {
    pub leader: Arc<Leader>,
    pub cluster: Arc<Cluster>,
    pub pg: Arc<PlacementGroup>,
    pub chains: Arc<Chains>,
}

impl Job {
    pub async fn run(self) -> Result<(), WorkError> {
        let (id, index) = (self.pg.id, if self.pg.is_moving() { &BY_PG } else { &DEGRADED });
        let (mut from, mut load) =
            (repair::resume_at(&self.cluster, &self.pg), Load::new(self.chains.clone()));
        loop {
            let (term, limit) = (&self.leader.term, self.pg.page_stripes().min(PAGE_STRIPES));
            let stripes =
                term.read(move |rows| placement_groups::page(rows, index, id, from, limit)).await?;
            // Under a low limit, pages are small, so that it holds over short times too.
            let limit = self.leader.throttle.lock().limit;
            let budget = if limit == 0 { PAGE_BYTES } else { PAGE_BYTES.min(limit / 4) };
            let job = self.clone();
            let page;
            (page, load) = blocking(move || {
                (Page::plan(&job.cluster, &job.pg, stripes, budget, &mut load), load)
            })
            .await;
            let Some(page) = page else { break };
            match self.carry_out(page, &mut load).await? {
                Next::From(position) => from = position,
                Next::Again => {}
                Next::Failed(failure) => return Err(WorkError::TaskFailed(failure)),
            }
        }
        if self.pg.is_moving() { self.switch(from).await } else { Ok(()) }
    }

    async fn carry_out(&self, mut page: Page, load: &mut Load) -> Result<Next, WorkError> {
        while let Some(round) = page.next_round() {
            let calls = round.iter().map(|(&receiver, tasks)| self.send(receiver, tasks));
            for ((&receiver, tasks), results) in round.iter().zip(join_all(calls).await) {
                for (task, result) in tasks.iter().zip(results) {
                    let stripe = stripe_of(task);
                    for (label, node) in page.record(&self.pg, receiver, task, &result) {
                        self.leader.report_damage(
                            &self.cluster,
                            &self.pg,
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
        let (progress, next) = page.close(&self.cluster, &self.pg, load);
        if let Some(progress) = progress {
            let receivers =
                Vec::from_iter(progress.relocations.iter().filter_map(Relocation::new_node));
            let news = vec![Action::Progress(progress)];
            self.leader.propose_on_word_of(&self.cluster, receivers, news).await?;
        }
        Ok(next)
    }

    /// One result for each task, whatever becomes of the call.
    async fn send(&self, receiver: NodeId, tasks: &[Task]) -> Vec<TaskResult> {
        let bytes = tasks.iter().map(kept_bytes).sum();
        while !self.leader.throttle.lock().try_charge(receiver, bytes, Instant::now()) {
            tokio::time::sleep(THROTTLE_POLL).await;
        }
        let contacts = self
            .cluster
            .contacts(tasks.iter().flat_map(|t| &t.sources).filter_map(|s| NodeId::new(s.node)));
        let request = RebuildRequest { node: receiver.get(), tasks: tasks.to_vec(), contacts };
        let call = async {
            let channel = self.leader.channel(&self.cluster, receiver)?;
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
        self.leader.throttle.lock().refund(receiver, unsent, Instant::now());
        results
    }

    fn announce(&self, receiver: NodeId, task: &Task) {
        let Ok(code) = Code::from_id(task.code) else { return };
        let name = |label: &u32| code.name(*label as usize);
        let (node, stripe) = (self.cluster.name(receiver), stripe_of(task));
        for label in &task.keep {
            let (kind, how) = match task.steps.iter().find(|step| step.target == *label) {
                Some(step) => {
                    let inputs = Vec::from_iter(step.labels().map(|label| name(&label))).join(" ");
                    ("rebuilt", format!("from {inputs} on"))
                }
                None => ("moved", "to".to_owned()),
            };
            let text = format!("{kind} {} {how} {node} (stripe {stripe})", name(label));
            self.leader.announce(kind, text);
        }
    }

    async fn switch(self, done_before: Position) -> Result<(), WorkError> {
        let Self { leader, cluster, pg, .. } = self;
        let finish = repair::switch(&*leader.recent_cluster().await?, &pg, done_before);
        let finish = finish.ok_or(WorkError::MoveUnsafe)?;
        let (target, switch) = (pg.target.iter().copied(), vec![Action::FinishMove(finish)]);
        Ok(leader.propose_on_word_of(&cluster, target, switch).await?)
    }
}
