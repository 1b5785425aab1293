//! The metrics port.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// In seconds, from a read of cached bytes to a large transfer.
const BUCKETS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0];

/// Samples are folded into their buckets this often, whether or not anyone scrapes.
const UPKEEP: Duration = Duration::from_secs(1);

const SCRAPE_DEADLINE: Duration = Duration::from_secs(5);
const MAX_SCRAPES: usize = 16;

/// Starts recording metrics, and serves them for as long as the process lives.
pub async fn start(address: SocketAddr) -> Result<()> {
    let (listener, bound) = binom_proto::transport::listen(address).await?;
    let recorder = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
    metrics::gauge!("binom_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
    tracing::info!(%bound, "metrics listening");
    tokio::spawn(serve(listener, recorder));
    Ok(())
}

async fn serve(listener: TcpListener, recorder: PrometheusHandle) -> Infallible {
    let (mut upkeep, mut scrapes) = (tokio::time::interval(UPKEEP), JoinSet::new());
    loop {
        tokio::select! {
            _ = upkeep.tick() => recorder.run_upkeep(),
            Some(_) = scrapes.join_next() => {}
            Ok((socket, _)) = listener.accept(), if scrapes.len() < MAX_SCRAPES => {
                scrapes.spawn(timeout(SCRAPE_DEADLINE, scrape(socket, recorder.clone())));
            }
        }
    }
}

async fn scrape(socket: TcpStream, recorder: PrometheusHandle) -> hyper::Result<()> {
    let answer = service_fn(|request| {
        let response = Response::builder().header("content-type", "text/plain; version=0.0.4");
        std::future::ready(match request.uri().path() {
            "/metrics" => response.body(recorder.render()),
            _ => response.status(StatusCode::NOT_FOUND).body(String::new()),
        })
    });
    http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), answer).await
}
