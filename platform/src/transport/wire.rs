//! What a channel's calls travel over: a real connection, or the simulation's network.

use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use tonic::body::Body;
use tonic::transport::Endpoint;
use tower::{BoxError, Service};

use super::{Credentials, Line};
use crate::world::{SIMULATED, World};

#[derive(Clone)]
pub enum Wire {
    Real(tonic::transport::Channel),
    Simulated(&'static dyn World, Arc<str>),
}

impl Wire {
    pub fn new(
        endpoint: &Endpoint,
        address: &str,
        line: Arc<Line>,
        credentials: &Credentials,
    ) -> Self {
        match SIMULATED.get() {
            Some(&world) => Self::Simulated(world, address.into()),
            None => Self::Real(line.connect_lazily(endpoint, credentials.clone())),
        }
    }
}

impl std::fmt::Debug for Wire {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Wire(..)")
    }
}

impl Service<http::Request<Body>> for Wire {
    type Response = http::Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        match self {
            Self::Real(channel) => channel.poll_ready(context).map_err(Into::into),
            Self::Simulated(..) => Poll::Ready(Ok(())),
        }
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        match self {
            Self::Real(channel) => channel.call(request).err_into().boxed(),
            Self::Simulated(world, address) => world.call(address, request).err_into().boxed(),
        }
    }
}
