//! The `binom` binary.
fn main() {}
