//! The web console: a page that shows a cluster, and the JSON calls behind it.
//!
//! The page is plain JavaScript in `page/`, embedded in the binary. A browser cannot speak the
//! cluster's gRPC, so each of the page's calls is a small handler here that calls the client
//! library: `cluster` has status, repair and access keys, and `buckets`, `objects`, `downloads` and
//! `share` have the data. `access` and `keeping` have buckets' settings. `wire` parses their
//! arguments and writes their answers. The console keeps only who is signed in and the last hour's
//! `history`, both in memory.
//!
//! Whoever is signed in can do everything, so the rest of the crate is about who may call:
//!
//! 1. The user gives the cluster token once, and gets a random secret for the sign-in (`passes`).
//! 2. The page keeps that secret in its own origin's storage, and sends it as a header.
//! 3. `guard` refuses a call without it, and any call that comes from another site.
//! 4. A download is a plain link, which cannot carry a header. So the page first asks for a
//!    *ticket*, a secret that is good for one download.
//!
//! A stored object may itself be a web page, and must never run with the console's rights. So
//! objects leave only as downloads. And the console sets no cookie, since a browser would also send
//! one to the S3 port of the same host, where stored pages do run.
//!
//! Listening and TLS are left to the caller of [`router`]. This crate is part of the `binom` binary
//! and has no stable Rust interface.

mod access;
mod archive;
mod buckets;
mod cluster;
mod downloads;
mod guard;
mod history;
mod keeping;
mod objects;
mod passes;
mod share;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{delete, get, post};
use binom_client::Client;
use binom_gateway::link::Address;
use parking_lot::Mutex;

use passes::Passes;

const SESSION_LASTS: Duration = Duration::from_secs(12 * 3600);

/// Short, because the page uses a ticket as soon as it has it.
const TICKET_LASTS: Duration = Duration::from_secs(30);

macro_rules! embedded {
    ($($name:literal),*) => { [$((concat!("/", $name), include_str!(concat!("../page/", $name)))),*] };
}

const FILES: [(&str, &str); 23] = embedded![
    "index.html",
    "style.css",
    "icon.svg",
    "main.js",
    "api.js",
    "dom.js",
    "live.js",
    "words.js",
    "overview.js",
    "members.js",
    "history.js",
    "chart.js",
    "buckets.js",
    "access.js",
    "keeping.js",
    "folder.js",
    "upload.js",
    "actions.js",
    "versions.js",
    "stripe.js",
    "graph.js",
    "grid.js",
    "keys.js"
];

/// Gives the cluster's tokens as they are now. A sign-in ends when its token is dropped.
pub type Tokens = Box<dyn Fn() -> Vec<Vec<u8>> + Send + Sync>;

struct Console {
    client: Client,
    token: Tokens,
    /// Each with the token that it was given for.
    sessions: Passes<Vec<u8>>,
    tickets: Passes<downloads::Wanted>,
    history: Mutex<history::Kept>,
    s3_url: Option<Address>,
}

type Shared = axum::extract::State<Arc<Console>>;

/// The console of a cluster. Whoever knows `token` may sign in, and may then do everything.
/// `s3_url` is the gateway that share links name. This must be called inside a Tokio runtime.
///
/// The router holds each handler boxed, so they are all compiled in this crate.
#[inline(never)]
pub fn router(client: Client, token: Tokens, s3_url: Option<Address>) -> Router {
    let (sessions, tickets) = (Passes::new(SESSION_LASTS), Passes::new(TICKET_LASTS));
    let console =
        Arc::new(Console { client, token, sessions, tickets, history: Mutex::default(), s3_url });
    tokio::spawn(history::follow(Arc::downgrade(&console)));
    let mut router = Router::new()
        .route("/api/session", delete(guard::sign_out))
        .route("/api/status", get(cluster::status))
        .route("/api/events", get(cluster::events))
        .route("/api/history", get(history::history))
        .route("/api/scrub", post(cluster::scrub))
        .route("/api/repair", post(cluster::repair))
        .route("/api/drain", post(cluster::drain).delete(cluster::cancel_drain))
        .route(
            "/api/keys",
            get(cluster::keys).post(cluster::create_key).delete(cluster::revoke_key),
        )
        .route("/api/buckets", get(buckets::list).post(buckets::create).delete(buckets::delete))
        .route("/api/bucket", get(buckets::one))
        .route("/api/access", get(access::show).post(access::change))
        .route("/api/keeping", get(keeping::show).post(keeping::change))
        .route("/api/quota", post(buckets::set_quota))
        .route("/api/objects", get(objects::list).put(objects::upload).delete(objects::delete))
        .route("/api/stripe", get(objects::stripe))
        .route("/api/room", get(objects::room))
        .route("/api/versions", get(objects::versions))
        .route("/api/deletions", post(objects::delete_many))
        .route("/api/tickets", post(downloads::ticket))
        .route("/api/archives", post(downloads::archive_ticket))
        .route("/api/share", get(share::gateway).post(share::share))
        .route_layer(from_fn_with_state(console.clone(), guard::signed_in))
        .route("/api/sign-in", post(guard::sign_in))
        .route("/download", get(downloads::download));
    for (path, text) in FILES {
        let kind = match path.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/javascript; charset=utf-8",
        };
        router = router.route(
            path.trim_end_matches("index.html"),
            get(async move || ([(CONTENT_TYPE, kind)], text)),
        );
    }
    router.layer(from_fn(guard::same_origin)).with_state(console)
}
