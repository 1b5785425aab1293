//! The one place where the errors of Raft and of background work become gRPC statuses.

use binom_proto::v1::{Reason, Refusal};
use tonic::Status;

use crate::raft::ReplicaError;
use crate::work::WorkError;

impl From<ReplicaError> for Status {
    fn from(error: ReplicaError) -> Self {
        match error {
            ReplicaError::Refused(refusal) => refusal.into(),
            ReplicaError::Storage(fault) => Refusal::new(Reason::StorageFailed, fault).into(),
            ReplicaError::Unavailable(_) => Self::unavailable(error.to_string()),
            ReplicaError::Call(error) => error.into(),
            ReplicaError::SnapshotStalled => Self::deadline_exceeded(error.to_string()),
            ReplicaError::SnapshotFile(error) => error.into(),
        }
    }
}

impl From<WorkError> for Status {
    fn from(error: WorkError) -> Self {
        match error {
            WorkError::Catalog(error) => error.into(),
            WorkError::Invalid(refusal) => refusal.into(),
            WorkError::Probe { .. } | WorkError::BadAnswer { .. } => {
                Self::unavailable(error.to_string())
            }
            WorkError::Silent { .. } => Self::deadline_exceeded(error.to_string()),
            WorkError::TaskFailed(_)
            | WorkError::NoPlace(_)
            | WorkError::NoPacker
            | WorkError::BelowFloor { .. }
            | WorkError::NoRoom(_)
            | WorkError::TwinUnsafe
            | WorkError::SourceUnreadable
            | WorkError::MoveUnsafe
            | WorkError::NodeWentDown
            | WorkError::Interrupted(_) => Self::aborted(error.to_string()),
        }
    }
}
