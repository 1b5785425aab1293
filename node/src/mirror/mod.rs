//! The node's share of the catalog's mirror: an anchor, and on some nodes the files that it names.
//!
//! It is encrypted, and the node understands none of it. It stores what the leader sends, and
//! says what it has. Only the leader that the node has joined may change anything, and its requests
//! take effect in their order. So neither a deposed leader nor a request that was held up can undo
//! what the leader has since counted on.
//!
//! A failure here is reported to the leader, which turns to another node. Chunks are not affected.

mod file;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::{fs, io};

use binom_platform::datadir::{create_synced, replace_synced};
use binom_platform::world::blocking;
use binom_proto::v1::tend_request::Change;
use binom_proto::v1::{
    Blocks, FetchRequest, Holding, Place, Reason, Refusal, TendRequest, Usage, mirror_server,
};
use bytes::Bytes;
use parking_lot::Mutex;
use tonic::{Request, Response, Status};

use crate::Node;
use file::MirrorFile;

const DIR: &str = "mirror";
const ANCHOR: &str = "anchor";

/// Any append of up to this much is taken even by a node that has no room for chunks.
const SMALL_BYTES: u64 = 64 << 10;

/// What is in the directory.
#[derive(Default)]
struct Contents {
    anchor: Bytes,
    files: BTreeMap<u64, MirrorFile>,
}

fn file_path(dir: &Path, id: u64) -> PathBuf {
    dir.join(format!("{id:016x}"))
}

impl Contents {
    fn open(dir: &Path) -> io::Result<Self> {
        let mut contents = Self::default();
        if !dir.exists() {
            return Ok(contents);
        }
        for entry in fs::read_dir(dir)? {
            let name = entry?.file_name();
            if name == ANCHOR {
                // One that cannot be read is reported as one that is damaged.
                contents.anchor = fs::read(dir.join(ANCHOR)).unwrap_or_else(|_| vec![0]).into();
            } else if let Some(id) = name.to_str().and_then(|n| u64::from_str_radix(n, 16).ok()) {
                contents.files.insert(id, MirrorFile::open(&file_path(dir, id), id)?);
            }
        }
        Ok(contents)
    }

    fn holding(&self) -> Holding {
        let files = self.files.iter().map(|(&id, file)| (id, file.held.clone()));
        Holding { anchor: self.anchor.clone(), files: files.collect() }
    }

    fn change(&mut self, dir: &Path, change: Change) -> io::Result<()> {
        match change {
            Change::Append(blocks) | Change::Log(blocks) => {
                let file = match self.files.entry(blocks.start().file) {
                    Entry::Occupied(file) => file.into_mut(),
                    Entry::Vacant(free) => {
                        create_synced(dir)?;
                        let id = *free.key();
                        free.insert(MirrorFile::open(&file_path(dir, id), id)?)
                    }
                };
                // A place always gets the same bytes, so a request that comes again has been done.
                if blocks.end().offset <= file.held.length {
                    return Ok(());
                }
                let appended = file.append(&blocks);
                if appended.is_err() && file.held.length == 0 {
                    let _ = fs::remove_file(file_path(dir, blocks.start().file));
                }
                appended
            }
            Change::Cut(Place { file, offset: 0 }) => match self.files.remove(&file) {
                Some(_) => fs::remove_file(file_path(dir, file)),
                None => Ok(()),
            },
            Change::Cut(Place { file, offset }) => {
                self.files.get_mut(&file).map_or(Ok(()), |file| file.cut(offset))
            }
            Change::Anchor(anchor) => {
                create_synced(dir)?;
                replace_synced(&dir.join(ANCHOR), &anchor)?;
                self.anchor = Bytes::copy_from_slice(&anchor);
                Ok(())
            }
        }
    }
}

#[derive(Default)]
struct State {
    /// Read when it is first needed, and again after any failure.
    contents: Option<Contents>,
    /// The epoch and turn of the latest request.
    latest: (u64, u64),
}

pub struct Mirror {
    dir: PathBuf,
    /// That of the leader that the node has joined.
    epoch: AtomicU64,
    bytes: AtomicU64,
    state: Mutex<State>,
}

impl Mirror {
    pub fn new(node_dir: &Path) -> Self {
        let (epoch, bytes, state) = Default::default();
        Self { dir: node_dir.join(DIR), epoch, bytes, state }
    }

