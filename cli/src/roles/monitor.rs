//! The metrics port.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::routing::get;
use binom_platform::world;
use metrics_exporter_prometheus::PrometheusBuilder;

/// In seconds, from a read of cached bytes to a large transfer.
const BUCKETS: [f64; 12] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0];

/// Samples are folded into their buckets this often, whether or not anyone scrapes.
const UPKEEP: Duration = Duration::from_secs(1);

/// Starts recording metrics, and serves them for as long as the process lives.
pub async fn start(address: SocketAddr) -> Result<()> {
    let (listener, bound) = binom_platform::transport::listen(address).await?;
    let recorder = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
    metrics::gauge!("binom_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
    tracing::info!(%bound, "metrics listening");
    let rendering = recorder.clone();
    let render =
        async move || ([("content-type", "text/plain; version=0.0.4")], rendering.render());
    world::spawn(super::web::serve(listener, None, Router::new().route("/metrics", get(render))));
    world::spawn(async move {
        loop {
            tokio::time::sleep(UPKEEP).await;
            recorder.run_upkeep();
        }
    });
    Ok(())
}
