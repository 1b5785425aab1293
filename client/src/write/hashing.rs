//! The threads that compute the ETags of a client's long puts.
//!
//! One thread can hash a few streams in little more than the time of one. So once half of the
//! processors are hashing, a further stripe joins one of them instead of taking another.

use std::collections::VecDeque;
use std::sync::Arc;

use binom_md5::{LANES, Md5, update_all};
use binom_platform::world::{async_threads, blocking, spawn};
use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::task::INLINE_WORK_BYTES;
use crate::{Error, ErrorKind, Result};

/// After so many bytes of each stripe, a thread looks for more to take on.
const SLICE_BYTES: usize = 128 << 10;

struct Job {
    md5: Md5,
    left: Bytes,
    done: oneshot::Sender<Md5>,
}

#[derive(Default)]
struct State {
    threads: usize,
    /// Empty unless a thread is at work.
    waiting: VecDeque<Job>,
}

#[derive(Default)]
pub struct Hashers(Mutex<State>);

impl Hashers {
    /// Adds bytes to a hash. Long ones are begun at once, and dropping the future stops that.
    pub fn update(
        self: &Arc<Self>,
        mut md5: Md5,
        left: Bytes,
    ) -> impl Future<Output = Result<Md5>> + use<> {
        let (done, hashed) = oneshot::channel();
        if left.len() <= INLINE_WORK_BYTES {
            md5.update(&left);
            let _ = done.send(md5);
        } else {
            let (job, mut state, hashers) = (Job { md5, left, done }, self.0.lock(), self.clone());
            if state.threads < async_threads() {
                state.threads += 1;
                spawn(blocking(move || hashers.work(job)));
            } else {
                state.waiting.push_back(job);
            }
        }
        async {
            hashed.await.map_err(|error| Error::caused(ErrorKind::Other, "a hash stopped", error))
        }
    }

    fn work(&self, first: Job) {
        let mut jobs = vec![first];
        while let Some(shortest) = self.fill(&mut jobs) {
            let bytes = shortest.min(SLICE_BYTES);
            let lanes = jobs.iter_mut().map(|job| (&mut job.md5, &job.left[..bytes]));
            update_all(&mut Vec::from_iter(lanes));
            jobs.iter_mut().for_each(|job| job.left.advance(bytes));
            let is_over = |job: &mut Job| job.left.is_empty() || job.done.is_closed();
            for Job { md5, done, .. } in jobs.extract_if(.., is_over) {
                let _ = done.send(md5);
            }
        }
    }

    /// Takes on waiting jobs, and gives the least that one has left. Without any, the thread is over.
    fn fill(&self, jobs: &mut Vec<Job>) -> Option<usize> {
        let (mut state, room) = (self.0.lock(), LANES - jobs.len());
        jobs.extend(std::iter::from_fn(|| state.waiting.pop_front()).take(room));
        state.threads -= usize::from(jobs.is_empty());
        jobs.iter().map(|job| job.left.len()).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn more_streams_than_lanes_get_their_own_hashes_though_some_are_dropped() {
        let (hashers, count) = (Arc::<Hashers>::default(), 2 * LANES * async_threads() + 1);
        let data = |at: usize| Bytes::from(vec![at as u8; INLINE_WORK_BYTES + 100_003 * (at % 7)]);
        for _ in 0..2 {
            let begun =
                Vec::from_iter((0..count).map(|at| hashers.update(Md5::default(), data(at))));
            for (at, hashed) in begun.into_iter().enumerate().filter(|(at, _)| at % 4 != 3) {
                let mut alone = Md5::default();
                alone.update(&data(at));
                assert_eq!(hashed.await.unwrap().finish(), alone.finish());
            }
        }
    }
}
