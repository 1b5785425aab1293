//! Telling a disk that was replaced from one that is only not mounted.
//!
//! Both leave an empty directory where a full one was. But a new disk is mounted where the old one
//! was, whereas a missing mount leaves the directory on the file system beneath.

use std::path::Path;

use crate::v1::{Mounting, Reason, Refusal};

impl Mounting {
    /// Whether this directory lies where the disk of `old` should have been mounted.
    fn is_beneath(&self, old: &Self) -> bool {
        let (dir, old_mount) = (Path::new(&self.dir), Path::new(&old.mount));
        self.mount != old.mount
            && old_mount.starts_with(&self.mount)
            && (dir == Path::new(&old.dir) || dir.starts_with(old_mount))
    }

    /// Refuses a new directory for `whom` if it looks as if the old one is only not mounted.
    pub fn check_successor(
        old: Option<&Self>,
        new: Option<&Self>,
        whom: &str,
    ) -> Result<(), Refusal> {
        let Some((old, new)) = old.zip(new).filter(|(old, new)| new.is_beneath(old)) else {
            return Ok(());
        };
        let message = format!(
            "{whom} had its data on a disk mounted at {}, and {} is on the file system beneath: \
             mount the disk, or give --replace if it is lost for good",
            old.mount, new.dir
        );
        Err(Refusal::new(Reason::WrongNode, message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_file_system_beneath_looks_like_a_missing_mount() {
        let at = |dir: &str, mount: &str| Mounting { dir: dir.into(), mount: mount.into() };
        let old = at("/srv/disk/binom", "/srv/disk");
        for (new, missing) in [
            (at("/srv/disk/binom", "/"), true),
            (at("/srv/disk/other", "/srv"), true),
            (at("/srv/disk/binom", "/srv/disk"), false),
            (at("/srv/disk/binom", "/srv/disk/binom"), false),
            (at("/srv/disk2/binom", "/"), false),
            (at("/mnt/new/binom", "/mnt/new"), false),
        ] {
            assert_eq!(new.is_beneath(&old), missing, "{new:?}");
        }
        // A link that led to the disk, and has become a directory.
        assert!(at("/data", "/").is_beneath(&at("/data", "/srv/disk")));
    }
}
