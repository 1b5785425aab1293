//! Reading a range of one stripe from its nodes, racing what is late and rebuilding what is lost.
//!
//! Each piece of the range is read by a loop: ask `route` which chunks to request, request them,
//! and wait until one arrives or it is time to look for late ones. The loop ends as soon as the
//! chunks in hand determine the piece.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use binom_code::{Form, Labels, Plan};
use binom_platform::transport::CallError;
use binom_proto::Geometry;
use binom_proto::checksum::{digest, digest_of_all, stripe_digest};
use binom_proto::chunks;
use binom_proto::ids::NodeId;
use binom_proto::limits::MAX_BATCHED_READ_BYTES;
use binom_proto::v1::ReadRequest;
use bytes::Bytes;
use futures::StreamExt;
use futures::future::try_join_all;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout_at};

use super::map::{Holder, Stripe};
use super::piece::{Piece, cut};
use super::route::{self, Advice, Situation, Steering};
use super::trial::HotRead;
use super::{OpenOptions, ReadReport};
use crate::Shared;
use crate::peers::Peer;
use crate::task::compute;

const DEADLINE: Duration = Duration::from_secs(20);

/// However slow reads have been, a node that keeps one waiting this long is pinged.
const PROBE_AFTER: Duration = Duration::from_millis(80);

/// A node that leaves a ping unanswered this long is read around, even without a hedging budget.
const SILENT_AFTER: Duration = Duration::from_millis(60);

/// A full link holds pings up too, so a node is given twice the usual time of a read, up to this.
const SILENT_AT_LAST: Duration = Duration::from_secs(2);

/// More reads than this at one node wait for each other.
const LONG_QUEUE: u32 = 8;

/// How often a read that has been waited for too long is looked at again.
const POLL: Duration = Duration::from_millis(15);

/// A verified range of a chunk, and its digest.
type Verified = (Bytes, u64);

/// Why one chunk was not read.
enum ReadError {
    NoHolder,
    Call(CallError),
}

/// Why a piece was not read.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("too many of its chunks are out of reach: {0}")]
    OutOfReach(String),
    #[error("its chunks do not add up to what was stored")]
    Inconsistent,
}

/// The bytes of a range of the object that lies within this stripe, or why they cannot be had.
pub async fn range(
    shared: &Shared,
    stripe: &Stripe,
    range: Range<u64>,
    options: &OpenOptions,
) -> Result<Vec<Bytes>, Failure> {
    let range = (range.start - stripe.offset) as usize..(range.end - stripe.offset) as usize;
    // Only all of the object's bytes here can be checked against what was put.
    let (geometry, all) = (stripe.geometry, range == (0..stripe.length));
    if stripe.disputed && !all {
        return Err(Failure::Inconsistent);
    }
    let range = stripe.start() + range.start..stripe.start() + range.end;
    let pieces =
        cut(range.clone(), stripe.whole_length, geometry.chunk_bytes, geometry.data().len());
    let fetch = |piece| fetch(shared, stripe, options, piece);
    let fetched = match <[Piece; 1]>::try_from(pieces) {
        Ok([only]) => fetch(only).await?,
        Err(pieces) => try_join_all(pieces.into_iter().map(fetch)).await?.concat(),
    };
    let mut left = range.len();
    let trim = |mut bytes: Bytes| {
        bytes.truncate(left);
        left -= bytes.len();
        (!bytes.is_empty()).then_some(bytes)
    };
    let pieces = Vec::from_iter(fetched.into_iter().filter_map(trim));
    match stripe.packed {
        Some(window) if all && window.digest != stripe_digest([digest_of_all(&pieces)]) => {
            Err(Failure::Inconsistent)
        }
        _ => Ok(pieces),
    }
}

/// Reads one piece. If its stripe's digest will show any damage, the nodes need not look for it. Only
/// when that fails are they asked to, which finds the chunk at fault and has it repaired.
async fn fetch(
    shared: &Shared,
    stripe: &Stripe,
    options: &OpenOptions,
    piece: Piece,
) -> Result<Vec<Bytes>, Failure> {
    let is_long = piece.bytes.len() > MAX_BATCHED_READ_BYTES;
    let mut fetch = Box::new(Fetch::new(shared, stripe, options, piece));
    fetch.unverified = fetch.whole && is_long && !stripe.disputed;
    loop {
        match Box::pin(fetch.run()).await {
            Err(Failure::Inconsistent) if fetch.unverified => *fetch = fetch.again(),
            read => return read,
        }
    }
}

