//! What binom's fault tests share: a load whose every step is recorded, the judge of that record,
//! and a way to garble messages. The simulation in `tests/` and the tests on real processes use them.

mod history;
mod mangle;
mod workload;

pub use mangle::mangle;
pub use workload::{Workload, content};
