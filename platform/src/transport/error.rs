//! A failed call, as the caller sees it.

use binom_proto::v1::{Reason, Refusal};
use tonic::{Code, Status};

/// A call to another process was refused, or got no answer. It displays as its [`cause`].
#[derive(Debug, thiserror::Error)]
#[error("{}", cause(.0))]
pub struct CallError(#[from] Status);

impl CallError {
    /// The peer's refusal. A failure of the transport has none.
    pub fn refusal(&self) -> Option<Refusal> {
        Refusal::of(&self.0)
    }

    /// The reason of that refusal, or `Unspecified`.
    pub fn reason(&self) -> Reason {
        Reason::of(&self.0)
    }

    /// Whether the peer did not accept the cluster token.
    pub fn is_unauthenticated(&self) -> bool {
        self.0.code() == Code::Unauthenticated
    }

    /// Whether the peer is of a release that lacks the call.
    pub fn is_unimplemented(&self) -> bool {
        self.0.code() == Code::Unimplemented
    }

    /// What the peer or the transport said, without looking for a deeper cause.
    pub fn message(&self) -> &str {
        self.0.message()
    }
}

/// For a service that passes the failure on to its own caller.
impl From<CallError> for Status {
    fn from(error: CallError) -> Self {
        error.0
    }
}

/// The innermost cause of a failed call, such as "connection refused". The outer ones are vague.
pub fn cause(status: &Status) -> String {
    let innermost = std::iter::successors(std::error::Error::source(status), |e| e.source()).last();
    innermost.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
