//! `binom code`: what a code is, what it costs, and which to choose. It needs no cluster.
//!
//! A code trades space against the losses that it survives, the reads that a repair takes, and the
//! routes to a hot chunk. What it survives also depends on the cluster: with fewer nodes than
//! chunks, one node takes several chunks of a stripe with it.
//!
//! The flags choose the question. `describe` shows one code by itself. `fit` lays it out on a
//! number of nodes, or finds the codes that survive enough there. `compare` sets it beside its
//! rivals and the known bounds, and `plot` draws rate against availability.

mod compare;
mod describe;
mod fit;
mod plot;

use std::path::PathBuf;

use anyhow::Result;
use binom_code::Spec;
use clap::Args;

#[derive(Args)]
pub struct Question {
    /// R,T for the Wang-Zhang code, product:R,T, simplex:M, tensor:M or orthogonal:K [default: 3,2]
    code: Option<Spec>,
    /// Show the groups of this chunk, such as 2,4 [default: the first data chunk]
    #[arg(long, value_name = "LABEL", conflicts_with_all = ["nodes", "compare", "plot"])]
    chunk: Option<String>,
    /// Show the parity-check matrix, however large
    #[arg(long, conflicts_with_all = ["nodes", "compare", "plot"])]
    matrix: bool,
    /// Show the layout on this many nodes, and what it survives
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    nodes: Option<u16>,
    /// With --nodes and no code: find the codes that survive the loss of this many
    #[arg(long, requires = "nodes", conflicts_with = "code", value_name = "NODES")]
    tolerance: Option<u8>,
    /// Set it beside its rivals and the known bounds
    #[arg(long, conflicts_with = "nodes")]
    compare: bool,
    /// Write the paper's two figures of rates, as SVG, into this directory [default: the current one]
    #[arg(long, value_name = "DIR", num_args = 0..=1, default_missing_value = ".")]
    #[arg(conflicts_with_all = ["code", "nodes", "compare"])]
    plot: Option<PathBuf>,
}

impl Question {
    pub fn run(self, json: bool) -> Result<()> {
        let spec = self.code.unwrap_or_default();
        match (self.plot, self.nodes.map(usize::from), self.tolerance) {
            (Some(dir), ..) => plot::run(&dir, json),
            (_, Some(nodes), Some(tolerance)) => fit::search(nodes, tolerance.into(), json),
            (_, Some(nodes), None) => fit::layout(spec, nodes, json),
            _ if self.compare => compare::run(spec, json),
            _ => describe::run(spec, self.chunk.as_deref(), self.matrix, json),
        }
    }
}
