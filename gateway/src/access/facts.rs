//! The values of the condition keys that come from HTTP.
//!
//! Each is what the operation will act on, and not what was sent. Otherwise another spelling of the
//! same value would get past a `Deny`.

use binom_client::VersionId;
use binom_policy::Fact;
use binom_proto::limits::DAY_MS;
use binom_proto::v1::ObjectLock;
use time::OffsetDateTime;

use super::{Permit, grants};
use crate::api::lock_headers::hold_name;
use crate::dates;
use crate::query::Query;
use crate::translate::text;

/// S3's limit on all headers. A batch delete matches the text once for each of its keys.
const MAX_TEXT_BYTES: usize = 8 << 10;

/// `name` is a condition key in lower case.
pub fn of(permit: &Permit, name: &str) -> Fact {
    let (who, operation) = (&permit.who, permit.operation);
    let header = |name| text(&permit.sent.headers, name);
    let free_text = |name| match header(name) {
        Some(text) if text.len() > MAX_TEXT_BYTES => Fact::Unknown,
        text => Fact::of(text),
    };
    let parameter = |name| Query::of(&permit.sent.uri).get(name).map(str::to_owned);
    let name = name.split_once(':').map_or(name, |(_, name)| name);
    match name {
        "sourceip" => who.peer.address.map_or(Fact::Unknown, |address| Fact::of(Some(address))),
        "securetransport" => Fact::of(Some(who.peer.is_secure)),
        "currenttime" | "epochtime" => Fact::of(Some(OffsetDateTime::now_utc().unix_timestamp())),
        "referer" => free_text("referer"),
        "useragent" => free_text("user-agent"),
        "authtype" => Fact::of(who.signer.as_ref().map(|signer| signer.place)),
        "signatureversion" => Fact::of(who.signer.as_ref().map(|signer| signer.algorithm)),
        "x-amz-content-sha256" => {
            Fact::of(who.signer.as_ref().map(|_| header(name).unwrap_or("UNSIGNED-PAYLOAD")))
        }
        "prefix" => Fact::of(permit.key.clone().or_else(|| parameter(name))),
        "delimiter" => Fact::of(parameter(name)),
        "max-keys" => {
            let count = parameter(name).and_then(|count| count.parse::<u128>().ok());
            Fact::of(count.map(|count| count.min(i32::MAX as u128)))
        }
        "versionid" => {
            Fact::of(permit.version.as_ref().and_then(|id| id.parse::<VersionId>().ok()))
        }
        "x-amz-copy-source" if operation.copies() => match &permit.source {
            // Policies are written with either spelling.
            Some(source) => Fact::Values(vec![source.clone(), format!("/{source}")]),
            None => Fact::Unknown,
        },
        "x-amz-metadata-directive" if operation.name != "CopyObject" => Fact::of(None::<&str>),
        "x-amz-metadata-directive" => Fact::of(header(name).map(str::to_ascii_uppercase)),
        "if-match" => Fact::of(header(name)),
        // Any other value would not keep an object from being replaced.
        "if-none-match" => Fact::of(header(name).filter(|value| *value == "*")),
        "objectcreationoperation" => Fact::of(Some(matches!(
            operation.name,
            "PutObject" | "CopyObject" | "CompleteMultipartUpload"
        ))),
        "x-amz-acl" if permit.acl_is_known => Fact::of(permit.acl.map(|canned| canned.name)),
        "x-amz-acl" => Fact::Unknown,
        _ if name.starts_with("x-amz-grant-") && !permit.acl_is_known => Fact::Unknown,
        _ if name.starts_with("x-amz-grant-") => {
            let implied = permit.acl.and_then(|canned| grants::header_of(canned.acl, name));
            Fact::Values(header(name).map(str::to_owned).into_iter().chain(implied).collect())
        }
        "x-amz-copy-source" => Fact::of(None::<&str>),
        _ if name.starts_with("object-lock-") => {
            permit.lock.map_or(Fact::Unknown, |lock| of_lock(lock, name))
        }
        // The rest were in the request that started the upload.
        _ if operation.continues() => Fact::Unknown,
        "x-amz-storage-class" => Fact::of(header(name).map(str::to_ascii_uppercase)),
        _ => Fact::of(header(name)),
    }
}

fn of_lock(lock: ObjectLock, name: &str) -> Fact {
    let retention = lock.retention.filter(|retention| retention.mode != 0);
    let until_ms = retention.map(|retention| retention.until_ms);
    match name {
        "object-lock-legal-hold" => Fact::of(lock.legal_hold.map(hold_name)),
        "object-lock-mode" => Fact::of(retention.map(|retention| retention.mode().name())),
        "object-lock-retain-until-date" => Fact::of(until_ms.map(|ms| ms as f64 / 1000.0)),
        _ => {
            let now_ms = dates::to_ms(OffsetDateTime::now_utc());
            Fact::of(until_ms.map(|ms| ms.saturating_sub(now_ms).div_ceil(DAY_MS)))
        }
    }
}
