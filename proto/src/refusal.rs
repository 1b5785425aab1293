//! Typed refusals, and how they cross gRPC.

use std::fmt;

use prost::Message;
use tonic::{Code, Status};

use crate::v1::{Reason, Refusal};

impl Refusal {
    /// A refusal with a message that is fit to show to a user.
    pub fn new(reason: Reason, message: impl fmt::Display) -> Self {
        Self { reason: reason.into(), message: message.to_string(), ..Self::default() }
    }

    /// The request itself is wrong.
    pub fn invalid(message: impl fmt::Display) -> Self {
        Self::new(Reason::Invalid, message)
    }

    /// The refusal that a status carries. A failure of the transport carries none.
    pub fn of(status: &Status) -> Option<Self> {
        Self::decode(status.details()).ok().filter(|refusal| refusal.reason != 0)
    }
}

impl Reason {
    /// The reason that a status carries, or `Unspecified`.
    pub fn of(status: &Status) -> Self {
        Refusal::of(status).map_or(Self::Unspecified, |refusal| refusal.reason())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.reason() {
            Reason::Invalid => Code::InvalidArgument,
            Reason::NoSuchBucket
            | Reason::NoSuchVersion
            | Reason::DeleteMarker
            | Reason::NoSuchUpload
            | Reason::NoSuchAccessKey
            | Reason::NoSuchKey
            | Reason::NoSuchNode
            | Reason::ChunkAbsent => Code::NotFound,
            Reason::BucketExists => Code::AlreadyExists,
            Reason::ChunkDamaged => Code::DataLoss,
            Reason::DiskFull => Code::ResourceExhausted,
            Reason::Busy | Reason::NotLeader => Code::Unavailable,
            Reason::StorageFailed | Reason::Unspecified => Code::Internal,
            _ => Code::FailedPrecondition,
        };
        Self::with_details(code, refusal.message.clone(), refusal.encode_to_vec().into())
    }
}
