//! Sharing the catalog with clients, whose changes wait behind each step of bulk work.

use tokio::time::{Instant, sleep};

use crate::leader::Leader;

/// The items in a step while clients are at work, and how many times its length the rest after it is.
const AT_WORK: (usize, u32) = (32, 4);

/// The same while they are not.
const IDLE: (usize, u32) = (500, 0);

/// One step.
pub struct Pace {
    /// How many versions it may remove.
    pub items: usize,
    rests: u32,
    began: Instant,
}

impl Pace {
    pub fn begin(leader: &Leader) -> Self {
        let began = Instant::now();
        let (items, rests) = if leader.roster.lock().is_idle(began) { IDLE } else { AT_WORK };
        Self { items, rests, began }
    }

    pub async fn rest(self) {
        sleep(self.began.elapsed() * self.rests).await;
    }
}
