//! Reading a small file that a person has written, however an editor or a shell has saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use binom_platform::world::blocking;
use binom_proto::rules::MAX_POLICY_BYTES;

/// Its bytes, or `longest` and one more. `-` is standard input. It blocks.
pub fn read(path: &Path, longest: usize) -> Result<Vec<u8>> {
    let input = match path == Path::new("-") {
        true => Ok(Box::new(io::stdin()) as Box<dyn Read>),
        false => File::open(path).map(|file| Box::new(file) as Box<dyn Read>),
    };
    let mut bytes = Vec::new();
    input
        .and_then(|input| input.take(longest as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(bytes)
}

/// Windows PowerShell's `>` writes UTF-16 with a byte order mark.
pub fn decode(bytes: &[u8]) -> Option<String> {
    let wide = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, []) = bytes.as_chunks::<2>() else { return None };
        String::from_utf16(&Vec::from_iter(pairs.iter().copied().map(unit))).ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        _ => String::from_utf8(bytes.to_vec()).ok(),
    }
}

/// The text of a policy. It is never empty, which would stand for no policy.
pub async fn policy(path: PathBuf) -> Result<String> {
    blocking(move || {
        let (longest, name) = (2 * MAX_POLICY_BYTES + 2, path.display());
        let bytes = read(&path, longest)?;
        ensure!(bytes.len() <= longest, "{name} is too long: a policy may have 20 KiB");
        let text = decode(&bytes).with_context(|| format!("{name} is not UTF-8 text"))?;
        let text = text.trim_start_matches('\u{feff}').trim();
        ensure!(!text.is_empty(), "{name} is empty");
        Ok(text.to_owned())
    })
    .await
}