/// The reading of one piece.
struct Fetch<'a> {
    shared: &'a Shared,
    stripe: &'a Stripe,
    options: &'a OpenOptions,
    piece: Piece,
    want: Labels,
    /// It is all of the stripe's data.
    whole: bool,
    /// The nodes do not check what they send.
    unverified: bool,
    /// The chunks that an unverified read has not used. The one at fault is not among them.
    blameless: Option<Labels>,
    /// How long such reads usually take, if that is known.
    usual: Option<Duration>,
    hot: Option<HotRead>,
    situation: Situation,
    asked: BTreeMap<usize, Instant>,
    in_hand: BTreeMap<usize, Verified>,
    problems: BTreeMap<usize, String>,
}

impl<'a> Fetch<'a> {
    fn new(shared: &'a Shared, stripe: &'a Stripe, options: &'a OpenOptions, piece: Piece) -> Self {
        let geometry = stripe.geometry;
        let want = geometry.data()[piece.chunks.clone()].iter().copied().collect();
        let whole =
            piece == Piece { chunks: 0..geometry.data().len(), bytes: 0..geometry.chunk_bytes };
        let usual = shared.hedging.median(piece.bytes.len());
        let (hot, situation, asked, in_hand, problems) = Default::default();
        Self {
            shared,
            stripe,
            options,
            piece,
            want,
            whole,
            unverified: false,
            blameless: None,
            usual,
            hot,
            situation,
            asked,
            in_hand,
            problems,
        }
    }

    /// A verified read of the same chunks.
    fn again(&self) -> Self {
        let unused = self.stripe.geometry.stored() - self.situation.in_hand;
        let anew = Self::new(self.shared, self.stripe, self.options, self.piece.clone());
        Self { blameless: Some(unused), ..anew }
    }

    /// The stored labels whose holders pass a test.
    fn labels(&self, test: impl Fn(Option<&Holder>) -> bool) -> Labels {
        let stored = self.stripe.geometry.stored().iter();
        stored.filter(|&label| test(self.stripe.holders[label].as_ref())).collect()
    }

    /// The labels whose nodes are down or silent.
    fn suspects(&self) -> Labels {
        let watchful = !self.options.direct_only;
        let silent = |least: Duration| {
            let grace = |peer: &Peer| {
                let usual = peer.queue.length().wait().max(self.usual).unwrap_or_default();
                (2 * usual).clamp(least, SILENT_AT_LAST)
            };
            let is_silent =
                |peer: &Peer| peer.is_silent(Duration::ZERO) && peer.is_silent(grace(peer));
            self.labels(|h| h.is_some_and(|h| watchful && is_silent(&h.peer)))
        };
        let mut suspects = silent(SILENT_AFTER);
        // So many at once are more likely packets lost on the client's own link, which reading
        // around them would fill further.
        let holders = suspects.iter().filter_map(|label| self.stripe.holders[label].as_ref());
        if BTreeSet::from_iter(holders.map(|h| h.peer.id)).len() > self.stripe.geometry.code.t() {
            suspects = silent(SILENT_AT_LAST);
        }
        suspects | self.labels(|h| h.is_some_and(|h| !h.up))
    }

    /// Whether other routes than the direct one cost no extra bytes.
    fn is_free_to_spread(&self) -> bool {
        self.whole || self.stripe.geometry.form != Form::Full
    }

    /// The one label that the reader is after, if it is after only one.
    fn wanted(&self) -> Option<usize> {
        self.want.iter().next().filter(|_| self.want.len() == 1)
    }

    /// Which chunks to avoid or prefer, to spread load and to keep away from slow nodes.
    fn steer(&mut self) -> Steering {
        if let Some(away) = self.blameless {
            return Steering { away, ..Steering::default() };
        }
        let Stripe { geometry, routes, .. } = self.stripe;
        let slow = self.labels(|h| self.is_free_to_spread() && h.is_some_and(|h| h.peer.is_slow()));
        let avoided = self.situation.failed | self.suspects() | slow;
        let steering = match self.wanted() {
            Some(label) => self.steer_chunk(label),
            None if self.whole => route::steer_stripe(*geometry, routes, avoided, rand::random),
            None => Steering::default(),
        };
        Steering { away: steering.away | slow, ..steering }
    }

