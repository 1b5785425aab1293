//! Where the library's work runs: in its caller's task, in a task of its own, or on another thread.

use std::pin::Pin;

use binom_platform::transport::trace;
use binom_platform::world::{blocking, spawn};
use futures::future::BoxFuture;
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use crate::{Error, ErrorKind, Result};

/// Work on up to this many bytes is quicker than a hand-over to another thread.
pub const INLINE_WORK_BYTES: usize = 256 << 10;

/// A [`BoxFuture`] that is also `Sync`. The futures of some public methods are, and callers may
/// rely on that.
pub type SyncBoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + Sync + 'a>>;

/// Runs work on `bytes` bytes: here if that is quicker than a hand-over, else on another thread.
pub async fn compute<T: Send + 'static>(
    bytes: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    if bytes <= INLINE_WORK_BYTES { work() } else { blocking(work).await }
}

/// Starts work that goes on while its owner is busy elsewhere, and stops if it is dropped.
pub fn start<T: Send + 'static>(
    work: BoxFuture<'static, Result<T>>,
) -> impl Future<Output = Result<T>> + Send + 'static {
    let (sender, result) = oneshot::channel();
    let task = start_boxed(Box::pin(async move { drop(sender.send(work.await)) }));
    async {
        task.await.map_err(|error| Error::caused(ErrorKind::Other, "a task stopped", error))?;
        result.await.expect("the task has run to its end")
    }
}

#[inline(never)]
fn start_boxed(work: BoxFuture<'static, ()>) -> AbortOnDropHandle<()> {
    AbortOnDropHandle::new(spawn(trace::scope(trace::current(), work)))
}

#[cfg(test)]
mod tests {
    use crate::{Client, Multipart, PutOptions, Upload};

    fn is_send(_: impl Send) {}

    fn is_send_and_sync(_: impl Send + Sync) {}

    /// It has only to compile.
    #[allow(dead_code)]
    fn public_futures_keep_their_auto_traits(
        client: &Client,
        of: &Multipart,
        uploads: [Upload; 2],
    ) {
        let [object, part] = uploads;
        is_send(client.put("bucket", "key", tokio::io::empty()));
        is_send_and_sync(client.open("bucket", "key"));
        is_send_and_sync(client.stat("bucket", "key"));
        is_send_and_sync(object.commit("key", PutOptions::default()));
        is_send_and_sync(part.commit_part(of, 1, None));
    }
}
