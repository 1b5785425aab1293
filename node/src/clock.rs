//! The node's voice in the cluster's clock.

use binom_platform::world::node_now_us;
use binom_proto::v1::ClockReading;
use tokio::time::Instant;

pub struct Clock {
    name: String,
    started: Instant,
    started_ms: u64,
}

impl Clock {
    pub fn start(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            started: Instant::now(),
            started_ms: node_now_us(name) / 1000,
        }
    }

    pub fn read(&self) -> ClockReading {
        let wall_ms = node_now_us(&self.name) / 1000;
        let counted_ms = self.started_ms + self.started.elapsed().as_millis() as u64;
        ClockReading { wall_ms, steady_ms: wall_ms.min(counted_ms) }
    }
}
