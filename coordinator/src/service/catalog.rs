//! The service for clients.

use binom_proto::v1::{
    Change, ListAccessKeysReply, ListBucketsReply, ListPartsReply, ListPartsRequest, ListReply,
    ListRequest, LocateRequest, LookupReply, LookupRequest, Map, NamesRequest, Nothing, Outcome,
    PlaceReply, PlaceRequest, RenewRequest, Session, catalog_server,
};
use tonic::{Request, Response};

use super::{Answer, Service, done, mapping, writes};
use crate::catalog::tables::{ACCESS_KEYS, BUCKETS};
use crate::catalog::{listing, objects};
use crate::records::command::Action;
use crate::work::scrub;

#[tonic::async_trait]
impl catalog_server::Catalog for Service {
    async fn open_session(&self, _: Request<Nothing>) -> Answer<Session> {
        let leader = self.leader().await?;
        let id = leader.propose(Action::OpenSession(Nothing {})).await?.revision;
        Ok(Response::new(Session { id, lease_ms: leader.config.lease.as_millis() as u64 }))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Answer<Nothing> {
        let leader = self.leader().await?;
        let RenewRequest { sessions, versions } = request.into_inner();
        leader.leases.lock().renew(&sessions, &versions);
        done()
    }

    async fn submit(&self, request: Request<Change>) -> Answer<Outcome> {
        let leader = self.leader().await?;
        let mut change = request.into_inner();
        leader.leases.lock().renew(&[change.session], &[]);
        writes::vet(&leader, &mut change).await?;
        Ok(Response::new(leader.propose(Action::Change(change)).await?.outcome))
    }

    async fn place(&self, request: Request<PlaceRequest>) -> Answer<PlaceReply> {
        let leader = self.leader().await?;
        Ok(Response::new(writes::place(&leader, request.into_inner()).await?))
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> Answer<LookupReply> {
        let leader = self.leader().await?;
        let LookupRequest { bucket, key, span, version } = request.into_inner();
        let (coordinator, lease_ms) = (leader.clone(), leader.config.lease.as_millis() as u64);
        coordinator.settled().await;
        let read = leader.term.read(move |rows| {
            let version = objects::lookup(rows, &bucket, &key, version)?;
            let range = span.map_or(0..0, |span| span.within(version.size));
            let map = mapping::map(&coordinator, rows, version.id, range)?;
            Ok(LookupReply { version: Some(version), map: Some(map), lease_ms })
        });
        Ok(Response::new(read.await?))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Answer<Map> {
        let leader = self.leader().await?;
        let LocateRequest { version, start, length, inspect } = request.into_inner();
        let coordinator = leader.clone();
        coordinator.settled().await;
        let range = start..start.saturating_add(length);
        if inspect {
            scrub::inspect_first(&leader, version, range.clone()).await;
        }
        let read = leader.term.read(move |rows| mapping::map(&coordinator, rows, version, range));
        Ok(Response::new(read.await?))
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<ListReply> {
        let leader = self.leader().await?;
        let request = request.into_inner();
        Ok(Response::new(leader.term.read(move |rows| listing::entries(rows, &request)).await?))
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Answer<ListPartsReply> {
        let leader = self.leader().await?;
        let request = request.into_inner();
        Ok(Response::new(leader.term.read(move |rows| listing::parts(rows, &request)).await?))
    }

    async fn list_buckets(&self, request: Request<NamesRequest>) -> Answer<ListBucketsReply> {
        let leader = self.leader().await?;
        let request = request.into_inner();
        let buckets = leader.term.read(move |rows| listing::names(rows, &BUCKETS, &request));
        Ok(Response::new(ListBucketsReply { buckets: buckets.await? }))
    }

    async fn list_access_keys(
        &self,
        request: Request<NamesRequest>,
    ) -> Answer<ListAccessKeysReply> {
        let leader = self.leader().await?;
        let request = request.into_inner();
        let keys = leader.term.read(move |rows| listing::names(rows, &ACCESS_KEYS, &request));
        Ok(Response::new(ListAccessKeysReply { keys: keys.await? }))
    }
}
