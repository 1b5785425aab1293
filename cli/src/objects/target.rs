//! Where a get writes. A file appears whole or not at all, and a tree stays inside its folder.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use binom_platform::datadir::{parent, sync_dir};
use binom_platform::world::blocking;
use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use indicatif::ProgressBar;
use tempfile::TempPath;

use crate::output::STDOUT_FAILED;

/// An open destination. All its methods block.
pub struct Target {
    file: File,
    failure: String,
    /// The final name, if the bytes go to a draft first.
    path: Option<PathBuf>,
}

/// Removes the draft when it is dropped. It is kept apart from the [`Target`], which may be with
/// another thread when the command is interrupted.
pub type Draft = Option<TempPath>;

fn unwritable(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

fn stdout() -> io::Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// Whether a path is `-`, or another name for where standard output goes.
pub fn is_stdout(path: &Path) -> bool {
    let identity = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|m| (m.dev(), m.ino()));
    let ours = identity(stdout().and_then(|file| file.metadata()));
    path == Path::new("-") || (ours.is_some() && identity(fs::metadata(path)) == ours)
}

impl Target {
    /// A path that the user named, or `-`. Links are followed, and a device or pipe is written as
    /// it is. A `secret` file can be read by its owner only.
    pub fn named(path: &Path, secret: bool) -> Result<(Self, Draft)> {
        if is_stdout(path) {
            return Ok((
                Self {
                    file: stdout().context(STDOUT_FAILED)?,
                    failure: STDOUT_FAILED.into(),
                    path: None,
                },
                None,
            ));
        }
        if fs::metadata(path).is_ok_and(|metadata| !metadata.is_file()) {
            let file = File::options().write(true).open(path).with_context(|| unwritable(path))?;
            return Ok((Self { file, failure: unwritable(path), path: None }, None));
        }
        Self::replacing(fs::canonicalize(path).unwrap_or_else(|_| path.to_owned()), secret)
    }

    /// Whatever is at `path`, a link included, is replaced in the end and never written through.
    pub fn replacing(path: PathBuf, secret: bool) -> Result<(Self, Draft)> {
        let failure = unwritable(&path);
        let existing = fs::symlink_metadata(&path).ok();
        ensure!(!existing.as_ref().is_some_and(fs::Metadata::is_dir), "{failure}: it is a folder");
        let kept = existing.filter(fs::Metadata::is_file).map(|metadata| metadata.permissions());
        let kept = secret.then(|| Permissions::from_mode(0o600)).or(kept);
        let create = || {
            fs::metadata(parent(&path))?;
            let mode = kept.clone().unwrap_or(Permissions::from_mode(0o666));
            let draft = tempfile::Builder::new()
                .prefix(".binom-")
                .permissions(mode)
                .tempfile_in(parent(&path))?;
            kept.map_or(Ok(()), |kept| draft.as_file().set_permissions(kept))?;
            io::Result::Ok(draft.into_parts())
        };
        let (file, draft) = create().with_context(|| failure.clone())?;
        Ok((Self { file, failure, path: Some(path) }, Some(draft)))
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).with_context(|| self.failure.clone())
    }

    /// Syncs the draft, so that it is complete before it takes the place of anything.
    fn sync(&self) -> Result<()> {
        self.path
            .as_ref()
            .map_or(Ok(()), |_| self.file.sync_all())
            .with_context(|| self.failure.clone())
    }

    fn finish(self, draft: Draft) -> Result<()> {
        let (Some(path), Some(draft)) = (self.path, draft) else { return Ok(()) };
        draft.persist(&path).map_err(|error| error.error).context(self.failure)?;
        // Not every folder that can be written can be opened and synced. The file is whole either way.
        let _ = sync_dir(parent(&path));
        Ok(())
    }
}

/// Writes all of a stream and only then gives the file its name. Returns the bytes written.
pub async fn save(
    mut pieces: BoxStream<'static, Result<Bytes, impl Into<anyhow::Error>>>,
    (mut target, draft): (Target, Draft),
    bar: &ProgressBar,
) -> Result<u64> {
    let mut written = 0;
    while let Some(bytes) = pieces.try_next().await.map_err(Into::into)? {
        written += bytes.len() as u64;
        bar.inc(bytes.len() as u64);
        target = blocking(move || target.write(&bytes).map(|()| target)).await?;
    }
    let target = blocking(move || target.sync().map(|()| target)).await?;
    blocking(move || target.finish(draft)).await.map(|()| written)
}

/// Whether a piece of a key, between slashes, can be a file's name as it is.
pub fn is_file_name(name: &str) -> bool {
    !["", ".", ".."].contains(&name) && !name.contains('\0')
}

/// The path for a key below `root`, whose folders are made. `None` for a key that ends in '/',
/// which stands for a folder only.
pub fn path_in_tree(root: &Path, relative: &str) -> Result<Option<PathBuf>> {
    let mut names: Vec<&str> = relative.split('/').collect();
    let file = names.pop().filter(|name| !name.is_empty());
    ensure!(
        names.iter().chain(&file).all(|name| is_file_name(name)),
        "the key is not a path inside the folder"
    );
    let mut path = root.to_owned();
    for name in names {
        path.push(name);
        match fs::create_dir(&path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => {
                return Err(error).with_context(|| unwritable(&path));
            }
            _ if !fs::symlink_metadata(&path)?.is_dir() => {
                bail!("{} is a file or a link, not a folder", path.display());
            }
            _ => {}
        }
    }
    Ok(file.map(|name| path.join(name)))
}
