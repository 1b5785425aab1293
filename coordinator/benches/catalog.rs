//! The catalog alone on one thread, as it grows: what a put costs it, what packing the object costs
//! it later, and what it takes on disk and in memory. `OBJECTS` says how far to go. Rates are for
//! each second of processor time, so that a long run can share its machine.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use binom_coordinator::simulate::feed::{Feed, ROUND};
use rustix::time::{ClockId, clock_gettime};

const CACHE_BYTES: usize = 256 << 20;
const LOOKUPS: u64 = 20_000;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn timed(total: &mut Duration, work: impl FnOnce()) {
    let used = || Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
    let before = used();
    work();
    *total += used() - before;
}

fn peak_memory() -> std::io::Result<String> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    Ok(status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .unwrap_or_default()
        .trim()
        .to_owned())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let most: u64 = std::env::var("OBJECTS").map_or(Ok(1_000_000), |text| text.parse())?;
    let dir = tempfile::tempdir()?;
    let file = dir.path().join("catalog.redb");
    let (mut feed, mut objects) = (Feed::new(&file, CACHE_BYTES), 0);
    println!("  objects  puts/s  packed/s  lookups/s  bytes/object  peak memory");
    let marks = [100_000, 1_000_000, 3_000_000, 10_000_000, 20_000_000];
    for mark in marks.into_iter().filter(|&mark| mark < most).chain([most]) {
        let (before, [mut putting, mut packing, mut looking]) = (objects, [Duration::ZERO; 3]);
        while objects < mark {
            timed(&mut putting, || feed.put_round());
            timed(&mut packing, || feed.pack_round());
            objects += ROUND;
        }
        timed(&mut looking, || {
            assert!((0..LOOKUPS).all(|_| feed.look_up(rand::random()).is_some()))
        });
        let [puts, packed] =
            [putting, packing].map(|time| (objects - before) as f64 / time.as_secs_f64());
        println!(
            "{objects:9}  {puts:6.0}  {packed:8.0}  {:9.0}  {:12}  {}",
            LOOKUPS as f64 / looking.as_secs_f64(),
            file.metadata()?.blocks() * 512 / objects,
            peak_memory()?,
        );
    }
    Ok(())
}
