//! The service for operators.

use std::collections::BTreeSet;
use std::sync::Arc;

use binom_platform::world::blocking;
use binom_proto::GroupId;
use binom_proto::limits::MAX_PAGE;
use binom_proto::v1::{
    ClusterStatus, DrainRequest, Event, ForgetRequest, Identity, Nothing, ObjectName, Piece,
    Reason, Refusal, RepairLimit, admin_server,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::broadcast::error::RecvError;
use tokio::time::Instant;
use tonic::{Request, Response, Status};

use super::{Answer, Service, done, upgrade};
use crate::catalog::rows::Rows;
use crate::catalog::tables::{BY_GROUP, DISPUTED, GROUPS, Position, STRIPES};
use crate::catalog::{self, groups, objects};
use crate::plan::{Cluster, Node, moves};
use crate::raft::archive;
use crate::records::command::Action;
use crate::records::{Group, SetStanding, Standing};
use crate::state::event;

/// Names remembered so that an object with many unreadable stripes is listed once.
const NAMES_REMEMBERED: usize = 100_000;

/// A bucket and a key.
type Name = (String, String);

fn named<'a>(cluster: &'a Cluster, name: &str) -> Result<&'a Node, Refusal> {
    let missing = || Refusal::new(Reason::NoSuchNode, format!("no such node: {name:?}"));
    cluster.named(name).ok_or_else(missing)
}

fn has_unreadable(cluster: &Cluster, group: &Group) -> bool {
    cluster.unreadable(group).next().is_some()
}

/// The owners of the unreadable stripes in one page of a group, and where the next page begins.
fn unreadable_page(
    rows: &dyn Rows,
    cluster: &Cluster,
    (group, from): (GroupId, Position),
) -> catalog::Result<(Vec<Name>, Option<Position>)> {
    let page = groups::page(rows, &BY_GROUP, group, from, MAX_PAGE)?;
    let group = GROUPS.require(rows, &group)?;
    let mut names = Vec::new();
    for (id, stripe) in &page {
        if stripe.disputed || cluster.stripe_safety(&group, stripe).is_none() {
            names.extend(
                objects::owners(rows, id.blob_id())?.into_iter().map(|o| (o.bucket, o.key)),
            );
        }
    }
    Ok((names, page.last().map(|(_, stripe)| stripe.position + 1)))
}

impl Service {
    async fn command(&self, action: Action) -> Answer<Nothing> {
        let leader = self.leader().await?;
        leader.propose(action).await?;
        leader.roster.lock().generation += 1;
        leader.changed.notify_one();
        done()
    }

    async fn set_standing(&self, node: &Node, standing: Standing) -> Answer<Nothing> {
        let change = SetStanding { node: node.member.id, standing: standing.into() };
        self.command(Action::SetStanding(change)).await
    }

    async fn settled_cluster(&self) -> Result<Arc<Cluster>, Status> {
        let leader = self.leader().await?;
        leader.settled().await;
        leader.cluster().await
    }
}

#[tonic::async_trait]
impl admin_server::Admin for Service {
    type BackupStream = BoxStream<'static, Result<Piece, Status>>;
    type WatchStream = BoxStream<'static, Result<Event, Status>>;
    type ListUnreadableStream = BoxStream<'static, Result<ObjectName, Status>>;

    async fn get_status(&self, _: Request<Nothing>) -> Answer<ClusterStatus> {
        Ok(Response::new(self.leader().await?.status().await?))
    }

    async fn identify(&self, _: Request<Nothing>) -> Answer<Identity> {
        let leads = self.leader.borrow().as_ref().is_some_and(|leader| leader.term.is_in_touch());
        Ok(Response::new(self.replica.identity(leads)))
    }

    async fn backup(&self, _: Request<Nothing>) -> Answer<Self::BackupStream> {
        let (level, rows) = self.leader().await?.term.rows().await?;
        let pieces = archive::write(level, rows);
        Ok(Response::new(pieces.map_ok(|bytes| Piece { bytes }).map_err(Status::from).boxed()))
    }

    async fn release(&self, _: Request<Nothing>) -> Answer<Nothing> {
        let cluster = self.settled_cluster().await?;
        // Such a node may have chunks that moved after the backup, and are still to be adopted.
        let unseen = |node: &&Node| !node.is_gone() && (!node.is_up() || cluster.is_checking(node));
        if let Some(node) = cluster.nodes.values().find(unseen).filter(|_| cluster.head.holding) {
            let message =
                format!("{} is down or still being checked; wait, or forget it", node.member.name);
            return Err(Refusal::new(Reason::Unsafe, message).into());
        }
        let leader = self.leader().await?;
        if cluster.head.holding
            && cluster.groups.iter().any(|group| has_unreadable(&cluster, group))
        {
            let message = "delete the objects that `binom status --unreadable` lists, or bring their nodes back";
            return Err(Refusal::new(Reason::Unsafe, message).into());
        }
        leader.propose(Action::Release(Nothing {})).await?;
        done()
    }

