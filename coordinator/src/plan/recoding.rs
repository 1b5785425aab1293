//! Changing a bucket's code: what it costs and gives, where the new stripes go, and when a cheaper
//! code has come within reach.
//!
//! A put takes the safest place that there is now, since its writer is waiting. Re-coding can wait. So
//! a bucket has a *floor*, the lower of its two codes' tolerances on the nodes that were in service
//! when it was changed, and nothing is moved to a place that is below that.

use binom_code::{Code, Form, Safety};
use binom_proto::ids::NodeId;
use binom_proto::limits::MAX_SMALL_BYTES;
use binom_proto::stripe_bytes;
use binom_proto::v1::{Bucket, BucketUsage, CodeChange, Placement, Reason, Refusal, Tolerance};
use itertools::Itertools;
use rand::Rng;

use super::layouts::attainable;
use super::packing::RESERVE_ONE_IN;
use super::space::{LAST_RESERVE, RESERVE, room_for_chunks};
use super::wording::{count, needs, size};
use super::{Cluster, Node, placement};
use crate::records::MemberState;

#[cfg(test)]
mod tests;

/// No code is suggested that repairs from more chunks than this, or has more in a stripe.
const WIDEST_GROUP: usize = 9;
const LONGEST_STRIPE: u128 = 56;

/// Nor one that would take more than this share of the present space.
const WORTH_IT: f64 = 0.95;

/// A node that is down still counts, until it is forgotten.
fn in_service(node: &Node) -> bool {
    node.member.state() == MemberState::Active
}

fn tolerance(safety: Safety) -> Tolerance {
    let mut tolerance = Tolerance::default();
    (tolerance.nodes, tolerance.zones) = (safety.nodes as u32, safety.zones as u32);
    tolerance
}

pub fn meets(safety: Safety, floor: Tolerance) -> bool {
    safety.nodes >= floor.nodes as usize && safety.zones >= floor.zones as usize
}

/// What the chunks of so many bytes add up to.
pub fn stored(code: &Code, bytes: u64) -> u64 {
    (bytes as f64 * code.n() as f64 / code.k() as f64) as u64
}

/// A bucket, as far as a change of its code depends on it.
pub struct Holdings {
    pub bucket: Bucket,
    pub usage: BucketUsage,
    /// The length of its longest blob, which for a while is there in both codes.
    pub longest: u64,
    /// The part of it that shares chunks with other buckets. Those chunks stay.
    pub shared: f64,
    /// What the other buckets that are being re-coded will still grow by.
    pub promised: u64,
}

/// What a change would come to and the floor that goes with it, or why it cannot be made.
pub fn change(
    cluster: &Cluster,
    holdings @ Holdings { bucket, usage, .. }: &Holdings,
    code: &Code,
    min_tolerance: usize,
) -> Result<(CodeChange, Tolerance), Refusal> {
    let (old, spec) = (Code::from_id(bucket.code).map_err(Refusal::invalid)?, code.spec());
    if stripe_bytes(code) < MAX_SMALL_BYTES {
        let message = format!("the stripes of code {spec} are too short to change to it in place");
        return Err(Refusal::invalid(message));
    }
    let reach = |code: &Code| attainable(cluster, code, in_service);
    let Some(after) = reach(code).filter(|safety| safety.nodes >= min_tolerance) else {
        let have = cluster.nodes.values().filter(|node| in_service(node)).count();
        let message =
            format!("too few nodes: {}, and there are {have}", needs(code, min_tolerance));
        return Err(Refusal::new(Reason::TooFewNodes, message));
    };
    let before = reach(old).unwrap_or(after);
    // Until a conversion is over, stripes may be in any code that the bucket has had.
    let former = bucket.former_codes.iter().filter(|_| usage.recoding.is_some());
    let had = former.filter_map(|&id| reach(Code::from_id(id).ok()?)).chain([before]);
    let (nodes, zones) = had.fold((0, 0), |most, it| (it.nodes.max(most.0), it.zones.max(most.1)));
    let floor = Safety { nodes: nodes.min(after.nodes), zones: zones.min(after.zones) };

    let mut change = CodeChange::default();
    (change.from, change.to, change.bytes) =
        (old.spec().to_string(), spec.to_string(), usage.bytes);
    change.stored_bytes_before = usage.stored_bytes;
    change.stored_bytes_after = stored(code, usage.bytes);
    change.tolerance_before = Some(tolerance(before));
    change.tolerance_after = Some(tolerance(after));
    if old.id() != code.id() {
        let kept = (usage.stored_bytes as f64 * holdings.shared) as u64;
        require_room(cluster, code, holdings, usage.stored_bytes.saturating_sub(kept))?;
        change.notes.extend((kept > 0).then(|| {
            format!("About {} of its old chunks stay, since other buckets have copies.", size(kept))
        }));
        change.notes.extend(weakening(cluster, code, before, after));
    }
    Ok((change, tolerance(floor)))
}

