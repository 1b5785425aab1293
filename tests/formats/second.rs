//! What the first format cannot hold.

use std::path::Path;

use binom_client::{
    BucketSettings, Client, CustomerKey, ErrorKind, KeyOptions, OpenOptions, PutOptions, Result,
    Sealing, Target,
};
use binom_platform::budget::Budget;
use binom_proto::v1::*;

use super::{complete, pattern};

const POLICY: &str = r#"{"Statement": {"Effect": "Allow", "Action": "s3:*", "Resource": "*"}}"#;

/// The start of the year 3000.
const UNTIL_MS: u64 = 32_503_680_000_000;

fn rules() -> Rules {
    let (origins, methods) = (vec!["*".into()], vec!["GET".into()]);
    let cors = vec![CorsRule { origins, methods, ..CorsRule::default() }];
    let website = Some(Website { index: "index.html".into(), ..Website::default() });
    let lifecycle = vec![LifecycleRule {
        id: "rule".into(),
        enabled: true,
        expire_on_ms: Some(UNTIL_MS),
        noncurrent_after: Some(Age::days(30)),
        ..LifecycleRule::default()
    }];
    Rules { public_reads: true, is_public: true, cors, website, lifecycle, ..Rules::default() }
}

fn published() -> ObjectAccess {
    ObjectAccess { acl: Acl::PublicRead.into(), owner: "writer".into() }
}

fn lock() -> ObjectLock {
    let retention = Some(Retention { mode: LockMode::Compliance.into(), until_ms: UNTIL_MS });
    ObjectLock { retention, legal_hold: Some(false) }
}

fn default_lock() -> BucketLock {
    BucketLock { mode: LockMode::Governance.into(), days: 0, years: 2 }
}

/// Encrypted objects, each with its size.
fn sealed() -> [(&'static str, usize, Sealing); 4] {
    [
        ("own", 100_000, Sealing::ByDefault),
        ("empty", 0, Sealing::ByDefault),
        ("named", 17_000, Sealing::Named("named".into())),
        ("customer", 100, Sealing::Customer(CustomerKey::new([7; 32]))),
    ]
}

fn take_master_key(client: &Client, dir: &Path) -> Result<()> {
    client.set_master_keys(&std::fs::read_to_string(dir.join("master.key")).unwrap())
}

pub async fn fill(client: &Client, dir: &Path) -> Result<()> {
    client.create_owned_bucket("ruled", "maker", Some(rules()), None).await?;
    client.set_bucket("ruled", BucketSettings::default().quota(Some(1000))).await?;
    let options = PutOptions::default().access(published());
    client.upload("ruled", &pattern(10)[..]).await?.commit("public", options).await?;

    take_master_key(client, dir)?;
    client.create_owned_bucket("sealed", "", None, Some(default_lock())).await?;
    client
        .set_bucket("sealed", BucketSettings::default().encryption(Some(Encryption::default())))
        .await?;
    client.create_encryption_key("named").await?;
    for (key, size, sealing) in sealed() {
        let upload = client
            .upload_within(&Budget::new(usize::MAX), "sealed", sealing, &pattern(size)[..])
            .await?;
        upload.commit(key, PutOptions::default().lock(Some(lock()))).await?;
    }
    let upload = client.start_multipart("sealed", "parts", PutOptions::default()).await?;
    for (part, number) in pattern(300).chunks(200).zip(1..) {
        client.upload("sealed", part).await?.commit_part(&upload, number, None).await?;
        client.rotate_master_key().await?;
    }
    complete(&upload).await?;

    // All that is small so far is packed. One version then leaves its pack partly dead.
    client.put("ruled", "gone", &pattern(20)[..]).await?;
    let mut compaction = client.compact(None).await?;
    while !compaction.done {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        compaction = client.compact(Some(&compaction)).await?;
    }
    client.delete("ruled", "gone").await?;
    client.put("ruled", "loose", &pattern(30)[..]).await?;

    // One of two copies is re-coded, so their blob has a twin, and an old place is still retired.
    for bucket in ["recoded", "not-recoded"] {
        client.create_bucket(bucket, None).await?;
    }
    client.put("recoded", "key", &pattern(70_000)[..]).await?;
    client
        .open("recoded", "key")
        .await?
        .copy_to("not-recoded", "key", PutOptions::default())
        .await?;
    client.set_bucket("recoded", BucketSettings::default().code("1,2".parse().unwrap())).await?;
    while client.bucket_usage("recoded").await?.recoding.is_some() {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }

    let options = KeyOptions::default().policy(POLICY.into());
    client.create_access_key_with("confined", &[], &[], options).await.map(drop)
}

/// It revokes the key that it finds, and so leaves what [`super::check`] expects.
pub async fn check(client: &Client, dir: &Path) -> Result<()> {
    let found = client.rules("ruled").await?;
    assert_eq!((found.rules, found.public_objects), (rules(), 1));
    assert_eq!(found.owner.as_deref(), Some("maker"));
    assert_eq!(client.bucket("ruled").await?.quota, Some(1000));
    assert_eq!(client.stat("ruled", "public").await?.access, published());

    assert!(client.open("ruled", "public").await?.stripe_at(0).await?.unwrap().packed);
    assert_eq!(client.open("ruled", "loose").await?.read(..)?.into_vec().await?, pattern(30));

    for (bucket, code) in [("recoded", "1,2"), ("not-recoded", "3,2")] {
        let object = client.open(bucket, "key").await?;
        assert_eq!(object.stripe_at(0).await?.unwrap().code.to_string(), code);
        assert!(object.read(..)?.into_vec().await? == pattern(70_000));
    }

    take_master_key(client, dir)?;
    let found = client.rules("sealed").await?;
    assert_eq!((found.lock, found.encryption), (Some(default_lock()), Some(Encryption::default())));
    for (key, size, sealing) in sealed() {
        let customer_key = if let Sealing::Customer(key) = sealing { Some(key) } else { None };
        let object = client
            .open_with("sealed", key, OpenOptions::default().customer_key(customer_key))
            .await?;
        assert!(object.read(..)?.into_vec().await? == pattern(size), "{key}");
        assert_eq!((object.info().lock, object.info().encryption.is_some()), (lock(), true));
        let removal =
            client.delete("sealed", Target::from(key).version(object.info().version)).await;
        assert_eq!(removal.unwrap_err().kind(), ErrorKind::Locked);
    }
    assert_eq!(client.open("sealed", "parts").await?.read(..)?.into_vec().await?, pattern(300));

    let keys = client.access_keys().await?;
    let key = keys.iter().find(|key| key.policy.as_deref() == Some(POLICY)).unwrap();
    client.revoke_access_key(&key.id).await
}
