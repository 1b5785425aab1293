//! The S3 gateway: S3's HTTP interface over the client library.
//!
//! It keeps no state, so any number can run side by side. A request passes through these:
//!
//! 1. `http` takes the connection, and `auth` verifies the signature over just what was sent.
//! 2. `http::body` takes off the body's framing and checks its hashes as it streams.
//! 3. `translate` and `xml` hand s3s the little that it needs, in spellings that it can parse. s3s is
//!    stricter than S3, and so is used only to route requests and to read and write XML.
//! 4. `access` decides whether the key may do that, and `rules` whether binom can.
//! 5. `api` does the operation, and reads the headers as they were sent.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod access;
mod api;
mod auth;
mod checksum;
mod dates;
mod error;
mod http;
mod keys;
mod query;
mod rules;
mod translate;
mod xml;

use std::sync::Arc;
use std::time::Duration;

use binom_client::Client;
use binom_platform::budget::Budget;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use tokio::net::TcpListener;
use tokio_rustls::rustls::ServerConfig;
use tokio_util::sync::CancellationToken;

/// The one account that owns everything. Access keys are its credentials.
const OWNER: &str = "binom";

/// How to run a gateway.
#[derive(Clone, Debug)]
pub struct Config {
    /// The region that it reports. Requests signed for any region are taken.
    pub region: String,
    /// Requests for `BUCKET.DOMAIN` name their bucket that way.
    pub domains: Vec<String>,
    /// Serve HTTPS with this.
    pub tls: Option<Arc<ServerConfig>>,
    /// How long a client may send or take nothing before it is dropped.
    pub client_timeout: Duration,
    /// Connections that are served at once. Further ones are told to slow down.
    pub max_connections: usize,
    /// The bytes that all transfers' buffers may take together.
    pub memory: usize,
}

/// Serves S3 until told to stop, and then until the requests in progress are over.
pub async fn serve(listener: TcpListener, client: Client, config: Config, stop: CancellationToken) {
    let (keys, budget) = (keys::Keys::new(client.clone()), Budget::new(config.memory));
    let domains = http::Domains(config.domains.clone());
    let mut limits = S3Config::default();
    limits.xml_max_body_size = http::body::MAX_XML_BYTES;
    limits.normalize_forward_slash_path = false;
    let api = api::Api { client, region: config.region.clone(), budget: budget.clone() };
    let mut builder = S3ServiceBuilder::new(api);
    builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
    builder.set_host(domains.clone());
    builder.set_auth(access::Rights);
    builder.set_access(access::Rights);
    let gateway = http::Gateway { service: builder.build(), keys, domains, budget, config };
    http::serve(listener, Arc::new(gateway), stop).await
}
