//! The seam at which a simulation replaces the network, the wall clock and the disk's delays.
//!
//! No real process sets a world. Everything else that a run depends on is Tokio's clock and the
//! operating system's randomness, which a simulation replaces without our help.

use std::net::SocketAddr;
use std::sync::{LazyLock, OnceLock};
use std::thread::available_parallelism;
use std::time::SystemTime;

use futures::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;

/// What lies outside the processes of a cluster.
pub trait World: Sync {
    /// Carries a call to whoever serves at an address.
    fn call(
        &'static self,
        address: &str,
        request: http::Request<Body>,
    ) -> BoxFuture<'static, Result<http::Response<Body>, Status>>;

    /// Has the calls to an address answered by these routes.
    fn serve(&self, address: SocketAddr, routes: Routes);

    /// Passes the time that some work on another thread would take.
    fn pause(&self) -> BoxFuture<'static, ()>;

    /// The wall clock of the node of this name, or else of the coordinators.
    fn now(&self, node: Option<&str>) -> SystemTime;
}

/// Set once, before anything else runs.
pub static SIMULATED: OnceLock<&'static dyn World> = OnceLock::new();

/// Microseconds since 1970.
pub fn now_us() -> u64 {
    wall_clock_us(None)
}

/// The same on a node, which in a simulation has a clock of its own.
pub fn node_now_us(name: &str) -> u64 {
    wall_clock_us(Some(name))
}

fn wall_clock_us(node: Option<&str>) -> u64 {
    let now = SIMULATED.get().map_or_else(SystemTime::now, |world| world.now(node));
    now.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |time| time.as_micros() as u64)
}

/// Half of the processors. The others are left to the threads that read, write, hash and encode. With
/// one for each, the async threads spend much of their time waking each other.
pub fn async_threads() -> usize {
    static HALF: LazyLock<usize> =
        LazyLock::new(|| available_parallelism().map_or(1, |count| count.get().div_ceil(2)));
    if SIMULATED.get().is_some() { 1 } else { *HALF }
}

/// Runs disk work, or a long computation, off the async threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    // Tokio compiles its whole task machinery anew for each type that is spawned. Passing the
    // result through a channel leaves one such type for all callers.
    let (sender, receiver) = oneshot::channel();
    run_blocking(Box::new(move || drop(sender.send(work())))).await;
    receiver.await.expect("the work has run to its end")
}

async fn run_blocking(work: Box<dyn FnOnce() + Send>) {
    if let Some(world) = SIMULATED.get() {
        world.pause().await;
        work();
        world.pause().await;
        return;
    }
    match spawn_blocking(work).await {
        Ok(()) => {}
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(_) => std::future::pending().await,
    }
}

#[inline(never)]
fn spawn_blocking(work: Box<dyn FnOnce() + Send>) -> JoinHandle<()> {
    tokio::task::spawn_blocking(work)
}

/// Starts a background task. Like [`blocking`], it compiles Tokio's task machinery only once.
pub fn spawn(task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    spawn_boxed(Box::pin(task))
}

#[inline(never)]
fn spawn_boxed(task: BoxFuture<'static, ()>) -> JoinHandle<()> {
    tokio::spawn(task)
}
