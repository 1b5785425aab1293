//! `DIR/env`: the shell lines that point tools at a local cluster. It exists while that is ready.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use binom_platform::datadir::replace_synced;

/// Where `binom dev` keeps its cluster, and where the other commands look for it.
pub fn default_dir() -> Result<PathBuf> {
    let data =
        std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let data = data.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    Ok(data.context("there is no home directory; give --dir")?.join("binom/dev"))
}

pub fn path(dir: &Path) -> PathBuf {
    dir.join("env")
}

/// The values are addresses and generated secrets, none of which needs quoting.
pub fn write(dir: &Path, variables: &[(&str, &str)]) -> io::Result<()> {
    let lines: String =
        variables.iter().map(|(name, value)| format!("export {name}={value}\n")).collect();
    replace_synced(&path(dir), lines.as_bytes())
}

/// The coordinator's address and the token.
pub fn read(dir: &Path) -> Option<(String, String)> {
    value(dir, "BINOM_ENDPOINT").zip(value(dir, "BINOM_TOKEN"))
}

pub fn value(dir: &Path, name: &str) -> Option<String> {
    let (text, start) = (fs::read_to_string(path(dir)).ok()?, format!("export {name}="));
    text.lines().find_map(|line| line.strip_prefix(&start)).map(str::to_owned)
}