    fn steer_chunk(&mut self, label: usize) -> Steering {
        let (Stripe { geometry, routes, holders, .. }, far) = (self.stripe, self.situation.far);
        let Some(advice) = Advice::for_chunk(*geometry, routes, label) else {
            // A copy in the client's own zone is as good as the first.
            let away = if self.is_free_to_spread() { far } else { Labels::EMPTY };
            return Steering { away, ..Steering::default() };
        };
        let queue = |label: usize| {
            holders[label].as_ref().map(|holder| holder.peer.queue.length()).unwrap_or_default()
        };
        let steering =
            route::steer_chunk(*geometry, (label, &advice), far, queue, self.shared.hedging.draw());
        if self.is_free_to_spread() {
            return steering;
        }
        self.hot = Some(HotRead { began: Instant::now(), certain: advice.certain });
        let allowed = self.shared.trial.lock().allows(steering != Steering::default());
        if allowed { steering } else { Steering::default() }
    }

    fn read(
        &self,
        label: usize,
    ) -> impl Future<Output = (usize, Result<Verified, ReadError>)> + use<'a> {
        let holder = self.stripe.holders[label].as_ref();
        // The node counts heat by what is wanted. Of several chunks that are less than the whole
        // stripe, each counts as wanted itself.
        let wanted = self.wanted().or((!self.whole).then_some(label));
        let request = ReadRequest {
            node: NodeId::number(holder.map(|holder| holder.peer.id)),
            id: Some(self.stripe.id.chunk(label)),
            offset: self.piece.bytes.start as u32,
            length: self.piece.bytes.len() as u32,
            repair: false,
            wanted: wanted.map(|label| label as u32),
            latency_us: 0,
            background: self.options.background,
            unverified: self.unverified,
        };
        async move {
            let Some(Holder { peer, .. }) = holder else {
                return (label, Err(ReadError::NoHolder));
            };
            let place = peer.queue.join();
            let latency_us = place.latency.as_micros().try_into().unwrap_or(u32::MAX);
            let request = ReadRequest { latency_us, ..request };
            let read = peer.call(DEADLINE, |deadline| peer.transfer.read(request, deadline)).await;
            (label, read.inspect(|_| place.served()).map_err(ReadError::Call))
        }
    }

    async fn run(&mut self) -> Result<Vec<Bytes>, Failure> {
        let (geometry, length) = (self.stripe.geometry, self.piece.bytes.len());
        self.situation.failed = self.labels(|holder| holder.is_none());
        if !self.options.direct_only {
            self.situation.far = self.labels(|holder| holder.is_some_and(|holder| holder.far));
            self.situation.steering = self.steer();
        }
        let late_after = self.shared.hedging.late_after(length);
        // Dropping these at the end cancels the losers of any race.
        let mut reads = FuturesUnordered::new();
        let plan = loop {
            if self.situation.in_hand.len() >= self.want.len()
                && let Some(plan) = self.situation.finish(geometry, self.want)
            {
                break plan;
            }
            self.situation.suspect = self.suspects();
            let next_look = self.look_at_waits(late_after);
            let labels = self
                .situation
                .next_reads(geometry, self.want)
                .ok_or_else(|| self.out_of_reach())?;
            let Situation { late, suspect, in_flight, .. } = self.situation;
            let given_up = (late | suspect) & in_flight;
            self.situation.raced |= !labels.is_empty() && !given_up.is_empty();
            if !(suspect & in_flight).is_empty() {
                self.shared.hedging.charge(labels.len() * length);
            }
            for label in labels {
                self.situation.in_flight.insert(label);
                self.asked.insert(label, Instant::now());
                reads.push(self.read(label));
            }
            if let Ok(answer) = timeout_at(next_look, reads.next()).await {
                let (label, result) = answer.ok_or_else(|| self.out_of_reach())?;
                self.take(label, result);
            }
        };
        drop(reads);
        self.finish(plan).await
    }

    /// Pings the nodes that are being waited for, races those that are late if the budget allows,
    /// and says when to look again.
    fn look_at_waits(&mut self, late_after: Duration) -> Instant {
        let (geometry, now) = (self.stripe.geometry, Instant::now());
        let first_look = late_after.min(PROBE_AFTER);
        let mut next = now + if self.options.direct_only { DEADLINE } else { first_look };
        for label in self.situation.in_flight.iter().filter(|_| !self.options.direct_only) {
            let (Some(holder), Some(&asked)) =
                (&self.stripe.holders[label], self.asked.get(&label))
            else {
                continue;
            };
            next = next.min((asked + first_look).max(now + POLL.min(first_look / 2)));
            if now - asked >= first_look {
                holder.peer.probe();
            }
            // A node whose bytes are arriving is not late while the link's speed is unknown, nor
            // while the client's own queue there explains the wait.
            let excused = self.usual.is_none() || holder.peer.queue.length().in_flight > LONG_QUEUE;
            let since = if excused { holder.peer.idle_since(asked) } else { asked };
            if now - since >= late_after
                && !(self.situation.late | self.situation.suspect).contains(label)
            {
                let raced = Situation {
                    late: self.situation.late | Labels::single(label),
                    ..self.situation
                };
                let extra = raced.next_reads(geometry, self.want).unwrap_or_default().len();
                if extra > 0 && self.shared.hedging.spend(extra * self.piece.bytes.len()) {
                    self.situation = raced;
                    break;
                }
            }
        }
        next
    }

    fn take(&mut self, label: usize, result: Result<Verified, ReadError>) {
        self.situation.in_flight.remove(label);
        match result {
            Ok((data, digest)) => {
                let took = self.asked.get(&label).map(Instant::elapsed).unwrap_or_default();
                self.shared.hedging.record(data.len(), took);
                self.situation.in_hand.insert(label);
                self.in_hand.insert(label, (data, digest));
            }
            Err(error) => {
                self.situation.failed.insert(label);
                if let (ReadError::Call(error), Some(holder)) = (error, &self.stripe.holders[label])
                {
                    let problem = match holder.up {
                        true => holder.peer.describe_failure(&error),
                        false => format!("{} (down)", holder.peer.name),
                    };
                    self.problems.insert(label, problem);
                }
            }
        }
    }

    fn out_of_reach(&self) -> Failure {
        let mut problems: Vec<_> = self.problems.values().cloned().collect();
        problems.sort();
        problems.dedup();
        let missing = self.labels(|holder| holder.is_none()).len();
        if missing > 0 {
            problems.push(format!("{missing} known to be lost"));
        }
        Failure::OutOfReach(problems.join(", "))
    }

    async fn finish(&mut self, plan: Plan) -> Result<Vec<Bytes>, Failure> {
        for label in self.situation.late & self.situation.in_flight {
            self.stripe.holders[label].iter().for_each(|holder| holder.peer.was_outrun());
        }
        let (length, peers) = (self.piece.bytes.len(), &self.shared.peers);
        let bytes = (self.want.len() * length, self.in_hand.len() * length);
        self.shared.trial.lock().served(bytes, self.hot, Instant::now(), || peers.received());
        let route = if plan.steps.is_empty() {
            "direct"
        } else if plan.steps.iter().all(|step| step.local) {
            "group"
        } else {
            "elimination"
        };
        metrics::counter!("binom_reads_total", "route" => route).increment(1);
        metrics::counter!("binom_hedges_total").increment(self.situation.raced.into());
        let report =
            |observer| (observer, ReadReport::of(self.stripe, &self.piece, &self.situation, &plan));
        let report = self.options.observer.as_ref().map(report);
        let geometry = self.stripe.geometry;
        let labels = &geometry.data()[self.piece.chunks.clone()];
        let (in_hand, recorded) =
            (std::mem::take(&mut self.in_hand), self.whole.then_some(self.stripe.digest));
        let work = plan.steps.len() * self.piece.bytes.len();
        let decoded = move || decode(geometry, in_hand, &plan, labels, recorded);
        let data = compute(work, decoded).await;
        if let Some((observer, report)) = report.filter(|_| data.is_some() || !self.unverified) {
            observer(&report);
        }
        data.ok_or(Failure::Inconsistent)
    }
}

/// Runs a plan, and checks the result against the stripe's digest if that is given.
fn decode(
    geometry: Geometry,
    fetched: BTreeMap<usize, Verified>,
    plan: &Plan,
    labels: &[usize],
    recorded: Option<u64>,
) -> Option<Vec<Bytes>> {
    let mut in_hand = fetched.iter().map(|(&label, (data, _))| (label, data.clone())).collect();
    for step in &plan.steps {
        let sum = chunks::combine(geometry, step, &in_hand)?;
        in_hand.insert(step.target, sum);
    }
    let data: Vec<Bytes> =
        labels.iter().map(|label| in_hand.remove(label)).collect::<Option<_>>()?;
    let digests = (labels.iter().zip(&data))
        .map(|(label, data)| fetched.get(label).map_or_else(|| digest(data), |chunk| chunk.1));
    recorded.is_none_or(|recorded| recorded == stripe_digest(digests)).then_some(data)
}
