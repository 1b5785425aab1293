//! Looking at, and damaging, what nodes keep on disk.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

fn files(dir: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = WalkDir::new(dir).sort_by_file_name().into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(walkdir::DirEntry::into_path)
}

/// The names of the files below a directory, relative to it.
pub fn names(dir: &Path) -> Vec<String> {
    files(dir).map(|path| path.strip_prefix(dir).unwrap().to_string_lossy().into_owned()).collect()
}

/// The lengths of a node's extents, added up.
pub fn extent_bytes(node: &Path) -> usize {
    files(&node.join("extents"))
        .filter_map(|path| Some(fs::metadata(path).ok()?.len() as usize))
        .sum()
}

/// Flips a bit where a node's extents hold these bytes.
pub fn flip(node: &Path, needle: &[u8]) {
    let found = files(&node.join("extents")).find_map(|path| {
        let at = memchr::memmem::rfind(&fs::read(&path).unwrap(), needle)?;
        Some((path, at))
    });
    let (path, at) = found.expect("the node does not hold those bytes");
    File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(&[needle[0] ^ 1], at as u64)
        .unwrap();
}

pub fn copy(from: &Path, to: &Path) {
    for file in files(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
}

/// The identity in a node's directory.
pub fn node_id(node: &Path) -> u64 {
    let stored: serde_json::Value =
        serde_json::from_slice(&fs::read(node.join("node.json")).unwrap()).unwrap();
    stored["id"].as_u64().unwrap()
}
