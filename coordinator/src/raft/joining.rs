//! A coordinator's own place in its cluster: founding one, joining one, and finding that it has
//! lost its place.
//!
//! A blank coordinator founds a cluster only if it is first among its peers, all the others say
//! that they are blank too and not recovering, and no cluster calls for a coordinator at its address. One that the
//! leader does not recognise sets its files aside and joins as a newcomer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_platform::transport::{CallError, within};
use binom_platform::world::blocking;
use binom_proto::v1::{Identity, Mounting};
use futures::future::join_all;
use openraft::{BasicNode, LogIdOptionExt};
use tokio::time::{Instant, sleep};

use super::voters::{ASK_DEADLINE, STEP_DEADLINE};
use super::{Replica, ReplicaError, term, unavailable};
use crate::Error;
use crate::catalog::tables::MEMBERS;
use crate::records::peer_client::PeerClient;
use crate::records::{EnlistRequest, RecognizeRequest};

const RETRY_AFTER: Duration = Duration::from_millis(200);

/// A leader that misses a coordinator calls its address at least twice in this time.
const LISTEN_BEFORE_FOUNDING: Duration = Duration::from_millis(600);

/// Longer than an election. A voter that has had no leader for this long asks whether it still is
/// one.
const DOUBT_AFTER: Duration = Duration::from_secs(2);

/// How a round of questions ends, if not with a reason to ask again.
enum Step {
    Done,
    /// Begin anew, for this reason.
    Rejoin(&'static str),
    Stop(String),
}

/// Why a coordinator has no place yet.
#[derive(Debug, thiserror::Error)]
enum JoinError {
    #[error(transparent)]
    Replica(#[from] ReplicaError),
    #[error("{peer}: {cause}")]
    Unidentified {
        peer: String,
        #[source]
        cause: ReplicaError,
    },
    #[error("a cluster had a coordinator at this address; --peers names its others")]
    OthersUnknown,
    #[error("{0}; one of them is on the wrong directory")]
    Rivals(String),
}

type Answers<'a> = BTreeMap<&'a str, Result<Identity, ReplicaError>>;

impl Replica {
    /// Notes that another coordinator has had this one's address.
    pub fn remember_predecessor(&self) {
        self.had_predecessor.store(true, Relaxed);
    }

    /// Notes that a leader misses a coordinator at this one's address.
    pub fn summon(&self, leader: String) {
        self.remember_predecessor();
        *self.summons.lock() = Some(leader);
    }

    /// Stops this coordinator, if its directory lies where that of another should have been
    /// mounted.
    pub fn stop_if_unmounted(&self, other: Option<&Mounting>) {
        let checked = Mounting::check_successor(other, self.mounting.as_ref(), "the coordinator");
        if let Some(refusal) = checked.err().filter(|_| !self.replaces) {
            let _ = self.misplaced.set(refusal);
        }
    }

    /// Whether it has founded a cluster alone, and may yet hear that it should have joined one.
    pub fn may_be_second(&self) -> bool {
        let doubt = |at: &Instant| at.elapsed() < DOUBT_AFTER || self.had_predecessor.load(Relaxed);
        self.founded_at.get().is_some_and(doubt) && self.network.peers.len() <= 1
    }

    /// Whether it has heard from a leader lately, or has only just started.
    pub(super) fn is_led(&self) -> bool {
        self.heard.lock().elapsed() < DOUBT_AFTER
    }

    fn has_its_place(&self) -> bool {
        self.voters().contains(&self.id) && self.addresses().get(&self.id) == Some(&self.address)
    }

    /// Keeps this coordinator a voter at its address. Returns, with the reason, only if that takes
    /// beginning as a newcomer.
    pub async fn keep_place(&self) -> Result<&'static str, Error> {
        if self.network.peers.len() <= 1 && !self.is_founded() {
            sleep(LISTEN_BEFORE_FOUNDING).await;
        }
        let mut last_complaint = String::new();
        loop {
            let summoner = self.summons.lock().take();
            let led = term::leads_in_touch(&self.metrics()) || self.is_led();
            let step = match self.has_its_place() && led && summoner.is_none() {
                true => Ok(Step::Done),
                false => self.seek_place(summoner).await,
            };
            match step {
                Ok(Step::Done) => last_complaint.clear(),
                Ok(Step::Rejoin(why)) => return Ok(why),
                Ok(Step::Stop(why)) => return Err(Error::Misplaced(why)),
                Err(error) if self.is_final(&error) => {
                    return Err(Error::Misplaced(error.to_string()));
                }
                Err(error) if error.to_string() != last_complaint => {
                    last_complaint = error.to_string();
                    tracing::info!(
                        cause = last_complaint,
                        "waiting to join the other coordinators"
                    );
                }
                Err(_) => {}
            }
            sleep(RETRY_AFTER).await;
        }
    }

    /// Whether a newcomer has been turned away for good.
    fn is_final(&self, error: &JoinError) -> bool {
        !self.is_founded()
            && match error {
                JoinError::Replica(error) => error.is_unauthenticated() || error.is_wrong_node(),
                JoinError::Unidentified { cause, .. } => cause.is_unauthenticated(),
                JoinError::OthersUnknown | JoinError::Rivals(_) => false,
            }
    }

