//! Which edition to recover, given what the nodes that have reported in hold.

use std::collections::BTreeMap;
use std::time::Duration;

use binom_proto::v1::{Holding, Place};
use itertools::Itertools;

use crate::mirror::edition::{Edition, Share};
use crate::mirror::moment;
use crate::plan::wording::count;
use crate::records::Anchor;

/// How long further nodes are waited for, after the last has reported in: if they can have nothing
/// newer, if they can, and if none has reported in at all.
const SHORT_WAIT: Duration = Duration::from_secs(2);
const LONG_WAIT: Duration = Duration::from_secs(10);
const FIRST_WAIT: Duration = Duration::from_secs(30);

pub struct Report {
    pub id: u64,
    pub name: String,
    pub share: Share,
}

/// What would be done if no further node reported in, and after how long a silence.
pub struct Choice {
    pub outcome: Result<Edition, String>,
    pub after: Duration,
    /// What is known so far, in words.
    pub summary: String,
    pub warnings: Vec<String>,
}

struct Candidate<'a> {
    report: &'a Report,
    anchor: &'a Anchor,
    /// As far as any of the nodes has it.
    edition: Edition,
}

/// The anchors that cannot be used, a sentence for each cause.
fn bad_anchors(reports: &[Report]) -> Vec<String> {
    let mut bad: BTreeMap<_, Vec<&str>> = BTreeMap::new();
    for report in reports {
        if let Some(Err(cause)) = report.share.anchored {
            bad.entry(cause).or_default().push(&report.name);
        }
    }
    let sentence =
        |(cause, nodes): (_, Vec<&str>)| format!("the anchor on {} {cause}", nodes.join(", "));
    bad.into_iter().map(sentence).collect()
}

fn candidates<'a>(reports: &'a [Report], from: Option<&str>) -> Vec<Candidate<'a>> {
    let wanted = reports.iter().filter(|report| from.is_none_or(|name| name == report.name));
    let candidate = |report: &'a Report| {
        let (anchor, edition) = report.share.anchored.as_ref()?.as_ref().ok()?;
        let mut edition = edition.clone();
        reports.iter().for_each(|other| edition.follow(&other.share.holding));
        Some(Candidate { report, anchor, edition })
    };
    let mut all = Vec::from_iter(wanted.filter_map(candidate));
    // A new node may have joined a coordinator that was started empty by mistake.
    if all.iter().any(|candidate| candidate.edition.tip.changed != 0) {
        all.retain(|candidate| candidate.edition.tip.changed != 0);
    }
    all
}

fn two_clusters(candidates: &[Candidate]) -> Option<String> {
    let mut clusters: BTreeMap<u64, Vec<&str>> = BTreeMap::new();
    for Candidate { report, edition, .. } in candidates {
        clusters.entry(edition.tip.cluster()).or_default().push(&report.name);
    }
    let nodes = clusters.values().map(|nodes| nodes.join(", ")).join(" of one, and ");
    (clusters.len() > 1).then(|| {
        format!(
            "the anchors are of {} clusters: {nodes} of another. Stop the nodes that do not belong here",
            clusters.len()
        )
    })
}

fn is_held(reports: &[Report], files: &[Place]) -> bool {
    let holdings = || reports.iter().map(|report| &report.share.holding);
    files.iter().all(|&end| holdings().any(|held: &Holding| held.covers(&[end])))
}

/// Chooses the newest edition, or with `from` that node's, even if too few have reported in.
pub fn choose(reports: &[Report], from: Option<&str>) -> Choice {
    let (warnings, candidates) = (bad_anchors(reports), candidates(reports, from));
    let summary = format!("{} reported in", count(reports.len() as u64, "node has", "nodes have"));
    let mut choice = Choice { outcome: Err(String::new()), after: LONG_WAIT, summary, warnings };
    if let Some(problem) = two_clusters(&candidates) {
        return Choice { outcome: Err(problem), after: SHORT_WAIT, ..choice };
    }
    let rank = |candidate: &&Candidate| {
        (candidate.edition.tip.rank(), is_held(reports, &candidate.edition.files))
    };
    let Some(Candidate { anchor, edition, .. }) = candidates.iter().max_by_key(rank) else {
        choice.after = if reports.is_empty() { FIRST_WAIT } else { LONG_WAIT };
        choice.outcome = Err(match from {
            _ if reports.is_empty() => "no node has reported in. They must be running, be given \
                this coordinator's address, and have the same token as it"
                .to_owned(),
            _ if !choice.warnings.is_empty() && from.is_none() => choice.warnings.join("; "),
            Some(name) => format!("no node called {name} has reported in with a usable anchor"),
            None => format!(
                "{}, and none holds an anchor. A cluster has no mirror before `binom upgrade finish`",
                choice.summary
            ),
        });
        return choice;
    };

    let absent = anchor.members.iter().filter(|member| reports.iter().all(|r| r.id != member.id));
    let absent = Vec::from_iter(absent);
    let (members, names) = (anchor.members.len(), absent.iter().map(|node| &node.name).join(", "));
    choice.summary = format!("{} of {members} nodes have reported in", members - absent.len());
    // What is on all of the mirror nodes cannot be on only the absent ones, if those are fewer.
    let certain = absent.len() < anchor.mirror_nodes.len();
    let way_out = "`--recover-from NODE` settles for what one node holds";
    // Whoever names a node settles for a log that is cut short.
    let needed = edition.files.get(..1).filter(|_| from.is_some()).unwrap_or(&edition.files);
    choice.outcome = if !is_held(reports, needed) {
        let holders = anchor.members.iter().filter(|node| anchor.mirror_nodes.contains(&node.id));
        Err(format!(
            "too few nodes: {}, and they do not hold the catalog of {}. It was on {}; start one of those. {way_out}",
            choice.summary,
            moment(edition.tip.time_us),
            holders.map(|node| &node.name).join(", "),
        ))
    } else if !certain && 2 * absent.len() >= members && from.is_none() {
        Err(format!(
            "too few nodes: {}, and a newer catalog may be on the others ({names}). Start them. {way_out}",
            choice.summary
        ))
    } else {
        // Even if none is absent: the anchor may be old, and not know the nodes that hold a newer one.
        let complete = absent.is_empty() || certain || from.is_some();
        choice.after = if complete { SHORT_WAIT } else { LONG_WAIT };
        choice.warnings.extend((!absent.is_empty()).then(|| format!("no report from {names}")));
        Ok(edition.clone())
    };
    choice
}

