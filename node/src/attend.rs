//! The node's standing call to the coordinator: heartbeats go up, orders come down.
//!
//! The call ends the moment either process does, so a killed node is known to be down at once.

use std::sync::Arc;
use std::time::Duration;

use binom_proto::datadir::blocking;
use binom_proto::transport::{Channel, cause, within};
use binom_proto::v1::{Heartbeat, Hello, Mark, Orders, Reason, Refusal};
use futures::{StreamExt, stream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status, Streaming};

use crate::sweep::Agenda;
use crate::{Error, Node};

/// Often enough that a chunk that turns hot is spread within a second or so.
const BEAT: Duration = Duration::from_millis(400);

/// A coordinator that says nothing for this long is called again.
const SILENCE: Duration = Duration::from_secs(10);

const RECONNECT_AFTER: Duration = Duration::from_millis(200);

/// How stale the recorded mark may be. Recording one costs two syncs.
const RECORD_EVERY: Duration = Duration::from_secs(1);

/// Attends for as long as the node runs. Returns only if it is refused before it ever joined:
/// one that has joined keeps trying, since the mistake is then the coordinator's.
pub async fn run(node: &Arc<Node>, coordinator: &Channel, hello: Hello, agenda: &Agenda) -> Error {
    let mut joined = false;
    let mut last_complaint = String::new();
    loop {
        let status = match join(node, coordinator, &hello).await {
            Ok((orders, mark)) => {
                // The directory must know its cluster before anything is deleted on its word.
                let recording = node.clone();
                if let Err(error) = blocking(move || recording.identity.record(mark)).await {
                    if !joined && node.identity.seen().is_none() {
                        return error.into();
                    }
                    tracing::warn!(%error, "cannot record the catalog's revision");
                }
                tracing::info!("joined the cluster");
                joined = true;
                last_complaint.clear();
                // Orders may have been missed.
                agenda.add_all();
                follow(node, orders, agenda).await
            }
            Err(status) => status,
        };
        let refused = status.code() == Code::Unauthenticated
            || matches!(Reason::of(&status), Reason::WrongNode | Reason::Invalid);
        if refused && !joined {
            return Refusal::new(Reason::WrongNode, status.message()).into();
        }
        if last_complaint != cause(&status) {
            last_complaint = cause(&status);
            tracing::warn!(cause = last_complaint, "not in touch with the coordinator");
        }
        sleep(RECONNECT_AFTER).await;
    }
}

async fn join(
    node: &Arc<Node>,
    coordinator: &Channel,
    hello: &Hello,
) -> Result<(Streaming<Orders>, Mark), Status> {
    let hello = Hello { seen: node.identity.seen(), ..hello.clone() };
    let first = Heartbeat { hello: Some(hello), ..heartbeat(node) };
    let rest = stream::unfold(node.clone(), |node| async {
        sleep(BEAT).await;
        Some((heartbeat(&node), node))
    });
    let beats = stream::iter([first]).chain(rest).boxed();
    let mut orders = within(SILENCE, coordinator.membership().attend(beats)).await?;
    let mark = next(&mut orders).await?.mark;
    Ok((orders, mark.ok_or_else(|| Status::internal("the coordinator sent no mark"))?))
}

fn heartbeat(node: &Node) -> Heartbeat {
    Heartbeat {
        hello: None,
        usage: Some(node.gate.totals(node.store.usage())),
        load: Some(node.gate.take_load()),
        suspects: std::mem::take(&mut *node.suspects.lock()).into_iter().collect(),
    }
}

async fn next(orders: &mut Streaming<Orders>) -> Result<Orders, Status> {
    let next = timeout(SILENCE, orders.message()).await;
    next.map_err(|_| Status::deadline_exceeded("the coordinator is silent"))??
        .ok_or_else(|| Status::unavailable("the coordinator hung up"))
}

/// Follows orders until the call ends, and says why it did.
async fn follow(node: &Arc<Node>, mut orders: Streaming<Orders>, agenda: &Agenda) -> Status {
    let latest = watch::Sender::new(node.identity.seen());
    let listen = async {
        loop {
            match next(&mut orders).await {
                Ok(Orders { mark, sweep }) => {
                    latest.send_replace(mark);
                    agenda.add(sweep);
                }
                Err(status) => return status,
            }
        }
    };
    let record = async {
        loop {
            sleep(RECORD_EVERY).await;
            let mark = *latest.borrow();
            if let Some(mark) = mark.filter(|&mark| Some(mark) != node.identity.seen()) {
                let node = node.clone();
                if let Err(error) = blocking(move || node.identity.record(mark)).await {
                    tracing::debug!(%error, "cannot record the catalog's revision");
                }
            }
        }
    };
    tokio::select! {
        status = listen => status,
        status = record => status,
    }
}
