//! Keeping the mirror up to date, in rounds.
//!
//! A round seals at most one block for the current edition and one for the *draft*, the edition
//! that is to replace it. Then it visits every node. Nothing is retried within a round: what a node
//! lacks follows from what it says it holds, and the next round goes on from there.
//!
//! It keeps track of the nodes in [`seats`], and changes each in a [`visit`].

mod seats;
mod slack;
mod visit;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use binom_platform::world::{blocking, now_us};
use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::{Blocks, Contact};
use bytes::Bytes;
use futures::TryStreamExt;
use prost::Message;
use tokio::time::{Instant, sleep, timeout};

use crate::catalog::tables::HEAD;
use crate::ids::Revision;
use crate::leader::Leader;
use crate::mirror::edition::{Edition, Kinship};
use crate::mirror::seal::Key;
use crate::mirror::{keys, newer_warning};
use crate::plan::{Cluster, Life, mirror};
use crate::raft::archive::Archive;
use crate::raft::{ReplicaError, last_applied};
use crate::records::{Anchor, Head, Segment, Tip};
use seats::Seats;
use slack::Slack;
use visit::{Round, Supply};

/// What it is called among the failing work.
const WORK: &str = "mirroring the catalog";

/// The log is cut into a segment this often, and sooner for a node that waits to delete chunks.
const SEGMENT_EVERY: Duration = Duration::from_secs(1);
const SEGMENT_BYTES: usize = 512 << 10;

/// The pauses after a round that did something, and before one that was asked for.
const BUSY_PAUSE: Duration = Duration::from_millis(5);
const HURRIED_PAUSE: Duration = Duration::from_millis(40);

/// The least time between two snapshots, while there is a mirror. It is a tenth of that otherwise.
const SNAPSHOT_PAUSE: Duration = Duration::from_secs(10);

/// After a draft has failed, the next also waits for this many times as long as that one took.
const FAILED_DRAFT_PAUSES: u32 = 4;

/// A draft is given up after this many rounds in which a node has not taken it.
const MOST_REFUSALS: u32 = 8;

const DRAFTING: &str = "writing a new snapshot for the catalog's mirror";

struct Draft {
    edition: Edition,
    /// The rest of its snapshot.
    archive: Option<Archive>,
    began: Instant,
    refusals: u32,
}

/// The catalog as a round finds it.
struct Now {
    at: Instant,
    head: Head,
    tip: Tip,
    oldest_entry: u64,
}

struct Writer {
    leader: Arc<Leader>,
    seats: Seats,
    current: Option<Edition>,
    /// The current edition's, with that sealed.
    anchor: Option<(Anchor, Bytes)>,
    draft: Option<Draft>,
    slack: Slack,
    /// No node has ever had a mirror that reaches beyond this.
    furthest: Revision,
    /// When the current edition last had everything, and when it was last added to.
    complete_at: Instant,
    cut_at: Instant,
    /// The pause before the next draft counts from here.
    drafted_at: Option<Instant>,
    /// What the current edition will count as verified at, while that is under way.
    verifying: Option<u64>,
}

