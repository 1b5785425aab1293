//! What the store remembers of recent reads: where the chunks lie, and the open files.
//!
//! Asking sled or opening a file may wait for the disk, and so needs a thread of its own. With both
//! at hand, a read can take its bytes from the kernel's cache without one. No payload is kept here.

use std::collections::HashMap;
use std::fs::File;
use std::sync::Arc;

use binom_proto::v1::ChunkId;
use parking_lot::Mutex;

use super::extents::Place;

/// When there are more, all are forgotten.
const MOST_PLACES: usize = 7000;
const MOST_FILES: usize = 64;

/// Copies of some of an index's records.
#[derive(Default)]
pub struct Places(Mutex<Known>);

#[derive(Default)]
struct Known {
    places: HashMap<ChunkId, Place>,
    edition: Edition,
}

/// Changes whenever records have been replaced or removed.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Edition(u64);

impl Places {
    pub fn get(&self, id: ChunkId) -> Option<Place> {
        self.0.lock().places.get(&id).copied()
    }

    /// To be taken before a record is read.
    pub fn edition(&self) -> Edition {
        self.0.lock().edition
    }

    /// Keeps a record's place, unless it may have changed since it was read.
    pub fn keep(&self, read_in: Edition, id: ChunkId, place: Place) {
        let Known { places, edition } = &mut *self.0.lock();
        if places.len() >= MOST_PLACES {
            places.clear();
        }
        places.extend((read_in == *edition).then_some((id, place)));
    }

    /// To be called after these chunks' records have changed.
    pub fn forget(&self, ids: &[ChunkId]) {
        let Known { places, edition } = &mut *self.0.lock();
        edition.0 += 1;
        ids.iter().for_each(|id| _ = places.remove(id));
    }
}

/// Open extents. They are closed twice a second, so that a file which has been removed or replaced
/// does not go unnoticed or keep its space.
#[derive(Default)]
pub struct Files(Mutex<HashMap<u64, Arc<File>>>);

impl Files {
    pub fn get(&self, extent: u64) -> Option<Arc<File>> {
        self.0.lock().get(&extent).cloned()
    }

    pub fn keep(&self, extent: u64, file: &Arc<File>) {
        let mut files = self.0.lock();
        if files.len() < MOST_FILES {
            files.entry(extent).or_insert_with(|| file.clone());
        }
    }

    pub fn close(&self) {
        // Closing a removed file frees its blocks, which readers must not wait for.
        let files = std::mem::take(&mut *self.0.lock());
        drop(files);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_that_was_read_before_a_change_is_not_kept() {
        let (places, id) = (Places::default(), ChunkId::default());
        let (before, place) = (places.edition(), Place { extent: 1, offset: 2, length: 3 });
        places.keep(before, id, place);
        assert_eq!(places.get(id), Some(place));
        places.forget(&[id]);
        places.keep(before, id, place);
        assert_eq!(places.get(id), None);
    }
}
