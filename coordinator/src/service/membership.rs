//! The service for nodes: admitting them, hearing their heartbeats, and judging their garbage.

use std::sync::Arc;
use std::time::Duration;

use binom_proto::NodeId;
use binom_proto::limits::{MAX_PAGE, check_name};
use binom_proto::v1::{
    Heartbeat, Hello, JudgeReply, JudgeRequest, Mark, Orders, Reason, Refusal, Usage,
    membership_server,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Request, Response, Status, Streaming};

use super::{Answer, Service, adoption};
use crate::catalog::tables::{HEAD, MEMBERS};
use crate::catalog::{garbage, members};
use crate::records::command::Action;
use crate::records::{Member, Standing};
use crate::roster::{Call, SILENCE};
use crate::state::Coordinator;

/// How often a newcomer looks whether the node that holds its name is really alive.
const RIVAL_POLL: Duration = Duration::from_millis(50);

/// A rival is alive once it has been heard this often, with pauses between. The last heartbeats of
/// a process that has died can arrive late, but then they come together.
const SIGNS_OF_LIFE: usize = 3;

/// Reports that may wait to be looked into. A scrub finds any that are dropped.
const MAX_SUSPECTS: usize = 10 * MAX_PAGE;

/// A node's call. The node is up for exactly as long as this exists.
struct Attendance {
    coordinator: Arc<Coordinator>,
    call: (NodeId, Call),
}

impl Drop for Attendance {
    fn drop(&mut self) {
        let left = self.coordinator.roster.lock().leave(self.call, Instant::now());
        if let Some(name) = left {
            self.coordinator.report("node", format!("{name} is down"));
            self.coordinator.changed.notify_one();
        }
    }
}

impl Attendance {
    async fn mark(&self) -> Result<Mark, Status> {
        let head = self.coordinator.term.read(|rows| HEAD.require(rows, &())).await?;
        Ok(head.mark())
    }

    async fn answer(&self, beat: Heartbeat) -> Result<Orders, Status> {
        let (usage, load) = (beat.usage.unwrap_or_default(), beat.load.unwrap_or_default());
        let sweep = self.coordinator.roster.lock().beat(self.call, usage, load, Instant::now());
        let sweep = sweep.ok_or_else(|| Status::aborted("a later call has taken over"))?;
        if !beat.suspects.is_empty() {
            let mut suspects = self.coordinator.suspects.lock();
            let room = MAX_SUSPECTS.saturating_sub(suspects.len());
            suspects.extend(beat.suspects.into_iter().take(room).map(|id| (self.call.0, id)));
        }
        // A catalog that is slow for a moment says nothing about the node.
        let mark = timeout(SILENCE / 10, self.mark()).await.ok().and_then(Result::ok);
        Ok(Orders { mark, sweep })
    }
}

async fn next_beat(beats: &mut Streaming<Heartbeat>) -> Result<Heartbeat, Status> {
    // If it is this process that was held up, the heartbeat is about to be read: look twice.
    for patience in [SILENCE, SILENCE / 10] {
        if let Ok(beat) = timeout(patience, beats.message()).await {
            return beat?.ok_or_else(|| Status::aborted("the node hung up"));
        }
    }
    Err(Status::deadline_exceeded("no heartbeat"))
}

/// Waits until no other process is up under this identity or name, or shows that it is alive.
async fn outlast_rivals(coordinator: &Coordinator, hello: &Hello) -> Result<(), Refusal> {
    let (mut since, mut signs) = (Instant::now(), 0);
    while signs < SIGNS_OF_LIFE {
        let rival = coordinator.roster.lock().rival(hello);
        match rival {
            None => return Ok(()),
            Some(heard) if heard < since + SILENCE / 10 => sleep(RIVAL_POLL).await,
            Some(heard) => (since, signs) = (heard, signs + 1),
        }
    }
    let message = format!(
        "{} is running already: the one at {} is a copy of it or has taken its name",
        hello.name, hello.address
    );
    Err(Refusal::new(Reason::WrongNode, message))
}

