//! Stores this file, reads a range of it back, and says where its chunks are.
//!
//! It needs `BINOM_ENDPOINT` and `BINOM_TOKEN`, which the `env` file of `binom dev` sets.

use binom_client::{Client, ErrorKind, ListOptions};
use futures::TryStreamExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let variable = |name| std::env::var(name).map_err(|_| format!("{name} is not set"));
    let client = Client::new(&variable("BINOM_ENDPOINT")?, &variable("BINOM_TOKEN")?)?;
    match client.create_bucket("tour", None).await {
        Err(error) if error.kind() != ErrorKind::BucketExists => return Err(error.into()),
        _ => {}
    }

    // Any `AsyncRead` will do, of any length. When this returns, the object is synced.
    let stored = client.put("tour", "tour.rs", &include_bytes!("tour.rs")[..]).await?;
    println!("stored {} bytes with the ETag {}", stored.size, stored.etag);

    // An open object stays one version, whatever happens to its key.
    let object = client.open("tour", "tour.rs").await?;
    println!("it begins: {}", String::from_utf8(object.read(4..20)?.into_vec().await?)?);
    for chunk in object.stripe_at(0).await?.into_iter().flat_map(|stripe| stripe.chunks) {
        println!("chunk {} is on {}", chunk.label, chunk.node.unwrap_or_default());
    }

    let mut entries = client.list("tour", ListOptions::default());
    while let Some(entry) = entries.try_next().await? {
        println!("the bucket holds {}", entry.key);
    }
    Ok(())
}
