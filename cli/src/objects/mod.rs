//! The commands on buckets and objects.
//!
//! The client library moves the bytes. What these commands add is the meeting of keys with files.
//! Keys are flat and may hold anything, while a path can lead out of a folder, and a half-written
//! file looks like a whole one. So `target` makes a fetched file appear whole or not at all, and
//! keeps a tree inside its folder.
//!
//! With `-r`, `tree` moves many files at once. A file that fails is named and the rest go on,
//! unless the fault would be every file's. `identical` compares a file with an object by its
//! hashes, without fetching it, which is how a transfer is resumed.

pub mod buckets;
pub mod explain;
mod folder;
pub mod get;
mod identical;
mod keeping;
pub mod list;
mod margin;
pub mod put;
pub mod recoding;
pub mod remove;
pub mod settings;
pub mod share;
pub mod stat;
pub mod target;
mod tree;
pub mod usage;

use binom_client::ObjectInfo;
use serde_json::{Value, json};

use crate::output;

/// An object as every command's JSON shows it.
fn describe(bucket: &str, key: &str, info: &ObjectInfo) -> Value {
    let modified = output::time(info.modified);
    json!({ "bucket": bucket, "key": key, "size": info.size, "modified": modified, "etag": info.etag })
}
