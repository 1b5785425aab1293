//! Finding out which mounted file system a directory is on.
//!
//! A process reports this when it joins, so that [`Mounting::check_successor`] can later tell a
//! replaced disk from one that is only not mounted.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use binom_proto::v1::Mounting;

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

/// Where an existing directory is, if that can be found out. Blocks.
pub fn locate(dir: &Path) -> Option<Mounting> {
    // A simulation's directories are in another place on each run.
    if crate::world::SIMULATED.get().is_some() {
        return None;
    }
    let (resolved, own) = (dir.canonicalize().ok()?, mount_of(dir).ok()?);
    let on_it = |path: &&Path| mount_of(path).is_ok_and(|mount| mount == own);
    let mount = resolved.ancestors().take_while(on_it).last()?;
    let text = |path: &Path| path.to_string_lossy().into_owned();
    Some(Mounting { dir: text(&std::path::absolute(dir).ok()?), mount: text(mount) })
}

/// The size of a directory's file system, and what may still be written to it. Blocks.
pub fn size_and_free(dir: &Path) -> io::Result<(u64, u64)> {
    let stat = rustix::fs::statvfs(dir)?;
    Ok((stat.f_blocks.saturating_mul(stat.f_frsize), stat.f_bavail.saturating_mul(stat.f_frsize)))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn the_mount_point_is_found() {
        assert_eq!(locate(Path::new("/proc/self")).unwrap().mount, "/proc");
    }
}
