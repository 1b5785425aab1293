//! The S3 gateway: S3's HTTP interface over the client library.
//!
//! It keeps no state, so any number can run side by side. s3s routes requests, parses XML and
//! checks signatures; `http` guards what reaches it, and `api` does the operations.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod access;
mod api;
mod checksum;
mod error;
mod http;

use std::sync::Arc;
use std::time::Duration;

use binom_client::Client;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use tokio::net::TcpListener;
use tokio_rustls::rustls::ServerConfig;
use tokio_util::sync::CancellationToken;

/// Enough for 10,000 parts with checksums, or 1,000 long keys with every character escaped.
const MAX_XML_BYTES: usize = 8 << 20;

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
}

/// Serves S3 until told to stop, and then until the requests in progress are over.
pub async fn serve(listener: TcpListener, client: Client, config: Config, stop: CancellationToken) {
    let keys = access::Keys::new(client.clone());
    let mut limits = S3Config::default();
    limits.xml_max_body_size = MAX_XML_BYTES;
    limits.normalize_forward_slash_path = false;
    let mut builder = S3ServiceBuilder::new(api::Api { client, region: config.region.clone() });
    builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
    builder.set_host(http::Domains(config.domains.clone()));
    builder.set_auth(keys.clone());
    builder.set_access(keys);
    http::serve(listener, builder.build(), config, stop).await
}
