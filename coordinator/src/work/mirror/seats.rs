//! What the leader knows of each node's share of the mirror, and the visits that change it.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use binom_platform::transport::CallError;
use binom_proto::ids::NodeId;
use binom_proto::level;
use binom_proto::v1::{Holding, Place, Reason};
use bytes::Bytes;
use futures::future::join_all;
use tokio::time::{Instant, timeout};
use tonic::Status;

use super::visit::{Findings, Round, Supply, Visit};
use crate::catalog::tables::HEAD;
use crate::leader::Leader;
use crate::mirror::edition::{Edition, Kinship, Share};
use crate::mirror::link::Link;
use crate::mirror::seal::Key;
use crate::plan::Cluster;
use crate::plan::mirror::Candidate;
use crate::raft::ReplicaError;
use crate::records::Tip;
use crate::sorting::Arrange;

/// A round waits for its slowest node, so this bounds how far one can make the others lag.
const DEADLINE: Duration = Duration::from_secs(3);

/// A node that fails, or takes this long over a visit, is chosen last for a while. That begins at
/// the same length, and doubles each time up to the longest.
const SLOW: Duration = Duration::from_millis(1500);
const LONGEST_SHUNNED: Duration = Duration::from_secs(600);

/// A node that has failed is left alone for this long.
const REST: Duration = Duration::from_secs(1);

pub struct Failure {
    at: Instant,
    pub cause: String,
}

/// A node that is up and can hold a mirror.
struct Seat {
    boot: u64,
    link: Link,
    /// Unknown until it has answered, and after a call to it has failed.
    share: Option<Share>,
    /// How its anchor stands to this catalog, once that has been looked up.
    kinship: Option<Kinship>,
    failure: Option<Failure>,
    /// Since when it has had no room for the mirror. That outlasts the rounds in which it is not tried.
    full_since: Option<Instant>,
    verify: Option<Place>,
    /// This leader has been free to change what it holds.
    written: bool,
    /// How often it has lately failed or been slow, and when it last did.
    strikes: Option<(u32, Instant)>,
}

impl Seat {
    /// Its share, if that may be changed.
    fn usable(&self) -> Option<&Share> {
        self.share.as_ref().filter(|_| self.kinship.is_some_and(Kinship::may_be_replaced))
    }

    fn strike(&mut self) {
        let recent = self.strikes.filter(|(_, at)| at.elapsed() < 2 * LONGEST_SHUNNED);
        self.strikes = Some((recent.map_or(0, |(count, _)| count + 1), Instant::now()));
    }

    fn is_shunned(&self) -> bool {
        let shunned_for = |count: u32| LONGEST_SHUNNED.min(SLOW * (2 << count.min(10)));
        self.strikes.is_some_and(|(count, at)| at.elapsed() < shunned_for(count))
    }

    fn fail(&mut self, name: &str, error: &CallError) {
        self.strike();
        self.failure = Some(Failure { at: Instant::now(), cause: format!("{name}: {error}") });
    }
}

#[derive(Default)]
pub struct Seats {
    all: BTreeMap<NodeId, Seat>,
    /// The nodes that have shown a newer catalog since the restore, though they may be down by now.
    were_newer: BTreeSet<NodeId>,
    turn: u64,
}

