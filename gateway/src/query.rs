//! A request's parameters, and which of them are S3's. Any other is the application's own.

use std::borrow::Cow;
use std::string::FromUtf8Error;

use http::Uri;
use percent_encoding::percent_decode_str;

/// The parameters that make a request another operation, or aim it at something else than its path.
/// Those after `website` belong to other stores.
const SUBRESOURCES: [&str; 52] = [
    "abac",
    "accelerate",
    "acl",
    "analytics",
    "annotation",
    "annotationName",
    "attributes",
    "cors",
    "default-storage-class",
    "delete",
    "encryption",
    "intelligent-tiering",
    "inventory",
    "legal-hold",
    "lifecycle",
    "list-type",
    "location",
    "logging",
    "metadataAnnotationTable",
    "metadataConfiguration",
    "metadataInventoryTable",
    "metadataJournalTable",
    "metadataTable",
    "metrics",
    "notification",
    "object-lock",
    "ownershipControls",
    "part",
    "partNumber",
    "policy",
    "policyStatus",
    "publicAccessBlock",
    "renameObject",
    "replication",
    "requestPayment",
    "restore",
    "retention",
    "select",
    "select-type",
    "session",
    "tagging",
    "torrent",
    "uploadId",
    "uploads",
    "versionId",
    "versioning",
    "versions",
    "website",
    "append",
    "compose",
    "events",
    "symlink",
];

/// The other parameters that s3s reads.
const ARGUMENTS: [&str; 17] = [
    "bucket-region",
    "continuation-token",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "id",
    "key-marker",
    "marker",
    "max-buckets",
    "max-keys",
    "max-parts",
    "max-uploads",
    "part-number-marker",
    "prefix",
    "start-after",
    "upload-id-marker",
    "version-id-marker",
];

/// The parameters that a URL is presigned with.
pub const OF_SIGNATURE: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-Signature",
    "X-Amz-SignedHeaders",
];

/// Whether it is a subresource, or could be meant as one.
pub fn is_subresource(name: &str) -> bool {
    SUBRESOURCES.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// Whether s3s routes by it or reads it.
pub fn is_for_s3s(name: &str) -> bool {
    SUBRESOURCES.contains(&name) || ARGUMENTS.contains(&name)
}

/// Names and values as they were sent.
pub fn raw_pairs(uri: &Uri) -> impl Iterator<Item = (&str, &str)> {
    let (query, mut start) = (uri.query().unwrap_or_default(), 0);
    let ends = memchr::memchr_iter(b'&', query.as_bytes()).chain([query.len()]);
    let pairs = ends.map(move |end| &query[std::mem::replace(&mut start, end + 1)..end]);
    pairs.filter(|pair| !pair.is_empty()).map(|pair| match memchr::memchr(b'=', pair.as_bytes()) {
        Some(at) => (&pair[..at], &pair[at + 1..]),
        None => (pair, ""),
    })
}

fn decode(text: &str) -> Cow<'_, str> {
    if memchr::memchr2(b'%', b'+', text.as_bytes()).is_none() {
        return text.into();
    }
    let mut bytes = Vec::with_capacity(text.len());
    bytes.extend(percent_decode_str(&text.replace('+', " ")));
    let lossy = |error: FromUtf8Error| String::from_utf8_lossy(error.as_bytes()).into_owned();
    String::from_utf8(bytes).unwrap_or_else(lossy).into()
}

/// Names and values, decoded and in order.
pub struct Query<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Query<'a> {
    /// Without the parameters of a signature, which are long and concern only its verification.
    pub fn of(uri: &'a Uri) -> Self {
        Self::decode(raw_pairs(uri).filter(|(name, _)| !OF_SIGNATURE.contains(name)))
    }

    pub fn with_signature(uri: &'a Uri) -> Self {
        Self::decode(raw_pairs(uri))
    }

    fn decode(pairs: impl Iterator<Item = (&'a str, &'a str)>) -> Self {
        Self(pairs.map(|(name, value)| (decode(name), decode(value))).collect())
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&name[..], &value[..]))
    }

    /// The first value.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.pairs().find(|(key, _)| *key == name).map(|(_, value)| value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_query_is_decoded_as_a_form_is(query in "([a=&+%2Ff]|%C3%A9|%ff|%2B|%26){0,12}") {
            let uri: Uri = format!("/?{query}").parse().unwrap();
            let expected = Vec::from_iter(form_urlencoded::parse(query.as_bytes()));
            prop_assert_eq!(Query::with_signature(&uri).0, expected);
        }
    }
}
