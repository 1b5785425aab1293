//! Sharing the catalog and the nodes with clients, who wait behind each step of bulk work.

use tokio::time::{Instant, sleep};

use crate::leader::Leader;

/// The versions that a step may remove while clients are at work, and while they are not.
const ITEMS_AT_WORK: usize = 16;
const ITEMS_IDLE: usize = 500;

/// How many times its length the rest after a step is, while clients are at work. Every put waits for
/// the catalog, while only some requests wait for the nodes that a move of data keeps busy.
const CATALOG_RESTS: u32 = 9;
const MOVING_RESTS: u32 = 4;

/// One step.
pub struct Pace {
    /// How many versions it may remove.
    pub items: usize,
    rests: u32,
    began: Instant,
}

impl Pace {
    /// A step that only changes the catalog.
    pub fn begin(leader: &Leader) -> Self {
        let began = Instant::now();
        match leader.roster.lock().is_idle(began) {
            true => Self { items: ITEMS_IDLE, rests: 0, began },
            false => Self { items: ITEMS_AT_WORK, rests: CATALOG_RESTS, began },
        }
    }

    /// A step in which nodes move data.
    pub fn begin_move(leader: &Leader) -> Self {
        let pace = Self::begin(leader);
        Self { rests: pace.rests.min(MOVING_RESTS), ..pace }
    }

    pub async fn rest(self) {
        sleep(self.began.elapsed() * self.rests).await;
    }
}
