//! Telling a disk that was replaced from one that is only not mounted.
//!
//! Both leave an empty directory where a full one was. But a new disk is mounted where the old one
//! was, whereas a missing mount leaves the directory on the file system beneath.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::v1::{Mounting, Reason, Refusal};

/// The same for two paths on one mount. The mount's id also tells bind mounts of one device apart.
fn mount_of(path: &Path) -> io::Result<(u64, u64)> {
    #[cfg(target_os = "linux")]
    let id = {
        use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
        statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID).map_or(0, |stat| stat.stx_mnt_id)
    };
    #[cfg(not(target_os = "linux"))]
    let id = 0;
    Ok((path.metadata()?.dev(), id))
}

impl Mounting {
    /// Where an existing directory is, if that can be found out. Blocks.
    pub fn of(dir: &Path) -> Option<Self> {
        // A simulation's directories are in another place on each run.
        if crate::world::SIMULATED.get().is_some() {
            return None;
        }
        let (resolved, own) = (dir.canonicalize().ok()?, mount_of(dir).ok()?);
        let on_it = |path: &&Path| mount_of(path).is_ok_and(|mount| mount == own);
        let mount = resolved.ancestors().take_while(on_it).last()?;
        let text = |path: &Path| path.to_string_lossy().into_owned();
        Some(Self { dir: text(&std::path::absolute(dir).ok()?), mount: text(mount) })
    }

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

    #[test]
    #[cfg(target_os = "linux")]
    fn the_mount_point_is_found() {
        assert_eq!(Mounting::of(Path::new("/proc/self")).unwrap().mount, "/proc");
    }
}