async fn admit(coordinator: &Coordinator, hello: &Hello, usage: Usage) -> Result<Call, Status> {
    check_name("node", &hello.name)?;
    if !hello.zone.is_empty() {
        check_name("zone", &hello.zone)?;
    }
    if hello.node == binom_proto::NO_NODE {
        return Err(Refusal::invalid("the node has no identity").into());
    }
    coordinator.channels.to(&hello.address)?;
    let Hello { node: id, name, address, zone, boot, seen } = hello.clone();
    let new = Member { id, name: name.clone(), address, zone, boot, ..Member::default() };
    let known = coordinator
        .term
        .read(move |rows| seen.map_or(Ok(()), |seen| members::check_mark(rows, &name, seen)));
    known.await?;
    let _deciding = loop {
        outlast_rivals(coordinator, hello).await?;
        let deciding = coordinator.deciding.lock().await;
        if coordinator.roster.lock().rival(hello).is_none() {
            break deciding;
        }
    };
    let known = coordinator.term.read(move |rows| MEMBERS.get(rows, &id)).await?;
    let unchanged = known.is_some_and(|known| {
        known.boot == boot && matches!(known.standing(), Standing::Active | Standing::Draining)
    });
    if !unchanged {
        coordinator.propose(Action::Join(new)).await?;
    }
    Ok(coordinator.roster.lock().admit(hello, usage, Instant::now()))
}

#[tonic::async_trait]
impl membership_server::Membership for Service {
    type AttendStream = BoxStream<'static, Result<Orders, Status>>;

    async fn attend(&self, request: Request<Streaming<Heartbeat>>) -> Answer<Self::AttendStream> {
        let leader = self.leader().await?;
        let mut beats = request.into_inner();
        let first = next_beat(&mut beats).await?;
        let hello =
            first.hello.ok_or_else(|| Refusal::invalid("the node did not say who it is"))?;
        let admitted = admit(&leader, &hello, first.usage.unwrap_or_default()).await;
        let call = admitted.inspect_err(|status| {
            let news = Reason::of(status) == Reason::WrongNode
                && leader.roster.lock().refuse(status.message(), Instant::now());
            if news {
                leader.report("failed", format!("refused a node: {}", status.message()));
            }
        })?;
        let attendance = Attendance { coordinator: leader.clone(), call: (hello.node, call) };
        leader.report("node", format!("{} is up at {}", hello.name, hello.address));
        leader.changed.notify_one();
        let welcome =
            attendance.mark().await.map(|mark| Orders { mark: Some(mark), sweep: Vec::new() });
        let answers = stream::try_unfold((attendance, beats), |(attendance, mut beats)| async {
            let orders = attendance.answer(next_beat(&mut beats).await?).await?;
            Ok::<_, Status>(Some((orders, (attendance, beats))))
        });
        Ok(Response::new(
            stream::iter([welcome])
                .chain(answers.into_stream())
                .take_until(leader.over.clone().cancelled_owned())
                .boxed(),
        ))
    }

    async fn judge(&self, request: Request<JudgeRequest>) -> Answer<JudgeReply> {
        let leader = self.leader().await?;
        let JudgeRequest { node, seen, ids } = request.into_inner();
        if ids.len() > MAX_PAGE || !leader.roster.lock().is_up(node) {
            return Err(Refusal::invalid("too many chunks, or the node has not joined").into());
        }
        let asked = ids.clone();
        let read = leader.term.read(move |rows| {
            members::check_mark(rows, "the node", seen.unwrap_or_default())?;
            Ok((garbage::judge(rows, node, asked)?, HEAD.require(rows, &())?.holding))
        });
        let (garbage, holding) = read.await?;
        if holding {
            adoption::adopt(&leader, node, ids).await?;
        }
        Ok(Response::new(JudgeReply { garbage }))
    }
}
