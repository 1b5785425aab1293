//! What the disks themselves hold, whatever the catalog says.
//!
//! It takes the code's parity checks from `binom-code`, and does its own algebra.

use std::collections::BTreeMap;
use std::sync::Arc;

use binom_code::Code;
use binom_proto::v1::{ChunkId, StripeId};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::disk::{Content, Disk};

/// Labels, as bits.
type Labels = u64;

/// Up to 32 elements of GF(16), in four bits each. The checks of a binary code have only 0 and 1.
type Row = u128;

fn row(labels: &[usize], factor: impl Fn(usize) -> u8) -> Row {
    labels.iter().fold(0, |row, &label| row << 4 | Row::from(factor(label)))
}

/// Multiplies each element by x, where x^4 = x + 1.
fn times_x(row: Row) -> Row {
    let carries = row >> 3 & (Row::MAX / 15);
    (row ^ carries << 3) << 1 ^ (carries * 0b11)
}

/// No code in the simulation has more.
const MOST_LABELS: usize = 16;

/// A stripe of an object that exists.
#[derive(Clone, Debug)]
pub struct Live {
    pub key: String,
    pub id: StripeId,
    pub code: &'static Code,
    pub shortened: bool,
}

impl Live {
    /// Those of its labels that pass a test.
    fn labels(&self, has: impl Fn(&ChunkId) -> bool) -> Labels {
        labels(self.id, self.code.n(), has)
    }

    /// A shortened stripe is copies. Any other is determined if the checks are independent on what is lost.
    fn decodes(&self, have: Labels) -> bool {
        if self.shortened {
            return have != 0;
        }
        let (code, n) = (self.code, self.code.n());
        let lost = Vec::from_iter((0..n).filter(|label| have >> label & 1 == 0));
        let local = code.checks().iter().map(|check| row(&lost, |l| check.contains(l).into()));
        let extra = code.extra_checks((0..n).collect());
        let extra = extra.iter().map(|check| row(&lost, |label| check[label]));
        let mut basis: Vec<Row> = Vec::new();
        for check in local.chain(extra) {
            // A check's multiples are the XORs of these four, which are independent or not together.
            for row in std::iter::successors(Some(check), |&row| Some(times_x(row))).take(4) {
                let reduced = basis.iter().fold(row, |row, base| row.min(row ^ base));
                if reduced == 0 {
                    break;
                }
                basis.push(reduced);
            }
        }
        basis.len() == 4 * lost.len()
    }

    pub fn is_decodable(&self, disks: &[Disk]) -> bool {
        let have = disks.iter().map(|disk| self.labels(|id| disk.0.lock().can_read(id)));
        self.decodes(have.fold(0, |all, labels| all | labels))
    }

    /// Whether it outlasts the loss of any `losses` disks, if what they have lost in silence is counted.
    pub fn seems_to_survive(&self, disks: &[Disk], losses: u32) -> bool {
        let seems = |content: &Content, id: &ChunkId| {
            content.can_read(id) || content.silently_lost.contains(id)
        };
        let held =
            Vec::from_iter(disks.iter().map(|disk| self.labels(|id| seems(&disk.0.lock(), id))));
        let held = Vec::from_iter(held.into_iter().filter(|&labels| labels != 0));
        (0..1u32 << held.len()).filter(|lost| lost.count_ones() <= losses).all(|lost| {
            let kept = held.iter().enumerate().filter(|(disk, _)| lost >> disk & 1 == 0);
            self.decodes(kept.fold(0, |all, (_, labels)| all | labels))
        })
    }
}

fn labels(stripe: StripeId, count: usize, has: impl Fn(&ChunkId) -> bool) -> Labels {
    (0..count).filter(|&label| has(&stripe.chunk(label))).map(|label| 1 << label).sum()
}

/// A disk while a process had it.
struct Presence {
    address: String,
    /// Its name and its past, for a complaint.
    story: String,
    disk: Disk,
    left: Option<Instant>,
}

/// A deletion that took the last copy of some labels.
struct Loss {
    by: String,
    before: Labels,
    after: Labels,
}

struct Oracle {
    disks: Vec<Presence>,
    /// By address, when a node last asked what it may delete.
    asked: BTreeMap<String, Instant>,
    losses: BTreeMap<StripeId, Vec<Loss>>,
}

static ORACLE: Mutex<Oracle> =
    Mutex::new(Oracle { disks: Vec::new(), asked: BTreeMap::new(), losses: BTreeMap::new() });

pub fn arrives(address: &str, story: String, disk: &Disk) {
    ORACLE.lock().disks.push(Presence {
        address: address.to_owned(),
        story,
        disk: disk.clone(),
        left: None,
    });
}

pub fn leaves(address: &str) {
    for presence in ORACLE.lock().disks.iter_mut().filter(|presence| presence.address == address) {
        presence.left.get_or_insert_with(Instant::now);
    }
}

/// Notes what a disk holds, just before it is harmed.
pub fn is_harmed(address: &str, disk: &Disk) {
    let (address, disk) = (address.to_owned(), Disk(Arc::new(disk.0.lock().clone().into())));
    ORACLE.lock().disks.push(Presence {
        address,
        story: String::new(),
        disk,
        left: Some(Instant::now()),
    });
}

pub fn asks(address: &str) {
    ORACLE.lock().asked.insert(address.to_owned(), Instant::now());
}

/// A node cannot know of what happens after its question, so every disk counts that was present at
/// any time since.
pub fn deletes(disk: &Disk, ids: &[ChunkId]) {
    let Oracle { disks, asked, losses } = &mut *ORACLE.lock();
    let Some(own) = disks.iter().find(|p| p.left.is_none() && Arc::ptr_eq(&p.disk.0, &disk.0))
    else {
        return;
    };
    let since = asked[&own.address];
    let others = disks
        .iter()
        .filter(|p| p.address != own.address && p.left.is_none_or(|left| left >= since));
    let others = Vec::from_iter(others.map(|presence| presence.disk.0.lock()));
    let mine = disk.0.lock();
    let mut stripes = Vec::from_iter(ids.iter().map(|id| id.stripe_id()));
    stripes.dedup();
    for stripe in stripes {
        let elsewhere =
            labels(stripe, MOST_LABELS, |id| others.iter().any(|other| other.can_read(id)));
        let before = elsewhere | labels(stripe, MOST_LABELS, |id| mine.can_read(id));
        let after =
            elsewhere | labels(stripe, MOST_LABELS, |id| mine.can_read(id) && !ids.contains(id));
        if after != before {
            let by = own.story.clone();
            losses.entry(stripe).or_default().push(Loss { by, before, after });
        }
    }
}

/// Panics if a deletion has ever left one of these stripes undecodable from the disks then present.
pub fn check_deletions(live: &[Live]) {
    let oracle = ORACLE.lock();
    for stripe in live {
        assert!(stripe.code.n() <= MOST_LABELS);
        for Loss { by, before, after } in oracle.losses.get(&stripe.id).into_iter().flatten() {
            let fatal = stripe.decodes(*before) && !stripe.decodes(*after);
            assert!(!fatal, "{} was destroyed by {by} (stripe {})", stripe.key, stripe.id);
        }
    }
}
