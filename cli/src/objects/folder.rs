//! Telling a user who named a folder, where an object is needed, what to do instead.

use anyhow::{Result, anyhow};
use binom_client::{Client, Error, ErrorKind, ListOptions};

use crate::output;
use crate::values::{Location, Usage};

/// The key, for a command that could also take the whole bucket. `advice` says how.
pub fn object<'a>(location: &'a Location, advice: &str) -> Result<&'a str, Usage> {
    location.object().map_err(|Usage(cause)| Usage(format!("{cause}, or {advice}")))
}

/// Whether any key lies below a location. It is only for a hint, so a failure counts as no.
async fn is_folder(client: &Client, location: &Location) -> bool {
    let options =
        ListOptions::default().prefix(location.folder()).after(location.folder()).limit(1);
    client.list_page(&location.bucket, options).await.is_ok_and(|page| !page.entries.is_empty())
}

/// Some tools store an empty object for a folder. Says so if a command took only that.
pub async fn remark_on_marker(client: &Client, location: &Location, advice: &str) {
    if location.key.ends_with('/') && is_folder(client, location).await {
        output::remark(&format!("that was only the marker of the folder {location}: {advice}"));
    }
}

pub fn is_missing(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NoSuchKey | ErrorKind::DeleteMarker)
}

/// The result of looking an object up, with `advice` added if a folder has that name instead.
pub async fn or_advise<T>(
    result: Result<T, Error>,
    client: &Client,
    location: &Location,
    advice: &str,
) -> Result<T> {
    match result {
        Err(error) if is_missing(&error) && is_folder(client, location).await => {
            Err(anyhow!("{error}; it is a folder: {advice}"))
        }
        result => Ok(result?),
    }
}
