//! Condition keys: what each holds, and for which actions.
//!
//! A key is absent for every other action, whatever the request has in it. Otherwise a caller could
//! meet a condition on `s3:prefix` by adding that parameter to a delete.

use std::collections::BTreeMap;

use crate::{Result, malformed};

/// An object's tags.
pub type Tags = BTreeMap<String, String>;

/// The value of a condition key in one request.
#[derive(Clone, Debug)]
pub enum Fact {
    /// It is not known yet.
    Unknown,
    /// None if the key is absent, and otherwise mostly one.
    Values(Vec<String>),
}

impl Fact {
    /// A key that has one value, or is absent.
    pub fn of(value: Option<impl ToString>) -> Self {
        Self::Values(value.iter().map(ToString::to_string).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Text,
    Number,
    Date,
    Bool,
    Address,
}

/// Where a key's value comes from.
#[derive(Clone, Debug, PartialEq)]
pub enum Source {
    CallerName,
    BucketOwner,
    ExistingTag(String),
    RequestTag(String),
    RequestTagKeys,
    /// The HTTP request, by the key's name in lower case.
    Http(String),
}

#[derive(Clone, Debug)]
pub struct Key {
    pub source: Source,
    pub kind: Kind,
    is_for: fn(&str) -> bool,
}

fn lists(action: &str) -> bool {
    matches!(action, "ListBucket" | "ListBucketVersions")
}

fn sets_acl(action: &str) -> bool {
    matches!(action, "PutObject" | "CreateBucket")
        || (action.starts_with("Put") && action.ends_with("Acl"))
}

fn sets_tags(action: &str) -> bool {
    matches!(action, "PutObject" | "PutObjectTagging" | "PutObjectVersionTagging")
}

fn sets_retention(action: &str) -> bool {
    matches!(action, "PutObject" | "PutObjectRetention")
}

fn sets_hold(action: &str) -> bool {
    matches!(action, "PutObject" | "PutObjectLegalHold")
}

fn opens_object(action: &str) -> bool {
    let changes = action.ends_with("Acl") || action.ends_with("Tagging");
    action.starts_with("GetObject") || (action.contains("Object") && changes)
}

fn names_version(action: &str) -> bool {
    action.contains("ObjectVersion")
}

impl Key {
    /// Names are in any case, but a tag's key is as it is written.
    pub fn parse(name: &str) -> Result<Self> {
        let (head, tag) = name.split_once('/').map_or((name, None), |(a, b)| (a, Some(b.into())));
        let head = head.to_lowercase();
        let [every, puts]: [fn(&str) -> bool; 2] = [|_| true, |action| action == "PutObject"];
        let http = || Source::Http(head.clone());
        let (source, kind, is_for) = match (&head[..], tag) {
            ("s3:existingobjecttag", Some(tag)) => {
                (Source::ExistingTag(tag), Kind::Text, opens_object as _)
            }
            ("s3:requestobjecttag", Some(tag)) => {
                (Source::RequestTag(tag), Kind::Text, sets_tags as _)
            }
            ("s3:requestobjecttagkeys", None) => {
                (Source::RequestTagKeys, Kind::Text, sets_tags as _)
            }
            ("aws:username" | "aws:userid" | "aws:principalaccount", None) => {
                (Source::CallerName, Kind::Text, every)
            }
            ("aws:resourceaccount" | "s3:resourceaccount", None) => {
                (Source::BucketOwner, Kind::Text, every)
            }
            ("aws:sourceip", None) => (http(), Kind::Address, every),
            ("aws:securetransport", None) => (http(), Kind::Bool, every),
            ("aws:currenttime" | "aws:epochtime", None) => (http(), Kind::Date, every),
            (
                "aws:referer"
                | "aws:useragent"
                | "s3:authtype"
                | "s3:signatureversion"
                | "s3:x-amz-content-sha256",
                None,
            ) => (http(), Kind::Text, every),
            ("s3:prefix" | "s3:delimiter", None) => (http(), Kind::Text, lists as _),
            ("s3:max-keys", None) => (http(), Kind::Number, lists as _),
            ("s3:versionid", None) => (http(), Kind::Text, names_version as _),
            (
                "s3:x-amz-acl"
                | "s3:x-amz-grant-read"
                | "s3:x-amz-grant-write"
                | "s3:x-amz-grant-read-acp"
                | "s3:x-amz-grant-write-acp"
                | "s3:x-amz-grant-full-control",
                None,
            ) => (http(), Kind::Text, sets_acl as _),
            (
                "s3:x-amz-copy-source"
                | "s3:x-amz-metadata-directive"
                | "s3:x-amz-storage-class"
                | "s3:x-amz-server-side-encryption"
                | "s3:x-amz-server-side-encryption-aws-kms-key-id"
                | "s3:x-amz-server-side-encryption-customer-algorithm"
                | "s3:if-none-match",
                None,
            ) => (http(), Kind::Text, puts),
            ("s3:object-lock-mode", None) => (http(), Kind::Text, sets_retention as _),
            ("s3:object-lock-retain-until-date", None) => (http(), Kind::Date, sets_retention as _),
            ("s3:object-lock-remaining-retention-days", None) => {
                (http(), Kind::Number, sets_retention as _)
            }
            ("s3:object-lock-legal-hold", None) => (http(), Kind::Text, sets_hold as _),
            ("s3:objectcreationoperation", None) => (http(), Kind::Bool, puts),
            ("s3:if-match", None) => (
                http(),
                Kind::Text,
                (|action: &str| matches!(action, "PutObject" | "DeleteObject")) as _,
            ),
            _ => return Err(malformed!("the condition key {name:?} is not supported")),
        };
        Ok(Self { source, kind, is_for })
    }

    pub fn is_for(&self, action: &str) -> bool {
        (self.is_for)(action)
    }
}
