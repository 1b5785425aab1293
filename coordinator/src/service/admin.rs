//! The service for operators.

use std::collections::BTreeSet;
use std::sync::Arc;

use binom_platform::world::{blocking, now_us};
use binom_proto::level;
use binom_proto::v1::{
    ClusterStatus, CodeChange, CodeChangeRequest, CompactRequest, Compaction, DrainRequest,
    EndMaintenanceRequest, Event, ForgetRequest, History, Identity, Maintenance, Nothing,
    ObjectName, Piece, Reason, Refusal, RepairLimit, StartMaintenanceRequest, admin_server,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use itertools::Itertools;
use tokio::sync::broadcast::error::RecvError;
use tokio::time::Instant;
use tonic::{Request, Response, Status};

use super::{
    Answer, Service, compaction, done, maintenance, recoding, release, unreadable, upgrade,
};
use crate::catalog;
use crate::catalog::tables::{DISPUTED, HEAD, STRIPES};
use crate::leader::event;
use crate::plan::{Cluster, Node, moves};
use crate::raft::ReplicaError;
use crate::records::command::Action;
use crate::records::{MemberState, PlacementGroup, SetMemberState};
use crate::sorting::sorted;

/// Names remembered so that an object with many unreadable stripes is listed once.
const NAMES_REMEMBERED: usize = 100_000;

fn named<'a>(cluster: &'a Cluster, name: &str) -> Result<&'a Node, Refusal> {
    let missing = || Refusal::new(Reason::NoSuchNode, format!("no such node: {name:?}"));
    cluster.named(name).ok_or_else(missing)
}

fn has_unreadable(cluster: &Cluster, pg: &PlacementGroup) -> bool {
    cluster.unreadable(pg).next().is_some()
}

impl Service {
    async fn command(&self, action: Action) -> Answer<Nothing> {
        let leader = self.leader().await?;
        leader.propose(action).await?;
        leader.roster.lock().change_count += 1;
        leader.changed.notify_one();
        done()
    }

    async fn set_state(&self, node: &Node, state: MemberState) -> Answer<Nothing> {
        let change = SetMemberState { node: node.member.id.get(), state: state.into() };
        self.command(Action::SetMemberState(change)).await
    }

    async fn settled_cluster(&self) -> Result<Arc<Cluster>, Status> {
        let leader = self.leader().await?;
        leader.settled().await;
        Ok(leader.cluster().await?)
    }
}

#[tonic::async_trait]
impl admin_server::Admin for Service {
    type BackupStream = BoxStream<'static, Result<Piece, Status>>;
    type WatchStream = BoxStream<'static, Result<Event, Status>>;
    type ListUnreadableStream = BoxStream<'static, Result<ObjectName, Status>>;

    async fn get_status(&self, _: Request<Nothing>) -> Answer<ClusterStatus> {
        let leader = self.leader().await?;
        let mut status = leader.status().await?;
        recoding::describe(&leader, &mut status).await?;
        Ok(Response::new(status))
    }

    async fn identify(&self, _: Request<Nothing>) -> Answer<Identity> {
        let recovered = self.replica.is_recovered().await;
        let leads = self.leader.borrow().as_ref().is_some_and(|leader| leader.term.is_in_touch());
        let without_nodes =
            leads && self.leader.borrow().as_ref().is_some_and(|it| it.lacks_nodes());
        let recovering = self.recovery.as_ref().map(|it| it.progress()).unwrap_or_default();
        Ok(Response::new(Identity {
            without_nodes,
            recovering,
            recovered,
            ..self.replica.identity(leads)
        }))
    }

    async fn backup(&self, _: Request<Nothing>) -> Answer<Self::BackupStream> {
        let leader = self.leader().await?;
        // A pack may be made between the first note and the snapshot, so a second follows that.
        let level = leader.term.read(|rows| Ok(HEAD.require(rows, &())?.level())).await?;
        let note = async || match level >= level::SECOND {
            true => leader.propose(Action::NoteBackup(Nothing {})).await.map(drop),
            false => Ok(()),
        };
        note().await?;
        let (_, _, pieces) = leader.term.archive().await?;
        note().await?;
        Ok(Response::new(
            pieces
                .map_ok(|bytes| Piece { bytes })
                .map_err(|fault| ReplicaError::from(fault).into())
                .boxed(),
        ))
    }

    async fn release(&self, _: Request<Nothing>) -> Answer<Nothing> {
        release::release(&self.leader().await?, false).await?;
        done()
    }

    async fn force_release(&self, _: Request<Nothing>) -> Answer<Nothing> {
        release::release(&self.leader().await?, true).await?;
        done()
    }

