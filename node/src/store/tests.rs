//! Every test that takes an inline limit runs twice: with the default, and with everything in sled too.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, RngCore, SeedableRng};

use super::*;

const SIZES: [usize; 8] = [1, 511, 512, 513, 4096, 4097, 200_000, 1 << 20];

fn id(blob: u64) -> ChunkId {
    ChunkId { session: 7, blob, stripe: 2, label: 3 }
}

fn payload(blob: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(blob).fill_bytes(&mut bytes);
    bytes.into()
}

fn open(dir: &Path, inline_limit: u64) -> Store {
    open_with(dir, Options { salt: 99, inline_limit, capacity: None, ..Options::default() })
}

/// sled lets go of its lock a moment after it is dropped.
fn open_with(dir: &Path, options: Options) -> Store {
    let mut opened = None;
    wait_until(|| {
        opened = Store::open(dir, options).ok();
        opened.is_some()
    });
    opened.unwrap()
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting");
        thread::sleep(Duration::from_millis(20));
    }
}

async fn put(store: &Store, blob: u64, length: usize) -> Result<()> {
    store.put(vec![Frame::new(id(blob), 1, payload(blob, length))]).await
}

fn extent_files(dir: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(dir.join(EXTENT_DIR)).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.sort();
    files
}

fn extent_bytes(dir: &Path) -> u64 {
    extent_files(dir).iter().filter_map(|path| Some(fs::metadata(path).ok()?.len())).sum()
}

fn flip(path: &Path, offset: u64) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

macro_rules! on_both {
    ($($test:ident),*) => {
        mod with_extents {
            $(#[tokio::test] async fn $test() { super::$test(super::DEFAULT_INLINE_LIMIT).await })*
        }
        mod all_in_sled {
            $(#[tokio::test] async fn $test() { super::$test(u64::MAX).await })*
        }
    };
}

on_both!(
    chunks_and_ranges_read_back_after_a_restart,
    deleted_chunks_stay_deleted,
    concurrent_writers_are_all_stored,
    a_full_store_refuses_puts_and_still_reads_and_deletes,
    the_other_inline_limit_opens_the_same_data,
    an_index_that_is_damaged_in_any_way_is_rebuilt_with_nothing_lost
);

async fn chunks_and_ranges_read_back_after_a_restart(limit: u64) {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), limit);
    for length in SIZES {
        put(&store, length as u64, length).await.unwrap();
    }
    for length in SIZES {
        let copied = store.record(id(length as u64)).unwrap().unwrap().copy().is_some();
        assert_eq!(copied, length as u64 <= limit);
    }
    drop(store);
    let store = open(dir.path(), limit);
    for length in SIZES {
        let (id, bytes) = (id(length as u64), payload(length as u64, length));
        assert_eq!(store.read(id, None).unwrap(), bytes);
        let edges = [0, 1, 4095, 4096, 4097, length - 1, length].map(|edge| edge.min(length));
        for (start, end) in edges.into_iter().flat_map(|a| edges.map(|b| (a.min(b), b))) {
            assert_eq!(store.read(id, Some(start..end)).unwrap(), bytes[start..end]);
        }
        assert!(matches!(store.read(id, Some(0..length + 1)), Err(StoreError::Range(_))));
    }
    assert!(matches!(store.read(id(2), None), Err(StoreError::Absent(_))));
    assert_eq!(store.usage().chunks, SIZES.len() as u64);
}

async fn deleted_chunks_stay_deleted(limit: u64) {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), limit);
    for blob in [1, 2, 3, 2] {
        put(&store, blob, 5000).await.unwrap();
    }
    store.delete(vec![id(2), id(9)]).await.unwrap();
    drop(store);
    let store = open(dir.path(), limit);
    assert_eq!(store.list(id(0)..=id(9), 10).unwrap(), [id(1), id(3)]);
    assert_eq!(store.list(id(0)..=id(9), 1).unwrap(), [id(1)]);
    assert_eq!(store.usage().chunks, 2);
    assert!(!store.contains(id(2)).unwrap() && store.contains(id(3)).unwrap());
}

async fn concurrent_writers_are_all_stored(limit: u64) {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), limit);
    let length = |blob: u64| 1 + (blob as usize * 37) % 9000;
    futures::future::try_join_all((0..500).map(|blob| put(&store, blob, length(blob))))
        .await
        .unwrap();
    for blob in 0..500 {
        assert_eq!(store.read(id(blob), None).unwrap(), payload(blob, length(blob)));
    }
}

