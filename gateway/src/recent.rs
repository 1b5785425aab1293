//! Answers of the coordinator, each kept for a moment so that most requests need not ask it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

/// An answer is used this long after it was asked for. So a change takes no longer to have effect.
const KEPT_FOR: Duration = Duration::from_secs(1);

/// When it goes stale, and the answer once that has come.
type Entry<T> = (Instant, watch::Receiver<Option<Arc<T>>>);

pub struct Recent<T>(Mutex<HashMap<String, Entry<T>>>);

impl<T> Default for Recent<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Recent<T> {
    /// A recent answer, or else that of `ask`. Requests that come meanwhile wait for the same one.
    /// Only an answer that `exists` is shared, so that what has just been made is found at once.
    pub async fn get<E>(
        &self,
        name: &str,
        ask: impl Future<Output = Result<T, E>>,
        exists: fn(&T) -> bool,
    ) -> Result<Arc<T>, E> {
        let entry = self.0.lock().get(name).filter(|(stale, _)| Instant::now() < *stale).cloned();
        if let Some((stale, mut answer)) = entry {
            if let Some(kept) = &*answer.borrow() {
                return Ok(kept.clone());
            }
            if let Ok(Ok(came)) = timeout_at(stale, answer.wait_for(Option::is_some)).await
                && let Some(came) = &*came
            {
                return Ok(came.clone());
            }
        }
        let (share, answer) = watch::channel(None);
        let now = Instant::now();
        {
            let mut entries = self.0.lock();
            let is_alive = |it: &watch::Receiver<_>| it.has_changed().is_ok();
            entries
                .retain(|_, (stale, it)| now < *stale && (is_alive(it) || it.borrow().is_some()));
            entries.insert(name.to_owned(), (now + KEPT_FOR, answer));
        }
        let value = Arc::new(ask.await?);
        share.send_replace(exists(&value).then(|| value.clone()));
        Ok(value)
    }

    /// Makes the next request ask anew, even if an answer is on its way.
    pub fn forget(&self, name: &str) {
        self.0.lock().remove(name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn get(recent: &Recent<u8>, answer: u8, takes_ms: u64) -> u8 {
        let ask = async {
            tokio::time::sleep(Duration::from_millis(takes_ms)).await;
            Ok::<_, ()>(answer)
        };
        *recent.get("name", ask, |answer| *answer != 0).await.unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_is_shared_until_a_second_after_it_was_asked_for() {
        let recent = Recent::default();
        assert_eq!(tokio::join!(biased; get(&recent, 0, 5), get(&recent, 1, 900)), (0, 1));
        assert_eq!(get(&recent, 2, 0).await, 1);
        tokio::time::sleep(Duration::from_millis(100)).await;
        assert_eq!(tokio::join!(biased; get(&recent, 3, 5), get(&recent, 4, 0)), (3, 3));
        recent.forget("name");
        tokio::join!(biased; get(&recent, 5, 5), async { recent.forget("name") });
        assert_eq!(get(&recent, 6, 0).await, 6);
    }
}
