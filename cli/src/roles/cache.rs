//! The default sizes of the caches, from the memory that this process may use.

use std::fs;
use std::path::Path;

/// A host may run a node for each of its disks, and each uses several times its cache.
const NODE_SHARE: u64 = 2048;
const NODE_MOST_BYTES: u64 = 128 << 20;

const COORDINATOR_SHARE: u64 = 64;
const COORDINATOR_MOST_BYTES: u64 = 4 << 30;

pub fn for_node() -> u64 {
    (memory() / NODE_SHARE).clamp(binom_node::LEAST_CACHE_BYTES, NODE_MOST_BYTES)
}

pub fn for_coordinator() -> u64 {
    let least = binom_coordinator::LEAST_CACHE_BYTES as u64;
    (memory() / COORDINATOR_SHARE).clamp(least, COORDINATOR_MOST_BYTES)
}

fn memory() -> u64 {
    memory_by(|path| fs::read_to_string(path).ok())
}

/// The machine's memory, or less if a control group says so. Zero if it is not known.
fn memory_by(read: impl Fn(&Path) -> Option<String>) -> u64 {
    let after = |file: &str, prefix: &str| {
        read(file.as_ref())?
            .lines()
            .find_map(|line| Some(line.strip_prefix(prefix)?.trim().to_owned()))
    };
    let kibibytes =
        after("/proc/meminfo", "MemTotal:").and_then(|it| it.strip_suffix(" kB")?.parse().ok());
    let (root, own) =
        (Path::new("/sys/fs/cgroup"), after("/proc/self/cgroup", "0::/").unwrap_or_default());
    let files = Path::new(&own).ancestors().map(|group| root.join(group).join("memory.max"));
    let files = files.chain([root.join("memory/memory.limit_in_bytes")]);
    let limits = files.filter_map(|file| read(&file)?.trim().parse().ok());
    limits.fold(kibibytes.unwrap_or(0u64).saturating_mul(1024), u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_counts() {
        let files = [
            ("/proc/meminfo", "MemTotal:        8000 kB\nMemFree: 1 kB\n"),
            ("/proc/self/cgroup", "0::/system.slice/binom.service\n"),
            ("/sys/fs/cgroup/system.slice/binom.service/memory.max", "max\n"),
            ("/sys/fs/cgroup/system.slice/memory.max", "5000\n"),
        ];
        let among = |count: usize| {
            memory_by(|path| {
                files[..count].iter().find(|(name, _)| path == *name).map(|file| file.1.to_owned())
            })
        };
        assert_eq!([0, 1, 3, 4].map(among), [0, 8_192_000, 8_192_000, 5000]);
    }
}