async fn a_full_store_refuses_puts_and_still_reads_and_deletes(inline_limit: u64) {
    let dir = tempfile::tempdir().unwrap();
    let store = open_with(
        dir.path(),
        Options { salt: 99, inline_limit, capacity: Some(4 << 20), ..Options::default() },
    );
    let mut stored = 0;
    while put(&store, stored, 500_000).await.is_ok() {
        stored += 1;
        assert!(stored <= 8);
    }
    assert!(matches!(put(&store, 99, 1 << 20).await, Err(StoreError::Full)));
    assert_eq!(store.read(id(0), None).unwrap(), payload(0, 500_000));
    store.delete(vec![id(0)]).await.unwrap();
    assert_eq!(store.usage().chunks, stored - 1);
}

async fn the_other_inline_limit_opens_the_same_data(limit: u64) {
    let dir = tempfile::tempdir().unwrap();
    put(&open(dir.path(), limit), 1, 300_000).await.unwrap();
    let store = open(dir.path(), if limit == u64::MAX { 0 } else { u64::MAX });
    assert_eq!(store.read(id(1), None).unwrap(), payload(1, 300_000));
}

async fn an_index_that_is_damaged_in_any_way_is_rebuilt_with_nothing_lost(limit: u64) {
    let dir = tempfile::tempdir().unwrap();
    let (index, mut random) = (dir.path().join(INDEX_DIR), StdRng::seed_from_u64(1));
    let length = |blob| SIZES[blob as usize % 7];
    for blob in 0..24 {
        let store = open(dir.path(), limit);
        for earlier in 0..blob {
            let read = store.read(id(earlier), Some(0..length(earlier)));
            assert_eq!(read.unwrap(), payload(earlier, length(earlier)));
        }
        put(&store, blob, length(blob)).await.unwrap();
        drop(store);
        let files = fs::read_dir(&index).unwrap().map(|entry| entry.unwrap().path());
        let file = files.filter(|path| path.is_file()).choose(&mut random).unwrap();
        let mut bytes = fs::read(&file).unwrap();
        let at = random.random_range(0..=bytes.iter().rposition(|&byte| byte > 1).unwrap_or(0));
        match blob % 4 {
            0 => bytes.truncate(at),
            1 => bytes.iter_mut().skip(at).take(512).for_each(|byte| *byte = 0),
            2 => bytes.iter_mut().skip(at).take(1).for_each(|byte| *byte ^= 1),
            _ => random.fill_bytes(&mut bytes),
        }
        fs::write(file, bytes).unwrap();
    }
}

#[test]
fn an_index_that_another_sled_has_open_is_known_as_locked_and_is_not_removed() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join(INDEX_DIR);
    let _other = sled::open(&path).unwrap();
    let Err(error) = Index::open(&path, false, LEAST_CACHE_BYTES, None) else {
        panic!("it was opened twice")
    };
    assert!(error.is_locked(), "{error}");
    assert!(!StoreError::BadIndex.is_locked());
}

#[tokio::test]
async fn a_record_that_sled_has_dropped_in_silence_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    put(&open(dir.path(), 0), 1, 1000).await.unwrap();
    let remove = |db: sled::Db| db.pop_min().unwrap().filter(|_| db.flush().is_ok());
    wait_until(|| sled::open(dir.path().join(INDEX_DIR)).is_ok_and(|db| remove(db).is_some()));
    assert_eq!(open(dir.path(), 0).read(id(1), None).unwrap(), payload(1, 1000));
}

#[tokio::test]
async fn a_flipped_bit_fails_only_the_ranges_that_touch_it() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), 0);
    put(&store, 1, 20_000).await.unwrap();
    flip(&extent_files(dir.path())[0], (frame::head_bytes(20_000) + 9000) as u64);
    assert!(matches!(store.read(id(1), None), Err(StoreError::Damaged(_))));
    assert!(matches!(store.read(id(1), Some(8192..8193)), Err(StoreError::Damaged(_))));
    assert_eq!(store.read(id(1), Some(0..8192)).unwrap(), payload(1, 20_000)[..8192]);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_read_that_does_not_wait_is_verified_and_finds_no_deleted_chunk() {
    use rustix::io::{Errno, ReadWriteFlags, preadv2};
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), 0);
    put(&store, 1, 20_000).await.unwrap();
    assert_eq!(store.read_at_once(id(1), 0..100), None);
    flip(&extent_files(dir.path())[0], (frame::head_bytes(20_000) + 9000) as u64);
    let after_a_read = |range| {
        let _ = store.read(id(1), Some(0..1));
        store.read_at_once(id(1), range)
    };
    // Some file systems, such as tmpfs, have no such reads.
    let (file, mut byte) = (fs::File::open(&extent_files(dir.path())[0]).unwrap(), [0]);
    let tried =
        preadv2(file, &mut [std::io::IoSliceMut::new(&mut byte)], 0, ReadWriteFlags::NOWAIT);
    let right = (tried != Err(Errno::OPNOTSUPP)).then(|| payload(1, 20_000).slice(..100));
    wait_until(|| after_a_read(0..100) == right);
    assert_eq!(after_a_read(9000..9001), None);
    store.delete(vec![id(1)]).await.unwrap();
    assert_eq!(after_a_read(0..100), None);
}

