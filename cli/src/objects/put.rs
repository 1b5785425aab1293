//! `binom put`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use binom_client::{Client, ErrorKind, ListOptions, ObjectInfo, OpenOptions};
use clap::Args;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use tokio::fs::File;
use tokio::io::AsyncRead;
use walkdir::{DirEntry, WalkDir};

use super::folder;
use super::identical::is_identical;
use super::tree::{self, Outcome, Room};
use crate::connect::Connection;
use crate::output;
use crate::values::{Location, Usage};

/// The most keys of unreadable objects that `--skip-identical` keeps in memory.
const MAX_LOST_KEYS: usize = 100_000;

#[derive(Args)]
pub struct Put {
    /// A file, - for standard input, or with -r a folder
    #[arg(value_name = "FILE|-")]
    source: PathBuf,
    /// If KEY is empty or ends in '/', the file's name is added
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
    /// Store every file below the folder, under KEY/. Links are followed
    #[arg(short, long)]
    recursive: bool,
    /// Skip files whose objects have the same bytes already, so that a second run resumes the first
    #[arg(long, visible_alias = "resume", requires = "recursive")]
    skip_identical: bool,
}

fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

impl Put {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let Self { source, mut location, recursive, skip_identical } = self;
        ensure!(
            !skip_identical || source.is_dir(),
            Usage(format!("--skip-identical is for a folder, and {} is none", source.display()))
        );
        let info = if source == Path::new("-") {
            let (key, bar) = (location.object()?, output::progress(None));
            let mut input = bar.wrap_async_read(tokio::io::stdin());
            store(&connection.client_with_keys()?, &location.bucket, key, &mut input).await?
        } else {
            let metadata =
                tokio::fs::metadata(&source).await.with_context(|| unreadable(&source))?;
            if metadata.is_dir() {
                ensure!(recursive, Usage(format!("{} is a folder; give -r", source.display())));
                return put_tree(
                    &connection.client_with_keys()?,
                    source,
                    &location,
                    skip_identical,
                    json,
                )
                .boxed_local()
                .await;
            }
            if location.key == location.folder() {
                location.key += &key_of(source.file_name().map_or(&source, Path::new))?;
            }
            let bar = output::progress(metadata.is_file().then_some(metadata.len()));
            put_file(&connection.client_with_keys()?, &source, &location, &bar).await?
        };
        let text = format!("stored {location} ({})", output::size(info.size));
        output::report(json, super::describe(&location.bucket, &location.key, &info), &text)
    }
}

/// [`Client::put`] for every command. That method is compiled anew for each type of input, and
/// through this function there is only one.
pub fn store<'a>(
    client: &'a Client,
    bucket: &'a str,
    key: &'a str,
    input: &'a mut (dyn AsyncRead + Send + Unpin),
) -> BoxFuture<'a, binom_client::Result<ObjectInfo>> {
    Box::pin(client.put(bucket, key, input))
}

fn key_of(relative: &Path) -> Result<String> {
    let key = relative.to_str().map(str::to_owned);
    key.with_context(|| format!("the name {relative:?} is not UTF-8, so it cannot be a key"))
}

async fn put_file(
    client: &Client,
    path: &Path,
    to: &Location,
    bar: &ProgressBar,
) -> Result<ObjectInfo> {
    let file = File::open(path).await.with_context(|| unreadable(path))?;
    let size = file.metadata().await.with_context(|| unreadable(path))?.len();
    client.check_room(&to.bucket, &to.key, size).await?;
    store(client, &to.bucket, &to.key, &mut bar.wrap_async_read(file)).await.map_err(|error| {
        match error.kind() {
            ErrorKind::Input | ErrorKind::Invalid => {
                anyhow!(error).context(path.display().to_string())
            }
            _ => error.into(),
        }
    })
}

async fn is_stored(client: &Client, path: &Path, size: u64, at: &Location) -> Result<bool> {
    match client.open_with(&at.bucket, &at.key, OpenOptions::default().expect(0..0)).await {
        Ok(object) => is_identical(path, size, &object).await,
        Err(error) if folder::is_missing(&error) => Ok(false),
        Err(error) => Err(anyhow!(error).context(path.display().to_string())),
    }
}

/// The keys in a folder whose objects cannot be read, though the catalog still has their MD5.
async fn lost_keys(client: &Client, at: &Location) -> Result<HashSet<String>> {
    let (mut names, mut keys, folder) = (client.unreadable().await?, HashSet::new(), at.folder());
    while let Some(name) = names.try_next().await? {
        if name.bucket == at.bucket && name.key.starts_with(&folder) {
            keys.insert(name.key);
        }
        ensure!(
            keys.len() <= MAX_LOST_KEYS,
            "over {MAX_LOST_KEYS} objects in {at} cannot be read; bring their nodes back, or leave \
             out --skip-identical"
        );
    }
    Ok(keys)
}

async fn put_tree(
    client: &Client,
    root: PathBuf,
    to: &Location,
    skip_identical: bool,
    json: bool,
) -> Result<()> {
    // An empty folder would otherwise hide a mistaken bucket.
    client.list_page(&to.bucket, ListOptions::default().limit(0)).await?;
    let lost = if skip_identical { lost_keys(client, to).await? } else { HashSet::new() };
    let lost = &lost;
    let (found, mut entries) = tokio::sync::mpsc::channel(64);
    let walk = WalkDir::new(&root).follow_links(true);
    tokio::task::spawn_blocking(move || {
        let files =
            walk.into_iter().filter(|entry| !entry.as_ref().is_ok_and(|e| e.file_type().is_dir()));
        let size = |entry: walkdir::Result<DirEntry>| {
            let entry = entry.map_err(|error| anyhow!("{error}"))?;
            anyhow::Ok((entry.metadata()?, entry.into_path()))
        };
        let sized = files.map(size);
        sized.map(|entry| found.blocking_send(entry).is_ok()).take_while(|&sent| sent).count()
    });
    let (root, room, bar) = (&root, &Room::new(), &output::progress(None));
    let transfers = stream::poll_fn(|context| entries.poll_recv(context)).map(|entry| async move {
        let (metadata, path) = entry?;
        if !metadata.is_file() {
            bail!("{} is not a regular file", path.display());
        }
        let key = to.folder() + &key_of(path.strip_prefix(root)?)?;
        let to = Location { bucket: to.bucket.clone(), key };
        let _place = room.enter(metadata.len()).await?;
        let may_skip = skip_identical && !lost.contains(&to.key);
        if may_skip && is_stored(client, &path, metadata.len(), &to).await? {
            return Ok(Outcome::Skipped);
        }
        Ok(Outcome::Moved(put_file(client, &path, &to, bar).await?.size))
    });
    let keyless = &[ErrorKind::MasterKey, ErrorKind::NoSuchEncryptionKey];
    tree::run(transfers.map(FutureExt::boxed_local).boxed_local(), bar, "stored", keyless, json)
        .await
}
