//! The S3 gateway: it answers S3's HTTP requests by calling the client library.
//!
//! Most tools speak S3, and know nothing of stripes or nodes. The gateway is a binom client on
//! their behalf: it encodes and decodes objects, and talks to the coordinators and nodes. It stores
//! nothing itself, so any number can run side by side and any one can be killed.
//!
//! The `s3s` crate knows S3's routes and XML, but it refuses requests that S3 accepts. So it is
//! used for those two jobs only, and the gateway does the rest on either side of it. Follow one
//! UploadPart:
//!
//! 1. `http` accepts the connection, within a limit, and drops a client that stalls.
//! 2. `auth` verifies the signature over exactly what was sent, with a secret from `keys`.
//! 3. `http::body` wraps the body in a stream that removes its framing and checks its hashes.
//!    Nothing of an object is read yet. A body of XML is read here, and rewritten by `xml`.
//! 4. `translate` hides from s3s all that it need not parse, and keeps the original request.
//! 5. s3s works out which operation is meant, and asks `access` whether it is allowed, by the key's
//!    rights and the bucket's rules in the `rulebook`. `unsupported` refuses what binom lacks.
//! 6. `api` does the operation. It streams the body to the nodes, compares the length and the
//!    checksums with what the request claimed, and only then commits the version.
//! 7. `error` turns a failure into S3's code for it, s3s writes the response, and
//!    `http::normalize` corrects it where it differs from S3's.
//!
//! GetObject, HeadObject and PutObject are most of all requests, and have no XML. They skip steps 4
//! and 7: `api::plain` routes them without s3s, and has `access` decide them like any other.
//!
//! Three rules hold throughout. Nothing is committed before the whole body has been verified, so
//! a request that is cut off or altered leaves no version. A feature that binom lacks is refused,
//! and never silently ignored. The buffers of transfers count towards one memory budget, and a
//! request that cannot get its share in time is told to slow down.
//!
//! Where chunks go, how they are read, and what happens when nodes fail are left to `binom-client`.
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod access;
mod api;
mod auth;
mod checksum;
mod dates;
mod error;
#[cfg(test)]
mod fuzz;
mod http;
mod keys;
pub mod link;
mod query;
mod recent;
mod rulebook;
pub mod rules;
mod signing;
mod translate;
mod unsupported;
mod xml;

use std::sync::Arc;
use std::time::Duration;

use binom_client::Client;
use binom_platform::budget::Budget;
use futures::future::BoxFuture;
use ipnet::IpNet;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use tokio::net::TcpListener;
use tokio_rustls::rustls::ServerConfig;
use tokio_util::sync::CancellationToken;

/// The owner of a bucket that no access key has made.
const OWNER: &str = "binom";

/// How to run a gateway.
#[derive(Clone, Debug)]
pub struct Config {
    /// The region that it reports. Requests signed for any region are taken.
    pub region: String,
    /// Requests for `BUCKET.DOMAIN` name their bucket that way.
    pub domains: Vec<String>,
    /// Pages of these origins may use every bucket, as far as CORS goes.
    pub cors_origins: Vec<String>,
    /// The proxies that are believed when they name a request's client.
    pub trusted_proxies: Vec<IpNet>,
    /// Serve HTTPS with this.
    pub tls: Option<Arc<ServerConfig>>,
    /// Customers' keys are taken without TLS too.
    pub allows_plaintext: bool,
    /// How long a client may send or take nothing before it is dropped.
    pub client_timeout: Duration,
    /// Connections that are served at once. Further ones are told to slow down.
    pub max_connections: usize,
    /// The bytes that all transfers' buffers may take together.
    pub memory: usize,
    /// How long it still takes connections once told to stop, if something watches its health.
    pub stop_delay: Duration,
}

/// Serves S3, and on a listener of their own the buckets' websites, until told to stop. Then it goes
/// on until the requests in progress are over.
///
/// The future is boxed so that the gateway is compiled in this crate, and not in the caller's.
#[inline(never)]
pub fn serve(
    listener: TcpListener,
    websites: Option<TcpListener>,
    client: Client,
    config: Config,
    stop: CancellationToken,
) -> BoxFuture<'static, ()> {
    Box::pin(async move {
        http::serve(listener, websites, Arc::new(assemble(client, config)), stop).await
    })
}

fn assemble(client: Client, config: Config) -> http::Gateway {
    let (keys, budget) = (keys::Keys::new(client.clone()), Budget::new(config.memory));
    let domains = http::Domains(config.domains.clone());
    let mut limits = S3Config::default();
    limits.xml_max_body_size = http::body::MAX_XML_BYTES;
    limits.normalize_forward_slash_path = false;
    let health = Arc::new(http::Health::new(client.clone()));
    let (rulebook, region) = (rulebook::Rulebook::new(client.clone()), config.region.clone());
    let api = api::Api {
        client,
        region,
        budget: budget.clone(),
        rulebook: rulebook.clone(),
        allows_plaintext: config.allows_plaintext,
    };
    let mut builder = S3ServiceBuilder::new(api.clone());
    builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(limits))));
    builder.set_host(domains.clone());
    builder.set_auth(access::Rights);
    builder.set_access(access::Rights);
    let (service, cors) = (builder.build(), http::cors::everywhere(&config.cors_origins));
    http::Gateway { api, service, keys, rulebook, cors, domains, budget, health, config }
}
