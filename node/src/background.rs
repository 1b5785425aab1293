//! Threads that get the processor only when clients leave it, for rebuilding chunks.
//!
//! A rebuild that runs slowly also reads its sources slowly. So on a busy machine the whole repair
//! makes way for clients, and on an idle one it runs as fast as its limit allows.

use std::sync::LazyLock;

use binom_platform::transport::trace;
use binom_platform::world::SIMULATED;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::JoinError;
use tokio_util::task::AbortOnDropHandle;

/// Only Linux has a priority for each thread.
static RUNTIME: LazyLock<Option<Runtime>> = LazyLock::new(|| {
    let lowest = || _ = rustix::process::setpriority_process(None, 19);
    let wanted = cfg!(target_os = "linux") && SIMULATED.get().is_none();
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(1).thread_name("rebuild").on_thread_start(lowest).enable_all();
    wanted.then(|| builder.build().ok()).flatten()
});

/// Runs work on those threads. Dropping the future stops the work.
pub async fn run<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> Result<T, JoinError> {
    let runtime = RUNTIME.as_ref().map_or_else(Handle::current, |runtime| runtime.handle().clone());
    AbortOnDropHandle::new(runtime.spawn(trace::scope(trace::current(), work))).await
}
