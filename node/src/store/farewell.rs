//! The note that a clean stop leaves, which spares the next start a walk of the whole index.
//!
//! It has the index's totals, and a fingerprint of the store's files: their names, lengths, inodes
//! and times of last change. It counts only if that still holds, and is removed as it is read. So it
//! needs no sync, and a crash, a copy of the directory or any change to it brings the full check.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use binom_proto::checksum::digest;

use super::index::Ledger;
use super::{EXTENT_DIR, INDEX_DIR};

const FILE: &str = "farewell";

/// Opens the note: seven letters and the format version.
const MAGIC: u64 = u64::from_be_bytes(*b"BNMSTOP\x01");

/// What a node tells its next start.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Farewell {
    /// The boot that is ending.
    pub boot: u64,
    /// The catalog's revision up to which it has collected its garbage, if it has.
    pub swept_through: Option<u64>,
}

fn bytes(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn fingerprint(path: &Path) -> io::Result<u64> {
    let about = fs::metadata(path)?;
    let name = digest(path.file_name().unwrap_or_default().as_encoded_bytes());
    let own = [name, about.len(), about.ino(), about.ctime() as u64, about.ctime_nsec() as u64];
    let mut sum = digest(&bytes(&own));
    if about.is_dir() {
        for entry in fs::read_dir(path)? {
            sum = sum.wrapping_add(fingerprint(&entry?.path())?);
        }
    }
    Ok(sum)
}

fn of_store(dir: &Path) -> io::Result<u64> {
    Ok(fingerprint(&dir.join(INDEX_DIR))?.wrapping_add(fingerprint(&dir.join(EXTENT_DIR))?))
}

/// The index must be closed.
pub fn leave(dir: &Path, farewell: Farewell, ledger: &Ledger) -> io::Result<()> {
    let Ledger { chunks, sum, tail: (extent, offset), ref live } = *ledger;
    let swept_through = farewell.swept_through.unwrap_or(0);
    let mut words = vec![MAGIC, of_store(dir)?, farewell.boot, swept_through];
    words.extend([chunks, sum, extent, offset]);
    words.extend(live.iter().flat_map(|(&extent, &bytes)| [extent, bytes]));
    words.push(digest(&bytes(&words)));
    fs::write(dir.join(FILE), bytes(&words))
}

/// Removes the note, and returns it if it is whole and still holds.
pub fn take(dir: &Path) -> Option<(Farewell, Ledger)> {
    let note = fs::read(dir.join(FILE)).ok()?;
    fs::remove_file(dir.join(FILE)).ok()?;
    let (note, _) =
        note.split_last_chunk().filter(|(note, sum)| digest(note).to_be_bytes() == **sum)?;
    let words = Vec::from_iter(note.as_chunks().0.iter().copied().map(u64::from_be_bytes));
    let [MAGIC, files, boot, swept_through, chunks, sum, extent, offset, ref live @ ..] = words[..]
    else {
        return None;
    };
    let live = live.as_chunks().0.iter().map(|&[extent, bytes]| (extent, bytes)).collect();
    let farewell = Farewell { boot, swept_through: (swept_through != 0).then_some(swept_through) };
    (of_store(dir).ok()? == files)
        .then_some((farewell, Ledger { chunks, sum, tail: (extent, offset), live }))
}
