//! What a node's directory knows about itself: which node it is, which cluster it belongs to,
//! and the latest point in the catalog's history that it has seen (its *mark*).

use std::path::Path;

use binom_platform::datadir::{DataDir, DirError};
use binom_proto::ids::NodeId;
use binom_proto::limits::check_name;
use binom_proto::v1::{Mark, Mounting, Refusal};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::Error;

const FORMAT: u32 = 1;
const FILE: &str = "node.json";

#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    id: NodeId,
    name: String,
    seen: Option<Seen>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    coordinator: Option<CoordinatorDir>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Seen {
    cluster: u64,
    #[serde(rename = "era")]
    epoch: u64,
    revision: u64,
}

/// What a node remembers of its coordinator, beside the mark. The first release ignores it.
#[derive(Clone, Serialize, Deserialize)]
struct CoordinatorDir {
    dir: String,
    mount: String,
}

/// Whether both names end in `-diskNN`, with different numbers. No renaming of a host does that.
fn is_other_disk(given: &str, kept: &str) -> bool {
    let number = |name: &str| name.rsplit_once("-disk")?.1.parse::<u32>().ok();
    number(given).zip(number(kept)).is_some_and(|(given, kept)| given != kept)
}

pub struct Identity {
    dir: DataDir,
    id: NodeId,
    name: String,
    seen: Mutex<Option<Seen>>,
    coordinator: Mutex<Option<CoordinatorDir>>,
}

impl Identity {
    /// Locks the directory, and gives it an identity if it is new.
    pub fn open(path: &Path, name: Option<&str>) -> Result<Self, Error> {
        name.map_or(Ok(()), |name| check_name("node", name))?;
        let dir = DataDir::open(path, "node", FORMAT)?;
        let stored = match dir.read::<Stored>(FILE)? {
            // A name is often made from the host's, and a node must outlive a change of that.
            Some(stored) if name.is_some_and(|name| name != stored.name) => {
                let (dir, kept) = (path.display(), &stored.name);
                if let Some(name) = name.filter(|name| is_other_disk(name, kept)) {
                    let message = format!(
                        "{dir} belongs to the node {kept}, not {name}; mount each disk at its own \
                         number, or a new disk could replace the wrong node"
                    );
                    return Err(Refusal::invalid(message).into());
                }
                tracing::warn!(
                    "{dir} belongs to the node {kept}, which keeps its name; set BINOM_NAME or \
                     --name to {kept} (for binom-node@, by NAME_PREFIX), so that a new disk here \
                     would replace it"
                );
                stored
            }
            Some(stored) => stored,
            // Under a new identity, the chunks here would be collected as garbage.
            None if crate::store::exists(path) => {
                let message = format!("{} holds chunks but has lost its {FILE}", path.display());
                return Err(Refusal::invalid(message).into());
            }
            None => {
                let name = name.or_else(|| path.file_name()?.to_str()).unwrap_or_default();
                check_name("node", name)?;
                let id = NodeId::new(rand::random_range(1..=u64::MAX)).expect("it is not zero");
                let stored = Stored { id, name: name.to_owned(), seen: None, coordinator: None };
                dir.write(FILE, &stored)?;
                stored
            }
        };
        let Stored { id, name, seen, coordinator } = stored;
        Ok(Self { dir, id, name, seen: Mutex::new(seen), coordinator: Mutex::new(coordinator) })
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The latest point in the catalog's history that this node has recorded.
    pub fn seen(&self) -> Option<Mark> {
        self.seen.lock().map(|Seen { cluster, epoch, revision }| Mark {
            cluster,
            era: epoch,
            revision,
        })
    }

    /// Where the coordinator that it last joined had its directory. If a lone coordinator is
    /// started without its disk mounted, only its nodes can tell it so.
    pub fn coordinator(&self) -> Option<Mounting> {
        self.coordinator.lock().clone().map(|CoordinatorDir { dir, mount }| Mounting { dir, mount })
    }

    /// Takes effect on disk with the next [`Self::record`].
    pub fn set_coordinator(&self, mounting: Option<Mounting>) {
        *self.coordinator.lock() =
            mounting.map(|Mounting { dir, mount }| CoordinatorDir { dir, mount });
    }

    /// Records a later point. Blocks.
    pub fn record(&self, Mark { cluster, era: epoch, revision }: Mark) -> Result<(), DirError> {
        let seen = Some(Seen { cluster, epoch, revision });
        let (name, coordinator) = (self.name.clone(), self.coordinator.lock().clone());
        self.dir.write(FILE, &Stored { id: self.id, name, seen, coordinator })?;
        *self.seen.lock() = seen;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::is_other_disk;

    #[test]
    fn a_swapped_disk_is_told_from_a_renamed_host() {
        assert!(is_other_disk("a-disk01", "a-disk02") && is_other_disk("b-disk01", "a-disk02"));
        for kept in ["b-disk01", "a-disk7-disk01", "a-diskless", "a"] {
            assert!(!is_other_disk("a-disk01", kept), "{kept}");
        }
    }
}
