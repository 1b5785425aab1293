//! `binom bench`: measuring a cluster through the client library, in a bucket of its own.
//!
//! Each measurement is a closed loop (`load`): a fixed number of requests is in flight, and each is
//! followed by the next as soon as it ends. The rate is therefore what the cluster sustains at that
//! concurrency, and the latencies are those at that rate. No gateway is involved.
//!
//! Without a subcommand it measures puts and gets. `hot` makes the same reads with and without the
//! code's extra routes, and `scale` shows whether requests slow down as a bucket grows. Unless
//! `--keep` is given, the bucket is removed at the end, even if a measurement has failed.

pub mod hot;
mod load;
mod scale;

use std::time::Duration;

use anyhow::Result;
use binom_client::{Client, ListOptions};
use binom_code::Code;
use bytes::Bytes;
use clap::{Args, Subcommand};

use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

use crate::objects::put::store;
use crate::{output, values};
pub use load::Pacing;
use load::Run;

#[derive(Args)]
pub struct Bench {
    #[command(subcommand)]
    kind: Option<Kind>,
    /// How long each measurement lasts
    #[arg(long, global = true, default_value = "5s", value_parser = values::duration)]
    time: Duration,
    /// Requests in flight at once
    #[arg(long, global = true, default_value_t = 32, value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: u16,
    /// The code to measure [default: the cluster's]
    #[arg(long, global = true, value_parser = values::storage_code)]
    code: Option<&'static Code>,
    /// Leave the bucket and its objects in place
    #[arg(long, global = true)]
    keep: bool,
}

#[derive(Subcommand)]
enum Kind {
    /// Read hot data from its holders only, and then over all its routes
    Hot(hot::Hot),
    /// Fill a bucket with small objects, and measure puts, gets and listings as it grows
    Scale(scale::Scale),
}

pub fn random_bytes(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    SmallRng::from_os_rng().fill_bytes(&mut bytes);
    bytes.into()
}

impl Bench {
    pub async fn run(self, client: &Client, json: bool) -> Result<()> {
        let bucket = format!("binom-bench-{:08x}", rand::random::<u32>());
        client.create_bucket(&bucket, self.code.map(Code::spec)).await?;
        let fate = if self.keep { "kept" } else { "removed at the end" };
        output::remark(&format!("working in the bucket {bucket}, which is {fate}"));
        let pacing =
            Pacing { readers: self.concurrency.into(), warm_up: Duration::ZERO, time: self.time };
        let runs = match self.kind {
            Some(Kind::Hot(hot)) => hot.run(client, &bucket, pacing).await,
            Some(Kind::Scale(scale)) => scale.run(client, &bucket, pacing).await,
            None => puts_and_gets(client, &bucket, pacing).await,
        };
        let removed = if self.keep { Ok(()) } else { remove(client, &bucket).await };
        let runs = runs?;
        if json {
            output::json(&runs)?
        } else {
            load::show(&runs)?
        }
        removed
    }
}

async fn remove(client: &Client, bucket: &str) -> Result<()> {
    loop {
        let page = client.list_page(bucket, ListOptions::default()).await?;
        client
            .delete_many(bucket, page.entries.into_iter().map(|entry| entry.key.into()).collect())
            .await?;
        if !page.truncated {
            break;
        }
    }
    Ok(client.delete_bucket(bucket).await?)
}

async fn puts_and_gets(client: &Client, bucket: &str, pacing: Pacing) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    // A few large transfers already keep every node busy.
    for (name, length, readers) in
        [("64 MiB", 64 << 20, pacing.readers.min(4)), ("4 KiB", 4096, pacing.readers)]
    {
        let (pacing, data) = (Pacing { readers, ..pacing }, random_bytes(length));
        let (to, bucket) = (client.clone(), bucket.to_owned());
        let key = move |number: u64| format!("{length}/{number}");
        let put = load::request({
            let (to, bucket) = (to.clone(), bucket.clone());
            move |number| {
                let (to, bucket, data) = (to.clone(), bucket.clone(), data.clone());
                async move { Ok(store(&to, &bucket, &key(number), &mut &data[..]).await?.size) }
            }
        });
        let puts = load::measure(client, format!("put {name}"), pacing, put).await?;
        let stored = puts.requests.max(1);
        let get = load::request(move |number| {
            let (to, bucket) = (to.clone(), bucket.clone());
            async move { load::drain(to.open(&bucket, &key(number % stored)).await?.read(..)?).await }
        });
        let gets = load::measure(client, format!("get {name}"), pacing, get).await?;
        runs.extend([puts, gets]);
    }
    Ok(runs)
}
