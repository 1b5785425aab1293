//! The failure of a call that this coordinator has made to a node or to another coordinator.

use binom_platform::transport::cause;
use binom_proto::v1::Reason;
use tonic::{Code, Status};

/// It is shown as its innermost cause, and keeps the answer whole so that a service can pass it on.
#[derive(Debug, thiserror::Error)]
#[error("{}", cause(.0))]
pub struct CallError(#[from] Status);

impl CallError {
    /// The other side is of a release that lacks the call.
    pub fn is_unimplemented(&self) -> bool {
        self.0.code() == Code::Unimplemented
    }

    /// The other side has another cluster token.
    pub fn is_unauthenticated(&self) -> bool {
        self.0.code() == Code::Unauthenticated
    }

    /// Why the other side refused, or `Unspecified` if it did not.
    pub fn reason(&self) -> Reason {
        Reason::of(&self.0)
    }

    pub fn into_status(self) -> Status {
        self.0
    }
}
