//! What a node's directory knows about itself: its node, and how far its cluster had come.

use std::path::Path;

use binom_proto::NodeId;
use binom_proto::datadir::{DataDir, DirError};
use binom_proto::limits::check_name;
use binom_proto::v1::{Mark, Refusal};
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
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Seen {
    cluster: u64,
    era: u64,
    revision: u64,
}

pub struct Identity {
    dir: DataDir,
    id: NodeId,
    name: String,
    seen: Mutex<Option<Seen>>,
}

impl Identity {
    /// Locks the directory, and gives it an identity if it is new.
    pub fn open(path: &Path, name: Option<&str>) -> Result<Self, Error> {
        name.map_or(Ok(()), |name| check_name("node", name))?;
        let dir = DataDir::open(path, "node", FORMAT)?;
        let stored = match dir.read::<Stored>(FILE)? {
            Some(stored) if name.is_some_and(|name| name != stored.name) => {
                let message = format!("{} belongs to the node {}", path.display(), stored.name);
                return Err(Refusal::invalid(message).into());
            }
            Some(stored) => stored,
            // A new identity would take the chunks here for garbage.
            None if crate::store::exists(path) => {
                let message = format!("{} holds chunks but has lost its {FILE}", path.display());
                return Err(Refusal::invalid(message).into());
            }
            None => {
                let name = name.or_else(|| path.file_name()?.to_str()).unwrap_or_default();
                check_name("node", name)?;
                let id = rand::random_range(1..=NodeId::MAX);
                let stored = Stored { id, name: name.to_owned(), seen: None };
                dir.write(FILE, &stored)?;
                stored
            }
        };
        Ok(Self { dir, id: stored.id, name: stored.name, seen: Mutex::new(stored.seen) })
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The latest point in the catalog's history that this node has recorded.
    pub fn seen(&self) -> Option<Mark> {
        self.seen.lock().map(|Seen { cluster, era, revision }| Mark { cluster, era, revision })
    }

    /// Records a later point. Blocks.
    pub fn record(&self, Mark { cluster, era, revision }: Mark) -> Result<(), DirError> {
        let seen = Some(Seen { cluster, era, revision });
        self.dir.write(FILE, &Stored { id: self.id, name: self.name.clone(), seen })?;
        *self.seen.lock() = seen;
        Ok(())
    }
}
