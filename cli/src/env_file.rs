//! `DIR/env`: the shell lines that point tools at a local cluster. It exists while that is ready.

use std::io;
use std::path::{Path, PathBuf};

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

/// A value as a shell reads it. Only a path can need quotes.
fn quoted(value: &str) -> String {
    match value.chars().all(|c| c.is_ascii_alphanumeric() || "/:,.+=_-".contains(c)) {
        true => value.to_owned(),
        false => format!("'{}'", value.replace('\'', r"'\''")),
    }
}

pub fn write(dir: &Path, variables: &[(&str, &str)]) -> io::Result<()> {
    let line = |(name, value): &(&str, &str)| format!("export {name}={}\n", quoted(value));
    let lines: String = variables.iter().map(line).collect();
    replace_synced(&path(dir), lines.as_bytes())
}

/// The coordinator's address and the token.
pub fn read(dir: &Path) -> Option<(String, String)> {
    value(dir, "BINOM_ENDPOINT").zip(value(dir, "BINOM_TOKEN"))
}

pub fn value(dir: &Path, name: &str) -> Option<String> {
    find(&String::from_utf8_lossy(&crate::connect::read(&path(dir)).ok()?), name)
}

/// People edit the file, or write one for another cluster. As in a shell, the last line wins.
fn find(text: &str, name: &str) -> Option<String> {
    text.rsplit(['\n', '\r']).find_map(|line| {
        let (left, value) = line.split_once('=')?;
        let value = value.trim();
        let quoted = |quote: char| Some(value.strip_prefix(quote)?.split_once(quote)?.0);
        let value = quoted('"').or(quoted('\'')).or(value.split_whitespace().next())?;
        left.split_whitespace()
            .skip_while(|word| *word == "export")
            .eq([name])
            .then(|| value.into())
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_with_a_quote_is_one_word_to_a_shell() {
        assert_eq!(super::quoted("/a b/it's"), r"'/a b/it'\''s'");
    }

    #[test]
    fn a_file_that_was_edited_by_hand_is_read_as_a_shell_would() {
        for text in [
            "export NAME=a=b\n",
            "NAME=old\r\n  NAME=\"a=b\" \r\n# export NAME=off\r\n",
            "export\tNAME='a=b' # why\nexport OTHER_NAME=c",
            "NAME=a=b # why\r",
        ] {
            assert_eq!(super::find(text, "NAME").as_deref(), Some("a=b"), "{text:?}");
        }
    }
}
