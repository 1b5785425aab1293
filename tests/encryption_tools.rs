//! The operator's commands for encryption, expiry, object lock and the cluster's clock.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{SystemTime, UNIX_EPOCH};

use binom_client::{ErrorKind, ListOptions, Target};
use binom_proto::v1::{Age, LifecycleFilter, LifecycleRule, ObjectLock, Rules};
use serde_json::{Value, json};

use crate::harness::{BUCKET, Cluster, Process, Run, binom, data, eventually, until};

fn run(cluster: &Cluster, line: &str) -> Run {
    cluster.binom(&Vec::from_iter(line.split(' ')))
}

/// With the master key file of this name.
fn keyed(cluster: &Cluster, file: &str, line: &str) -> Run {
    run(cluster, &format!("{line} --master-key-file {file}"))
}

/// Standard error of a command that succeeds.
fn remarks(run: Run) -> String {
    let output = run.output();
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{text}");
    text
}

/// A gateway that has checked in.
async fn gateway(cluster: &Cluster, flags: &str) -> (Process, String) {
    let mut process = cluster.spawn("gateway", &format!("gateway --listen 127.0.0.1:0 {flags}"));
    let name = format!("gateway :{} ", process.first_line().rsplit(':').next().unwrap());
    until("its check-in", || run(cluster, "encryption status").text().contains(&name)).await;
    (process, name)
}

#[test]
fn a_master_key_file_is_private_and_only_ever_grows() {
    let home = tempfile::tempdir().unwrap();
    let new = |words: &[&str]| binom(home.path(), &[&["encryption", "new-master"], words].concat());
    let (path, text) = (home.path().join("keys"), || fs::read_to_string(home.path().join("keys")));
    let mode = || fs::metadata(&path).unwrap().permissions().mode() & 0o777;
    let first = new(&["keys", "--if-missing"]).json()["added"].clone();
    let line = text().unwrap();
    assert_eq!((mode(), line.len()), (0o600, 65));
    assert_eq!(
        new(&["keys", "--if-missing"]).json(),
        json!({ "added": null, "master_keys": [first] })
    );

    // Edited by hand, with a comment that would swallow whatever follows on its line.
    let edited = format!("\u{feff}# ours\r\n{} # the first", line.trim());
    fs::write(&path, &edited).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
    let second = new(&["keys"]).json();
    assert_eq!(second["master_keys"], json!([first, second["added"]]));
    assert!(text().unwrap().starts_with(&(edited + "\n")) && mode() == 0o640);

    fs::write(&path, "a token\n").unwrap();
    new(&["keys"]).fails(1, "keys is not a master key file: line 1");
    assert_eq!(text().unwrap(), "a token\n");
    new(&["."]).fails(1, "not a regular file");
    new(&["nowhere/keys"]).fails(1, "cannot write nowhere/keys");
}

