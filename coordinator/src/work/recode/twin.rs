//! Giving one blob a twin: nodes write it a *run* of stripes at a time, each run is registered, and
//! one command then switches the parts over.

use std::sync::Arc;
use std::time::Duration;

use binom_platform::transport::{cause, within};
use binom_platform::world::blocking;
use binom_proto::ids::{NodeId, SessionId};
use binom_proto::v1::{BlobId, Map, RecodeRequest, Stripes, WrittenStripe};
use binom_proto::{level, stripe_bytes};
use metrics::counter;
use rand::seq::IteratorRandom;
use tokio::time::{Instant, sleep};

use super::{Goal, yield_to_repair};
use crate::catalog::content::Located;
use crate::catalog::rows::Rows;
use crate::catalog::tables::{CONVERSIONS, MISCODED, STRIPES, Spot};
use crate::catalog::{self, miscoded, recoding};
use crate::leader::Leader;
use crate::maps;
use crate::plan::Node;
use crate::plan::recoding::{has_room, meets};
use crate::plan::wording::size;
use crate::records::command::Action;
use crate::records::{Blob, Dequeue, Rewrite};
use crate::work::pack::job::{DEADLINE, renew};
use crate::work::retired::every_stripe;
use crate::work::{Pace, WorkError};

/// The stripes in a run. A stripe of the source that two runs divide is read twice.
const RUN_STRIPES: u64 = 4;

/// A twin that is given up is begun anew. So failures are borne for as long as it has been worked on.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub struct Job<'a> {
    pub leader: &'a Arc<Leader>,
    pub goal: Goal,
    pub source: Blob,
    /// The rows of the queue that name it.
    pub spots: Vec<Spot>,
}