    async fn finish_upgrade(&self, _: Request<Nothing>) -> Answer<Nothing> {
        upgrade::finish(&*self.leader().await?).await?;
        done()
    }

    async fn watch(&self, _: Request<Nothing>) -> Answer<Self::WatchStream> {
        let leader = self.leader().await?;
        let events = stream::unfold(leader.events.subscribe(), |mut events| async {
            let next = match events.recv().await {
                Ok(next) => next,
                Err(RecvError::Lagged(count)) => event("missed", format!("missed {count} events")),
                Err(RecvError::Closed) => return None,
            };
            Some((Ok(next), events))
        });
        Ok(Response::new(events.take_until(leader.over.clone().cancelled_owned()).boxed()))
    }

    async fn list_unreadable(&self, _: Request<Nothing>) -> Answer<Self::ListUnreadableStream> {
        let leader = self.leader().await?;
        let cluster = self.settled_cluster().await?;
        let disputed = leader.term.read(|rows| {
            let group = |row: catalog::Result<_>| {
                Ok(STRIPES.require(rows, &row.map(|(id, ())| id)?)?.group)
            };
            DISPUTED.under(rows, &())?.map(group).collect::<Result<BTreeSet<_>, _>>()
        });
        let disputed = disputed.await?;
        let affected = cluster
            .groups
            .iter()
            .filter(|g| disputed.contains(&g.id) || has_unreadable(&cluster, g));
        let to_do: Vec<(GroupId, Position)> = affected.map(|group| (group.id, 0)).collect();
        let coordinator = leader.clone();
        let pages = stream::try_unfold((to_do, BTreeSet::new()), move |(mut to_do, mut seen)| {
            let (coordinator, cluster) = (coordinator.clone(), cluster.clone());
            async move {
                let Some(at) = to_do.pop() else { return Ok::<_, Status>(None) };
                let read = coordinator.term.read(move |rows| unreadable_page(rows, &cluster, at));
                let (mut names, next) = read.await?;
                to_do.extend(next.map(|position| (at.0, position)));
                if seen.len() > NAMES_REMEMBERED {
                    seen.clear();
                }
                names.retain(|name| seen.insert(name.clone()));
                let names = names.into_iter().map(|(bucket, key)| {
                    let mut name = ObjectName::default();
                    (name.bucket, name.key) = (bucket, key);
                    Ok(name)
                });
                Ok(Some((stream::iter(names), (to_do, seen))))
            }
        });
        Ok(Response::new(pages.try_flatten().boxed()))
    }

    async fn repair(&self, _: Request<Nothing>) -> Answer<Nothing> {
        let leader = self.leader().await?;
        leader.settled().await;
        leader.roster.lock().give_up_waiting(Instant::now());
        leader.changed.notify_one();
        done()
    }

    async fn limit_repair(&self, request: Request<RepairLimit>) -> Answer<Nothing> {
        self.command(Action::LimitRepair(request.into_inner().bytes_per_second)).await
    }

    async fn scrub(&self, _: Request<Nothing>) -> Answer<Nothing> {
        self.command(Action::RequestScrub(Nothing {})).await
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Answer<Nothing> {
        let leader = self.leader().await?;
        let DrainRequest { node: name, cancel } = request.into_inner();
        leader.settled().await;
        let _deciding = leader.deciding.lock().await;
        let cluster = leader.cluster().await?;
        let node = named(&cluster, &name)?;
        if cancel {
            return self.set_standing(node, Standing::Active).await;
        }
        if !node.is_up() {
            let message = format!("{name} is down; `binom forget {name}` retires it");
            return Err(Refusal::invalid(message).into());
        }
        let (planning, id) = (cluster.clone(), node.member.id);
        if !blocking(move || moves::can_spare(&planning, id)).await {
            let message = format!("the data would be less safe without {name}; add a node first");
            return Err(Refusal::new(Reason::Unsafe, message).into());
        }
        self.set_standing(node, Standing::Draining).await
    }

    async fn forget(&self, request: Request<ForgetRequest>) -> Answer<Nothing> {
        let leader = self.leader().await?;
        let ForgetRequest { node: name, force } = request.into_inner();
        // No node's name has a colon in it.
        if name.contains(':') {
            self.replica.dismiss(&name).await?;
            return done();
        }
        leader.settled().await;
        let _deciding = leader.deciding.lock().await;
        let cluster = leader.cluster().await?;
        let node = named(&cluster, &name)?;
        let id = node.member.id;
        let mut groups = cluster.groups.iter().filter(|g| g.all_nodes().any(|other| other == id));
        let objection = if node.is_up() {
            let drained = node.member.standing() == Standing::Draining && groups.next().is_none();
            (!drained).then(|| format!("{name} is up; empty it first with `binom drain {name}`"))
        } else {
            (!force && groups.any(|group| has_unreadable(&cluster, group))).then(|| {
                format!("objects that cannot be read now may need {name}; --force gives them up")
            })
        };
        match objection {
            Some(message) => Err(Refusal::new(Reason::Unsafe, message).into()),
            None => self.set_standing(node, Standing::Forgotten).await,
        }
    }
}
