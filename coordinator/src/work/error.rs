//! Why a piece of background work failed. The text is what `binom status` and `binom watch` show.

use binom_platform::transport::CallError;
use binom_proto::v1::Refusal;
use tokio::task::JoinError;

use crate::raft::ReplicaError;

#[derive(Debug, thiserror::Error)]
pub enum WorkError {
    /// Reading or changing the catalog failed, or was refused.
    #[error(transparent)]
    Catalog(#[from] ReplicaError),
    /// A node's address or a stripe's shape cannot be used.
    #[error(transparent)]
    Invalid(#[from] Refusal),
    #[error("{node}: {cause}")]
    Probe {
        node: String,
        #[source]
        cause: CallError,
    },
    #[error("{node}: its answer does not fit the question")]
    BadAnswer { node: String },
    #[error("{node} does not answer")]
    Silent { node: String },
    /// A receiver did not rebuild a chunk, for the reason that it gave.
    #[error("{0}")]
    TaskFailed(String),
    #[error("no placement group of code {0} has all its nodes up and with room")]
    NoPlace(String),
    #[error(
        "too few nodes are up and have room for code {code} to survive {losses}; if some are gone \
         for good, forget them and set the code again"
    )]
    BelowFloor { code: String, losses: String },
    #[error("an object's new stripes wait for repair")]
    TwinUnsafe,
    #[error("an object cannot be read; `binom status --unreadable` names it")]
    SourceUnreadable,
    #[error("the nodes lack room for a second copy of {0}")]
    NoRoom(String),
    #[error("the nodes that are to hold a new stripe are down, or run the first release")]
    NoPacker,
    #[error("the move is no longer safe")]
    MoveUnsafe,
    #[error("the node went down while it was being checked")]
    NodeWentDown,
    #[error(transparent)]
    Interrupted(JoinError),
}
