//! The catalog's *mirror*: a copy of it on the nodes, so that their disks alone are enough.
//!
//! The mirror is a snapshot of the catalog and the Raft log since, compressed and [`seal`]ed under
//! the cluster token. Together those files are an [`edition`]. A few *mirror nodes* each hold all of
//! it: one more than the safest code in use can lose. Every node holds an *anchor*, which names the
//! files and those nodes. The leader's writer (`work::mirror`) appends to the log each second, and
//! replaces the edition once its logs are long. It tells the rest of the leader through [`Mirror`].
//!
//! The mirror is not stored as stripes, since a stripe is found through the catalog and writing one
//! changes the catalog. So mirroring causes nothing that must itself be mirrored, and any one
//! mirror node is enough for a [`recovery`].
//!
//! Two invariants:
//!
//! - **No node deletes a chunk until the mirror nodes have the catalog that condemned it**
//!   ([`Mirror::catch_up`]). So a recovered catalog names no chunk that has been collected.
//! - **A node gives up what it holds only for something later,** which it or enough others have
//!   whole. What it holds of a history that this catalog lacks stays until that is released.
//!
//! Puts never wait for the mirror.

pub mod edition;
pub mod link;
pub mod recovery;
pub mod seal;

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::{ClusterStatus, MirrorStatus, Reason, Refusal};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use crate::Config;
use crate::ids::Revision;
use crate::plan::wording::count;
use crate::records::Head;
use seal::Key;

/// How the advice begins that a node holds changes which the catalog lacks.
pub const NEWER_CATALOG: &str = "A newer catalog than this one";

/// `status` says so if the mirror is further behind than this.
const LATE_AFTER: Duration = Duration::from_secs(5);

/// How long a node's question about garbage waits for the mirror.
const CATCH_UP_DEADLINE: Duration = Duration::from_secs(4);

pub fn keys(config: &Config) -> Vec<Key> {
    config.sealing.tokens().iter().map(|token| Key::new(token)).collect()
}

fn moment(time_us: u64) -> String {
    // The format ends with the year 9999.
    let time = Duration::from_micros(time_us).min(Duration::from_secs(253_402_300_799));
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + time).to_string()
}

pub fn newer_warning(nodes: &[String]) -> String {
    format!(
        "{NEWER_CATALOG} is on {}, and is kept there until the release. To use it, stop the \
         coordinators, move their directories aside, and start one with `--recover`; add \
         `--recover-from {}` if anything has been changed here since, which is then lost",
        nodes.join(", "),
        nodes.first().map_or("", |node| node)
    )
}

/// How the mirror was after the writer's last round.
pub struct State {
    /// The revision that some node has, and when that was the catalog's latest.
    pub written: (Revision, Instant),
    /// The same for what as many nodes have as should.
    pub safe: (Revision, Instant),
    pub nodes: Vec<String>,
    pub wanted: usize,
    pub bytes: u64,
    /// Why a node does not take its share.
    pub cause: Option<String>,
    /// Full disks are what keeps it short of its nodes.
    pub no_room: bool,
    /// That of the key which the mirror is sealed under, where enough nodes last had it.
    pub fingerprint: Option<u64>,
    pub examined: BTreeSet<NodeId>,
    pub newer_on: Vec<String>,
    pub unopened_on: Vec<String>,
}

impl State {
    fn shortfall(&self) -> String {
        if self.wanted == 0 {
            return "no node that is up can hold it".to_owned();
        }
        let (have, cause) = (self.nodes.len(), self.cause.as_ref());
        let wanted = count(self.wanted as u64, "node", "nodes");
        let cause = cause.map(|cause| format!(" ({cause})")).unwrap_or_default();
        format!("it is whole on {have} of the {wanted} that should hold it{cause}")
    }
}

/// What the rest of the leader knows of the mirror.
pub struct Mirror {
    pub state: watch::Sender<State>,
    /// The latest revision that anyone has waited for.
    pub awaited: AtomicU64,
    pub hurry: Notify,
    /// A new edition would be smaller, and is written at the next pause in changes.
    pub has_slack: AtomicBool,
}

/// The mirror has not caught up.
pub struct Behind {
    pub refusal: Refusal,
    /// Only room on the nodes can change that.
    pub no_room: bool,
}

impl Mirror {
    pub fn new() -> Self {
        let nothing = (Revision::NONE, Instant::now());
        let (nodes, wanted, bytes, cause, no_room, fingerprint, examined, newer_on, unopened_on) =
            Default::default();
        let (written, safe) = (nothing, nothing);
        let state = State {
            written,
            safe,
            nodes,
            wanted,
            bytes,
            cause,
            no_room,
            fingerprint,
            examined,
            newer_on,
            unopened_on,
        };
        Self {
            state: watch::Sender::new(state),
            awaited: AtomicU64::new(0),
            hurry: Notify::new(),
            has_slack: false.into(),
        }
    }