impl Seats {
    /// Begins a round: follows the roster, and looks up the anchors that are new.
    pub async fn refresh(
        &mut self,
        leader: &Leader,
        cluster: &Cluster,
    ) -> Result<(), ReplicaError> {
        self.turn += 1;
        if !cluster.head.collection_paused {
            self.were_newer.clear();
        }
        let up: BTreeMap<NodeId, u64> = {
            let roster = leader.roster.lock();
            let able = roster.at_least(level::SECOND).into_iter();
            able.filter_map(|node| Some((node, roster.boot(node)?))).collect()
        };
        self.all.retain(|node, seat| up.get(node) == Some(&seat.boot));
        for (node, boot) in up {
            if cluster.is(node, |known| known.member.boot == boot && !known.is_gone()) {
                let (channel, turn) =
                    (leader.channel(cluster, node)?, (leader.term.epoch, self.turn));
                let link = Link { node, channel, deadline: DEADLINE, turn };
                let (share, kinship, failure, verify, written, strikes) = Default::default();
                let new = Seat {
                    boot,
                    link: link.clone(),
                    share,
                    kinship,
                    failure,
                    full_since: None,
                    verify,
                    written,
                    strikes,
                };
                self.all.entry(node).or_insert(new).link = link;
            }
        }
        let open = |seat: &Seat| !seat.kinship.is_some_and(Kinship::may_be_replaced);
        let asked = self.all.iter().filter(|(_, seat)| open(seat)).filter_map(|(&node, seat)| {
            let share = seat.share.as_ref()?;
            Some((
                node,
                share.edition().map(|edition| edition.tip),
                share.is_empty() || seat.written,
            ))
        });
        let asked = Vec::from_iter(asked);
        if asked.is_empty() {
            return Ok(());
        }
        let read = leader.term.read(move |rows| {
            let (head, mut answers) = (HEAD.require(rows, &())?, Vec::new());
            for (node, tip, harmless) in asked {
                let kinship = tip.map(|tip| tip.kinship(rows, &head)).transpose()?;
                let spared = head.collection_paused && !harmless;
                let otherwise = if spared { Kinship::Unknown } else { Kinship::Superseded };
                answers.push((node, kinship.unwrap_or(otherwise)));
            }
            Ok(answers)
        });
        for (node, kinship) in read.await? {
            self.all.entry(node).and_modify(|seat| seat.kinship = Some(kinship));
            if kinship == Kinship::Newer {
                self.were_newer.insert(node);
            } else if kinship.may_be_replaced() {
                self.were_newer.remove(&node);
            }
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// The nodes whose share may be changed, each with what it holds.
    pub fn usable(&self) -> impl Iterator<Item = (NodeId, &Holding)> {
        self.all.iter().filter_map(|(&node, seat)| Some((node, &seat.usable()?.holding)))
    }

    /// The nodes that could hold these files.
    pub fn candidates(&self, files: &[Place]) -> Vec<Candidate> {
        let candidate = |(node, holding): (NodeId, &Holding)| {
            let held = files.iter().map(|end| end.offset.min(holding.length(end.file))).sum();
            Candidate { node, held, shunned: self.all[&node].is_shunned() }
        };
        self.usable().map(candidate).collect()
    }

    /// The nodes that hold a newer catalog, first the one that is best to recover from.
    pub fn newer(&self) -> Vec<NodeId> {
        let worth = |seat: &Seat| {
            let (share, edition) = seat.share.as_ref().and_then(|s| Some((s, s.edition()?)))?;
            Some((share.holding.covers(&edition.files), edition.tip.rank()))
        };
        let mut newer = Vec::from_iter(
            self.were_newer
                .iter()
                .map(|&node| (Reverse(self.all.get(&node).and_then(worth)), node)),
        );
        newer.arrange_by(Ord::cmp);
        newer.into_iter().map(|(_, node)| node).collect()
    }

    /// The furthest that any node's anchor says this catalog's mirror has reached.
    pub fn furthest(&self) -> Option<Tip> {
        let tips = self.all.values().filter_map(|seat| Some(seat.usable()?.edition()?.tip));
        tips.max_by_key(Tip::rank)
    }

    /// The nodes of which it is known whether they hold a newer catalog.
    pub fn examined(&self) -> impl Iterator<Item = (NodeId, Kinship)> {
        self.all.iter().filter_map(|(&node, seat)| Some((node, seat.kinship?)))
    }

    /// Whether a node is still to say what it holds for the first time.
    pub fn awaits_news(&self) -> bool {
        self.all.values().any(|seat| seat.kinship.is_none() && seat.failure.is_none())
    }

    pub fn failures(&self) -> impl Iterator<Item = &Failure> {
        self.all.values().filter_map(|seat| seat.failure.as_ref())
    }

    /// For each node but these that has no room for the mirror, how long that has been so.
    pub fn full(&self, except: &[NodeId]) -> Vec<Duration> {
        let others = self.all.iter().filter(|(node, _)| !except.contains(node));
        others.filter_map(|(_, seat)| Some(seat.full_since?.elapsed())).collect()
    }

    /// The nodes that hold all of an edition's files.
    pub fn sources(&self, edition: &Edition) -> Vec<Link> {
        let whole = self.usable().filter(|(_, holding)| holding.covers(&edition.files));
        whole.map(|(node, _)| self.all[&node].link.clone()).collect()
    }

    /// Those of some nodes that each hold all that a recovery needs.
    pub fn holders(&self, among: &[NodeId], edition: &Edition, anchor: &Bytes) -> Vec<NodeId> {
        let holds = |holding: &Holding| holding.anchor == *anchor && holding.covers(&edition.files);
        let holders =
            self.usable().filter(|(node, holding)| among.contains(node) && holds(holding));
        holders.map(|(node, _)| node).collect()
    }

    /// Of the editions that some node holds whole and this catalog's log can continue, the longest.
    pub fn resumable(&self, oldest_entry: u64) -> Option<Edition> {
        let ours = self.all.values().filter(|seat| seat.kinship == Some(Kinship::SameLog));
        let whole = ours.filter_map(Seat::usable).filter_map(|share| {
            share.edition().filter(|edition| share.holding.covers(&edition.files))
        });
        let reached = whole.filter(|edition| edition.tip.index + 1 >= oldest_entry);
        reached.max_by_key(|edition| edition.tip.index).cloned()
    }

    pub fn verify_all(&mut self, edition: &Edition) {
        let first = edition.files.first().map(|end| Place { offset: 0, ..*end });
        let holds_any =
            |seat: &&mut Seat| seat.usable().is_some_and(|s| !s.holding.files.is_empty());
        self.all.values_mut().filter(holds_any).for_each(|seat| seat.verify = first);
    }

    pub fn is_verifying(&self) -> bool {
        self.all.values().any(|seat| seat.usable().is_some() && seat.verify.is_some())
    }

    /// Only asks the nodes what they hold, and says whether one has newly answered.
    pub async fn look(&mut self, cluster: &Cluster, keys: &[Key]) -> bool {
        let looks = self.all.iter_mut().map(|(&node, seat)| seat.look(keys, cluster.name(node)));
        join_all(Vec::from_iter(looks)).await.contains(&true)
    }

    /// Visits every node at once, and says whether that changed anything and why a draft was refused.
    pub async fn visit(
        &mut self,
        (leader, cluster): (&Leader, &Cluster),
        keys: &[Key],
        chosen: &BTreeSet<NodeId>,
        round: &Round,
    ) -> (bool, Option<String>) {
        let visits = self.all.iter_mut().map(|(&node, seat)| {
            seat.visit(keys, round, chosen.contains(&node), cluster.name(node))
        });
        let (mut changed, mut suspects, mut refused) = (false, Vec::new(), None);
        let outcomes = join_all(Vec::from_iter(visits)).await;
        for (&node, (progressed, findings)) in self.all.keys().zip(outcomes) {
            changed |= progressed;
            suspects.extend(findings.suspect);
            refused =
                refused.or(findings.draft_failed.map(|e| format!("{}: {e}", cluster.name(node))));
            if let Some(damage) = findings.damage {
                let name = cluster.name(node);
                leader.report("damage", format!("the catalog's mirror on {name}: {damage}"));
            }
        }
        for (node, at) in suspects {
            self.all.entry(node).and_modify(|seat| seat.verify = seat.verify.or(Some(at)));
        }
        (changed, refused)
    }
}

impl Seat {
    async fn visit(
        &mut self,
        keys: &[Key],
        round: &Round,
        chosen: bool,
        name: &str,
    ) -> (bool, Findings) {
        let Some(share) = self.usable() else {
            return (self.look(keys, name).await, Findings::default());
        };
        let anchored = match &share.anchored {
            Some(Err(_)) => None,
            _ => Some(share.edition().map(|edition| edition.files.clone()).unwrap_or_default()),
        };
        let (link, holding, verify) = (self.link.clone(), share.holding.clone(), self.verify);
        let before = holding.clone();
        let mut visit =
            Visit { link, chosen, holding, anchored, verify, findings: Findings::default() };
        let (began, silent) =
            (Instant::now(), |_| Status::deadline_exceeded("it is too slow").into());
        let outcome = timeout(DEADLINE, visit.run(round)).await.map_err(silent).flatten();
        (self.verify, self.failure, self.written) = (visit.verify, None, true);
        if let Some(error) = outcome.as_ref().err().or(visit.findings.draft_failed.as_ref()) {
            self.fail(name, error);
        } else if began.elapsed() > SLOW {
            self.strike();
        }
        // A draft that finds no room holds nothing up while there is an edition to go on with.
        let draft_failed = visit.findings.draft_failed.as_ref().filter(|_| round.current.is_none());
        let whole = |current: &Supply| visit.holding.covers(&current.edition.files);
        if outcome.as_ref().err().or(draft_failed).is_some_and(|e| e.reason() == Reason::DiskFull) {
            self.full_since.get_or_insert(began);
        } else if round.spread || (outcome.is_ok() && round.current.as_ref().is_some_and(whole)) {
            self.full_since = None;
        }
        let changed = visit.holding != before;
        if outcome.is_err() {
            self.share = None;
        } else if changed {
            if visit.holding.anchor != before.anchor {
                self.kinship = Some(Kinship::SameLog);
            }
            self.share = Some(Share::open(keys, visit.holding));
        }
        (changed || outcome.is_err() || self.verify != verify, visit.findings)
    }

    /// Asks what it holds, if that is not known, and says whether it has answered.
    async fn look(&mut self, keys: &[Key], name: &str) -> bool {
        let resting = self.failure.as_ref().is_some_and(|failure| failure.at.elapsed() < REST);
        if self.share.is_some() || resting {
            return false;
        }
        match self.link.tend(None).await {
            Ok(holding) => (self.share, self.kinship) = (Some(Share::open(keys, holding)), None),
            Err(error) => self.fail(name, &error),
        }
        self.share.is_some()
    }
}
