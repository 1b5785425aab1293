//! `binom get`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use binom_client::{ByteRange, Client, Entry, ListOptions, Object, OpenOptions};
use binom_platform::world::blocking;
use clap::Args;
use futures::{FutureExt, StreamExt};

use super::explain::Explanation;
use super::folder;
use super::identical::is_identical;
use super::target::{self, Target, save};
use super::tree::{self, Outcome, Room};
use crate::connect::Connection;
use crate::output;
use crate::values::{self, Location, Usage};

const GIVE_R: &str = "give -r to fetch everything in it";

#[derive(Args)]
pub struct Get {
    /// The object, or with -r the tree
    #[arg(value_name = "BUCKET/KEY")]
    location: Location,
    /// A file, a folder, or - for standard output. A file is replaced only once all is verified
    #[arg(value_name = "FILE|-")]
    target: PathBuf,
    /// Only these bytes, counted from 0 and inclusive; FIRST- and -LENGTH work too
    #[arg(long, value_name = "FIRST-LAST", value_parser = values::range, allow_hyphen_values = true)]
    range: Option<ByteRange>,
    /// Fetch everything under KEY/ into the folder, and never write outside it
    #[arg(short, long, conflicts_with_all = ["range", "explain"])]
    recursive: bool,
    /// Skip objects whose files have the same bytes already, so that a second run resumes the first
    #[arg(long, visible_alias = "resume", requires = "recursive")]
    skip_identical: bool,
    /// Say which nodes and groups were read
    #[arg(long)]
    explain: bool,
}

impl Get {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let to_stdout = target::is_stdout(&self.target);
        if self.recursive {
            ensure!(!to_stdout, Usage("a tree needs a folder, not -".into()));
            return get_tree(
                &connection.client_with_keys()?,
                &self.location,
                &self.target,
                self.skip_identical,
                json,
            )
            .boxed_local()
            .await;
        }
        let (bucket, key) = (&self.location.bucket, folder::object(&self.location, GIVE_R)?);
        let (range, explanation) = (self.range.unwrap_or_default(), Explanation::default());
        let options = OpenOptions::default().expect(range);
        let options = if self.explain { explanation.observing(options) } else { options };
        let client = connection.client_with_keys()?;
        let opened = client.open_with(bucket, key, options).await;
        let object = folder::or_advise(opened, &client, &self.location, GIVE_R).await?;
        let body = object.read(range)?;
        let length = body.range().end - body.range().start;
        let path = if to_stdout { self.target } else { file_for(&self.target, key)? };
        let opening = path.clone();
        let target = blocking(move || Target::named(&opening, false));
        save(body.boxed(), target.await?, &output::progress(Some(length))).await?;
        folder::remark_on_marker(&client, &self.location, GIVE_R).await;

        if self.explain && (to_stdout || !json) {
            explanation.lines().iter().for_each(|line| output::remark(line));
        }
        if to_stdout {
            return Ok(());
        }
        let mut value = super::describe(bucket, key, object.info());
        (value["path"], value["bytes"]) = (path.to_string_lossy().into(), length.into());
        if self.explain {
            value["routes"] = explanation.json();
        }
        output::report(json, value, &format!("wrote {} ({})", path.display(), output::size(length)))
    }
}

/// The path that was named, or if that is a folder, the key's last name inside it.
fn file_for(target: &Path, key: &str) -> Result<PathBuf> {
    if !target.is_dir() {
        let named_as_folder = target.as_os_str().as_encoded_bytes().ends_with(b"/");
        ensure!(!named_as_folder, "there is no folder {}", target.display());
        return Ok(target.to_owned());
    }
    let name = key.rsplit('/').next().filter(|name| target::is_file_name(name));
    Ok(target
        .join(name.with_context(|| format!("{key:?} does not end in a file's name; give one"))?))
}

/// A link is never the file itself: it is replaced, as it is without `--skip-identical`.
async fn is_fetched(path: &Path, object: &Object) -> Result<bool> {
    match tokio::fs::symlink_metadata(path).await {
        Ok(found) if found.is_file() => is_identical(path, found.len(), object).await,
        _ => Ok(false),
    }
}

async fn get_tree(
    client: &Client,
    from: &Location,
    root: &Path,
    skip_identical: bool,
    json: bool,
) -> Result<()> {
    let (bucket, folder) = (&from.bucket, &from.folder());
    let options = ListOptions::default().prefix(folder);
    let any = !client.list_page(bucket, options.clone().limit(1)).await?.entries.is_empty();
    if !any && !folder.is_empty() {
        let is_object = client.stat(bucket, &from.key).await.is_ok();
        let advice = if is_object { "; it is one object: leave out -r" } else { "" };
        bail!("no keys in {bucket} begin with {folder:?}{advice}");
    }
    tokio::fs::create_dir_all(root)
        .await
        .with_context(|| format!("cannot make {}", root.display()))?;
    let (room, bar) = (&Room::new(), &output::progress(None));
    let transfers = client.list(bucket, options).map(|entry| async move {
        let Entry { key, object, .. } = entry?;
        let size = object.map_or(0, |info| info.size);
        let fetch = async {
            let (root, relative) =
                (root.to_owned(), key.strip_prefix(folder).unwrap_or_default().to_owned());
            let Some(path) = blocking(move || target::path_in_tree(&root, &relative)).await? else {
                ensure!(size == 0, "the key ends in '/', so its bytes have no file to go to");
                return Ok(Outcome::Moved(0));
            };
            let _place = room.enter(size).await?;
            let object = client.open(bucket, &key).await?;
            if skip_identical && is_fetched(&path, &object).await? {
                return Ok(Outcome::Skipped);
            }
            let (body, target) =
                (object.read(..)?, blocking(move || Target::replacing(path, false)));
            save(body.boxed(), target.await?, bar).await.map(Outcome::Moved)
        };
        fetch.await.with_context(|| format!("{key:?}"))
    });
    tree::run(transfers.map(FutureExt::boxed_local).boxed_local(), bar, "fetched", &[], json).await
}