    /// Waits until the mirror nodes have a catalog with this head, or a later one.
    pub async fn catch_up(&self, head: &Head) -> Result<(), Behind> {
        let reached = |state: &State| state.safe.0 >= head.revision;
        if head.level() < level::SECOND || reached(&self.state.borrow()) {
            return Ok(());
        }
        self.awaited.fetch_max(head.revision.0, Relaxed);
        self.hurry.notify_one();
        if timeout(CATCH_UP_DEADLINE, self.state.subscribe().wait_for(reached)).await.is_ok() {
            return Ok(());
        }
        let state = self.state.borrow();
        let message = format!("it waits for the catalog's mirror: {}", state.shortfall());
        Err(Behind { refusal: Refusal::new(Reason::Busy, message), no_room: state.no_room })
    }

    /// Refuses to release a catalog while one of these nodes may hold a newer one.
    pub async fn check_release(&self, nodes: BTreeSet<NodeId>) -> Result<(), Refusal> {
        self.hurry.notify_one();
        let mut state = self.state.subscribe();
        let examined = state.wait_for(|state| nodes.is_subset(&state.examined));
        let examined = timeout(CATCH_UP_DEADLINE, examined).await.is_ok();
        let state = self.state.borrow();
        let objection = match (&state.newer_on[..], examined) {
            ([], true) => return Ok(()),
            ([], false) => format!(
                "a node has not said whether it holds a newer catalog ({})",
                state.cause.as_deref().unwrap_or("try again")
            ),
            (newer_on, _) => newer_warning(newer_on),
        };
        let message = format!("{objection}. `binom catalog release --force` gives it up");
        Err(Refusal::new(Reason::Unsafe, message))
    }

    /// Adds the mirror's figures to a report, and what an operator should know of it.
    pub fn describe(&self, config: &Config, head: &Head, status: &mut ClusterStatus) {
        let state = self.state.borrow();
        if !state.newer_on.is_empty() {
            status.advice.push(newer_warning(&state.newer_on) + ".");
        }
        if !state.unopened_on.is_empty() {
            status.advice.push(format!(
                "{}: the catalog's mirror there is damaged or sealed under another token, and may be \
                 newer. It is kept until `binom catalog release`.",
                state.unopened_on.join(", ")
            ));
        }
        if head.level() < level::SECOND {
            return;
        }
        let behind = |(revision, at): (Revision, Instant)| match revision >= head.revision {
            true => Duration::ZERO,
            false => at.elapsed().max(Duration::from_millis(1)),
        };
        let mut mirror = MirrorStatus::default();
        mirror.behind_ms = behind(state.written).as_millis() as u64;
        (mirror.nodes, mirror.newer_on) = (state.nodes.clone(), state.newer_on.clone());
        (mirror.nodes_wanted, mirror.bytes) = (state.wanted as u32, state.bytes);
        mirror.recovered_to_ms = (head.recovered_to_us != 0).then_some(head.recovered_to_us / 1000);
        let sent = keys(config).first().map(|key| key.fingerprint);
        mirror.under_earlier_token = state.fingerprint.is_some() && state.fingerprint != sent;
        mirror.token_unknown = state.fingerprint.is_none();
        if mirror.under_earlier_token {
            let advice = "The catalog's mirror is still sealed under the earlier token: keep that.";
            status.advice.push(advice.to_owned());
        }
        status.catalog_mirror = Some(mirror);

        if head.collection_paused && head.recovered_to_us != 0 {
            status.advice.push(format!(
                "The catalog was recovered from the nodes, with every change up to {}.",
                moment(head.recovered_to_us)
            ));
        }
        let any_up = status.nodes.iter().any(|node| node.state != "down");
        let short = state.safe.0 < head.revision || state.nodes.len() < state.wanted;
        if short && any_up && state.safe.1.elapsed() > LATE_AFTER {
            let what = match (state.written.0, behind(state.written)) {
                (Revision::NONE, _) => "has not been brought up to date yet".to_owned(),
                (_, late) if late > LATE_AFTER => format!("is {} s behind", late.as_secs()),
                _ => "is on too few nodes".to_owned(),
            };
            status.advice.push(format!(
                "The catalog's mirror {what}: {}. Puts go on, and {}.",
                state.shortfall(),
                match state.no_room {
                    true => "so does collection, to make room: a recovery may now find objects unreadable",
                    false => "collection waits",
                }
            ));
        }
    }
}
