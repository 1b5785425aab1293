//! Objects that are locked, or that lifecycle rules expire, and when each may go at the earliest.
//!
//! Clients put them, try to remove the locked ones, and look whether they are still there. All is
//! judged by the true time, whatever the clocks of the cluster say. The long terms are shorter than
//! the jumps of those clocks, and longer than any story.

use std::cell::{Cell, RefCell};
use std::time::{Duration, UNIX_EPOCH};

use binom_client::{
    BucketSettings, Client, ErrorKind, ListOptions, Object, OpenOptions, PutOptions, Result,
    Target, VersionId,
};
use binom_faults::content;
use binom_proto::v1::{
    Age, BucketLock, Encryption, LifecycleFilter, LifecycleRule, LockMode, ObjectLock, Retention,
    Rules,
};
use futures::TryStreamExt;
use rand::random_range;
use rand::seq::IndexedRandom;
use tokio::time::Instant;

use crate::network::{GIVEN_UP_AFTER, LONGEST_DELAY, Network};
use crate::story::one_of;

pub const DAY: Duration = Duration::from_secs(2);
const LONG: Duration = Duration::from_secs(3600);

/// It is encrypted, and its rule would remove every version within a few days.
pub const LOCKED: &str = "locked";
pub const EXPIRING: &str = "expiring";

#[derive(Clone, Debug)]
enum Subject {
    Locked(String, VersionId, ObjectLock),
    Expiring(String),
    Upload(String, VersionId),
}

#[derive(Clone, Debug)]
struct Promise {
    subject: Subject,
    given: Instant,
    until: Instant,
}

pub struct Keeper {
    network: &'static Network,
    lied_to: bool,
    has_buckets: Cell<bool>,
    promises: RefCell<Vec<Promise>>,
    /// Removals that a lock has refused, and things that were seen to have gone in their time.
    refused: Cell<u32>,
    gone: Cell<u32>,
}

fn rule(prefix: &str, age: Duration) -> LifecycleRule {
    let age = Some(Age::days((age.as_secs() / DAY.as_secs()) as u32));
    LifecycleRule {
        id: format!("of {prefix}"),
        enabled: true,
        filter: Some(LifecycleFilter { prefix: Some(prefix.into()), ..Default::default() }),
        expire_after: age,
        noncurrent_after: age,
        abort_after: age,
        ..Default::default()
    }
}

fn bytes(size: u64) -> Vec<u8> {
    content(size, size as usize)
}

/// Every version in its buckets, named as `BUCKET KEY VERSION`.
pub async fn names(client: &Client) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for bucket in [LOCKED, EXPIRING] {
        let entries =
            match client.list(bucket, ListOptions::default().versions()).try_collect().await {
                Err(error) if error.kind() == ErrorKind::NoSuchBucket => Vec::new(),
                listed => listed?,
            };
        for entry in entries {
            let version = entry.object.filter(|version| !version.delete_marker);
            names.extend(version.map(|it| format!("{bucket} {} {}", entry.key, it.version)));
        }
    }
    Ok(names)
}

/// Opens a version by such a name, if that is one.
pub async fn open(client: &Client, name: &str) -> Option<Result<Object>> {
    let [bucket, key, version] = Vec::from_iter(name.split(' '))[..] else { return None };
    Some(
        client
            .open_with(bucket, key, OpenOptions::default().version(version.parse().unwrap()))
            .await,
    )
}

pub async fn read(object: Object) -> Result<()> {
    assert!(object.read(..)?.into_vec().await? == bytes(object.info().size));
    Ok(())
}

impl Keeper {
    pub fn new(network: &'static Network, lied_to: bool) -> Self {
        let (has_buckets, promises, refused, gone) = Default::default();
        Self { network, lied_to, has_buckets, promises, refused, gone }
    }

    pub fn summary(&self) -> String {
        format!("{} removals refused, {} gone in their time", self.refused.get(), self.gone.get())
    }

    /// After a recovery, only what was acknowledged by `kept` is owed.
    pub fn went_back(&self, kept: Instant) {
        self.promises.borrow_mut().retain(|promise| promise.given <= kept);
        self.has_buckets.set(false);
    }

    /// It is refused until the cluster is at the second level.
    async fn make_buckets(&self, client: &Client) -> Result<()> {
        let locked = (LOCKED, vec![rule("", DAY)], Some(BucketLock::default()));
        for (name, lifecycle, lock) in
            [locked, (EXPIRING, vec![rule("soon", DAY), rule("late", LONG)], None)]
        {
            match client
                .create_owned_bucket(name, "", Some(Rules { lifecycle, ..Rules::default() }), lock)
                .await
            {
                Err(error) if error.kind() == ErrorKind::BucketExists => {}
                made => made?,
            }
        }
        client
            .set_bucket(LOCKED, BucketSettings::default().encryption(Some(Encryption::default())))
            .await?;
        self.has_buckets.set(true);
        Ok(())
    }

    pub async fn step(&self, client: &Client) -> Result<()> {
        let any = self.promises.borrow().choose(&mut rand::rng()).cloned();
        match (random_range(0..8), any) {
            _ if !self.has_buckets.get() => self.make_buckets(client).await,
            (0..2, Some(promise)) => self.attack(client, &promise).await,
            (2..4, Some(promise)) => self.check(client, &promise).await,
            (4..6, _) => self.put_locked(client).await,
            _ => self.put_expiring(client).await,
        }
    }

