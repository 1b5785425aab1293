//! Racing puts, conditional puts, copies, multipart uploads, gets, listings and deletes.
//!
//! Any call may fail. Bytes that differ from what was written are a panic.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use binom_client::{
    Client, ErrorKind, ListOptions, Object, ObjectInfo, Precondition, PutOptions, Result,
};
use futures::TryStreamExt;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng, random_bool, random_range};

use crate::history::{History, Step, Value, When};

/// Most steps race on the first few keys. What is written to the others lives through many faults.
const HOT_KEYS: usize = 3;
const KEYS: usize = 16;

/// Sizes from here on take a full stripe, and more than one.
const FULL_BYTES: u64 = 66_000;
const LONG_BYTES: u64 = 6 << 20;

/// The same bytes for the same seed.
pub fn content(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// Load on the keys under one prefix, which any number of clients share.
pub struct Workload {
    bucket: String,
    prefix: String,
    salt: u64,
    /// The longest that a client pauses in the middle of a put or a get.
    pub dawdle: Duration,
    /// The share of values that are longer than a stripe.
    pub long: f64,
    /// The coordinator may lie about which bytes are an object's, so they are not checked.
    pub lied_to: bool,
    values: AtomicU64,
    history: History,
}

impl Workload {
    /// The keys under the prefix must not exist yet.
    pub fn new(bucket: &str, prefix: &str) -> Self {
        Self {
            bucket: bucket.to_owned(),
            prefix: prefix.to_owned(),
            salt: rand::random(),
            dawdle: Duration::ZERO,
            long: 0.0,
            lied_to: false,
            values: AtomicU64::new(1),
            history: History::default(),
        }
    }

    /// Every key that it uses.
    pub fn keys(&self) -> impl Iterator<Item = String> {
        (0..KEYS).map(|index| format!("{}{index}", self.prefix))
    }

    fn any_key(&self) -> String {
        format!(
            "{}{}",
            self.prefix,
            random_range(0..if random_bool(0.7) { HOT_KEYS } else { KEYS })
        )
    }

    fn bytes(&self, size: u64) -> Vec<u8> {
        content(self.salt ^ size, size as usize)
    }

    fn new_value(&self) -> Vec<u8> {
        let number = self.values.fetch_add(1, Relaxed);
        assert!(number < FULL_BYTES, "sizes would repeat");
        let least =
            if random_bool(self.long) { LONG_BYTES } else { FULL_BYTES * random_range(0..2) };
        self.bytes(least + number)
    }

    async fn linger(&self) {
        if random_bool(0.05) {
            tokio::time::sleep(self.dawdle.mul_f64(rand::random())).await;
        }
    }

    /// Takes one step, chosen at random.
    pub async fn step(&self, client: &Client) -> Result<()> {
        let key = &self.any_key();
        match random_range(0..20) {
            0..4 => self.put(client, key, When::Always, Precondition::default()).await,
            4..7 => {
                let seen = self.open(client, key).await?;
                self.replace(client, key, seen.as_ref().map(Object::info)).await
            }
            7 => self.replace(client, key, None).await,
            8 => self.multipart(client, key).await,
            9 => self.copy(client, key).await,
            10 => self.list(client).await,
            11..13 => self.delete(client, key).await,
            _ => self.get(client, key).await.map(drop),
        }
    }

    /// Sends a change, which stays open in the history unless its answer settles it.
    async fn change<T>(
        &self,
        key: &str,
        value: Value,
        when: When,
        call: impl Future<Output = Result<T>>,
    ) -> Result<()> {
        let began = self.history.now();
        self.history.record(key, began, Step::Sent(value, when));
        let conditional = !matches!(when, When::Always);
        let step = match call.await {
            Ok(_) => Step::Wrote(value, when),
            Err(error) => match error.kind() {
                ErrorKind::PreconditionFailed => Step::Refused(when),
                ErrorKind::NoSuchKey if conditional => Step::Saw(None),
                _ => return Err(error),
            },
        };
        self.history.record(key, began, step);
        Ok(())
    }

    async fn put(
        &self,
        client: &Client,
        key: &str,
        when: When,
        precondition: Precondition,
    ) -> Result<()> {
        let upload = client.upload(&self.bucket, &self.new_value()[..]).await?;
        self.linger().await;
        let options = PutOptions::default().precondition(precondition);
        self.change(key, Some(upload.size()), when, upload.commit(key, options)).await
    }

    async fn replace(&self, client: &Client, key: &str, seen: Option<&ObjectInfo>) -> Result<()> {
        let precondition = match seen {
            Some(info) => Precondition::default().matches(&info.etag),
            None => Precondition::default().matches_none("*"),
        };
        self.put(client, key, When::Is(seen.map(|info| info.size)), precondition).await
    }

    async fn multipart(&self, client: &Client, key: &str) -> Result<()> {
        let (bytes, options) = (self.new_value(), PutOptions::default);
        let multipart = client.start_multipart(&self.bucket, key, options()).await?;
        let mut etags = Vec::new();
        for (part, number) in bytes.chunks(bytes.len().div_ceil(2)).zip(1..) {
            let upload = client.upload(&self.bucket, part).await?;
            etags.push((number, format!("{:032x}", u128::from_be_bytes(upload.md5()))));
            upload.commit_part(&multipart, number, None).await?;
            self.linger().await;
        }
        let parts: Vec<_> = etags.iter().map(|(number, etag)| (*number, &etag[..])).collect();
        self.change(
            key,
            Some(bytes.len() as u64),
            When::Always,
            multipart.complete(&parts, options()),
        )
        .await
    }

    async fn copy(&self, client: &Client, key: &str) -> Result<()> {
        let Some(source) = self.open(client, &self.any_key()).await? else { return Ok(()) };
        self.linger().await;
        let copy = source.copy_to(&self.bucket, key, PutOptions::default());
        self.change(key, Some(source.info().size), When::Always, copy).await
    }

    async fn delete(&self, client: &Client, key: &str) -> Result<()> {
        let began = self.history.now();
        self.history.record(key, began, Step::Sent(None, When::Always));
        let existed = client.delete(&self.bucket, key).await?.existed;
        self.history.record(
            key,
            began,
            if existed { Step::Wrote(None, When::Exists) } else { Step::Saw(None) },
        );
        Ok(())
    }

    /// Lists every key.
    pub async fn list(&self, client: &Client) -> Result<()> {
        let began = self.history.now();
        let page =
            client.list_page(&self.bucket, ListOptions::default().prefix(&self.prefix)).await?;
        for key in self.keys() {
            let entry = page.entries.iter().find(|entry| entry.key == key);
            self.history.record(
                &key,
                began,
                Step::Saw(entry.and_then(|entry| Some(entry.object.as_ref()?.size))),
            );
        }
        Ok(())
    }

    async fn open(&self, client: &Client, key: &str) -> Result<Option<Object>> {
        let began = self.history.now();
        let object = match client.open(&self.bucket, key).await {
            Err(error) if error.kind() == ErrorKind::NoSuchKey => None,
            opened => Some(opened?),
        };
        self.history.record(
            key,
            began,
            Step::Saw(object.as_ref().map(|object| object.info().size)),
        );
        Ok(object)
    }

    /// Reads a key whole and then in part, and checks every byte that arrives.
    pub async fn get(&self, client: &Client, key: &str) -> Result<Option<Object>> {
        let Some(object) = self.open(client, key).await? else { return Ok(None) };
        self.linger().await;
        let size = object.info().size;
        for start in [0, random_range(0..size.max(1))] {
            let mut body = object.read(start..)?;
            if self.lied_to {
                body.into_vec().await?;
                continue;
            }
            let written = self.bytes(size);
            let mut rest = &written[start as usize..];
            while let Some(piece) = body.try_next().await? {
                rest = rest
                    .strip_prefix(&piece[..])
                    .unwrap_or_else(|| panic!("{key} has wrong bytes"));
            }
            assert!(rest.is_empty(), "{key} ended early");
        }
        Ok(Some(object))
    }

    /// Judges the size that a key has after a recovery, which must have kept every write that was
    /// acknowledged by `kept`. No client may be at work.
    pub fn went_back(
        &self,
        key: &str,
        size: Option<u64>,
        kept: tokio::time::Instant,
    ) -> std::result::Result<(), String> {
        self.history.went_back(key, size, kept)
    }

    /// The number of steps that were answered, if each key's steps are linearizable.
    pub fn judge(&self) -> std::result::Result<usize, String> {
        self.history.judge()
    }
}
