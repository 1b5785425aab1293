//! `DIR/env`: the shell lines that point tools at a local cluster. It exists while that is ready.

use std::path::{Path, PathBuf};
use std::{fs, io};

use binom_platform::datadir::replace_synced;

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
    let text = fs::read_to_string(path(dir)).ok()?;
    let value = |start| text.lines().find_map(|line| line.strip_prefix(start)).map(str::to_owned);
    value("export BINOM_ENDPOINT=").zip(value("export BINOM_TOKEN="))
}
