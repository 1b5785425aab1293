//! A whole cluster on this machine, as child processes: for `binom dev` and `binom demo`.

mod children;
pub mod demo;
pub mod dev;
pub mod env_file;
mod launch;

use std::path::PathBuf;

use anyhow::{Context, Result};

/// Where `binom dev` keeps its cluster, and where the other commands look for it.
pub fn default_dir() -> Result<PathBuf> {
    let data =
        std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let data = data.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    Ok(data.context("there is no home directory; give --dir")?.join("binom/dev"))
}
