//! The planners on simulated clusters of 100 and 1,000 nodes that hold as much on each node.
//! The larger catalog is ten times the size, and a lost node's repair should cost about the same.

use std::time::{Duration, Instant};

use binom_coordinator::simulate::{Simulation, node_id};

const STRIPES_PER_NODE: usize = 400;
const STRIPE_BYTES: u32 = 6 << 20;

fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let began = Instant::now();
    (work(), began.elapsed())
}

fn main() {
    println!(
        "nodes  stripes  idle plan  status  loss plan  groups  chunks rebuilt  rows/chunk  time/chunk"
    );
    for nodes in [100, 1000] {
        let mut simulation = Simulation::new("3,2", nodes, 1);
        simulation.fill(nodes * STRIPES_PER_NODE, STRIPE_BYTES, 16);
        simulation.settle(|_| {});
        let (_, idle) = timed(|| simulation.plan_moves());
        let (_, status) = timed(|| simulation.status());
        simulation.kill(node_id(1));
        let (moves, loss) = timed(|| simulation.plan_moves());
        let rows_before = simulation.rows_read();
        let (_, repair) = timed(|| simulation.run_jobs(|_| {}));
        let rows = simulation.rows_read() - rows_before;
        let after = simulation.status();
        assert_eq!((after.chunks_missing, after.tolerates), (0, 2));
        simulation.verify();
        let chunks = after.repair.unwrap_or_default().chunks_rebuilt;
        println!(
            "{nodes:5}  {:7}  {idle:9.1?}  {status:6.1?}  {loss:9.1?}  {moves:6}  {chunks:14}  {:10.1}  {:10.1?}",
            after.objects,
            rows as f64 / chunks as f64,
            repair.div_f64(chunks as f64),
        );
    }
}
