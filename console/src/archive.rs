//! Several objects as one ZIP file, which is sent as it is made.

use std::collections::HashSet;
use std::io::{self, Write};
use std::sync::Arc;

use axum::body::{Body, Bytes};
use binom_client::Client;
use futures::channel::mpsc;
use futures::{FutureExt, SinkExt, StreamExt, TryStreamExt, future, stream};
use parking_lot::Mutex;
use rawzip::ZipArchiveWriter;
use rawzip::time::UtcDateTime;

use crate::wire::milliseconds;

type Error = Box<dyn std::error::Error + Send + Sync>;

/// What the ZIP writer, which cannot wait, has written and is still to be sent.
#[derive(Clone, Default)]
struct Unsent(Arc<Mutex<Vec<u8>>>);

impl Unsent {
    fn take(&self) -> Bytes {
        std::mem::take(&mut *self.0.lock()).into()
    }
}

impl Write for Unsent {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// One step of a key, as a name that stays inside the folder it is unpacked in, on any system.
fn step(text: &str) -> String {
    let escape = |c: char| match c.is_ascii_control() || ['\\', ':'].contains(&c) {
        true => format!("%{:02X}", u32::from(c)),
        false => c.to_string(),
    };
    match text {
        "" => "%2F".to_owned(),
        "." | ".." => text.replace('.', "%2E"),
        _ => text.chars().map(escape).collect(),
    }
}

/// A key's path in the archive, unlike any that is taken.
fn path(key: &str, taken: &mut HashSet<String>) -> String {
    let mut path = key.split('/').map(step).collect::<Vec<_>>().join("/");
    while !taken.insert(path.clone()) {
        path.push('~');
    }
    path
}

async fn write(
    client: Client,
    (bucket, base, keys): (String, String, Vec<String>),
    mut sender: mpsc::Sender<Bytes>,
) -> Result<(), Error> {
    let (unsent, mut taken) = (Unsent::default(), HashSet::new());
    let mut archive = ZipArchiveWriter::new(unsent.clone());
    for key in &keys {
        let object = client.open(&bucket, key).await?;
        let name = key.strip_prefix(&base).unwrap_or(key);
        let modified = UtcDateTime::from_unix((milliseconds(object.info().modified) / 1000) as i64);
        // S3 tools mark a folder with an empty object.
        if let Some(folder) = name.strip_suffix('/').filter(|_| object.info().size == 0) {
            let path = path(folder, &mut taken) + "/";
            archive.new_dir(&path[..]).last_modified(modified).create()?;
            continue;
        }
        let path = path(name, &mut taken);
        let file = archive.new_file(&path[..]).last_modified(modified).unix_permissions(0o644);
        let (mut entry, config) = file.start()?;
        let (mut data, mut body) = (config.wrap(&mut entry), object.read(..)?);
        while let Some(bytes) = body.try_next().await? {
            data.write_all(&bytes)?;
            sender.send(unsent.take()).await?;
        }
        let (_, descriptor) = data.finish()?;
        entry.finish(descriptor)?;
    }
    archive.finish()?;
    Ok(sender.send(unsent.take()).await?)
}

/// The objects, named by their keys without `base`. If one cannot be read, the body fails, and so
/// the browser's download does.
pub fn zip(client: Client, bucket: String, base: String, keys: Vec<String>) -> Body {
    let (sender, pieces) = mpsc::channel(0);
    let written = write(client, (bucket, base, keys), sender).into_stream();
    let failure = written.filter_map(|written| future::ready(written.err().map(Err)));
    Body::from_stream(stream::select(pieces.map(Ok::<_, Error>), failure))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_stay_inside_the_archive_and_apart() {
        let mut taken = HashSet::new();
        for (key, expected) in [
            ("ü/100% a.txt", "ü/100% a.txt"),
            ("../x", "%2E%2E/x"),
            ("%2E%2E/x", "%2E%2E/x~"),
            ("/a//./b", "%2F/a/%2F/%2E/b"),
            ("C:\\..\\x\n", "C%3A%5C..%5Cx%0A"),
        ] {
            assert_eq!(path(key, &mut taken), expected);
        }
    }
}
