//! The service for clients.

use binom_proto::v1::{
    Change, ListBucketsReply, ListAccessKeysReply, ListPartsReply, ListPartsRequest, NamesRequest, ListReply, ListRequest, LocateRequest,
    LookupReply, LookupRequest, Map, Nothing, Outcome, PlaceReply, PlaceRequest, RenewRequest,
    Session, catalog_server,
};
use tonic::{Request, Response};

use super::{Answer, Service, done, mapping, writes};
use crate::catalog::tables::{ACCESS_KEYS, BUCKETS};
use crate::catalog::{listing, objects};
use crate::records::command::Action;

impl Service {
    fn lease_ms(&self) -> u64 {
        self.0.config.lease.as_millis() as u64
    }
}

#[tonic::async_trait]
impl catalog_server::Catalog for Service {
    async fn open_session(&self, _: Request<Nothing>) -> Answer<Session> {
        let id = self.0.propose(Action::OpenSession(Nothing {})).await?.revision;
        Ok(Response::new(Session { id, lease_ms: self.lease_ms() }))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Answer<Nothing> {
        let RenewRequest { sessions, versions } = request.into_inner();
        self.0.leases.lock().renew(&sessions, &versions);
        done()
    }

    async fn submit(&self, request: Request<Change>) -> Answer<Outcome> {
        let mut change = request.into_inner();
        self.0.leases.lock().renew(&[change.session], &[]);
        writes::vet(&self.0, &mut change).await?;
        Ok(Response::new(self.0.propose(Action::Change(change)).await?.outcome))
    }

    async fn place(&self, request: Request<PlaceRequest>) -> Answer<PlaceReply> {
        Ok(Response::new(writes::place(&self.0, request.into_inner()).await?))
    }

    async fn lookup(&self, request: Request<LookupRequest>) -> Answer<LookupReply> {
        let LookupRequest { bucket, key, span, version } = request.into_inner();
        let (coordinator, lease_ms) = (self.0.clone(), self.lease_ms());
        coordinator.settled().await;
        let read = self.0.replica.read(move |rows| {
            let version = objects::lookup(rows, &bucket, &key, version)?;
            let range = span.map_or(0..0, |span| span.within(version.size));
            let map = mapping::map(&coordinator, rows, version.id, range)?;
            Ok(LookupReply { version: Some(version), map: Some(map), lease_ms })
        });
        Ok(Response::new(read.await?))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Answer<Map> {
        let LocateRequest { version, start, length } = request.into_inner();
        let coordinator = self.0.clone();
        coordinator.settled().await;
        let range = start..start.saturating_add(length);
        let read =
            self.0.replica.read(move |rows| mapping::map(&coordinator, rows, version, range));
        Ok(Response::new(read.await?))
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<ListReply> {
        let request = request.into_inner();
        Ok(Response::new(self.0.replica.read(move |rows| listing::entries(rows, &request)).await?))
    }

    async fn list_parts(&self, request: Request<ListPartsRequest>) -> Answer<ListPartsReply> {
        let request = request.into_inner();
        Ok(Response::new(self.0.replica.read(move |rows| listing::parts(rows, &request)).await?))
    }

    async fn list_buckets(&self, request: Request<NamesRequest>) -> Answer<ListBucketsReply> {
        let request = request.into_inner();
        let buckets = self.0.replica.read(move |rows| listing::names(rows, &BUCKETS, &request));
        Ok(Response::new(ListBucketsReply { buckets: buckets.await? }))
    }

    async fn list_access_keys(&self, request: Request<NamesRequest>) -> Answer<ListAccessKeysReply> {
        let request = request.into_inner();
        let keys = self.0.replica.read(move |rows| listing::names(rows, &ACCESS_KEYS, &request));
        Ok(Response::new(ListAccessKeysReply { keys: keys.await? }))
    }
}