    async fn seek_place(&self, summoner: Option<String>) -> Result<Step, JoinError> {
        let (peers, mut recorded) = (&self.network.peers, self.addresses());
        // Its own former address may be anyone's by now.
        recorded.remove(&self.id);
        let all = peers.iter().chain(recorded.values()).chain(&summoner).chain([&self.address]);
        let all = BTreeSet::from_iter(all.map(|peer| &peer[..]));
        let answers = join_all(all.iter().map(|peer| self.identify(peer))).await;
        let answers: Answers = all.into_iter().zip(answers).collect();
        let passes =
            |peer: &str, test: &dyn Fn(&Identity) -> bool| answers[peer].as_ref().is_ok_and(test);
        let blank = |peer: &str| passes(peer, &|who| !who.founded || who.id == self.id);

        let restored = self.restored && !self.is_founded();
        if let Some(peer) =
            answers.keys().find(|peer| restored && answers[*peer].is_ok() && !blank(peer))
        {
            return Ok(Step::Stop(format!(
                "{peer} has a catalog too, which may be newer than the one restored here. Keep its \
                 directory: once it is stopped, `binom catalog backup FILE --dir DIR` saves that \
                 catalog. Restore the newest on one coordinator, and give the others new directories"
            )));
        }
        let first = peers.first().is_none_or(|first| passes(first, &|who| who.id == self.id));
        let may_found = restored || (first && !self.had_predecessor.load(Relaxed));
        let idle = |peer: &str| blank(peer) && passes(peer, &|who| who.recovering.is_empty());
        if may_found && !self.is_founded() && peers.iter().all(|peer| idle(peer)) {
            self.found().await?;
            return Ok(Step::Done);
        }
        // Another leader is preferred. This one asks itself only to record its own new address. If
        // two others lead, one of them is on the wrong directory, so either is tried at random.
        let leaders = answers.keys().filter(|peer| passes(peer, &|who| who.leads));
        if let Some(leader) = leaders
            .min_by_key(|peer| (passes(peer, &|who| who.id == self.id), rand::random::<u8>()))
        {
            return self.ask_to_join(leader).await;
        }
        Err(match answers.into_iter().find_map(|(peer, answer)| Some((peer, answer.err()?))) {
            Some((peer, cause)) => JoinError::Unidentified { peer: peer.to_owned(), cause },
            None if self.had_predecessor.load(Relaxed)
                && peers.len() <= 1
                && !self.is_founded() =>
            {
                JoinError::OthersUnknown
            }
            None => unavailable("no peer leads yet").into(),
        })
    }

    async fn found(&self) -> Result<(), ReplicaError> {
        if self.raft.is_initialized().await.map_err(unavailable)? {
            return Ok(());
        }
        let alone = BTreeMap::from([(self.id, BasicNode::new(&self.address))]);
        let _ = self.founded_at.set(Instant::now());
        self.raft.initialize(alone).await.map_err(unavailable)
    }

    async fn ask_to_join(&self, address: &str) -> Result<Step, JoinError> {
        let channel = self.network.channels.to(address).map_err(ReplicaError::from)?;
        let mut leader = PeerClient::new(channel.0);
        if self.is_founded() {
            let head = self.head().await?;
            let request = RecognizeRequest {
                id: self.id,
                seen: Some(head.mark()),
                restored_at: head.restored_at.0,
                peers_since: self.peers_since(),
            };
            match within(ASK_DEADLINE, leader.recognize(request)).await.map_err(CallError::from) {
                Ok(answer) if !answer.member => {
                    return self.as_stranger(address, answer.supersedes).await;
                }
                // A leader of the first release cannot be asked.
                Err(error) if !error.is_unimplemented() => {
                    return Err(ReplicaError::Call(error).into());
                }
                _ => {}
            }
        }
        if !self.has_its_place() {
            let request = EnlistRequest {
                id: self.id,
                address: self.address.clone(),
                replace: self.replaces,
            };
            let enlisted = within(4 * STEP_DEADLINE, leader.enlist(request)).await;
            enlisted.map_err(|status| ReplicaError::Call(status.into()))?;
        }
        Ok(Step::Done)
    }

    /// What to do on meeting a leader, with a majority behind it, that does not know this
    /// coordinator. Only a catalog that is empty, or `superseded` by the leader's, is ever given
    /// up.
    async fn as_stranger(&self, leader: &str, superseded: bool) -> Result<Step, JoinError> {
        // Only a coordinator that is alone can know that its log holds no more than its catalog.
        let (metrics, alone) = (self.metrics(), self.voters() == [self.id].into());
        if alone && metrics.last_applied.index() != metrics.last_log_index {
            return Err(unavailable("the log is still being applied").into());
        }
        let catalog = self.catalog.clone();
        let has_nodes = blocking(move || catalog.read(|view| MEMBERS.has_any(view, &())))
            .await
            .map_err(ReplicaError::from)?;
        let in_use =
            term::leads_in_touch(&metrics) || (metrics.current_leader.is_some() && self.is_led());
        let rivals = format!(
            "the coordinator {leader} leads another catalog than the one in {}",
            self.dir.path().display()
        );
        Ok(match alone {
            true if has_nodes => Step::Stop(format!(
                "{rivals}; keep both, and either stop those coordinators, or start this one on a new, empty directory to join them"
            )),
            true => {
                Step::Rejoin("this coordinator's catalog is empty, and another cluster misses it")
            }
            false if superseded && !in_use => {
                Step::Rejoin("this coordinator has been replaced or forgotten")
            }
            // Its own peers may yet return, and the other be the one that is wrong.
            false => return Err(JoinError::Rivals(rivals)),
        })
    }
}
