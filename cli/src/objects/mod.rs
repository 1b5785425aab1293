//! The commands on buckets and objects.

pub mod buckets;
pub mod explain;
pub mod get;
pub mod list;
mod margin;
pub mod put;
pub mod remove;
pub mod stat;
pub mod target;
mod tree;

use binom_client::ObjectInfo;
use serde_json::{Value, json};

use crate::output;

/// An object as every command's JSON shows it.
fn describe(bucket: &str, key: &str, info: &ObjectInfo) -> Value {
    let modified = output::time(info.modified);
    json!({ "bucket": bucket, "key": key, "size": info.size, "modified": modified, "etag": info.etag })
}