    async fn accept_clock(&self, _: Request<Nothing>) -> Answer<Nothing> {
        let leader = self.leader().await?;
        let level = self.settled_cluster().await?.head.level();
        if !leader.term.clock.lock().accept() {
            return Err(
                Refusal::new(Reason::TooFewNodes, "too few hosts are up to tell the time").into()
            );
        }
        if level >= level::SECOND {
            leader.propose(Action::Tick(Nothing {})).await?;
        }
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

    async fn get_history(&self, _: Request<Nothing>) -> Answer<History> {
        let leader = self.leader().await?;
        // A read of the catalog confirms that it still leads.
        leader.term.read(|_| Ok(())).await?;
        let history = leader.history.lock().history(now_us() / 1000);
        Ok(Response::new(history))
    }

    async fn list_unreadable(&self, _: Request<Nothing>) -> Answer<Self::ListUnreadableStream> {
        let leader = self.leader().await?;
        let cluster = self.settled_cluster().await?;
        let disputed = leader.term.read(|rows| {
            let pg =
                |row: catalog::Result<_>| Ok(STRIPES.require(rows, &row.map(|(id, ())| id)?)?.pg);
            DISPUTED.under(rows, &())?.map(pg).collect::<Result<BTreeSet<_>, _>>()
        });
        let disputed = disputed.await?;
        let affected = cluster
            .pgs
            .iter()
            .filter(|pg| disputed.contains(&pg.id) || has_unreadable(&cluster, pg));
        let (pgs, mut seen) = (affected.map(|pg| pg.id).collect(), BTreeSet::new());
        let pages = unreadable::search(leader, cluster, pgs, true).map_ok(move |found| {
            if seen.len() > NAMES_REMEMBERED {
                seen.clear();
            }
            let names = found.versions.into_iter().map(|(owner, _)| (owner.bucket, owner.key));
            let names = names.filter(|name| seen.insert(name.clone())).map(|(bucket, key)| {
                let mut name = ObjectName::default();
                (name.bucket, name.key) = (bucket, key);
                Ok(name)
            });
            stream::iter(Vec::from_iter(names))
        });
        Ok(Response::new(pages.map_err(Status::from).try_flatten().boxed()))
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

    async fn reset_repair_limit(&self, _: Request<Nothing>) -> Answer<Nothing> {
        let level = self.leader().await?.cluster().await?.head.level();
        level::require(level, level::SECOND, "going back to the default limit")?;
        self.command(Action::ResetRepairLimit(Nothing {})).await
    }

    async fn scrub(&self, _: Request<Nothing>) -> Answer<Nothing> {
        self.command(Action::RequestScrub(Nothing {})).await
    }

    async fn compact(&self, request: Request<CompactRequest>) -> Answer<Compaction> {
        Ok(Response::new(compaction::follow(&*self.leader().await?, request.into_inner()).await?))
    }

    async fn plan_code_change(&self, request: Request<CodeChangeRequest>) -> Answer<CodeChange> {
        let CodeChangeRequest { bucket, code } = request.into_inner();
        Ok(Response::new(recoding::plan(&*self.leader().await?, bucket, code).await?.0))
    }

    async fn start_maintenance(
        &self,
        request: Request<StartMaintenanceRequest>,
    ) -> Answer<Maintenance> {
        Ok(Response::new(maintenance::start(&*self.leader().await?, request.into_inner()).await?))
    }

    async fn end_maintenance(
        &self,
        request: Request<EndMaintenanceRequest>,
    ) -> Answer<Maintenance> {
        Ok(Response::new(maintenance::end(&*self.leader().await?, request.into_inner()).await?))
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Answer<Nothing> {
        let leader = self.leader().await?;
        let DrainRequest { node: name, cancel } = request.into_inner();
        leader.settled().await;
        let _deciding = leader.deciding.lock().await;
        let cluster = leader.cluster().await?;
        let node = named(&cluster, &name)?;
        if cancel {
            return self.set_state(node, MemberState::Active).await;
        }
        if node.is_held() {
            let message = format!(
                "no node is drained under maintenance; end the maintenance of {name} first"
            );
            return Err(Refusal::invalid(message).into());
        }
        if !node.is_up() {
            let message = format!("{name} is down; `binom forget {name}` retires it");
            return Err(Refusal::invalid(message).into());
        }
        let (planning, id) = (cluster.clone(), node.member.id);
        if !blocking(move || moves::can_spare(&planning, id)).await {
            let held = cluster.nodes.values().filter(|node| node.is_held());
            let remedy = match sorted(held.map(|node| &node.member.name)).iter().join(", ") {
                held if held.is_empty() => "add a node".to_owned(),
                held => format!("end the maintenance of {held}"),
            };
            let message = format!(
                "the data would be less safe without {name}, or the others lack room for it; {remedy} first"
            );
            return Err(Refusal::new(Reason::Unsafe, message).into());
        }
        self.set_state(node, MemberState::Draining).await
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
        let mut pgs = cluster.pgs.iter().filter(|pg| pg.all_nodes().any(|other| other == id));
        let objection = if node.is_up() {
            let drained = node.member.state() == MemberState::Draining && pgs.next().is_none();
            (!drained).then(|| format!("{name} is up; empty it first with `binom drain {name}`"))
        } else {
            (!force && pgs.any(|pg| has_unreadable(&cluster, pg))).then(|| {
                format!("objects that cannot be read now may need {name}; --force gives them up")
            })
        };
        match objection {
            Some(message) => Err(Refusal::new(Reason::Unsafe, message).into()),
            None => self.set_state(node, MemberState::Forgotten).await,
        }
    }
}
