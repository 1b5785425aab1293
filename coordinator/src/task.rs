//! Work that must not stop halfway when its caller gives up.

use binom_platform::world::spawn;
use tokio::sync::oneshot;
use tokio::task::JoinError;

/// Runs `work` in a task of its own, which goes on even if the returned future is dropped.
pub fn run_to_end<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = Result<T, JoinError>> {
    let (sender, receiver) = oneshot::channel();
    let task = spawn(async move {
        let _ = sender.send(work.await);
    });
    async move {
        task.await?;
        Ok(receiver.await.expect("the task has run to its end"))
    }
}