#[tokio::test]
async fn an_encrypting_bucket_needs_the_right_master_key_and_says_so() {
    let cluster = Cluster::start(5).await;
    let (bare, right) = (|line| run(&cluster, line), |line| keyed(&cluster, "right", line));
    let wrong = |line| keyed(&cluster, "wrong", line);
    bare("encryption new-master right").bytes();
    bare("encryption new-master wrong").bytes();
    bare("put - bucket/tree/plain").input(b"plain").bytes();
    let before = bare("bucket show bucket").json();
    bare("bucket set bucket --encrypt --public --quota 1GB").fails(1, "--master-key-file");
    right("bucket set bucket --encrypt-key hr --lock").fails(1, "binom encryption create");
    assert!(before["encryption"].is_null() && bare("bucket show bucket").json() == before);

    let (_gateway, name) = gateway(&cluster, "").await;
    assert!(remarks(right("bucket set bucket --encrypt")).contains(&name));
    fs::create_dir(cluster.path("tree")).unwrap();
    for name in ["a", "b"] {
        fs::write(cluster.path("tree").join(name), data(1, 70_000)).unwrap();
    }
    bare("put -r tree bucket/tree").fails(1, "none was given");
    wrong("put -r tree bucket/tree").fails(1, "the master key is wrong");
    assert_eq!(right("put -r tree bucket/tree").json()["objects"], 2);
    assert_eq!(right("put -r tree bucket/tree --resume").json()["skipped"], 2);
    assert_eq!(bare("stat bucket/tree/a").json()["encryption"]["kind"], "cluster");
    bare("get bucket/tree/a copy").fails(1, "none was given");
    wrong("get bucket/tree/a copy").fails(1, "the master key is wrong");
    keyed(&cluster, "absent", "get bucket/tree/a copy").fails(1, "cannot read absent");
    keyed(&cluster, "absent", "status").bytes();
    assert!(!cluster.path("copy").exists());
    // What needs no key is fetched all the same.
    assert_eq!(bare("get -r bucket/tree copy").output().status.code(), Some(1));
    assert_eq!(fs::read_dir(cluster.path("copy")).unwrap().count(), 1);
    assert_eq!(right("get -r bucket/tree copy --resume").json()["objects"], 2);
    assert_eq!(right("get -r bucket/tree copy --resume").json()["skipped"], 3);
    assert!(fs::read(cluster.path("copy/b")).unwrap() == data(1, 70_000));

    let encryption_of_new = || {
        right("put - bucket/new").input(b"new").bytes();
        bare("stat bucket/new").json()["encryption"].clone()
    };
    right("encryption create hr").bytes();
    right("encryption create hr").fails(1, "exists");
    assert!(right("bucket set bucket --encrypt-key hr").text().contains("under the key \"hr\""));
    assert_eq!(encryption_of_new()["key"], "hr");
    bare("bucket set bucket --no-encrypt").bytes();
    assert_eq!(encryption_of_new(), Value::Null);
    bare("encryption default on").fails(1, "none was given");
    assert!(remarks(right("encryption default on")).contains(&name));
    assert!(remarks(bare("bucket set bucket --no-encrypt")).contains("still encrypted"));
    assert!(bare("bucket show bucket").text().contains("the default for the whole cluster"));
    assert_eq!(encryption_of_new()["kind"], "cluster");
    right("bench scale --objects 20 --time 100ms").bytes();
    bare("encryption default off").bytes();
    assert_eq!(encryption_of_new(), Value::Null);
}

#[tokio::test]
async fn a_rotation_waits_for_every_gateway_and_then_the_old_key_opens_nothing() {
    let cluster = Cluster::start(5).await;
    let (bare, ours) = (|line| run(&cluster, line), |line| keyed(&cluster, "keys", line));
    let copy = |to: &str| fs::copy(cluster.path("keys"), cluster.path(to)).unwrap();
    let old = bare("encryption new-master keys").json()["added"].clone();
    let _ = ["old", "theirs"].map(copy);
    ours("encryption rotate").fails(1, "nothing to rotate");
    ours("encryption create hr").bytes();
    ours("bucket set bucket --encrypt").bytes();
    ours("put - bucket/key").input(b"secret").bytes();
    let (_gateway, name) = gateway(&cluster, "--master-key-file theirs").await;
    let _never_had_a_key = gateway(&cluster, "").await;
    bare("encryption rotate").fails(1, "none was given");
    ours("encryption rotate").fails(1, "already");

    let new = bare("encryption new-master keys").json()["added"].clone();
    ours("encryption rotate").fails(1, &format!("not safe yet: {name}"));
    assert_eq!(ours("encryption status").json()["master"], old);
    copy("theirs");
    let holders = |status: Value, key: &Value| {
        let has = |it: &&Value| it["master_keys"].as_array().unwrap().contains(key);
        status["processes"].as_array().unwrap().iter().filter(has).count()
    };
    until("the new key there", || holders(bare("encryption status").json(), &new) == 1).await;
    assert!(ours("encryption rotate").text().contains("backups"));

    let status = keyed(&cluster, "old", "encryption status").json();
    assert_eq!((&status["master"], &status["has_master"]), (&new, &json!(false)));
    assert_eq!(
        (&status["keys"][1]["name"], &status["keys"][1]["generations"]),
        (&json!("hr"), &json!(2))
    );
    assert_eq!(ours("encryption status").text().matches("LACKS").count(), 1);
    keyed(&cluster, "old", "get bucket/key -").fails(1, "the master key is wrong");
    let lines = fs::read_to_string(cluster.path("keys")).unwrap();
    fs::write(cluster.path("new"), lines.lines().last().unwrap()).unwrap();
    assert_eq!(keyed(&cluster, "new", "get bucket/key -").text(), "secret");

    let newest = bare("encryption new-master keys").json()["added"].clone();
    assert_eq!(
        ours("encryption rotate --force").json(),
        json!({ "master": newest, "previous": new })
    );
}

