//! Mistakes and mishaps in setting a cluster up, each of which must be named for what it is.

use crate::harness::nemesis::Victim;
use crate::harness::{BUCKET, Cluster, Process, has_strace, own_address, until};

#[tokio::test]
async fn a_port_that_speaks_another_protocol_is_named() {
    let cluster = Cluster::start(0).await;
    cluster.binom(&["certs", "secrets"]).bytes();
    let tls = "--tls-cert secrets/server.pem --tls-key secrets/server.key";
    let mut servers = [
        format!(
            "coordinator --dir secured --listen {} {tls} --tls-ca secrets/ca.pem",
            own_address()
        ),
        "gateway --listen 127.0.0.1:0".to_owned(),
        format!("gateway --listen 127.0.0.1:0 {tls}"),
    ]
    .map(|line| cluster.spawn("servers", &line));
    let [secured, http, https] = servers.each_mut().map(Process::first_line);
    let (plain, trusting): (&[&str], &[&str]) = (&[], &["--tls-ca", "secrets/ca.pem"]);
    for (address, flags, cause) in [
        (&secured, plain, "uses TLS; give the cluster's CA in BINOM_TLS_CA"),
        (&cluster.endpoint, trusting, "does not use TLS; leave out BINOM_TLS_CA"),
        (&http, plain, "serves HTTP, like the S3 port"),
        (&format!("http://{http}/"), trusting, "serves HTTP, like the S3 port"),
        (&https, trusting, "serves HTTPS, like the S3 port"),
    ] {
        cluster.binom(&[&["status", "--endpoint", address], flags].concat()).fails(1, cause);
        cluster.binom(&[&["health", address], flags].concat()).fails(1, cause);
    }
    cluster.binom(&["put", "-", "bucket/key", "--endpoint", &secured]).fails(1, "uses TLS");
    let _node = cluster.spawn("lost", &format!("node --dir lost --endpoint {secured}"));
    until("the node say why", || cluster.log("lost").contains("uses TLS")).await;
}

#[tokio::test]
async fn a_node_keeps_its_name_when_its_host_is_renamed() {
    let mut cluster = Cluster::start(3).await;
    cluster.put("key", 300_000).await;
    cluster.kill(&[0]).await;
    cluster.spawn_node(0, "--name renamed");
    cluster.all_up().await;
    assert_eq!(cluster.healthy().await.nodes.len(), 3);
    assert!(cluster.log("node-0").contains("set BINOM_NAME or --name to node-0"));
    cluster.kill(&[1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_file_system_that_turns_read_only_is_one_plain_line() {
    if !has_strace() {
        return;
    }
    let mut cluster = Cluster::start(3).await;
    cluster.put("first", 1000).await;
    for (victim, file) in
        [(Victim::Node(0), "node-0/index/db"), (Victim::Coordinator(0), "coordinator-0/log.redb")]
    {
        let name = victim.name();
        std::fs::remove_file(cluster.path("strace.log")).ok();
        let _failing = cluster.inject(victim, file, "pwrite64", "error=EROFS").await;
        let client = cluster.new_client();
        let writing = tokio::spawn(async move {
            loop {
                let _ = client.put(BUCKET, "next", &[7; 1000][..]).await;
                tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            }
        });
        let complaint = format!("binom: {name}: ");
        until("its last words", || cluster.log(&name).contains(&complaint)).await;
        writing.abort();
        let log = cluster.log(&name);
        let last = log.lines().find(|line| line.starts_with(&complaint)).unwrap();
        assert_eq!(last.matches("Read-only file system").count(), 1, "{log}");
        assert!(!log.contains('{') && !last.contains("::"), "{log}");
    }
}
