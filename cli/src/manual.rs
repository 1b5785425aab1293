//! `binom man-pages`: the text of `--help`, for `man`.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

/// Writes a page for the command and for each below it.
pub fn write(binom: clap::Command, dir: &Path) -> Result<()> {
    fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(binom, dir))
        .with_context(|| format!("cannot write to {}", dir.display()))
}
