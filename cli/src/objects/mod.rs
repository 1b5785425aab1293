//! The commands on buckets and objects.

pub mod buckets;
pub mod explain;
mod folder;
pub mod get;
mod identical;
pub mod list;
mod margin;
pub mod put;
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
