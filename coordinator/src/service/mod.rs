//! The coordinator's three gRPC services: for clients, for operators and for nodes.

mod admin;
mod catalog;
mod mapping;
mod membership;
mod writes;

use std::sync::Arc;

use binom_proto::v1::Nothing;
use binom_proto::v1::admin_server::AdminServer;
use binom_proto::v1::catalog_server::CatalogServer;
use binom_proto::v1::membership_server::MembershipServer;
use tonic::service::Routes;
use tonic::{Response, Status};

use crate::state::Coordinator;

type Answer<T> = Result<Response<T>, Status>;

struct Service(Arc<Coordinator>);

pub fn routes(coordinator: &Arc<Coordinator>) -> Routes {
    let service = || Service(coordinator.clone());
    Routes::new(CatalogServer::new(service()))
        .add_service(AdminServer::new(service()))
        .add_service(MembershipServer::new(service()))
}

fn done() -> Answer<Nothing> {
    Ok(Response::new(Nothing {}))
}
