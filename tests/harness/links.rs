//! What the proxies do to the nodes' answers: count them, slow them down, or stop them part-way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

/// In bytes a second.
#[derive(Clone, Copy, Default)]
pub enum Shape {
    #[default]
    Unlimited,
    /// Each node has a link of its own.
    Each(usize),
    /// All share one, as they do when it is the reader's.
    Shared(usize),
}

#[derive(Default)]
struct State {
    shape: Shape,
    busy_until: BTreeMap<String, Instant>,
    sent: BTreeMap<String, usize>,
}

#[derive(Clone, Default)]
pub struct Links {
    state: Arc<Mutex<State>>,
    held_after: watch::Sender<Option<usize>>,
}

impl Links {
    pub fn shape(&self, shape: Shape) {
        self.state.lock().shape = shape;
    }

    /// Counts anew, and holds back what any one connection answers beyond so many bytes.
    pub fn hold_after(&self, bytes: Option<usize>) {
        self.state.lock().sent.clear();
        self.held_after.send_replace(bytes);
    }

    /// By node.
    pub fn sent(&self) -> BTreeMap<String, usize> {
        self.state.lock().sent.clone()
    }

    /// Waits until a node may send `bytes` more on a connection that has had `before`.
    pub async fn pass(&self, node: &str, before: usize, bytes: usize) {
        let mut held_after = self.held_after.subscribe();
        _ = held_after.wait_for(|limit| limit.is_none_or(|limit| before < limit)).await;
        let until = {
            let mut state = self.state.lock();
            *state.sent.entry(node.to_owned()).or_default() += bytes;
            let (link, rate) = match state.shape {
                Shape::Unlimited => return,
                Shape::Each(rate) => (node, rate),
                Shape::Shared(rate) => ("", rate),
            };
            // Timers are late, so a little unused time may be made up.
            let earliest = Instant::now() - Duration::from_millis(20);
            let until = state.busy_until.entry(link.to_owned()).or_insert(earliest);
            *until = earliest.max(*until) + Duration::from_secs_f64(bytes as f64 / rate as f64);
            *until
        };
        sleep_until(until).await;
    }
}
