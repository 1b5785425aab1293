//! A whole cluster on this machine, for `binom dev` and `binom demo`.
//!
//! Every coordinator, node, gateway and console is a child process that runs this same binary, so
//! killing one is a real failure. [`launch`] starts them in order and remembers the cluster's
//! settings in its directory. [`children`] makes sure that none outlives this process. Once the
//! cluster is ready, its addresses and secrets are in the [`env_file`](crate::env_file), where
//! other commands find them.

mod children;
pub mod demo;
pub mod dev;
mod launch;
mod recover;
