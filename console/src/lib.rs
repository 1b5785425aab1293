//! The web console: one page, whose files are embedded here, and the calls that it makes.
//!
//! It sets no cookie, since a browser would also send one to the S3 port of the same host, where
//! stored pages run. The page keeps its pass in its own origin's storage, and sends it as a header.
//!
//! This crate is part of the `binom` binary and has no stable Rust interface.

mod cluster;
mod guard;
mod objects;
mod passes;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{delete, get, post};
use binom_client::Client;

use passes::Passes;

const SESSION_LASTS: Duration = Duration::from_secs(12 * 3600);

/// A ticket is used as soon as it is given.
const TICKET_LASTS: Duration = Duration::from_secs(30);

macro_rules! embedded {
    ($($name:literal),*) => { [$((concat!("/", $name), include_str!(concat!("../page/", $name)))),*] };
}

const FILES: [(&str, &str); 11] = embedded![
    "index.html",
    "style.css",
    "icon.svg",
    "main.js",
    "api.js",
    "dom.js",
    "overview.js",
    "buckets.js",
    "stripe.js",
    "graph.js",
    "keys.js"
];

struct Console {
    client: Client,
    token: String,
    sessions: Passes<()>,
    tickets: Passes<objects::Name>,
}

type Shared = axum::extract::State<Arc<Console>>;

/// The console of a cluster. Whoever knows `token` may sign in, and may then do everything.
pub fn router(client: Client, token: String) -> Router {
    let (sessions, tickets) = (Passes::new(SESSION_LASTS), Passes::new(TICKET_LASTS));
    let console = Arc::new(Console { client, token, sessions, tickets });
    let mut router = Router::new()
        .route("/api/session", delete(guard::sign_out))
        .route("/api/status", get(cluster::status))
        .route("/api/events", get(cluster::events))
        .route("/api/scrub", post(cluster::scrub))
        .route("/api/repair", post(cluster::repair))
        .route("/api/drain", post(cluster::drain).delete(cluster::cancel_drain))
        .route(
            "/api/keys",
            get(cluster::keys).post(cluster::create_key).delete(cluster::revoke_key),
        )
        .route(
            "/api/buckets",
            get(objects::buckets).post(objects::create_bucket).delete(objects::delete_bucket),
        )
        .route("/api/objects", get(objects::list).put(objects::upload).delete(objects::delete))
        .route("/api/stripe", get(objects::stripe))
        .route("/api/tickets", post(objects::ticket))
        .route_layer(from_fn_with_state(console.clone(), guard::signed_in))
        .route("/api/sign-in", post(guard::sign_in))
        .route("/download", get(objects::download));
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