#[tokio::test]
async fn no_bit_of_a_frame_can_flip_unnoticed() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), 0);
    put(&store, 1, 50).await.unwrap();
    let extent = &extent_files(dir.path())[0];
    for offset in 0..frame::frame_bytes(50) as u64 {
        flip(extent, offset);
        assert!(matches!(store.read(id(1), None), Err(StoreError::Damaged(_))), "byte {offset}");
        flip(extent, offset);
    }
}

#[tokio::test]
async fn a_lost_index_is_rebuilt_past_damage_and_a_torn_tail() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), 0);
    for blob in 0..5 {
        put(&store, blob, 300_000).await.unwrap();
    }
    drop(store);
    let (extent, frame) = (&extent_files(dir.path())[0], frame::frame_bytes(300_000) as u64);
    flip(extent, frame + 10);
    fs::File::options().write(true).open(extent).unwrap().set_len(5 * frame - 1).unwrap();
    fs::rename(dir.path().join(INDEX_DIR), dir.path().join("aside")).unwrap();

    let store = open(dir.path(), 0);
    assert_eq!(store.list(id(0)..=id(9), 10).unwrap(), [id(0), id(2), id(3)]);
    put(&store, 5, 1000).await.unwrap();
    assert_eq!(store.read(id(3), None).unwrap(), payload(3, 300_000));
    assert_eq!(store.read(id(5), None).unwrap(), payload(5, 1000));
}

#[tokio::test]
async fn a_stored_copy_of_an_extent_is_not_taken_for_frames() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), 0);
    put(&store, 1, 1000).await.unwrap();
    let extent = &extent_files(dir.path())[0];
    let copy = Bytes::from(fs::read(extent).unwrap());
    store.put(vec![Frame::new(id(2), 1, copy.clone())]).await.unwrap();
    drop(store);
    flip(extent, 10);
    flip(extent, copy.len() as u64 + 10);
    fs::rename(dir.path().join(INDEX_DIR), dir.path().join("aside")).unwrap();
    assert_eq!(open(dir.path(), 0).usage().chunks, 0);
}

#[tokio::test]
async fn a_vanished_extent_is_noticed_and_its_number_is_not_used_again() {
    let dir = tempfile::tempdir().unwrap();
    put(&open(dir.path(), 0), 1, 1000).await.unwrap();
    let first = extent_files(dir.path());
    fs::remove_file(&first[0]).unwrap();
    let store = open(dir.path(), 0);
    put(&store, 2, 1000).await.unwrap();
    assert_ne!(extent_files(dir.path()), first);
    assert!(!store.contains(id(1)).unwrap());
    assert!(matches!(store.read(id(1), None), Err(StoreError::Absent(_))));
}

#[tokio::test]
async fn compaction_returns_space_keeps_the_rest_readable_and_hides_no_damage() {
    let dir = tempfile::tempdir().unwrap();
    let store = open_with(
        dir.path(),
        Options { salt: 99, inline_limit: 0, capacity: Some(64 << 20), ..Options::default() },
    );
    for blob in 0..100 {
        put(&store, blob, 100_000).await.unwrap();
    }
    flip(&extent_files(dir.path())[0], 5000);
    store.delete((0..100).filter(|blob| blob % 4 != 0).map(id).collect()).await.unwrap();
    let intact = |store: &Store| {
        for blob in (4..100).step_by(4) {
            assert_eq!(store.read(id(blob), None).unwrap(), payload(blob, 100_000));
        }
        assert!(matches!(store.read(id(0), None), Err(StoreError::Damaged(_))));
    };
    wait_until(|| {
        intact(&store);
        extent_bytes(dir.path()) == 25 * frame::frame_bytes(100_000) as u64
    });
    drop(store);
    intact(&open(dir.path(), 0));
}

