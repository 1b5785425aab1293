//! Why the store could not do something, and what its callers make of that.

use std::io;
use std::sync::Arc;

use binom_proto::v1::{ChunkId, Reason, Refusal};

use super::STUCK_AFTER;

/// Why the store could not do something.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum StoreError {
    #[error("chunk {0} is not on this node")]
    Absent(ChunkId),
    #[error("chunk {0} is damaged")]
    Damaged(ChunkId),
    #[error("chunk {0} is shorter than the range asked for")]
    Range(ChunkId),
    #[error("the disk is full")]
    Full,
    #[error("the disk is too full for the index, which is being moved")]
    Starved,
    #[error("disk error: {0}")]
    Io(Arc<io::Error>),
    #[error("{}", describe(.0))]
    Sled(sled::Error),
    #[error("the index is damaged; it is rebuilt at the next start")]
    BadIndex,
    #[error("the disk has not answered for {} s", STUCK_AFTER.as_secs())]
    Stuck,
    #[error("it holds live bytes that cannot be matched to a chunk")]
    Unaccounted,
    #[error("the store has stopped")]
    Stopped,
}

/// sled passes an I/O error on as a dump of it, nested once more each time. The number is in there.
fn describe(error: &sled::Error) -> String {
    let text = error.to_string();
    let number = text.split_once("Os { code: ").filter(|_| !text.contains("acquire lock"));
    match number.and_then(|(_, rest)| rest.split(',').next()?.parse().ok()) {
        Some(number) => format!("disk error: {}", io::Error::from_raw_os_error(number)),
        None => format!("sled: {text}"),
    }
}

pub(super) fn is_lack_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl StoreError {
    pub(super) fn is_lack_of_space(&self) -> bool {
        match self {
            Self::Sled(sled::Error::Io(error)) => is_lack_of_space(error),
            other => matches!(other, Self::Full | Self::Starved),
        }
    }

    /// Whether another sled has the index open. sled gives that failure no kind of its own, so
    /// only its text tells it from damage, for which the index would be removed. A test pins the text.
    pub(super) fn is_locked(&self) -> bool {
        matches!(self, Self::Sled(sled::Error::Io(error)) if error.to_string().contains("acquire lock"))
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        if is_lack_of_space(&error) { Self::Full } else { Self::Io(Arc::new(error)) }
    }
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        Self::Sled(error)
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        let reason = match error {
            StoreError::Absent(_) => Reason::ChunkAbsent,
            StoreError::Damaged(_) => Reason::ChunkDamaged,
            StoreError::Range(_) => Reason::Invalid,
            StoreError::Full | StoreError::Starved => Reason::DiskFull,
            _ => Reason::StorageFailed,
        };
        Self::new(reason, error)
    }
}

pub type Result<T, E = StoreError> = std::result::Result<T, E>;
