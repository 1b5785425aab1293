//! Why the replicated catalog did not do what it was asked.

use binom_platform::transport::CallError;
use binom_proto::v1::{Reason, Refusal};

use crate::catalog::Fault;

type Cause = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum ReplicaError {
    /// The catalog refused, or this coordinator is too busy or does not lead.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The catalog's file or an archive is broken.
    #[error(transparent)]
    Storage(Fault),
    /// Raft has stopped, or cannot take this step now.
    #[error("the catalog is not available: {0}")]
    Unavailable(#[source] Cause),
    /// A call between this coordinator and another failed.
    #[error(transparent)]
    Call(CallError),
    #[error("the snapshot stalled")]
    SnapshotStalled,
    /// A snapshot that is being received could not be put in a file.
    #[error(transparent)]
    SnapshotFile(#[from] std::io::Error),
}

pub fn unavailable(cause: impl Into<Cause>) -> ReplicaError {
    ReplicaError::Unavailable(cause.into())
}

impl From<Fault> for ReplicaError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Refused(refusal) => Self::Refused(refusal),
            other => Self::Storage(other),
        }
    }
}

impl ReplicaError {
    pub(super) fn is_unauthenticated(&self) -> bool {
        matches!(self, Self::Call(error) if error.is_unauthenticated())
    }

    /// Whether a coordinator was refused as one that does not belong here.
    pub(super) fn is_wrong_node(&self) -> bool {
        match self {
            Self::Refused(refusal) => refusal.reason() == Reason::WrongNode,
            Self::Call(error) => error.reason() == Reason::WrongNode,
            _ => false,
        }
    }
}
