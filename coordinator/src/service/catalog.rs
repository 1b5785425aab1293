//! The service for clients.

use std::sync::Arc;

use binom_platform::world::now_us;
use binom_proto::ids::SessionId;
use binom_proto::level;
use binom_proto::limits::{MAX_BATCH, check_count};
use binom_proto::v1::{
    Change, Changes, Keyring, ListAccessKeysReply, ListBucketsReply, ListPartsReply,
    ListPartsRequest, ListReply, ListRequest, ListUsageReply, LocateRequest, LookupResult,
    LookupResults, Lookups, Map, NamesRequest, Nothing, Outcome, Outcomes, PlaceReply,
    PlaceRequest, Reason, Refusal, RenewRequest, RoomRequest, Session, catalog_server,
};
use futures::future::join_all;
use tonic::{Request, Response, Status};

use super::{Answer, Service, done, mapping, writes};
use crate::catalog::tables::{BUCKETS, HEAD};
use crate::catalog::{Fault, access, listing, quota, rules, sealing};
use crate::ids::VersionId;
use crate::leader::Leader;
use crate::maps::Mapper;
use crate::records::command::Action;
use crate::work::scrub;

async fn submit(leader: &Arc<Leader>, mut change: Change) -> Result<Outcome, Status> {
    leader.leases.lock().renew(&[SessionId(change.session)], &[]);
    // Until then, the time that the change would get may be wrong.
    leader.settled().await;
    writes::validate(leader, &mut change)
        .await
        .map_err(|status| writes::unless_unsure(leader, status))?;
    Ok(leader.propose(Action::Change(change)).await?.outcome)
}

#[tonic::async_trait]
impl catalog_server::Catalog for Service {
    async fn open_session(&self, _: Request<Nothing>) -> Answer<Session> {
        let leader = self.leader_with_data().await?;
        let id = leader.propose(Action::OpenSession(Nothing {})).await?.revision.0;
        Ok(Response::new(Session { id, lease_ms: leader.config.lease.as_millis() as u64 }))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Answer<Nothing> {
        let leader = self.leader_with_data().await?;
        let RenewRequest { sessions, versions } = request.into_inner();
        let sessions = Vec::from_iter(sessions.into_iter().map(SessionId));
        let versions = Vec::from_iter(versions.into_iter().map(VersionId));
        leader.leases.lock().renew(&sessions, &versions);
        done()
    }

    async fn submit_many(&self, request: Request<Changes>) -> Answer<Outcomes> {
        let (leader, Changes { changes }) = (self.leader_with_data().await?, request.into_inner());
        check_count(changes.len(), MAX_BATCH)?;
        // An error that the client should retry fails the whole call. Sending the other changes
        // again is safe, since each takes effect only once.
        let outcome = |answer: Result<Outcome, Status>| {
            answer.or_else(|status| {
                let own = Refusal::of(&status)
                    .filter(|r| !matches!(r.reason(), Reason::Busy | Reason::NotLeader));
                Ok::<_, Status>(Outcome { refusal: Some(own.ok_or(status)?), ..Outcome::default() })
            })
        };
        let answers = join_all(changes.into_iter().map(|change| submit(&leader, change))).await;
        Ok(Response::new(Outcomes {
            outcomes: answers.into_iter().map(outcome).collect::<Result<_, _>>()?,
        }))
    }

    async fn place(&self, request: Request<PlaceRequest>) -> Answer<PlaceReply> {
        let leader = self.leader_with_data().await?;
        let placed = writes::place(&leader, request.into_inner()).await;
        Ok(Response::new(placed.map_err(|status| writes::unless_unsure(&leader, status))?))
    }

    async fn lookup_many(&self, request: Request<Lookups>) -> Answer<LookupResults> {
        let (leader, Lookups { lookups }) = (self.leader_with_data().await?, request.into_inner());
        check_count(lookups.len(), MAX_BATCH)?;
        leader.settled().await;
        let reader = leader.clone();
        let read = leader.term.read(move |rows| {
            let mut mapper = Mapper::new(&reader, rows);
            let result = |request| match mapping::lookup(&mut mapper, request) {
                Err(Fault::Refused(refusal)) => {
                    Ok(LookupResult { refusal: Some(refusal), reply: None })
                }
                reply => Ok(LookupResult { refusal: None, reply: Some(reply?) }),
            };
            lookups.into_iter().map(result).collect()
        });
        Ok(Response::new(LookupResults { results: read.await? }))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Answer<Map> {
        let leader = self.leader_with_data().await?;
        let LocateRequest { version, start, length, inspect, unseals, unpacks } =
            request.into_inner();
        leader.settled().await;
        let reader = leader.clone();
        let version = VersionId(version);
        let range = start..start.saturating_add(length);
        if inspect {
            scrub::inspect_first(&leader, version, range.clone()).await;
        }
        let read = leader.term.read(move |rows| {
            let understands = mapping::Reader { unseals, unpacks, shares_contacts: false };
            mapping::map(&mut Mapper::new(&reader, rows), version, range, understands)
        });
        Ok(Response::new(read.await?))
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<ListReply> {
        let leader = self.leader_with_data().await?;
        let request = request.into_inner();
        Ok(Response::new(leader.term.read(move |rows| listing::entries(rows, &request)).await?))
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Answer<ListPartsReply> {
        let leader = self.leader_with_data().await?;
        let request = request.into_inner();
        Ok(Response::new(leader.term.read(move |rows| listing::parts(rows, &request)).await?))
    }

    async fn list_buckets(&self, request: Request<NamesRequest>) -> Answer<ListBucketsReply> {
        let leader = self.leader_with_data().await?;
        let request = request.into_inner();
        let reply = leader.term.read(move |rows| {
            let rules = if request.with_rules { rules::of(rows, &request.from)? } else { None };
            let mut buckets = listing::names(rows, &BUCKETS, &request)?;
            for bucket in &mut buckets {
                bucket.code = level::listed_code(bucket.code, request.level);
            }
            Ok(ListBucketsReply { buckets, rules })
        });
        Ok(Response::new(reply.await?))
    }

    async fn list_access_keys(
        &self,
        request: Request<NamesRequest>,
    ) -> Answer<ListAccessKeysReply> {
        let leader = self.leader_with_data().await?;
        let request = request.into_inner();
        let now_ms = now_us() / 1000;
        let keys = leader.term.read(move |rows| access::list(rows, &request, now_ms));
        Ok(Response::new(ListAccessKeysReply { keys: keys.await? }))
    }

    async fn list_usage(&self, request: Request<NamesRequest>) -> Answer<ListUsageReply> {
        let (leader, request) = (self.leader_with_data().await?, request.into_inner());
        let buckets = leader.term.read(move |rows| {
            let level = HEAD.require(rows, &())?.level();
            level::require(level, level::SECOND, "counting what buckets hold")?;
            listing::usages(rows, &request)
        });
        Ok(Response::new(ListUsageReply { buckets: buckets.await? }))
    }

    async fn get_keyring(&self, _: Request<Nothing>) -> Answer<Keyring> {
        Ok(Response::new(self.leader_with_data().await?.term.read(sealing::keyring).await?))
    }

    async fn check_room(&self, request: Request<RoomRequest>) -> Answer<Nothing> {
        let (leader, request) = (self.leader_with_data().await?, request.into_inner());
        leader.term.read(move |rows| quota::check_ahead(rows, &request)).await?;
        done()
    }
}
