//! The service for nodes: their streams of heartbeats, and their questions about garbage.

use std::sync::Arc;

use binom_proto::ids::NodeId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{
    ClockReading, Heartbeat, JudgeReply, JudgeRequest, Orders, Refusal, membership_server,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, timeout};
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, Service, admission, collection, report_refusal};
use crate::catalog::tables::HEAD;
use crate::ids::Revision;
use crate::leader::Leader;
use crate::orders::Cursor;
use crate::roster::{Call, Introduction, Report, SILENCE};

/// Reports that may wait to be looked into. A scrub finds any that are dropped.
const MAX_SUSPECTS: usize = 10 * MAX_PAGE;

/// Of a node's failing work, what `status` shows: lines, and the characters of each.
const MAX_FAILING_LINES: usize = 8;
const MAX_FAILING_CHARS: usize = 500;

/// A node's call. The node is up for exactly as long as this exists.
struct HeartbeatCall {
    leader: Arc<Leader>,
    node: NodeId,
    name: String,
    call: Call,
    /// `None` for a node that has just started after a crash, and so sweeps everything by itself.
    told: Option<Cursor>,
}

impl Drop for HeartbeatCall {
    fn drop(&mut self) {
        let left = self.leader.roster.lock().leave((self.node, self.call), Instant::now());
        if let Some(name) = left {
            self.leader.report("node", format!("{name} is down"));
            self.leader.changed.notify_one();
        }
    }
}

impl HeartbeatCall {
    fn hear(&self, clock: Option<ClockReading>) {
        if let Some(reading) = clock {
            self.leader.term.clock.lock().hear(self.node, reading, Instant::now());
        }
    }

    async fn orders(&mut self) -> Result<Orders, Status> {
        let (node, told) = (self.node, self.told);
        let journal = self.leader.term.replica.journal.clone();
        let read = self.leader.term.read(move |rows| {
            let mark = HEAD.require(rows, &())?.mark();
            Ok((
                mark,
                journal.orders(
                    rows,
                    node,
                    told.unwrap_or(Cursor::after(Revision(mark.revision))),
                )?,
            ))
        });
        let (mark, (sweep, told)) = read.await?;
        self.told = Some(told);
        let expected_chunks = self.leader.expected_chunks.lock().get(&self.name).copied();
        let (mark, through) = (Some(mark), Some(told.through.0));
        Ok(Orders { mark, sweep, through, coordinator: None, expected_chunks })
    }

    async fn answer(&mut self, beat: Heartbeat) -> Result<Orders, Status> {
        let failing = beat.failing.iter().take(MAX_FAILING_LINES);
        let report = Report {
            usage: beat.usage.unwrap_or_default(),
            load: beat.load.unwrap_or_default(),
            failing: failing.map(|line| line.chars().take(MAX_FAILING_CHARS).collect()).collect(),
        };
        if !self.leader.roster.lock().beat((self.node, self.call), report, Instant::now()) {
            return Err(Status::aborted("a later call has taken over"));
        }
        self.hear(beat.clock);
        if let Some(traffic) = &beat.traffic {
            self.leader.history.lock().add(traffic);
        }
        if !beat.suspects.is_empty() {
            let mut suspects = self.leader.suspects.lock();
            let room = MAX_SUSPECTS.saturating_sub(suspects.len());
            suspects.extend(beat.suspects.into_iter().take(room).map(|id| (self.node, id)));
        }
        // A catalog that is slow for a moment says nothing about the node.
        Ok(timeout(SILENCE / 10, self.orders()).await.ok().and_then(Result::ok).unwrap_or_default())
    }
}

async fn next_beat(beats: &mut Streaming<Heartbeat>) -> Result<Heartbeat, Status> {
    // The silence may be this process's own pause, with a heartbeat waiting to be read. So it
    // waits a second time, briefly.
    for wait in [SILENCE, SILENCE / 10] {
        if let Ok(beat) = timeout(wait, beats.message()).await {
            return beat?.ok_or_else(|| Status::aborted("the node hung up"));
        }
    }
    Err(Status::deadline_exceeded("no heartbeat"))
}

async fn introduction(
    beats: &mut Streaming<Heartbeat>,
) -> Result<(Introduction, Heartbeat), Status> {
    let mut first = next_beat(beats).await?;
    let hello =
        first.hello.take().ok_or_else(|| Refusal::invalid("the node did not say who it is"))?;
    Ok((Introduction::parse(hello)?, first))
}

#[tonic::async_trait]
impl membership_server::Membership for Service {
    type AttendStream = BoxStream<'static, Result<Orders, Status>>;

    /// `Attend` is the schema's name for a node's stream of heartbeats.
    async fn attend(&self, request: Request<Streaming<Heartbeat>>) -> Answer<Self::AttendStream> {
        let mut beats = request.into_inner();
        if let Some(recovery) = &self.recovery {
            recovery.greet(introduction(&mut beats).await?.0);
        }
        let leader = self.leader().await?;
        let (mut hello, first) = introduction(&mut beats).await?;
        let admitted = admission::admit(&leader, &mut hello, first.usage.unwrap_or_default()).await;
        let call = admitted.inspect_err(|status| report_refusal(&leader, "node", status))?;
        let told = hello.ordered_through.map(Cursor::after);
        let mut heartbeats = HeartbeatCall {
            leader: leader.clone(),
            node: hello.node,
            name: hello.name.clone(),
            call,
            told,
        };
        heartbeats.hear(first.clock);
        leader.report("node", format!("{} is up at {}", hello.name, hello.address));
        leader.changed.notify_one();
        let mounting = self.replica.mounting.clone();
        let welcome =
            heartbeats.orders().await.map(|orders| Orders { coordinator: mounting, ..orders });
        let answers =
            stream::try_unfold((heartbeats, beats), |(mut heartbeats, mut beats)| async {
                let orders = heartbeats.answer(next_beat(&mut beats).await?).await?;
                Ok::<_, Status>(Some((orders, (heartbeats, beats))))
            });
        Ok(Response::new(
            stream::iter([welcome])
                .chain(answers.into_stream())
                .take_until(leader.over.clone().cancelled_owned())
                .boxed(),
        ))
    }

    async fn judge(&self, request: Request<JudgeRequest>) -> Answer<JudgeReply> {
        let (leader, request) = (self.leader().await?, request.into_inner());
        let (node, asked) = (request.node, request.ids.len());
        let reply = collection::judge(&leader, request).await?;
        let (garbage, spare, later) = (reply.garbage.len(), reply.spare.len(), reply.later.len());
        tracing::debug!(node, asked, garbage, spare, later, "judged chunks");
        Ok(Response::new(reply))
    }
}
