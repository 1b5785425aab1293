//! `binom bench scale`: whether small puts, gets and listings slow down as a bucket grows.

use std::sync::Arc;

use anyhow::Result;
use binom_client::{Client, ListOptions};
use bytes::Bytes;
use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};

use super::load::{self, Pacing, Run};
use super::random_bytes;
use crate::cluster::compact;
use crate::objects::put;
use crate::{output, values};

/// Puts in flight while the bucket is filled, which is not measured.
const FILLERS: usize = 512;

#[derive(Args)]
pub struct Scale {
    /// The numbers of objects at which to measure
    #[arg(long, value_delimiter = ',', default_value = "10000,100000", value_parser = clap::value_parser!(u64).range(1..))]
    objects: Vec<u64>,
    /// The size of each
    #[arg(long, default_value = "1KiB", value_parser = values::positive_size)]
    size: u64,
    /// Before each measurement, wait until all are packed. This compacts the whole cluster
    #[arg(long)]
    packed: bool,
}

/// Keys have 20 bytes and are scattered, so that no part of the catalog is favoured.
fn key(number: u64) -> String {
    format!("{:016x}.bin", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[derive(Clone)]
struct Bucket {
    client: Client,
    name: Arc<str>,
    data: Bytes,
}

impl Bucket {
    async fn put(self, number: u64) -> binom_client::Result<u64> {
        Ok(put::store(&self.client, &self.name, &key(number), &mut &self.data[..]).await?.size)
    }

    async fn request(self, kind: &str, objects: u64) -> binom_client::Result<u64> {
        let any = rand::random_range(0..objects);
        match kind {
            "put" => self.put(any).await,
            "get" => load::drain(self.client.open(&self.name, &key(any)).await?.read(..)?).await,
            _ => self
                .client
                .list_page(&self.name, ListOptions::default().after(key(any)))
                .await
                .map(|_| 0),
        }
    }
}

impl Scale {
    pub async fn run(mut self, client: &Client, bucket: &str, pacing: Pacing) -> Result<Vec<Run>> {
        let bucket = Bucket {
            client: client.clone(),
            name: bucket.into(),
            data: random_bytes(self.size.try_into()?),
        };
        let (mut runs, mut stored) = (Vec::new(), 0);
        self.objects.sort_unstable();
        for objects in self.objects {
            output::remark(&format!("filling to {objects} objects"));
            let puts = stream::iter(stored..objects).map(|number| bucket.clone().put(number));
            puts.buffer_unordered(FILLERS).try_for_each(async |_| Ok(())).await?;
            stored = objects;
            if self.packed {
                compact::finish(client, client.compact(None).await?).await?;
            }
            for kind in ["get", "list", "put"] {
                let bucket = bucket.clone();
                let request = load::request(move |_| bucket.clone().request(kind, objects));
                runs.push(
                    load::measure(client, format!("{kind} among {objects}"), pacing, request)
                        .await?,
                );
            }
        }
        Ok(runs)
    }
}
