//! Threads that get the processor only when clients leave it, for rebuilding chunks.
//!
//! A rebuild that runs slowly also reads its sources slowly. So on a busy machine the whole repair
//! makes way for clients, and on an idle one it runs as fast as its limit allows.

use std::sync::LazyLock;
use std::time::Duration;

use binom_platform::transport::trace;
use binom_platform::world::SIMULATED;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Mutex;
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

/// A low priority does not do it alone: the work that a rebuild causes at its sources, in the kernel
/// and in the store has the usual one. So it also pauses, for this multiple of the time that its
/// thread has had to wait for a processor. On a host with one to spare, that is next to nothing.
const PAUSE_PER_WAIT: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// Paces the rebuilds of a node that has clients.
#[derive(Default)]
pub struct Pacer {
    /// The thread's waits that have been counted. Tasks queue for its lock.
    counted: Mutex<Duration>,
}

impl Pacer {
    /// To be awaited within [`run`], before each task.
    pub async fn make_way(&self, has_clients: bool) {
        if RUNTIME.is_some() {
            self.pause(has_clients, waited_for_a_processor).await;
        }
    }

    async fn pause(&self, has_clients: bool, waited: impl Fn() -> Option<Duration>) {
        let mut counted = self.counted.lock().await;
        let Some(waited) = waited() else { return };
        let new = waited.saturating_sub(*counted);
        if !has_clients {
            *counted = waited;
        } else if new >= Duration::from_millis(1) {
            // Timers are no finer than that.
            *counted = waited;
            tokio::time::sleep(LONGEST_PAUSE.min(PAUSE_PER_WAIT * new)).await;
        }
    }
}

/// For how long this thread has been ready to run and not running, if the kernel counts that.
fn waited_for_a_processor() -> Option<Duration> {
    let counts = std::fs::read_to_string("/proc/thread-self/schedstat").ok()?;
    Some(Duration::from_nanos(counts.split(' ').nth(1)?.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use tokio::time::Instant;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_rebuild_pauses_only_for_clients_and_by_what_it_has_newly_waited() {
        let pacer = Pacer::default();
        let pause_ms = async |has_clients, waited_ms| {
            let began = Instant::now();
            pacer.pause(has_clients, || Some(Duration::from_millis(waited_ms))).await;
            // The clock is simulated.
            began.elapsed().as_millis()
        };
        assert_eq!(pause_ms(false, 500).await, 0);
        assert_eq!(pause_ms(true, 500).await, 0);
        assert_eq!(pause_ms(true, 510).await, 30);
        assert_eq!(pause_ms(true, 9000).await, 200);
    }
}