#[tokio::test]
async fn the_bytes_of_a_frame_are_pinned() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), 0);
    store.put(vec![Frame::new(id(1), 5, Bytes::from_static(b"binom"))]).await.unwrap();
    let stored = fs::read(dir.path().join("extents/000000000001.extent")).unwrap();
    let hex: String = stored.iter().map(|byte| format!("{byte:02x}")).collect();
    let fields = [
        "424e4301",
        "000000000000000700000000000000010000000200000003",
        "0000000500000005",
        "a575b3d7",
        "b104c295",
        "62696e6f6d",
    ];
    assert_eq!(hex, fields.concat());
}

#[tokio::test]
async fn a_damaged_copy_in_sled_gives_way_to_the_extent() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), u64::MAX);
    put(&store, 1, 600).await.unwrap();
    let record = store.record(id(1)).unwrap().unwrap();
    let damaged: Vec<u8> = record.copy().unwrap().iter().map(|byte| byte ^ 1).collect();
    let mut ledger = index::Ledger::default();
    ledger.live.insert(record.place.extent, 1 << 20);
    ledger.chunks = 1;
    let mut update = index::Update::new(ledger);
    update
        .set(&store.disk.index().unwrap(), id(1), Some(Record::new(record.place, &[&damaged])))
        .unwrap();
    update.apply(&store.disk.index().unwrap()).unwrap();
    assert_ne!(store.record(id(1)).unwrap().unwrap(), record);
    assert_eq!(store.read(id(1), Some(5..50)).unwrap(), payload(1, 600)[5..50]);
}

#[tokio::test]
async fn a_lost_log_leaves_no_files_in_the_way_of_the_next() {
    let dir = tempfile::tempdir().unwrap();
    put(&open(dir.path(), u64::MAX), 1, 200_000).await.unwrap();
    for _ in 0..3 {
        fs::write(dir.path().join(INDEX_DIR).join("db"), []).unwrap();
        let read = open(dir.path(), u64::MAX).read(id(1), Some(0..200_000));
        assert_eq!(read.unwrap(), payload(1, 200_000));
    }
}

#[test]
fn an_error_that_sled_has_passed_around_is_still_one_plain_line() {
    let read_only = || std::io::Error::from(rustix::io::Errno::ROFS);
    let error = StoreError::Sled(sled::Error::Io(read_only()).clone().clone());
    assert_eq!(error.to_string(), format!("disk error: {}", read_only()));
}

#[tokio::test]
async fn a_farewell_counts_once_and_only_for_files_that_are_as_they_were() {
    let (dir, farewell) =
        (tempfile::tempdir().unwrap(), Farewell { boot: 5, swept_through: Some(6) });
    let store = open(dir.path(), 0);
    store.put(vec![Frame::new(id(1), 0, payload(1, 1000))]).await.unwrap();
    let reopen = |store: Store, meanwhile: &dyn Fn()| {
        Box::new(store).close(farewell);
        let lock = std::fs::File::open(dir.path().join("index/db")).unwrap();
        wait_until(|| lock.try_lock().is_ok());
        drop(lock);
        meanwhile();
        open(dir.path(), 0)
    };
    let store = reopen(store, &|| {});
    assert_eq!((store.farewell(), store.usage().chunks), (Some(farewell), 1));
    assert_eq!(store.read(id(1), None).unwrap(), payload(1, 1000));
    drop(store);
    let store = open(dir.path(), 0);
    assert_eq!(store.farewell(), None);
    let store = reopen(store, &|| std::fs::write(dir.path().join("index/db"), b"").unwrap());
    assert_eq!((store.farewell(), store.usage().chunks), (None, 1));
}

#[tokio::test]
async fn an_index_that_has_lost_most_of_its_records_is_written_anew() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path(), DEFAULT_INLINE_LIMIT);
    for start in (0..20_000).step_by(1000) {
        let frames = (start..start + 1000).map(|blob| Frame::new(id(blob), 0, payload(blob, 400)));
        store.put(frames.collect()).await.unwrap();
    }
    assert!(store.usage().used_bytes > 16 << 20);
    store.delete((10..20_000).map(id).collect()).await.unwrap();
    wait_until(|| {
        let is_back = store.disk.index().is_ok_and(|index| !index.is_fallback());
        is_back && store.usage().reclaimable_bytes == 0 && store.usage().used_bytes < 1 << 20
    });
    store.put(vec![Frame::new(id(10), 0, payload(10, 400))]).await.unwrap();
    drop(store);
    let store = open(dir.path(), DEFAULT_INLINE_LIMIT);
    assert_eq!(store.usage().chunks, 11);
    (0..11).for_each(|blob| assert_eq!(store.read(id(blob), None).unwrap(), payload(blob, 400)));
}