    pub fn follow(&self, epoch: u64) {
        self.epoch.store(epoch, SeqCst);
    }

    /// Adds the mirror to the store's account of the disk.
    pub fn count_in(&self, usage: Usage) -> Usage {
        let used_bytes = usage.used_bytes + self.bytes.load(Relaxed);
        let free_bytes = usage.free_bytes.min(usage.capacity_bytes.saturating_sub(used_bytes));
        Usage { used_bytes, free_bytes, ..usage }
    }

    fn with<T>(
        &self,
        state: &mut State,
        work: impl FnOnce(&mut Contents) -> io::Result<T>,
    ) -> Result<T, Refusal> {
        let contents = state.contents.take().map_or_else(|| Contents::open(&self.dir), Ok);
        let done = contents.and_then(|mut contents| {
            let value = work(&mut contents)?;
            self.bytes.store(contents.files.values().map(|file| file.held.length).sum(), Relaxed);
            state.contents = Some(contents);
            Ok(value)
        });
        done.map_err(|error| {
            let full =
                matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
            let reason = if full { Reason::DiskFull } else { Reason::StorageFailed };
            Refusal::new(reason, format!("{}: {error}", self.dir.display()))
        })
    }

    fn tend(&self, request: TendRequest, free_bytes: u64) -> Result<Holding, Refusal> {
        let TendRequest { epoch, turn, change, .. } = request;
        let state = &mut *self.state.lock();
        if epoch != 0 || change.is_some() {
            let overtaken = state.latest.0 == epoch && state.latest.1 > turn;
            if epoch == 0 || epoch != self.epoch.load(SeqCst) || overtaken {
                return Err(Refusal::new(Reason::Stale, "the node follows another leader"));
            }
            state.latest = (epoch, turn);
        }
        match &change {
            Some(Change::Append(new)) if new.bytes.len() as u64 > free_bytes.max(SMALL_BYTES) => {
                return Err(Refusal::new(Reason::DiskFull, "the disk is full"));
            }
            // Whoever only looks is told what the disk has now.
            None => state.contents = None,
            Some(_) => {}
        }
        self.with(state, |contents| {
            change.map_or(Ok(()), |change| contents.change(&self.dir, change))?;
            Ok(contents.holding())
        })
    }

    fn fetch(&self, from: Place) -> Result<Blocks, Refusal> {
        let read = |contents: &mut Contents| {
            Ok(contents.files.get(&from.file).and_then(|file| file.read(from.offset)))
        };
        self.with(&mut self.state.lock(), read)?.ok_or_else(|| {
            let file = file_path(&self.dir, from.file);
            let message = format!("{} is damaged at {}", file.display(), from.offset);
            Refusal::new(Reason::ChunkDamaged, message)
        })
    }
}

pub struct Service(pub Arc<Node>);

#[tonic::async_trait]
impl mirror_server::Mirror for Service {
    async fn tend(&self, request: Request<TendRequest>) -> Result<Response<Holding>, Status> {
        let (node, request) = (self.0.clone(), request.into_inner());
        node.check_addressee(request.node)?;
        let free_bytes = node.mirror.count_in(node.store.usage()).free_bytes;
        Ok(Response::new(blocking(move || node.mirror.tend(request, free_bytes)).await?))
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Result<Response<Blocks>, Status> {
        let (node, request) = (self.0.clone(), request.into_inner());
        node.check_addressee(request.node)?;
        let from = request.from.unwrap_or_default();
        Ok(Response::new(blocking(move || node.mirror.fetch(from)).await?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_turn_of_the_joined_leader_changes_anything() {
        let dir = tempfile::tempdir().unwrap();
        let mirror = Mirror::new(dir.path());
        let set = |epoch, turn, anchor: &'static str| {
            let change = Some(Change::Anchor(anchor.into()));
            mirror.tend(TendRequest { node: 1, epoch, turn, change }, 0).is_ok()
        };
        assert!(!set(0, 0, "nobody's") && !set(1, 5, "too early"));
        mirror.follow(1);
        assert!(set(1, 5, "first") && !set(1, 4, "held up"));
        mirror.follow(2);
        assert!(set(2, 1, "second") && !set(1, 6, "deposed"));
        assert_eq!(mirror.tend(TendRequest::default(), 0).unwrap().anchor, "second");
    }
}