#[tokio::test]
async fn expiry_leaves_other_rules_alone_and_frees_a_versioned_bucket_only_on_request() {
    let cluster = Cluster::with(5, "--lifecycle-day 1s", "").await;
    let bare = |line| run(&cluster, line);
    let theirs = LifecycleRule {
        id: "\u{1b}[2J".into(),
        filter: Some(LifecycleFilter { prefix: Some("\u{202e}\n".into()), ..Default::default() }),
        abort_after: Some(Age::days(7)),
        ..Default::default()
    };
    let rules = Rules { lifecycle: vec![theirs.clone()], ..Rules::default() };
    cluster.client.set_rules(&cluster.client.rules(BUCKET).await.unwrap(), rules).await.unwrap();
    bare("bucket set bucket --expire-after 0s").fails(2, "ambiguous");
    bare("bucket set bucket --public --expire-after 200y1s").fails(1, "too long");
    let shown = bare("bucket set bucket --expire-after 3000d").text();
    assert!(shown.contains("all keys: objects expire after 3000 days"), "{shown}");
    assert!(shown.contains("aborted after 7 days") && !shown.contains(['\u{1b}', '\u{202e}']));
    assert_eq!(bare("bucket show bucket").json()["public"], false);

    bare("put - bucket/key").input(b"plain").bytes();
    assert!(remarks(bare("bucket set bucket --expire-after 1d")).contains("for good"));
    let held = |what: &str| bare("du bucket").json()["buckets"][0][what].as_u64().unwrap();
    until("it deleted", || held("bytes") == 0).await;

    cluster.client.set_versioning(BUCKET, true).await.unwrap();
    bare("put - bucket/key").input(b"kept").bytes();
    assert!(remarks(bare("bucket set bucket --expire-after 1s")).contains("--expire-old-after"));
    until("a delete marker", || held("old_versions") == 1).await;
    assert_eq!(held("bytes"), 4);
    let shown = bare("bucket set bucket --expire-after never --expire-old-after 1s").json();
    assert_eq!(shown["lifecycle"][1]["noncurrent_after"], json!({ "days": 0, "seconds": 1 }));
    eventually("no version and no marker", async || {
        let page = cluster.client.list_page(BUCKET, ListOptions::default().versions()).await;
        page.unwrap().entries.pop().map_or(Ok(()), |left| Err(format!("{left:?}")))
    })
    .await;
    bare("bucket set bucket --expire-old-after never").bytes();
    assert_eq!(cluster.client.rules(BUCKET).await.unwrap().rules.lifecycle, [theirs]);
}

