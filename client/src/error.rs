//! What can go wrong, as a kind for programs and a line for people.

use std::fmt;

use binom_proto::v1::{Reason, Refusal};

/// The result of the library's calls.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, code or other argument is not allowed.
    Invalid,
    /// The range begins past the object's end.
    InvalidRange,
    /// The bucket does not exist.
    NoSuchBucket,
    /// The key does not exist.
    NoSuchKey,
    /// The key's latest version, or the one that was named, is a delete marker.
    DeleteMarker,
    /// The version does not exist.
    NoSuchVersion,
    /// The multipart upload does not exist, or has ended.
    NoSuchUpload,
    /// A part is missing or has changed.
    InvalidPart,
    /// The key was not as the change required.
    PreconditionFailed,
    /// The access key does not exist.
    NoSuchAccessKey,
    /// A copy cannot share its source's chunks, because the buckets' codes differ, or only the
    /// target encrypts.
    OtherCode,
    /// The node does not exist.
    NoSuchNode,
    /// A bucket of that name exists.
    BucketExists,
    /// The bucket still holds objects.
    BucketNotEmpty,
    /// Too few nodes can take data for a write to be safe.
    TooFewNodes,
    /// Too few intact chunks are within reach.
    Unreadable,
    /// Doing it would put data at risk.
    Unsafe,
    /// The cluster token is wrong.
    Unauthenticated,
    /// The coordinator did not answer. A change that was sent may or may not have been made.
    Unavailable,
    /// The caller's input could not be read. The I/O error is the source.
    Input,
    /// Anything else.
    Other,
    /// The write would take its bucket over its quota.
    QuotaExceeded,
    /// A retention or a legal hold forbids it.
    Locked,
    /// The bucket's versioning or object lock rules it out.
    BucketState,
    /// The master key is missing or wrong.
    MasterKey,
    /// The object needs a key that its writer keeps, and that is missing or wrong.
    CustomerKey,
    /// No encryption key has that name.
    NoSuchEncryptionKey,
    /// The bytes are not encrypted as their bucket or their upload demands.
    OtherKey,
}

/// A failure. It displays as one line that names the cause.
#[derive(Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    source: Option<Box<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// What kind of failure it is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self { kind, message: message.to_string(), source: None }
    }

    pub(crate) fn caused(
        kind: ErrorKind,
        message: impl fmt::Display,
        source: impl std::error::Error + Send + Sync + 'static,
    ) -> Self {
        Self { source: Some(Box::new(source)), ..Self::new(kind, message) }
    }

    /// The same failure, for another who was waiting on the same call.
    pub(crate) fn again(&self) -> Self {
        Self::new(self.kind, &self.message)
    }

    /// The coordinator's answer makes no sense.
    pub(crate) fn malformed(what: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Other, format!("the coordinator's answer is malformed: {what}"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

#[doc(hidden)]
impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let kind = match refusal.reason() {
            Reason::Invalid => ErrorKind::Invalid,
            Reason::NoSuchBucket => ErrorKind::NoSuchBucket,
            Reason::NoSuchKey => ErrorKind::NoSuchKey,
            Reason::DeleteMarker => ErrorKind::DeleteMarker,
            Reason::NoSuchVersion => ErrorKind::NoSuchVersion,
            Reason::NoSuchUpload => ErrorKind::NoSuchUpload,
            Reason::InvalidPart => ErrorKind::InvalidPart,
            Reason::PreconditionFailed => ErrorKind::PreconditionFailed,
            Reason::NoSuchAccessKey => ErrorKind::NoSuchAccessKey,
            Reason::OtherCode => ErrorKind::OtherCode,
            Reason::NoSuchNode => ErrorKind::NoSuchNode,
            Reason::BucketExists => ErrorKind::BucketExists,
            Reason::BucketNotEmpty => ErrorKind::BucketNotEmpty,
            Reason::TooFewNodes => ErrorKind::TooFewNodes,
            Reason::QuotaExceeded => ErrorKind::QuotaExceeded,
            Reason::Locked => ErrorKind::Locked,
            Reason::BucketState => ErrorKind::BucketState,
            Reason::OtherKey => ErrorKind::OtherKey,
            Reason::Unsafe => ErrorKind::Unsafe,
            Reason::Busy | Reason::NotLeader | Reason::SessionExpired => ErrorKind::Unavailable,
            _ => ErrorKind::Other,
        };
        Self::new(kind, refusal.message)
    }
}