#[cfg(test)]
mod tests {
    use binom_proto::v1::{Contact, HeldFile, Mark};

    use super::*;
    use crate::mirror::seal::Key;
    use crate::records::Tip;

    /// One of nodes 1 to 7, with the anchor of a mirror on 1 to 3 whose last change was at `changed`.
    fn report(id: u64, cluster: u64, changed: u64, revision: u64) -> Report {
        let (key, mark) = (Key::new(b"token"), Some(Mark { cluster, era: 1, revision }));
        let member = |id| Contact { id, name: format!("n{id}"), ..Contact::default() };
        let anchor = key.seal_anchor(&Anchor {
            files: vec![Place { file: revision, offset: 10 }],
            tip: Some(Tip { mark, changed, ..Tip::default() }),
            members: (1..=7).map(member).collect(),
            mirror_nodes: vec![1, 2, 3],
            verified_us: 0,
        });
        let files = (id <= 3).then_some((revision, HeldFile { length: 10, ..HeldFile::default() }));
        let share = Share::open(&[key], Holding { anchor, files: files.into_iter().collect() });
        Report { id, name: format!("n{id}"), share }
    }

    fn all(ids: &[u64]) -> Vec<Report> {
        ids.iter().map(|&id| report(id, 1, 5, 5)).collect()
    }

    fn chosen(reports: &[Report], from: Option<&str>) -> Result<(u64, Duration), String> {
        let choice = choose(reports, from);
        choice.outcome.map(|edition| (edition.tip.revision().0, choice.after))
    }

    #[test]
    fn the_fewer_have_reported_in_the_longer_it_waits_until_it_refuses() {
        assert_eq!(chosen(&all(&[1, 2, 3, 4, 5, 6, 7]), None), Ok((5, SHORT_WAIT)));
        assert_eq!(chosen(&all(&[3, 4, 5, 6, 7]), None), Ok((5, SHORT_WAIT)));
        assert_eq!(chosen(&all(&[3, 4, 5, 6]), None), Ok((5, LONG_WAIT)));
        assert!(chosen(&all(&[1, 2, 3]), None).unwrap_err().contains("others (n4, n5, n6, n7)"));
        assert_eq!(chosen(&all(&[1]), Some("n1")), Ok((5, SHORT_WAIT)));
        assert!(chosen(&all(&[4, 5, 6, 7]), None).unwrap_err().contains("It was on n1, n2, n3"));
        assert!(chosen(&[], None).unwrap_err().contains("same token"));
    }

    #[test]
    fn a_later_change_by_a_client_wins_over_a_later_recovery_and_a_stale_copy() {
        let mut reports = all(&[4, 5, 6, 7]);
        reports.extend([report(1, 1, 4, 4), report(2, 1, 5, 9), report(3, 1, 6, 6)]);
        assert_eq!(chosen(&reports, None).unwrap().0, 6);
        assert_eq!(chosen(&reports, Some("n2")).unwrap().0, 9);
        // The others know of something newer than the one copy that is left.
        reports.truncate(5);
        assert!(chosen(&reports, None).unwrap_err().contains("do not hold"));
    }

    #[test]
    fn two_clusters_are_refused_unless_one_has_never_been_used() {
        let with = |changed| all(&[1, 2, 3, 4, 5]).into_iter().chain([report(9, 2, changed, 9)]);
        assert!(chosen(&with(9).collect_vec(), None).unwrap_err().contains("n5 of one, and n9"));
        assert_eq!(chosen(&with(0).collect_vec(), None).unwrap().0, 5);
    }
}
