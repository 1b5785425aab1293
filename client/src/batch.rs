//! Small requests that are made together share a call, which costs far more than any one of them.
//!
//! No request is delayed to fill a call: a call takes whatever is waiting when it is made. And no
//! request joins a call that is already under way, whose answer could be older than the request.
//! That keeps reads linearizable.

use std::collections::VecDeque;
use std::sync::Arc;

use binom_platform::transport::trace;
use binom_platform::world::spawn;
use binom_proto::limits::MAX_BATCH;
use binom_proto::v1::Refusal;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// A call stops growing here.
const BATCH_BYTES: usize = 512 << 10;

/// Makes one call, and gives an answer for each request.
type Call<Q, A> = dyn Fn(Vec<Q>) -> BoxFuture<'static, Vec<A>> + Send + Sync;

struct Waiting<Q, A> {
    request: Q,
    bytes: usize,
    trace: Option<u64>,
    answer: oneshot::Sender<A>,
}

struct Queue<Q, A> {
    waiting: VecDeque<Waiting<Q, A>>,
    /// Tasks that are making a call or are about to.
    senders: usize,
    /// One of them has yet to take its requests from the queue.
    gathering: bool,
}

pub struct Batcher<Q, A> {
    queue: Mutex<Queue<Q, A>>,
    calls: usize,
    send: Box<Call<Q, A>>,
}

impl<Q: Send + 'static, A: Send + 'static> Batcher<Q, A> {
    /// At most `calls` are in flight at once.
    pub fn new(
        calls: usize,
        send: impl Fn(Vec<Q>) -> BoxFuture<'static, Vec<A>> + Send + Sync + 'static,
    ) -> Arc<Self> {
        let queue = Mutex::new(Queue { waiting: VecDeque::new(), senders: 0, gathering: false });
        Arc::new(Self { queue, calls, send: Box::new(send) })
    }

    /// Queues a request at once. Its answer is `None` if the call had too few.
    pub fn ask(
        self: &Arc<Self>,
        request: Q,
        bytes: usize,
    ) -> impl Future<Output = Option<A>> + use<Q, A> {
        let ((answer, answered), mut queue) = (oneshot::channel(), self.queue.lock());
        queue.waiting.push_back(Waiting { request, bytes, trace: trace::current(), answer });
        self.wake(&mut queue);
        answered.map(Result::ok)
    }

    fn wake(self: &Arc<Self>, queue: &mut Queue<Q, A>) {
        if !queue.waiting.is_empty() && !queue.gathering && queue.senders < self.calls {
            queue.senders += 1;
            queue.gathering = true;
            spawn(self.clone().call());
        }
    }

    fn take(self: &Arc<Self>) -> Vec<Waiting<Q, A>> {
        let (mut queue, mut batch, mut bytes) = (self.queue.lock(), Vec::new(), 0);
        while batch.len() < MAX_BATCH
            && let Some(next) =
                queue.waiting.pop_front_if(|next| bytes == 0 || bytes + next.bytes <= BATCH_BYTES)
        {
            if !next.answer.is_closed() {
                bytes += next.bytes;
                batch.push(next);
            }
        }
        queue.gathering = false;
        self.wake(&mut queue);
        batch
    }

    async fn call(self: Arc<Self>) {
        // The tasks that are ready to run may have requests too.
        tokio::task::yield_now().await;
        let batch = self.take();
        if let Some(id) = batch.first().map(|first| first.trace) {
            let (requests, mut askers): (_, Vec<_>) =
                batch.into_iter().map(|one| (one.request, one.answer)).unzip();
            let abandoned = async {
                for asker in &mut askers {
                    asker.closed().await;
                }
            };
            let answers = tokio::select! {
                biased;
                answers = trace::scope(id, (self.send)(requests)) => answers,
                () = abandoned => Vec::new(),
            };
            askers.into_iter().zip(answers).for_each(|(asker, answer)| drop(asker.send(answer)));
        }
        let mut queue = self.queue.lock();
        queue.senders -= 1;
        self.wake(&mut queue);
    }
}

/// Splits the outcome of a call with `count` requests into a result for each. If the call itself
/// failed, each gets a copy of its error, made by `again`.
pub fn each<T, E: From<Refusal>>(
    call: Result<impl IntoIterator<Item = (Option<Refusal>, T)>, E>,
    count: usize,
    again: fn(&E) -> E,
) -> Vec<Result<T, E>> {
    let result =
        |(refusal, answer): (Option<Refusal>, T)| refusal.map_or(Ok(answer), |r| Err(r.into()));
    match call {
        Ok(answers) => answers.into_iter().map(result).collect(),
        Err(error) => (0..count).map(|_| Err(again(&error))).collect(),
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    #[tokio::test]
    async fn requests_share_calls_within_the_limits_and_get_their_own_answers() {
        let sizes = Arc::new(Mutex::new(Vec::new()));
        let noted = sizes.clone();
        let batcher = Batcher::new(1, move |requests: Vec<usize>| {
            noted.lock().push(requests.len());
            async { requests.into_iter().map(|request| request * 2).collect() }.boxed()
        });
        let bytes = |request| if request < 70 { 1 } else { BATCH_BYTES };
        let answers = join_all(
            (0..72)
                .map(|request| batcher.ask(request, bytes(request)).boxed())
                .map(tokio::task::unconstrained),
        )
        .await;
        assert_eq!(answers, Vec::from_iter((0..72).map(|request| Some(request * 2))));
        assert_eq!(*sizes.lock(), [64, 6, 1, 1]);
    }

    #[tokio::test]
    async fn a_call_that_nobody_waits_for_makes_way() {
        let batcher = Batcher::new(1, |stuck: Vec<bool>| match stuck[0] {
            true => std::future::pending().boxed(),
            false => async { vec![()] }.boxed(),
        });
        let under_way = async {
            while batcher.queue.lock().senders == 0 || batcher.queue.lock().gathering {
                tokio::task::yield_now().await
            }
        };
        tokio::select! {
            _ = batcher.ask(true, 1) => panic!("it was answered"),
            () = under_way => {}
        }
        assert_eq!(batcher.ask(false, 1).await, Some(()));
    }
}
