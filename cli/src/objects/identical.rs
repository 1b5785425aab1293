//! Whether a file has the same bytes as an object, found out without fetching them.
//!
//! The catalog has the MD5 of each part of an object, so the file is hashed in the same pieces.
//! Times prove nothing, and are not looked at. The MD5 is that of the plain bytes, so no master key is
//! needed. An object under a key that its writer keeps has no MD5, and always counts as different.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::Result;
use binom_client::Object;
use binom_platform::world::blocking;
use binom_proto::limits::MAX_PAGE;
use md5::{Digest, Md5};

/// A run of bytes: its length, and its MD5 in hexadecimal.
type Piece = (u64, String);

/// `path` must be a regular file. One that cannot be read counts as different.
pub async fn is_identical(path: &Path, size: u64, object: &Object) -> Result<bool> {
    if size != object.info().size {
        return Ok(false);
    }
    let (path, pieces) = (path.to_owned(), pieces(object).await?);
    let compare = move || File::open(path).and_then(|mut file| consists_of(&mut file, &pieces));
    Ok(blocking(compare).await.unwrap_or(false))
}

async fn pieces(object: &Object) -> Result<Vec<Piece>> {
    let info = object.info();
    if info.parts.is_none() {
        return Ok(vec![(info.size, info.etag.clone())]);
    }
    let (mut pieces, mut next) = (Vec::new(), Some(0));
    while let Some(after) = next {
        let page = object.parts(after, MAX_PAGE as u32).await?;
        next = page.parts.last().filter(|_| page.truncated).map(|part| part.number);
        pieces.extend(page.parts.into_iter().map(|part| (part.size, part.etag)));
    }
    Ok(pieces)
}

/// Whether the input is just these pieces. It stops at the first that differs.
fn consists_of(input: &mut dyn Read, pieces: &[Piece]) -> io::Result<bool> {
    let mut buffer = vec![0; 128 << 10];
    for (length, expected) in pieces {
        let (mut md5, mut piece) = (Md5::new(), (&mut *input).take(*length));
        while let count @ 1.. = piece.read(&mut buffer)? {
            md5.update(&buffer[..count]);
        }
        if piece.limit() > 0 || hex::encode(md5.finalize()) != *expected {
            return Ok(false);
        }
    }
    Ok(input.read(&mut buffer)? == 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_bytes_are_identical() {
        let holds = |mut input: &[u8], pieces: &[&str]| {
            let piece = |text: &&str| (text.len() as u64, hex::encode(Md5::digest(text)));
            consists_of(&mut input, &Vec::from_iter(pieces.iter().map(piece))).unwrap()
        };
        assert!(holds(b"", &[""]) && holds(b"abc", &["abc"]) && holds(b"abc", &["a", "bc", ""]));
        for other in ["", "ab", "abd", "xbc", "abcd"] {
            assert!(!holds(other.as_bytes(), &["a", "bc"]), "{other}");
        }
    }
}
