//! `binom get`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use binom_client::{ByteRange, Client, Entry, ListOptions, OpenOptions};
use binom_platform::world::blocking;
use clap::Args;
use futures::{FutureExt, StreamExt};

use super::explain::Explanation;
use super::target::{self, Target, save};
use super::tree::{self, Room};
use crate::connect::Connection;
use crate::output;
use crate::values::{self, Location, Usage};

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
    /// Say which nodes and groups were read
    #[arg(long)]
    explain: bool,
}

impl Get {
    pub async fn run(self, connection: &Connection, json: bool) -> Result<()> {
        let to_stdout = target::is_stdout(&self.target);
        if self.recursive {
            ensure!(!to_stdout, Usage("a tree needs a folder, not -".into()));
            return get_tree(&connection.client()?, &self.location, &self.target, json)
                .boxed_local()
                .await;
        }
        let (bucket, key) = (&self.location.bucket, self.location.object()?);
        let (range, explanation) = (self.range.unwrap_or_default(), Explanation::default());
        let options = OpenOptions::default().expect(range);
        let options = if self.explain { explanation.observing(options) } else { options };
        let object = connection.client()?.open_with(bucket, key, options).await?;
        let body = object.read(range)?;
        let length = body.range().end - body.range().start;
        let path = if to_stdout { self.target } else { file_for(&self.target, key)? };
        let opening = path.clone();
        let target = blocking(move || Target::named(&opening, false));
        save(body.boxed(), target.await?, &output::progress(Some(length))).await?;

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

async fn get_tree(client: &Client, from: &Location, root: &Path, json: bool) -> Result<()> {
    let (bucket, folder) = (&from.bucket, &from.folder());
    let options = ListOptions::default().prefix(folder);
    let any = !client.list_page(bucket, options.clone().limit(1)).await?.entries.is_empty();
    ensure!(any || folder.is_empty(), "no keys in {bucket} begin with {folder:?}");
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
                return Ok(0);
            };
            let _place = room.enter(size).await?;
            let object = client.open(bucket, &key).await?;
            save(
                object.read(..)?.boxed(),
                blocking(move || Target::replacing(path, false)).await?,
                bar,
            )
            .await
        };
        fetch.await.with_context(|| format!("{key:?}"))
    });
    tree::run(transfers.map(FutureExt::boxed_local).boxed_local(), bar, "fetched", json).await
}
