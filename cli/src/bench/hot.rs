//! `binom bench hot`: the same reads with and without the code's extra routes.
//!
//! Every request is a whole get, with its own lookup. Nothing is cached or merged.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use binom_client::{Client, OpenOptions};
use clap::{Args, ValueEnum};
use futures::{StreamExt, stream};
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::seq::SliceRandom;

use super::load::{self, Pacing, Run};
use super::random_bytes;
use crate::objects::put;
use crate::values;

const RANGE_BYTES: u64 = 64 << 10;

/// The object whose ranges are read: enough stripes to lie evenly on the nodes.
const LARGE_BYTES: u64 = 192 << 20;

/// The exponent of the Zipf workload, in the range seen in front of storage caches.
const ZIPF: f64 = 1.2;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Workload {
    /// One 64 KiB range
    Range,
    /// 64 KiB ranges of 192 MiB, by a Zipf law with exponent 1.2
    Zipf,
    /// The same ranges, all equally often
    Uniform,
    /// One 64 KiB object
    Small,
    /// One 1.5 MiB object, whole
    Whole,
}

#[derive(Args)]
pub struct Hot {
    /// What to read. The effect shows when the nodes' disks or links are the bottleneck
    #[arg(long, value_delimiter = ',', default_value = "range,zipf")]
    workload: Vec<Workload>,
    /// How long the data is hot before a measurement begins
    #[arg(long, default_value = "3s", value_parser = values::duration)]
    warm_up: Duration,
    /// Leave out the runs that read from the holders only
    #[arg(long)]
    no_baseline: bool,
}

impl Hot {
    pub async fn run(self, client: &Client, bucket: &str, pacing: Pacing) -> Result<Vec<Run>> {
        let mut runs = Vec::new();
        for workload in self.workload {
            let target = Target::store(client, bucket, workload).await?;
            // The baseline comes second, so that the data is cold when the first run begins.
            for direct in [false, true].into_iter().take(if self.no_baseline { 1 } else { 2 }) {
                let warm_up = if direct { Duration::ZERO } else { self.warm_up };
                runs.push(target.measure(direct, Pacing { warm_up, ..pacing }).await?);
            }
        }
        Ok(runs)
    }
}

/// A stored object, and how likely each of its ranges is to be read.
#[derive(Clone)]
pub struct Target {
    client: Client,
    workload: Workload,
    bucket: Arc<str>,
    key: Arc<str>,
    range_bytes: u64,
    ranges: Arc<WeightedIndex<f64>>,
}

impl Target {
    pub async fn store(client: &Client, bucket: &str, workload: Workload) -> Result<Self> {
        let (size, range_bytes, count) = match workload {
            Workload::Range => (6 << 20, RANGE_BYTES, 1),
            Workload::Zipf | Workload::Uniform => {
                (LARGE_BYTES, RANGE_BYTES, LARGE_BYTES / RANGE_BYTES)
            }
            Workload::Small => (RANGE_BYTES, RANGE_BYTES, 1),
            Workload::Whole => (3 << 19, 3 << 19, 1),
        };
        let key = format!("hot-{:08x}", rand::random::<u32>());
        let blocks = stream::iter(0..size / RANGE_BYTES)
            .map(|_| std::io::Result::Ok(random_bytes(RANGE_BYTES as usize)));
        put::store(client, bucket, &key, &mut tokio_util::io::StreamReader::new(blocks)).await?;
        let exponent = if workload == Workload::Zipf { ZIPF } else { 0.0 };
        let mut weights: Vec<f64> = (1..=count).map(|rank| (rank as f64).powf(-exponent)).collect();
        weights.shuffle(&mut rand::rng());
        let (client, ranges) = (client.clone(), Arc::new(WeightedIndex::new(weights)?));
        Ok(Self { client, workload, bucket: bucket.into(), key: key.into(), range_bytes, ranges })
    }

    pub async fn measure(&self, direct: bool, pacing: Pacing) -> Result<Run> {
        let name =
            format!("{:?}, {}", self.workload, if direct { "direct only" } else { "all routes" });
        let target = self.clone();
        let request = load::request(move |_| target.clone().get(direct));
        load::measure(&self.client, name.to_lowercase(), pacing, request).await
    }

    async fn get(self, direct: bool) -> binom_client::Result<u64> {
        let start = self.ranges.sample(&mut rand::rng()) as u64 * self.range_bytes;
        let range = start..start + self.range_bytes;
        let options = OpenOptions::default().expect(range.clone());
        let options = if direct { options.direct_only() } else { options };
        load::drain(self.client.open_with(&self.bucket, &self.key, options).await?.read(range)?)
            .await
    }
}