    fn promise(&self, subject: Subject, until: Instant) {
        self.promises.borrow_mut().push(Promise { subject, given: Instant::now(), until });
    }

    async fn put_locked(&self, client: &Client) -> Result<()> {
        let (key, term) =
            (format!("key-{}", random_range(0..2)), one_of(&[DAY, 4 * DAY, 4 * DAY, LONG]));
        let mode = one_of(&[LockMode::Governance, LockMode::Compliance]).into();
        let until_ms = (self.network.true_time() + term).as_millis() as u64 + 1;
        let (lock, until) = match rand::random_bool(0.9) {
            true => (
                ObjectLock { retention: Some(Retention { mode, until_ms }), legal_hold: None },
                Instant::now() + term,
            ),
            false => (
                ObjectLock { retention: None, legal_hold: Some(true) },
                Instant::now() + 1000 * LONG,
            ),
        };
        let upload = client.upload(LOCKED, &bytes(one_of(&[100, 100, 70_000]))[..]).await?;
        let info = upload.commit(&key, PutOptions::default().lock(Some(lock))).await?;
        self.promise(Subject::Locked(key, info.version, lock), until);
        Ok(())
    }

    async fn put_expiring(&self, client: &Client) -> Result<()> {
        let (prefix, age) = one_of(&[("soon", DAY), ("soon", DAY), ("late", LONG)]);
        let (key, until) = (format!("{prefix}-{}", random_range(0..2)), Instant::now() + age);
        let subject = match rand::random_bool(0.8) {
            true => {
                client.put(EXPIRING, &key, &bytes(100)[..]).await.map(|_| Subject::Expiring(key))?
            }
            false => {
                let id = client.start_multipart(EXPIRING, &key, PutOptions::default()).await?.id();
                Subject::Upload(key, id)
            }
        };
        // A leader whose own clock is wrong has the time from heartbeats, which may have been held
        // up. Until it has had one, it knows only when the catalog last changed.
        let is_off = self.network.state.lock().has_been_off;
        let is_upload = matches!(subject, Subject::Upload(..));
        let doubt = if is_upload { LONG / 2 } else { GIVEN_UP_AFTER + LONGEST_DELAY };
        self.promise(subject, until - if is_off { doubt } else { Duration::from_millis(1) });
        Ok(())
    }

    /// Notes that something has gone by now.
    fn has_gone(&self, promise: &Promise) {
        let early = promise.until.saturating_duration_since(Instant::now());
        assert!(early.is_zero() || self.lied_to, "{promise:?} has gone {early:?} early");
        self.gone.update(|count| count + 1);
    }

    /// Deletes a locked version, or takes its retention away. Only governance mode is not bypassed.
    async fn attack(&self, client: &Client, promise: &Promise) -> Result<()> {
        let Subject::Locked(key, version, lock) = &promise.subject else { return Ok(()) };
        let mut target = Target::from(key).version(*version);
        if lock.retention.is_none_or(|retention| retention.mode() == LockMode::Compliance) {
            target = target.bypass_governance();
        }
        let none = ObjectLock { retention: Some(Retention::default()), legal_hold: None };
        let outcome = match lock.retention.is_some() && rand::random_bool(0.3) {
            true => client.set_lock(LOCKED, target, none).await.map(drop),
            false => client.delete(LOCKED, target).await.map(drop),
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::Locked => {
                self.refused.update(|count| count + 1)
            }
            outcome => outcome.map(|()| self.has_gone(promise))?,
        }
        Ok(())
    }

    async fn check(&self, client: &Client, promise: &Promise) -> Result<()> {
        use ErrorKind::{NoSuchKey, NoSuchUpload, NoSuchVersion};
        let found = match &promise.subject {
            Subject::Locked(key, version, _) => client
                .open_with(LOCKED, key, OpenOptions::default().version(*version))
                .await
                .map(drop),
            Subject::Expiring(key) => client.stat(EXPIRING, key).await.map(drop),
            Subject::Upload(key, id) => {
                client.multipart(EXPIRING, key, *id).parts(0, 0).await.map(drop)
            }
        };
        match found {
            Err(error) if matches!(error.kind(), NoSuchKey | NoSuchVersion | NoSuchUpload) => {
                self.has_gone(promise);
                Ok(())
            }
            found => found,
        }
    }

    /// Checks every promise, and returns the keys that should have expired and have not.
    pub async fn audit(&self, client: &Client) -> Result<Vec<String>> {
        let promises = self.promises.borrow().clone();
        for promise in &promises {
            self.check(client, promise).await?;
        }
        let (is_off, mut overdue) = (self.network.state.lock().has_been_off, Vec::new());
        for name in names(client).await?.into_iter().filter(|name| name.contains(" soon")) {
            // If most of the nodes that were up had clocks far ahead, it has their time.
            let modified = open(client, &name).await.unwrap()?.info().modified;
            if !is_off || modified < UNIX_EPOCH + self.network.true_time() + LONG / 2 {
                overdue.push(name);
            }
        }
        Ok(overdue)
    }
}