impl Job<'_> {
    /// Goes on with the twin that the blob has, if that can be read, and else makes one under this id.
    pub async fn run(self, id: BlobId) -> Result<(), WorkError> {
        let (cluster, source, code) =
            (self.leader.recent_cluster().await?, self.source, self.goal.code);
        let reading = cluster.clone();
        let read = self.leader.term.read(move |rows| {
            let is_readable = |blob| every_stripe(rows, (&reading, Node::is_up), blob, &|_| true);
            let earlier = match recoding::twin(rows, source.id, code.id())? {
                Some(twin) if is_readable(twin.id)? => Some(twin),
                _ => None,
            };
            Ok((earlier, is_readable(source.id)?))
        });
        let (earlier, is_readable) = read.await?;
        let twin = earlier.unwrap_or(Blob { id, length: 0, stripes: 0, stripe_bytes: 0 });
        if twin.length < source.length && !is_readable {
            return Err(WorkError::SourceUnreadable);
        }
        let left = source.length.saturating_sub(twin.length);
        if !blocking(move || has_room(&cluster, code, left)).await {
            self.goal.places(self.leader).await?;
            return Err(WorkError::NoRoom(format!("an object of {}", size(source.length))));
        }
        tokio::select! {
            outcome = self.finish(twin) => outcome,
            never = renew(self.leader, SessionId(twin.id.session)) => match never {},
        }
    }

    async fn finish(&self, mut twin: Blob) -> Result<(), WorkError> {
        let (mut worked, mut failing_since) = (Duration::ZERO, None);
        loop {
            yield_to_repair(self.leader).await;
            let (pace, began) = (Pace::begin_move(self.leader), Instant::now());
            let outcome = match self.is_wanted().await? {
                false => return Ok(()),
                true if twin.length < self.source.length => self.extend(&mut twin).await,
                true => match self.switch(twin.id).await {
                    Ok(()) => return Ok(()),
                    failure => failure,
                },
            };
            pace.rest().await;
            match outcome {
                Ok(()) => (worked, failing_since) = (worked + began.elapsed(), None),
                Err(error)
                    if failing_since.get_or_insert(began).elapsed() + RETRY_AFTER > worked =>
                {
                    return Err(error);
                }
                Err(_) => {
                    sleep(RETRY_AFTER).await;
                    twin = self.reload(twin).await?;
                }
            }
        }
    }

    /// Whether the bucket still has that code, and a version with the blob.
    async fn is_wanted(&self) -> Result<bool, WorkError> {
        let (Goal { bucket: id, code, .. }, spots) = (self.goal, self.spots.clone());
        let read = self.leader.term.read(move |rows| {
            let Some(conversion) = CONVERSIONS.get(rows, &id)? else { return Ok(false) };
            for spot in spots {
                if let Some(row) = MISCODED.get(rows, &((id, false), spot))?
                    && recoding::subject(rows, (id, false), spot, &row)?.is_some()
                {
                    let bucket = miscoded::bucket_of(rows, id, &conversion)?;
                    return Ok(bucket.is_some_and(|bucket| bucket.code == code.id()));
                }
            }
            Ok(false)
        });
        Ok(read.await?)
    }

    /// Writes and registers the next run.
    async fn extend(&self, twin: &mut Blob) -> Result<(), WorkError> {
        let (leader, source, code) = (self.leader, self.source, self.goal.code);
        let (cluster, places) = self.goal.places(leader).await?;
        let each = stripe_bytes(code) as u64;
        let (start, end) = (twin.length, source.length.min(twin.length + RUN_STRIPES * each));
        let count = (end - start).div_ceil(each) as usize;
        let placements = Vec::from_iter(places.into_iter().cycle().take(count));
        let nodes = || placements.iter().flat_map(|it| &it.nodes).copied().filter_map(NodeId::new);
        let able = leader.roster.lock().at_least(level::SECOND);
        let worker = nodes().filter(|node| able.contains(node)).choose(&mut rand::rng());
        let worker = worker.ok_or(WorkError::NoPacker)?;

        let reader = leader.clone();
        let mut sources =
            leader.term.read(move |rows| locate(&reader, rows, source, start, end)).await?;
        let named = sources.contacts.iter().filter_map(|contact| NodeId::new(contact.id));
        sources.contacts = cluster.contacts(named.chain(nodes()));
        let request = RecodeRequest {
            node: worker.get(),
            first: Some(twin.id.stripe(twin.stripes)),
            code: code.id(),
            placements: placements.clone(),
            sources: Some(sources),
            length: source.length,
        };
        let (channel, name) = (leader.channel(&cluster, worker)?, cluster.name(worker));
        let reply = within(DEADLINE * count as u32, channel.node().recode(request)).await;
        let reply = reply.map_err(|it| WorkError::TaskFailed(format!("{name}: {}", cause(&it))))?;
        let lengths = (start..end).step_by(each as usize).map(|at| each.min(end - at));
        if !reply.shapes.iter().map(|shape| u64::from(shape.length)).eq(lengths) {
            return Err(WorkError::BadAnswer { node: name.to_owned() });
        }

        let written = placements.iter().cloned().zip(reply.shapes).map(|(placement, shape)| {
            WrittenStripe { group: placement.group, shape: Some(shape), nodes: placement.nodes }
        });
        let stripes =
            Stripes { blob: twin.id.number, first_index: twin.stripes, stripes: written.collect() };
        let rewrite = Rewrite {
            source: Some(source.id),
            code: code.id(),
            session: twin.id.session,
            stripes: Some(stripes),
        };
        let nodes = Vec::from_iter(nodes());
        leader.propose_on_word_of(&cluster, nodes, vec![Action::Rewrite(rewrite)]).await?;
        (twin.length, twin.stripes) = (end, twin.stripes + count as u32);
        counter!("binom_recoded_bytes_total").increment(end - start);
        Ok(())
    }

    /// The twin as the catalog has it, since a run may have been registered although that seemed to fail.
    async fn reload(&self, twin: Blob) -> Result<Blob, WorkError> {
        let (source, code) = (self.source.id, self.goal.code.id());
        let found = self.leader.term.read(move |rows| recoding::twin(rows, source, code)).await?;
        Ok(found.filter(|found| found.id == twin.id).unwrap_or(twin))
    }

    /// A twin may have lost chunks since they were written, and a node that has restarted may lack its.
    async fn switch(&self, twin: BlobId) -> Result<(), WorkError> {
        let (cluster, floor) = (self.leader.recent_cluster().await?, self.goal.floor);
        let judged = cluster.clone();
        let is_safe = move |rows: &dyn Rows| {
            every_stripe(rows, (&judged, Node::is_confirmed), twin, &|it| meets(it, floor))
        };
        if !self.leader.term.read(is_safe).await? {
            return Err(WorkError::TwinUnsafe);
        }
        let rows = self.goal.dequeue(self.leader, false, &self.spots);
        let switch = vec![Action::Dequeue(Dequeue { twin: Some(twin), ..rows })];
        let counted = cluster.nodes.values().filter(|node| node.is_confirmed());
        let counted = Vec::from_iter(counted.map(|node| node.member.id));
        Ok(self.leader.propose_on_word_of(&cluster, counted, switch).await?)
    }
}

/// The stripes that hold some of a blob's stored bytes.
fn locate(
    leader: &Leader,
    rows: &dyn Rows,
    blob: Blob,
    start: u64,
    end: u64,
) -> catalog::Result<Map> {
    let (each, mut located) = (u64::from(blob.stripe_bytes), Vec::new());
    for index in start / each..end.div_ceil(each) {
        let id = blob.id.stripe(index as u32);
        // The node refuses a map with a gap, which is left if the blob has just been purged.
        let Some(stripe) = STRIPES.get(rows, &id)? else { break };
        located.push(Located { id, offset: index * each, stripe, sealed: None, packed: None });
    }
    maps::of(leader, rows, located)
}
