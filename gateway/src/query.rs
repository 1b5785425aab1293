//! A request's parameters, and which of them are S3's. Any other is the application's own.

use std::borrow::Cow;

use http::Uri;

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

/// Whether it is a subresource, or could be meant as one.
pub fn is_subresource(name: &str) -> bool {
    SUBRESOURCES.iter().any(|known| known.eq_ignore_ascii_case(name))
}

/// Whether s3s routes by it or reads it.
pub fn is_for_s3s(name: &str) -> bool {
    SUBRESOURCES.contains(&name) || ARGUMENTS.contains(&name)
}

/// Names and values, decoded and in order.
pub struct Query<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Query<'a> {
    /// Without the parameters of a signature, which are long and concern only its verification.
    pub fn of(uri: &'a Uri) -> Self {
        let pairs = uri.query().unwrap_or_default().split('&');
        let own = pairs.filter(|pair| !pair.starts_with("X-Amz-"));
        Self(own.flat_map(|pair| form_urlencoded::parse(pair.as_bytes())).collect())
    }

    pub fn with_signature(uri: &'a Uri) -> Self {
        Self(form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).collect())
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
