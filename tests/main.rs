//! Tests of the `binom` binary and the client library, on real processes and free ports.

#![allow(clippy::unwrap_used)]

mod bad_input;
mod chains;
mod chaos;
mod codes;
mod coordinators;
mod dev;
mod disk_errors;
mod elections;
mod encryption;
mod encryption_tools;
mod formats;
mod harness;
mod health;
mod hints;
mod hot_reads;
mod last_copy;
mod limits;
mod linearizable;
mod maintenance;
mod membership;
mod objects;
mod operations;
mod outcasts;
mod packing;
mod peers;
mod power;
mod recoding;
mod recovery;
mod resume;
mod retention;
mod scrub;
mod secrets;
mod soak;
mod space;
mod three_hosts;
mod trees;
mod upgrade;
mod usage;
mod wrong_setup;