#[tokio::test]
async fn a_lock_must_be_asked_for_and_its_default_binds_new_versions() {
    let cluster = Cluster::start(5).await;
    let bare = |line| run(&cluster, line);
    let before = bare("bucket show bucket").json();
    bare("bucket set bucket --retain 1d --quota 1GB").fails(1, "--lock");
    bare("bucket set bucket --lock --retain 36h").fails(2, "whole days");
    bare("bucket set bucket --lock --policy absent").fails(1, "absent");
    bare("bucket set other --lock").fails(1, "no such bucket");
    for incomplete in ["bucket set bucket", "bucket set bucket --lock --retain-mode compliance"] {
        assert_eq!(bare(incomplete).output().status.code(), Some(2));
    }
    assert_eq!(bare("bucket set bucket --retain none").json(), before);

    let shown = bare("bucket set bucket --lock --retain 2y --retain-mode compliance").json();
    assert_eq!((&shown["lock"], &shown["versioning"]), (&json!(true), &json!("enabled")));
    assert!(bare("bucket set bucket --lock").text().contains("2 years in compliance mode"));
    let version = cluster.client.put(BUCKET, "key", &b"kept"[..]).await.unwrap().version;
    let hold = ObjectLock { retention: None, legal_hold: Some(true) };
    cluster.client.set_lock(BUCKET, "key".into(), hold).await.unwrap();
    let (stat, text) = (bare("stat bucket/key").json(), bare("stat bucket/key").text());
    let time = |value: &Value| humantime::parse_rfc3339(value.as_str().unwrap()).unwrap();
    let kept = time(&stat["retention"]["until"]).duration_since(time(&stat["modified"])).unwrap();
    assert_eq!((kept.as_secs() / 86_400, &stat["legal_hold"]), (731, &json!(true)));
    assert!(text.contains("in compliance mode") && text.contains("legal hold"));

    assert!(remarks(bare("bucket set bucket --retain 30d")).contains("now governance"));
    let shown = bare("bucket set bucket --retain none").json();
    assert_eq!((&shown["lock"], &shown["retention"]), (&json!(true), &Value::Null));
    assert!(remarks(bare("rm bucket/key")).contains("delete marker"));
    bare("rb bucket").fails(1, "old versions");
    let removal = cluster.client.delete(BUCKET, Target::from("key").version(version)).await;
    assert_eq!(removal.unwrap_err().kind(), ErrorKind::Locked);
}

#[tokio::test]
async fn the_clock_is_shown_and_accepted_only_from_nodes() {
    let mut cluster = Cluster::start(0).await;
    assert!(run(&cluster, "clock show").text().contains("not known"));
    run(&cluster, "clock accept").fails(1, "too few hosts");
    cluster.start_nodes([0]).await;
    cluster.wait("the time", |status| status.clock_ms > 0).await;
    let accepted = run(&cluster, "clock accept").json();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
    assert!(
        accepted["closed_ms"] == 0 && accepted["clock_ms"].as_u64().unwrap().abs_diff(now) < 60_000
    );
}

#[tokio::test]
async fn at_the_first_level_each_command_asks_for_the_upgrade_and_changes_nothing() {
    let mut cluster = Cluster::unstarted(1, "", "");
    crate::formats::unpack("format-1.tar.gz", &cluster.path(""));
    cluster.start_coordinator(0);
    run(&cluster, "encryption new-master keys").bytes();
    let before = run(&cluster, "bucket show plain").json();
    let settings = ["--encrypt", "--lock", "--expire-after 1d"];
    let settings = settings.map(|flag| format!("bucket set plain {flag}"));
    let commands = ["create hr", "default on", "rotate"].map(|words| format!("encryption {words}"));
    for line in settings.iter().chain(&commands) {
        keyed(&cluster, "keys", line).fails(1, "run `binom upgrade finish`");
    }
    assert_eq!(run(&cluster, "bucket show plain").json(), before);
}

#[tokio::test]
async fn a_local_cluster_takes_no_key_and_no_day_from_its_callers_environment() {
    let home = tempfile::tempdir().unwrap();
    let mut dev = binom(home.path(), &["dev", "--port", "0", "--nodes", "5"]);
    // Any child that read one of them would fail to start.
    dev.command.env("BINOM_MASTER_KEY_FILE", "absent").env("BINOM_LIFECYCLE_DAY", "no time");
    let mut dev = Process::spawn(dev, &home.path().join("log"));
    assert!(dev.first_line().contains("ready"));
    binom(home.path(), &["encryption", "default", "on"]).bytes();
    until("a gateway and a console with the cluster's own key", || {
        let status = binom(home.path(), &["encryption", "status"]).json();
        status["processes"].as_array().unwrap().iter().filter(|it| it["has_master"] == true).count()
            == 2
    })
    .await;
}