pub async fn run(leader: &Arc<Leader>) -> Infallible {
    let mut writer = Writer {
        leader: leader.clone(),
        seats: Seats::default(),
        current: None,
        anchor: None,
        draft: None,
        slack: Slack::default(),
        furthest: Revision::NONE,
        complete_at: Instant::now(),
        cut_at: Instant::now(),
        drafted_at: None,
        verifying: None,
    };
    loop {
        let outcome = writer.round().await;
        leader.failing.note(WORK, &outcome);
        if outcome.unwrap_or(false) {
            sleep(BUSY_PAUSE).await;
        } else if timeout(SEGMENT_EVERY, leader.mirror.hurry.notified()).await.is_ok() {
            sleep(HURRIED_PAUSE).await;
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.leader.term.replica.mirrored_through.store(u64::MAX, Relaxed);
    }
}

async fn add_block(edition: &mut Edition, tip: Tip, content: Bytes) -> Blocks {
    let (key, at) = (edition.key.clone(), edition.end());
    let block = blocking(move || key.seal_block(at, &tip, &content)).await;
    edition.extend(&block, tip);
    block
}

/// Adds the next entries of the log to an edition, if there are any.
async fn add_segment(
    leader: &Leader,
    edition: &mut Edition,
    now: &Now,
) -> Result<Option<Blocks>, ReplicaError> {
    if edition.tip.index >= now.tip.index {
        return Ok(None);
    }
    let entries = leader.term.entries(edition.tip.index + 1..=now.tip.index, SEGMENT_BYTES).await?;
    if entries.is_empty() {
        return Ok(None);
    }
    let index = edition.tip.index + entries.len() as u64;
    // What the catalog was like in between is not known, so a tip there claims no more than the last.
    let tip = if index == now.tip.index { now.tip } else { Tip { index, ..edition.tip } };
    Ok(Some(add_block(edition, tip, Segment { entries }.encode_to_vec().into()).await))
}

impl Writer {
    /// Says whether there may be more to do at once.
    async fn round(&mut self) -> Result<bool, ReplicaError> {
        let leader = self.leader.clone();
        let cluster = leader.recent_cluster().await?;
        if cluster.head.level() < level::SECOND {
            return self.survey(&cluster).await;
        }
        let now = self.look().await?;
        let cluster = leader.recent_cluster().await?;
        self.seats.refresh(&leader, &cluster).await?;
        let keys = keys(&leader.config);
        let has_slack = self.current.as_ref().is_some_and(|it| self.slack.note(&cluster, it));
        leader.mirror.has_slack.store(has_slack, Relaxed);
        let alive = self.choose_editions(&now, &keys).await?;

        let wanted = mirror::nodes_wanted(&cluster, leader.config.code).min(self.seats.len());
        let editions = self.current.iter().chain(self.draft.iter().map(|draft| &draft.edition));
        let files = Vec::from_iter(editions.flat_map(|edition| edition.files.iter().copied()));
        let bytes = self.current.as_ref().map_or(0, Edition::bytes);
        let chosen = mirror::choose(&cluster, self.seats.candidates(&files), bytes, wanted);
        if alive {
            self.verify(&now);
            self.revise_anchor(&cluster, &chosen);
        }
        let spread = wanted > 0 && self.holders(&chosen).len() >= wanted;
        let anchor = self.anchor.as_ref().filter(|_| alive).map(|(_, sealed)| sealed.clone());
        let current = if alive { self.advance_current(&now).await? } else { None };
        let round = Round { current, draft: self.advance_draft(&now).await, anchor, spread };
        // A node that is being replaced is kept up to date until its successor is.
        let outgoing =
            round.current.iter().flat_map(|current| &current.sources).filter(|_| !spread);
        let fed = BTreeSet::from_iter(outgoing.map(|link| link.node).chain(chosen));
        let (changed, refused) = self.seats.visit((&leader, &cluster), &keys, &fed, &round).await;
        if let Some((draft, cause)) = self.draft.as_mut().zip(refused) {
            draft.refusals += 1;
            if let Some(draft) = self.draft.take_if(|draft| draft.refusals > MOST_REFUSALS) {
                self.give_up(&draft, &cause);
            }
        }
        self.publish(&cluster, &now, &self.holders(&Vec::from_iter(fed)), wanted);
        Ok(changed)
    }

    /// The first level has no mirror, but a backup of it may have been restored over one.
    async fn survey(&mut self, cluster: &Cluster) -> Result<bool, ReplicaError> {
        let mut answered = false;
        if cluster.head.collection_paused {
            self.seats.refresh(&self.leader, cluster).await?;
            answered = self.seats.look(cluster, &keys(&self.leader.config)).await;
        } else {
            self.seats = Seats::default();
        }
        self.publish_kinships(cluster);
        Ok(answered)
    }

    async fn look(&mut self) -> Result<Now, ReplicaError> {
        let (at, term) = (Instant::now(), &self.leader.term);
        let read = term.read(|rows| Ok((HEAD.require(rows, &())?, last_applied(rows)?)));
        let ((head, index), oldest_entry) = (read.await?, term.oldest_entry().await?);
        self.furthest = self.furthest.max(Revision(head.epoch.unwrap_or_default().first));
        Ok(Now { at, tip: Tip::of(&head, index), head, oldest_entry })
    }

    fn sources(&self, edition: &Edition, now: &Now) -> usize {
        let continues = edition.tip.index + 1 >= now.oldest_entry;
        if continues { self.seats.sources(edition).len() } else { 0 }
    }

    fn make_current(&mut self, edition: Edition) {
        (self.current, self.anchor, self.verifying) = (Some(edition), None, None);
        self.slack.is_due = false;
    }

    /// Decides which editions to work on, and says whether the current one can go on.
    async fn choose_editions(&mut self, now: &Now, keys: &[Key]) -> Result<bool, ReplicaError> {
        let mut sources = self.current.as_ref().map_or(0, |current| self.sources(current, now));
        if sources == 0
            && let Some(mut edition) = self.seats.resumable(now.oldest_entry)
        {
            edition.begin_log();
            sources = self.sources(&edition, now);
            self.make_current(edition);
        }
        let Some(key) = keys.first() else { return Ok(sources > 0) };
        let due = sources == 0
            || self.slack.is_due
            || (self.current.as_ref())
                .is_some_and(|now| now.is_long() || now.key.fingerprint != key.fingerprint);
        if !due {
            self.leader.failing.clear(DRAFTING);
        }
        if let Some(draft) = self.draft.take().filter(|_| due) {
            let ready = draft.archive.is_none() && draft.edition.tip.revision() >= self.furthest;
            match self.sources(&draft.edition, now) {
                0 => self.give_up(&draft, "no node has it"),
                holders if ready && holders >= sources => {
                    self.make_current(draft.edition);
                    (sources, self.drafted_at) = (holders, Some(Instant::now()));
                }
                _ => self.draft = Some(draft),
            }
        } else if due && self.may_draft(sources > 0) {
            let (began, (head, index, archive)) =
                (Instant::now(), self.leader.term.archive().await?);
            self.slack.begin_draft();
            let edition = Edition::new(key.clone(), Tip::of(&head, index));
            self.draft = Some(Draft { edition, archive: Some(archive), began, refusals: 0 });
        }
        let editions = self.current.iter().filter(|_| sources > 0);
        let needed = editions.chain(self.draft.iter().map(|draft| &draft.edition));
        let through = needed.map(|edition| edition.tip.index).min().unwrap_or(u64::MAX);
        self.leader.term.replica.mirrored_through.store(through, Relaxed);
        Ok(sources > 0)
    }

    fn give_up(&mut self, draft: &Draft, cause: &str) {
        self.leader.failing.note(DRAFTING, &Err::<(), _>(cause));
        self.drafted_at = Some(Instant::now() + FAILED_DRAFT_PAUSES * draft.began.elapsed());
    }

    fn may_draft(&self, has_mirror: bool) -> bool {
        let pause = if has_mirror { SNAPSHOT_PAUSE } else { SNAPSHOT_PAUSE / 10 };
        let rested = self.drafted_at.is_none_or(|at| Instant::now() >= at + pause);
        rested && self.seats.usable().next().is_some() && !self.seats.awaits_news()
    }

    /// Has the files read through whenever the chunks are scrubbed.
    fn verify(&mut self, now: &Now) {
        let Some(current) = &mut self.current else { return };
        let (requested, age) =
            (now.head.scrub_requested.0, now_us().saturating_sub(current.verified_us));
        if self.verifying.is_some() {
            let done = self.verifying.take_if(|_| !self.seats.is_verifying());
            current.verified_us = done.unwrap_or(current.verified_us);
        } else if requested > current.verified_us
            || u128::from(age) > self.leader.config.scrub_every.as_micros()
        {
            self.verifying = Some(now_us().max(requested));
            self.seats.verify_all(current);
        }
    }

    /// Seals a new anchor if the last is out of date. That a log has grown does not make it so.
    fn revise_anchor(&mut self, cluster: &Cluster, chosen: &[NodeId]) {
        let ahead = |edition: &&Edition| edition.tip.revision() >= self.furthest;
        let Some(current) = self.current.as_ref().filter(ahead) else { return };
        let members = cluster.nodes.values().filter(|n| !n.is_gone() && n.life != Life::Overdue);
        let members = Vec::from_iter(members.map(|node| Contact {
            id: node.member.id.get(),
            name: node.member.name.clone(),
            ..Contact::default()
        }));
        let mirror_nodes = Vec::from_iter(chosen.iter().map(|node| node.get()));
        let (files, tip, verified_us) =
            (current.files.clone(), Some(current.tip), current.verified_us);
        let same = |(old, _): &(Anchor, Bytes)| {
            (&old.members, &old.mirror_nodes, old.verified_us)
                == (&members, &mirror_nodes, verified_us)
        };
        if !self.anchor.as_ref().is_some_and(same) {
            let anchor = Anchor { files, tip, members, mirror_nodes, verified_us };
            let sealed = current.key.seal_anchor(&anchor);
            self.anchor = Some((anchor, sealed));
        }
    }

    fn holders(&self, chosen: &[NodeId]) -> Vec<NodeId> {
        let both = self.current.as_ref().zip(self.anchor.as_ref());
        both.map(|(edition, (_, anchor))| self.seats.holders(chosen, edition, anchor))
            .unwrap_or_default()
    }

    async fn advance_current(&mut self, now: &Now) -> Result<Option<Supply>, ReplicaError> {
        let Some(edition) = &mut self.current else { return Ok(None) };
        let (sources, mut fresh) = (self.seats.sources(edition), None);
        let awaited = Revision(self.leader.mirror.awaited.load(Relaxed)).max(self.furthest);
        if now.at >= self.cut_at + SEGMENT_EVERY || edition.tip.revision() < awaited {
            fresh = add_segment(&self.leader, edition, now).await?;
            self.furthest = self.furthest.max(edition.tip.revision());
        }
        if edition.tip.index >= now.tip.index {
            self.complete_at = now.at;
            self.cut_at = if fresh.is_some() { now.at } else { self.cut_at };
        }
        Ok(Some(Supply { edition: edition.clone(), fresh, sources }))
    }

    /// A draft that fails is given up. The current edition goes on meanwhile.
    async fn advance_draft(&mut self, now: &Now) -> Option<Supply> {
        let mut draft = self.draft.take()?;
        let sources = self.seats.sources(&draft.edition);
        let fresh = async {
            if let Some(archive) = &mut draft.archive {
                if let Some(rows) = archive.try_next().await? {
                    let tip = draft.edition.tip;
                    return Ok(Some(add_block(&mut draft.edition, tip, rows).await));
                }
                draft.archive = None;
                draft.edition.begin_log();
                self.leader.mirror.hurry.notify_one();
            }
            add_segment(&self.leader, &mut draft.edition, now).await
        };
        let fresh: Result<_, ReplicaError> = fresh.await;
        let fresh = fresh.inspect_err(|error| self.give_up(&draft, &error.to_string())).ok()?;
        let edition = draft.edition.clone();
        self.draft = Some(draft);
        Some(Supply { edition, fresh, sources })
    }

    fn publish_kinships(&self, cluster: &Cluster) {
        let name = |node: NodeId| cluster.name(node).to_owned();
        let newer_on = Vec::from_iter(self.seats.newer().into_iter().map(name));
        let unknown = self.seats.examined().filter(|(_, kinship)| *kinship == Kinship::Unknown);
        if newer_on.iter().any(|node| !self.leader.mirror.state.borrow().newer_on.contains(node)) {
            self.leader.report("failed", newer_warning(&newer_on));
        }
        self.leader.mirror.state.send_modify(|state| {
            state.unopened_on = unknown.map(|(node, _)| name(node)).collect();
            state.examined = self.seats.examined().map(|(node, _)| node).collect();
            state.newer_on = newer_on;
        });
    }

    fn publish(&self, cluster: &Cluster, now: &Now, holders: &[NodeId], wanted: usize) {
        let name = |node: NodeId| cluster.name(node).to_owned();
        self.publish_kinships(cluster);
        self.leader.mirror.state.send_modify(|state| {
            if let Some(current) = self.current.as_ref().filter(|_| !holders.is_empty()) {
                state.written = (current.tip.revision(), self.complete_at);
                if holders.len() >= wanted {
                    (state.safe, state.fingerprint) =
                        (state.written, Some(current.key.fingerprint));
                }
                state.bytes = current.bytes();
            }
            // It may have fallen behind under an earlier leader.
            let stale = self.seats.furthest().filter(|tip| tip.changed < now.tip.changed);
            if let Some(tip) = stale.filter(|_| state.written.0 == Revision::NONE) {
                let age = Duration::from_micros(now.tip.time_us.saturating_sub(tip.time_us));
                state.written.1 = now.at.checked_sub(age).unwrap_or(state.written.1);
            }
            (state.nodes, state.wanted) = (holders.iter().copied().map(name).collect(), wanted);
            state.cause = self.seats.failures().next().map(|failure| failure.cause.clone());
            state.no_room = mirror::waits_for_room(
                self.seats.len(),
                holders.len(),
                &self.seats.full(holders),
                wanted,
            );
        });
    }
}
