//! Routing GetObject, HeadObject and PutObject.
//!
//! s3s would fill a type of dozens of fields for the request and another for the answer, although
//! these operations read and write the headers themselves. That is a sixth of a small get.

use http::request::Parts;
use http::{Method, Response};
use s3s::path::{check_bucket_name, check_key};
use s3s::{Body, S3Result};

use super::{Api, read, write};
use crate::access::{self, Requester};
use crate::http::body::Watch;
use crate::query::{self, Query};
use crate::translate::Sent;

/// A request for one of those operations.
pub struct Plain<'a> {
    name: &'static str,
    key: &'a str,
    query: &'a Query<'a>,
}

impl<'a> Plain<'a> {
    /// `None` for any other operation, and for a bucket or key that s3s refuses.
    pub fn of(head: &Parts, query: &'a Query, bucket: &str, key: &'a str) -> Option<Self> {
        let (name, own): (_, &[&str]) = match head.method {
            Method::GET => ("GetObject", &["versionId", "partNumber"]),
            Method::HEAD => ("HeadObject", &["versionId", "partNumber"]),
            Method::PUT if !head.headers.contains_key("x-amz-copy-source") => ("PutObject", &[]),
            _ => return None,
        };
        let is_other = query.pairs().any(|(it, _)| query::is_subresource(it) && !own.contains(&it));
        let names_object = !key.is_empty() && check_key(key) && check_bucket_name(bucket);
        (names_object && !is_other).then_some(Self { name, key, query })
    }

    /// Decides the request, and does it. `length` is that of its body.
    pub async fn call(
        self,
        api: &Api,
        (who, sent): (Requester, Sent),
        (body, length, watch): (Body, Option<u64>, &Watch),
    ) -> S3Result<Response<Body>> {
        let Self { name, key, query } = self;
        let permit = access::admit(who, sent, query, name, Some(key), name != "PutObject")?;
        match name {
            "PutObject" => Box::pin(write::put(api, &permit, body, length, watch)).await,
            _ => read::object(api, &permit, query, name == "GetObject").await,
        }
    }
}
