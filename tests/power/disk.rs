//! A disk that keeps only what POSIX promises.
//!
//! A sync covers the writes to its file, or the names in its directory, that had ended before it
//! began. Anything else may be lost in any order, sector by sector. `sync_file_range` is no sync.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use super::trace::Call;
use crate::harness::disk;

const SECTOR_BYTES: usize = 512;

/// The root is the first.
type Inode = usize;

enum Effect {
    Write(usize, Vec<u8>),
    Resize(usize),
    /// A name that goes and one that comes, in one step.
    Name(Option<String>, Option<(String, Inode)>),
}

struct Change {
    inode: Inode,
    effect: Effect,
    ended: u64,
    synced: u64,
}

#[derive(Default)]
pub struct History {
    is_dir: Vec<bool>,
    changes: Vec<Change>,
    /// The moment before each sync ends, when the most is at stake, and after each name goes.
    pub steps: Vec<u64>,
    paths: BTreeMap<PathBuf, Inode>,
    positions: HashMap<Inode, usize>,
}

fn file_name(path: &Path) -> String {
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

impl History {
    /// What these calls did in a directory that was empty.
    pub fn of<'a>(root: &Path, calls: impl IntoIterator<Item = &'a Call>) -> Self {
        let mut history =
            Self { is_dir: vec![true], paths: [(root.to_owned(), 0)].into(), ..Self::default() };
        let mut complete = true;
        for call in calls {
            complete &= call.result.is_some() || call.name.contains("sync");
            let happened = call.result.map_or(call.name == "pwrite64", |result| result >= 0);
            if happened && !call.arguments[0].contains("(deleted") {
                history.follow(call);
            }
        }
        // A call that was missed or misread would show here.
        let copy = super::scratch();
        history.write_out(u64::MAX, copy.path(), || true);
        let read = |root: &Path| {
            Vec::from_iter(
                disk::names(root)
                    .into_iter()
                    .map(|name| (fs::read(root.join(&name)).unwrap(), name)),
            )
        };
        assert!(
            !complete || read(root) == read(copy.path()),
            "the record does not explain the disk"
        );
        history
    }

    fn change(&mut self, inode: Inode, effect: Effect, call: &Call) {
        self.changes.push(Change { inode, effect, ended: call.ended, synced: u64::MAX });
    }

    fn create(&mut self, path: PathBuf, is_dir: bool, call: &Call) -> Option<Inode> {
        let (parent, inode) = (*self.paths.get(path.parent()?)?, self.is_dir.len());
        self.change(parent, Effect::Name(None, Some((file_name(&path), inode))), call);
        self.is_dir.push(is_dir);
        self.paths.insert(path, inode);
        Some(inode)
    }

    /// `None` for a call about something else.
    fn follow(&mut self, call: &Call) -> Option<()> {
        let relative = call.name.trim_end_matches('2').ends_with("at");
        let (path, next) =
            if relative { (call.path(0).join(call.path(1)), 2) } else { (call.path(0), 1) };
        let inode = self.paths.get(&path).copied();
        match call.name.trim_end_matches('2').trim_end_matches("at") {
            "open" => {
                let flags = &call.arguments[next];
                let inode = inode.or_else(|| {
                    flags.contains("O_CREAT").then(|| self.create(path, false, call))?
                })?;
                self.positions.extend((!flags.contains("O_RDONLY")).then_some((inode, 0)));
                flags.contains("O_TRUNC").then(|| self.change(inode, Effect::Resize(0), call));
            }
            "mkdir" => drop(self.create(path, true, call)),
            "write" | "pwrite64" => {
                let (mut bytes, position) = (call.bytes(1), self.positions.get_mut(&inode?)?);
                bytes.truncate(call.result.map_or(usize::MAX, |written| written as usize));
                let offset = match call.arguments.len() {
                    4 => call.number(3),
                    _ => std::mem::replace(position, *position + bytes.len()),
                };
                self.change(inode?, Effect::Write(offset, bytes), call);
            }
            "ftruncate" => self.change(inode?, Effect::Resize(call.number(1)), call),
            "unlink" | "rmdir" | "rename" => {
                let inode = self.paths.remove(&path)?;
                let to = call
                    .name
                    .starts_with("rename")
                    .then(|| call.path(next + usize::from(relative)));
                let new = to.as_ref().map(|to| (file_name(to), inode));
                self.change(
                    self.paths[path.parent()?],
                    Effect::Name(Some(file_name(&path)), new),
                    call,
                );
                self.paths.extend(to.map(|to| (to, inode)));
                self.steps.push(call.ended);
            }
            "fsync" | "fdatasync" => {
                let covered = |change: &&mut Change| {
                    Some(change.inode) == inode
                        && change.ended <= call.began
                        && change.synced == u64::MAX
                };
                let count = self
                    .changes
                    .iter_mut()
                    .filter(covered)
                    .map(|change| change.synced = call.ended)
                    .count();
                self.steps.extend((count > 0).then_some(call.ended - 1));
            }
            _ => {}
        }
        Some(())
    }

    /// Makes the files as they are after a cut. `keep` decides on each thing that was not synced.
    pub fn write_out(&self, moment: u64, root: &Path, mut keep: impl FnMut() -> bool) {
        let mut files = vec![Vec::new(); self.is_dir.len()];
        let mut dirs = vec![BTreeMap::new(); self.is_dir.len()];
        for change in self.changes.iter().filter(|change| change.ended <= moment) {
            let (mut kept, file) = (|| change.synced <= moment || keep(), &mut files[change.inode]);
            let lengthen = |file: &mut Vec<u8>, to: usize| {
                file.extend_from_slice(&vec![0; to.saturating_sub(file.len())])
            };
            match &change.effect {
                Effect::Write(offset, bytes) => {
                    let (head, rest) =
                        bytes.split_at(bytes.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
                    let mut at = *offset;
                    for sector in [head].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                        if kept() {
                            lengthen(file, at + sector.len());
                            file[at..][..sector.len()].copy_from_slice(sector);
                        }
                        at += sector.len();
                    }
                }
                Effect::Resize(length) if kept() => {
                    lengthen(file, *length);
                    file.truncate(*length);
                }
                Effect::Name(old, new) if kept() => {
                    old.iter().for_each(|old| _ = dirs[change.inode].remove(old));
                    dirs[change.inode].extend(new.clone());
                }
                _ => {}
            }
        }
        let mut to_do = vec![(root.to_owned(), 0)];
        while let Some((path, inode)) = to_do.pop() {
            match self.is_dir[inode] {
                true => fs::create_dir_all(&path).unwrap(),
                false => fs::write(&path, &files[inode]).unwrap(),
            }
            to_do.extend(dirs[inode].iter().map(|(name, &inode)| (path.join(name), inode)));
        }
    }
}