/// A change that frees space may go into the room that is otherwise kept for writes.
fn require_room(
    cluster: &Cluster,
    code: &Code,
    Holdings { usage, longest, promised, .. }: &Holdings,
    freed: u64,
) -> Result<(), Refusal> {
    let growth = stored(code, usage.bytes).saturating_sub(freed);
    let reserve = if growth > 0 { RESERVE } else { LAST_RESERVE };
    let needed = growth.saturating_add(stored(code, *longest)).saturating_add(*promised);
    let room = room_for_chunks(cluster, code, reserve);
    if needed <= room {
        return Ok(());
    }
    let message = format!(
        "no room to change to code {}: that needs {} more, and the nodes that are up have {} beside \
         the {:.0}% of each disk that stays free. Add nodes or delete objects first",
        code.spec(),
        size(needed),
        size(room),
        100.0 * reserve
    );
    Err(Refusal::new(Reason::DiskFull, message))
}

/// Says so if the bucket would survive fewer losses than it does.
fn weakening(cluster: &Cluster, code: &Code, before: Safety, after: Safety) -> Option<String> {
    let named = cluster.nodes.values().any(|node| !node.member.zone.is_empty());
    let (kind, before_count, after_count) = match (after.nodes, after.zones) {
        (nodes, _) if nodes < before.nodes => ("node", before.nodes, nodes),
        (_, zones) if zones < before.zones => {
            (if named { "zone" } else { "host" }, before.zones, zones)
        }
        _ => return None,
    };
    let mut note = format!(
        "It is less safe: it survives the loss of {} instead of {before_count}",
        count(after_count as u64, kind, &format!("{kind}s"))
    );
    if kind == "node" && before.nodes < code.d() {
        note += &format!("; {}", needs(code, before.nodes));
    }
    Some(note + ".")
}

/// Whether the nodes have room for a blob of this length in a code.
pub fn has_room(cluster: &Cluster, code: &Code, length: u64) -> bool {
    stored(code, length) <= room_for_chunks(cluster, code, LAST_RESERVE)
}

/// Where new stripes may go now, each with all its chunks. If re-coding `keeps_old` chunks for a
/// backup, it frees nothing for now, and leaves more room for puts.
pub fn places(
    cluster: &Cluster,
    code: &Code,
    floor: Tolerance,
    keeps_old: bool,
    random: &mut impl Rng,
) -> Vec<Placement> {
    let reserve = if keeps_old { 1.0 / RESERVE_ONE_IN as f64 } else { LAST_RESERVE };
    let is_sound = |node: &Node| {
        node.usage.used_bytes < node.room_beside(reserve) && !node.needs_check() && !node.is_held()
    };
    let mut offers =
        placement::place(cluster, code, &[], floor.nodes as usize, random).unwrap_or_default();
    offers.retain(|offer| {
        let nodes = NodeId::from_labels(&offer.nodes);
        nodes.iter().all(|&node| cluster.is(node, is_sound))
            && cluster.safety(code, Form::Full, &nodes).is_some_and(|safety| meets(safety, floor))
    });
    offers
}

/// The cheapest code that survives as many losses as this one can, if the nodes are enough for it.
fn cheaper(cluster: &Cluster, code: &Code) -> Option<&'static Code> {
    let nodes = || cluster.nodes.values().filter(|node| in_service(node));
    let (t, rate) = (code.d() - 1, code.k() as f64 / code.n() as f64);
    let widths = (1..=WIDEST_GROUP.min(nodes().count().saturating_sub(t))).rev();
    let mut specs = widths
        .filter_map(|r| format!("{r},{t}").parse::<binom_code::Spec>().ok())
        .filter_map(|spec| Some((spec, spec.params().ok()?)))
        .filter(|(_, it)| it.n <= LONGEST_STRIPE && rate <= WORTH_IT * it.rate())
        .peekable();
    specs.peek()?;
    let (now, zones) = (attainable(cluster, code, in_service)?, nodes().map(|node| node.zone));
    let (goal, zones) = (tolerance(Safety { nodes: t, ..now }), zones.unique().count() as u128);
    // The search for a layout is spared where the chunks left by the lost zones would be too few.
    let specs = specs.filter(|(_, it)| (it.n - it.k) * zones >= it.n * now.zones as u128);
    let mut codes = specs.filter_map(|(spec, _)| Code::shared(spec).ok());
    codes.find(|code| attainable(cluster, code, in_service).is_some_and(|it| meets(it, goal)))
}

/// A sentence for each code of these buckets that has a cheaper one within reach.
pub fn suggestions(cluster: &Cluster, buckets: &[Bucket]) -> Vec<String> {
    let suggest = |bucket: &Bucket| {
        let old = Code::from_id(bucket.code).ok()?;
        let (new, price) = (cheaper(cluster, old)?, |it: &Code| it.n() as f64 / it.k() as f64);
        Some(format!(
            "There are enough nodes for a cheaper code: {} takes {:.2} times the data where {} takes \
             {:.2}, and also survives {}. `binom bucket set {} --code {}` changes to it.",
            new.spec(),
            price(new),
            old.spec(),
            price(old),
            count(new.d() as u64 - 1, "loss", "losses"),
            bucket.name,
            new.spec(),
        ))
    };
    buckets.iter().unique_by(|bucket| bucket.code).filter_map(suggest).collect()
}
