//! Making one pack: a node reads the versions and writes the stripe, and one command repoints them.
//!
//! The stripe is written in a session of its own, as a put's would be. So whatever becomes of the node
//! or of this leader, chunks that no command has taken into use are collected.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::{cause, within};
use binom_proto::ids::{NodeId, SessionId};
use binom_proto::level;
use binom_proto::v1::{BlobId, Map, Nothing, PackReply, PackRequest, Placement, WrittenStripe};
use itertools::Itertools;
use metrics::counter;
use rand::seq::IteratorRandom;
use tokio::time::sleep;

use crate::catalog;
use crate::catalog::content::Located;
use crate::catalog::packable::{self, Origin, Source};
use crate::catalog::rows::Rows;
use crate::ids::VersionId;
use crate::leader::Leader;
use crate::leases::TICKS_PER_LEASE;
use crate::maps;
use crate::plan::Cluster;
use crate::records::command::Action;
use crate::records::{Fence, Repoint};
use crate::work::WorkError;

/// Allows for nodes that serve their clients first.
pub const DEADLINE: Duration = Duration::from_secs(120);

/// Why some versions stayed where they were, if any did.
pub type LeftOut = Option<String>;

/// A pack is written whole or not at all. So it is tried again without the sources that could not be
/// read, up to this many times in all.
const ATTEMPTS: usize = 3;

/// Versions whose bytes could not be read, and why the first could not.
struct Unread {
    versions: BTreeSet<VersionId>,
    problem: String,
}

/// Packs some versions in a code, at a place that was chosen in `cluster`.
pub async fn run(
    leader: &Arc<Leader>,
    cluster: Arc<Cluster>,
    placement: Option<Placement>,
    (code, mut versions): (u32, Vec<VersionId>),
    origin: Origin,
) -> Result<LeftOut, WorkError> {
    let mut left_out = None;
    for _ in 0..ATTEMPTS {
        let (reader, pack) = (leader.clone(), (code, versions.clone()));
        let located = leader.term.read(move |rows| locate(&reader, rows, pack, origin));
        let (sources, map) = located.await?;
        if sources.is_empty() {
            break;
        }
        let session = SessionId(leader.propose(Action::OpenSession(Nothing {})).await?.revision.0);
        let (cluster, placement) = (cluster.clone(), placement.clone());
        let job = Job { leader, cluster, session, code, placement, origin };
        let outcome = tokio::select! {
            outcome = job.carry_out(sources, map) => outcome,
            never = renew(leader, session) => match never {},
        };
        leader.propose(Action::Fence(Fence::new(&[session]))).await?;
        let Some(unread) = outcome? else { break };
        versions.retain(|version| !unread.versions.contains(version));
        left_out.get_or_insert(unread.problem);
    }
    Ok(left_out)
}

fn locate(
    leader: &Leader,
    rows: &dyn Rows,
    pack: (u32, Vec<VersionId>),
    origin: Origin,
) -> catalog::Result<(Vec<Source>, Map)> {
    let sources = packable::sources(rows, pack, origin)?;
    let located = sources.iter().filter(|source| !source.needle.is_empty()).map(|source| {
        // A loose version has a stripe to itself, whose digest is the window's.
        Located::of(rows, source.needle.clone()).map(|found| Located { sealed: None, ..found })
    });
    let map = maps::of(leader, rows, located.try_collect()?)?;
    Ok((sources, map))
}

/// Keeps a session open until it is dropped.
pub async fn renew(leader: &Leader, session: SessionId) -> Infallible {
    loop {
        sleep(leader.config.lease / TICKS_PER_LEASE as u32).await;
        leader.leases.lock().renew(&[session], &[]);
    }
}

struct Job<'a> {
    leader: &'a Leader,
    cluster: Arc<Cluster>,
    session: SessionId,
    code: u32,
    placement: Option<Placement>,
    origin: Origin,
}

impl Job<'_> {
    fn nodes(&self) -> Vec<NodeId> {
        self.placement.iter().flat_map(|it| &it.nodes).copied().filter_map(NodeId::new).collect()
    }

    async fn carry_out(&self, sources: Vec<Source>, map: Map) -> Result<Option<Unread>, WorkError> {
        let able = self.leader.roster.lock().at_least(level::SECOND);
        let worker =
            self.nodes().into_iter().filter(|node| able.contains(node)).choose(&mut rand::rng());
        let reply = match worker {
            Some(worker) => self.write(worker, map).await?,
            None if self.placement.is_some() => return Err(WorkError::NoPacker),
            None => PackReply::default(),
        };
        if !reply.left_out.is_empty() {
            let mapped = sources.iter().filter(|source| !source.needle.is_empty()).zip(0..);
            let unread = mapped.filter(|(_, at)| reply.left_out.contains(at));
            let versions = unread.flat_map(|(source, _)| &source.versions).copied().collect();
            return Ok(Some(Unread { versions, problem: reply.problem }));
        }
        let backups_since_ms = self.leader.backups_since_ms();
        let recodes = self.origin == Origin::OtherCodes;
        let mut repoint =
            Repoint { session: self.session.0, backups_since_ms, recodes, ..Repoint::default() };
        let mut length = 0;
        for source in &sources {
            for version in &source.versions {
                repoint.versions.push(version.0);
                repoint.offsets.push(length);
                repoint.digests.push(source.needle.window.digest);
            }
            length += source.needle.window.length;
        }
        if reply.shape.map_or(0, |shape| shape.length) != length {
            return Err(WorkError::BadAnswer { node: self.cluster.name(worker).to_owned() });
        }
        repoint.stripe = reply.shape.zip(self.placement.clone()).map(|(shape, placement)| {
            WrittenStripe { group: placement.group, shape: Some(shape), nodes: placement.nodes }
        });
        if !repoint.versions.is_empty() {
            let repoint = vec![Action::Repoint(repoint)];
            self.leader.propose_on_word_of(&self.cluster, self.nodes(), repoint).await?;
            let counter = match self.origin {
                Origin::Loose => counter!("binom_packed_bytes_total", "from" => "loose"),
                Origin::Packs => counter!("binom_packed_bytes_total", "from" => "packs"),
                Origin::OtherCodes => counter!("binom_recoded_bytes_total"),
            };
            counter.increment(length.into());
        }
        Ok(None)
    }

    async fn write(&self, worker: NodeId, mut sources: Map) -> Result<PackReply, WorkError> {
        let named = sources.contacts.iter().filter_map(|contact| NodeId::new(contact.id));
        sources.contacts = self.cluster.contacts(named.chain(self.nodes()));
        let request = PackRequest {
            node: worker.get(),
            stripe: Some(BlobId { session: self.session.0, number: 0 }.stripe(0)),
            code: self.code,
            placement: self.placement.clone(),
            sources: Some(sources),
        };
        let channel = self.leader.channel(&self.cluster, worker)?;
        let reply = within(DEADLINE, channel.node().pack(request)).await;
        reply.map_err(|status| {
            WorkError::TaskFailed(format!("{}: {}", self.cluster.name(worker), cause(&status)))
        })
    }
}
