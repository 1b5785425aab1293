//! What this client has learnt about each node from its own calls.
//!
//! A late answer may mean a busy node or a frozen one. A ping tells them apart, because it waits
//! in none of the node's queues: a node that leaves one unanswered, and sends nothing else, is silent.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::{CallError, Channel, Credentials, within};
use binom_platform::world::spawn;
use binom_proto::ids::NodeId;
use binom_proto::v1::{Contact, Nothing, Reason};
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Status;

use crate::coordinator::pauses;
use crate::queue::Queue;
use crate::transfer::Transfer;
use crate::{Error, Result};

const PING_DEADLINE: Duration = Duration::from_secs(10);

/// How long one bad experience is held against a node.
const REMEMBERED_FOR: Duration = Duration::from_secs(1);

/// More nodes than any cluster has at once. When there are more, all are forgotten.
const MAX_PEERS: usize = 4096;

#[derive(Default)]
struct Experience {
    /// When a ping was sent, if nothing has been heard since.
    asked: Option<Instant>,
    unreachable: Option<Instant>,
    failed_write: Option<Instant>,
    outrun: Option<Instant>,
}

fn is_recent(event: Option<Instant>) -> bool {
    event.is_some_and(|at| at.elapsed() < REMEMBERED_FOR)
}

pub struct Peer {
    pub id: NodeId,
    pub name: String,
    address: String,
    zone: String,
    pub transfer: Transfer,
    pub queue: Queue,
    experience: Mutex<Experience>,
}

impl Peer {
    /// Makes a call, again after a pause for as long as the node is busy, and learns from it.
    pub async fn call<T, F: Future<Output = Result<T, Status>>>(
        &self,
        deadline: Duration,
        call: impl Fn(Duration) -> F,
    ) -> Result<T, CallError> {
        let (began, mut pauses) = (Instant::now(), pauses());
        loop {
            let answer = call(deadline.saturating_sub(began.elapsed())).await;
            let reason = answer.as_ref().err().map(Reason::of);
            let lost = matches!(reason, Some(Reason::Unspecified | Reason::WrongNode));
            {
                let mut experience = self.experience.lock();
                experience.asked = None;
                experience.unreachable = lost.then(Instant::now);
            }
            let pause = pauses.next().unwrap_or_default();
            if reason != Some(Reason::Busy) || began.elapsed() + pause >= deadline {
                return Ok(answer?);
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Sends a ping, unless one is out already.
    pub fn probe(self: &Arc<Self>) {
        let mut experience = self.experience.lock();
        if experience.asked.is_none() {
            experience.asked = Some(Instant::now());
            let peer = self.clone();
            spawn(async move {
                let channel = &peer.transfer.channel;
                let ping = |deadline| async move {
                    within(deadline, channel.node().ping(Nothing {})).await
                };
                let _ = peer.call(PING_DEADLINE, ping).await;
            });
        }
    }

    /// Whether it has left a ping unanswered for this long, or could just now not be reached.
    pub fn is_silent(&self, grace: Duration) -> bool {
        let experience = self.experience.lock();
        let since = |at: Instant| at.max(self.transfer.channel.line().heard().unwrap_or(at));
        is_recent(experience.unreachable)
            || experience.asked.is_some_and(|at| since(at).elapsed() >= grace)
    }

    /// When it last delivered data, or `moment` if that is later.
    pub fn idle_since(&self, moment: Instant) -> Instant {
        moment.max(self.transfer.channel.line().delivered().unwrap_or(moment))
    }

    /// Whether it is in a named zone other than this one.
    pub fn is_outside(&self, zone: &str) -> bool {
        !self.zone.is_empty() && self.zone != zone
    }

    pub fn failed_a_write(&self) {
        self.experience.lock().failed_write = Some(Instant::now());
    }

    pub fn was_outrun(&self) {
        self.experience.lock().outrun = Some(Instant::now());
    }

    /// Whether it has just lost a race against a group.
    pub fn is_slow(&self) -> bool {
        is_recent(self.experience.lock().outrun)
    }

    /// The node and what it did wrong, for a message.
    pub fn describe_failure(&self, error: &CallError) -> String {
        format!("{} ({error})", self.name)
    }
}

/// The client's own zone.
#[derive(Default)]
enum Zone {
    #[default]
    Unknown,
    Given(Arc<str>),
    /// That of the nodes on its host.
    Inferred(Arc<str>),
    /// Those are in several.
    Ambiguous,
}

impl Zone {
    fn meets_a_neighbour_in(&mut self, zone: &str) {
        match self {
            Self::Unknown => *self = Self::Inferred(zone.into()),
            Self::Inferred(own) if **own != *zone => *self = Self::Ambiguous,
            _ => {}
        }
    }
}

pub struct Peers {
    credentials: Credentials,
    zone: Mutex<Zone>,
    known: Mutex<HashMap<NodeId, Arc<Peer>>>,
}

/// The nodes that one of the coordinator's answers names.
pub type Directory = BTreeMap<NodeId, Listed>;

#[derive(Clone)]
pub struct Listed {
    pub peer: Arc<Peer>,
    /// In the coordinator's opinion.
    pub up: bool,
}

impl Peers {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, zone: Mutex::default(), known: Mutex::default() }
    }

    pub fn set_zone(&self, zone: &str) {
        *self.zone.lock() = Zone::Given(zone.into());
    }

    pub fn zone(&self) -> Option<Arc<str>> {
        match &*self.zone.lock() {
            Zone::Given(zone) | Zone::Inferred(zone) => Some(zone.clone()),
            Zone::Unknown | Zone::Ambiguous => None,
        }
    }

    pub fn directory(&self, contacts: Vec<Contact>) -> Result<Directory> {
        let mut known = self.known.lock();
        if known.len() > MAX_PEERS {
            known.clear();
        }
        let entry = |Contact { id, name, address, up, zone }| {
            let id = NodeId::parse(id).map_err(Error::malformed)?;
            let same = |peer: &&Arc<Peer>| {
                (&peer.address, &peer.name, &peer.zone) == (&address, &name, &zone)
            };
            let peer = match known.get(&id).filter(same) {
                Some(peer) => peer.clone(),
                None => {
                    let channel =
                        Channel::new(&address, &self.credentials).map_err(Error::malformed)?;
                    let transfer = Transfer::new(id, channel);
                    let (queue, experience) = Default::default();
                    let peer =
                        Arc::new(Peer { id, name, address, zone, transfer, queue, experience });
                    known.insert(id, peer.clone());
                    peer
                }
            };
            if !peer.zone.is_empty() && peer.transfer.channel.line().is_same_host() {
                self.zone.lock().meets_a_neighbour_in(&peer.zone);
            }
            Ok((id, Listed { peer, up }))
        };
        contacts.into_iter().map(entry).collect()
    }

    /// A node that an earlier answer has named.
    pub fn get(&self, id: NodeId) -> Option<Arc<Peer>> {
        self.known.lock().get(&id).cloned()
    }

    /// The bytes that have arrived from all nodes.
    pub fn received(&self) -> u64 {
        self.known.lock().values().map(|peer| peer.transfer.channel.line().received()).sum()
    }

    /// The nodes that a write should not wait for, in order.
    pub fn unwritable(&self, grace: Duration) -> Vec<NodeId> {
        let unwritable = |peer: &&Arc<Peer>| {
            peer.is_silent(grace) || is_recent(peer.experience.lock().failed_write)
        };
        let mut ids: Vec<_> =
            self.known.lock().values().filter(unwritable).map(|peer| peer.id).collect();
        ids.sort_unstable();
        ids
    }
}
