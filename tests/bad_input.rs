//! Bad input gets one line that names the cause, and the right exit status.

use std::fs;
use std::net::TcpListener;

use rustix::process::Signal;

use crate::harness::{Cluster, MIB, Process, TOKEN, binom, disk, until};

#[tokio::test]
async fn mistakes_in_client_commands() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("eight", 8).await;
    fs::create_dir(cluster.path("folder")).unwrap();
    let long = format!("bucket/{}", "k".repeat(1025));
    fs::write(cluster.path("blank"), "\n").unwrap();
    let cases: [(&[&str], i32, &str); 23] = [
        (&["ls", "--token-file", "blank"], 1, "blank is empty"),
        (&["get", "nothing/key", "out"], 1, "no such bucket"),
        (&["get", "bucket/nothing", "out"], 1, "no such key"),
        (&["get", "bucket", "out"], 2, "names no object"),
        (&["get", "bucket/eight", "out", "--range", "8-"], 1, "only 8"),
        (&["get", "bucket/eight", "out", "--range", "5-2"], 2, "ends before"),
        (&["get", "bucket/eight", "out", "--range", "x"], 2, "FIRST-LAST"),
        (&["get", "bucket/eight", "nowhere/out"], 1, "nowhere/out"),
        (&["get", "-r", "bucket/nothing", "out"], 1, "no keys"),
        (&["put", "nothing", "bucket/key"], 1, "cannot read nothing"),
        (&["put", "folder", "bucket/key"], 2, "give -r"),
        (&["put", "-", "nothing/key"], 1, "no such bucket"),
        (&["put", "-r", "folder", "nothing"], 1, "no such bucket"),
        (&["put", "-", &long], 1, "1024"),
        (&["rm", "bucket/nothing"], 1, "no such key"),
        (&["ls", "nothing"], 1, "no such bucket"),
        (&["mb", "bucket"], 1, "already exists"),
        (&["mb", "Capital"], 1, "not a bucket name"),
        (&["mb", "new", "--code", "0,2"], 2, "0,2"),
        (&["mb", "new", "--code", "30,30"], 2, "256"),
        (&["mb", "new", "--code", "9,1"], 1, "needs 10 nodes"),
        (&["drain", "node-9"], 1, "no such node"),
        (&["code", "three"], 2, "three"),
    ];
    for (arguments, code, cause) in cases {
        assert_eq!(cluster.binom(arguments).fails(code, cause), "", "{arguments:?}");
    }
    assert!(!cluster.path("out").exists());
    let mut wrong = cluster.binom(&["ls"]);
    wrong.command.env("BINOM_TOKEN", "another");
    wrong.fails(1, "refused the token");
    cluster.verify().await;
}

#[tokio::test]
async fn a_cluster_that_is_not_there() {
    let mut cluster = Cluster::start(0).await;
    binom(&cluster.path(""), &["status"]).fails(1, "binom dev");
    cluster.binom(&["ls", "--endpoint", "no port"]).fails(1, "HOST:PORT");
    cluster.kill_coordinator(0);
    cluster
        .binom(&["status"])
        .fails(1, &format!("cannot reach the cluster at {}", cluster.endpoint));
}

#[tokio::test]
async fn mistakes_in_starting_servers() {
    let cluster = Cluster::start(3).await;
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    fs::write(cluster.path("token"), format!("\u{feff}{TOKEN}x\r\n")).unwrap();
    fs::write(cluster.path("ca.key"), "another CA's").unwrap();
    let cases: [(&[&str], i32, &str); 11] = [
        (&["node", "--dir", "new", "--listen", &taken], 1, &taken),
        (&["coordinator", "--dir", "new", "--listen", &taken], 1, &taken),
        (&["gateway", "--listen", &taken], 1, &taken),
        (&["dev", "--dir", "local", "--port", taken.rsplit(':').next().unwrap()], 1, &taken),
        (&["certs", "."], 1, "ca.key without ca.pem"),
        (&["node", "--dir", "node-0"], 1, "in use by another process"),
        (&["node", "--dir", "."], 1, "holds other files"),
        (&["node", "--dir", "new", "--listen", "0.0.0.0:0"], 2, "--allow-plaintext"),
        (&["node", "--dir", "new", "--token-file", "token"], 1, "token is missing or wrong"),
        (&["dev", "--dir", "small", "--port", "0", "--nodes", "2"], 1, "needs 3 nodes"),
        (&["dev", "--node-read-limit", "fast"], 2, "20MiB"),
    ];
    for (arguments, code, cause) in cases {
        cluster.binom(arguments).fails(code, cause);
    }
}

#[tokio::test]
async fn a_closed_pipe_is_met_with_silence_and_a_full_disk_with_one_line() {
    let mut cluster = Cluster::start(5).await;
    cluster.put("key", MIB).await;
    for arguments in
        [&["get", "bucket/key", "-"][..], &["ls", "bucket"], &["status"], &["status", "--json"]]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = cluster.binom(arguments).command.stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(1), &[][..]), "{output:?}");
        let full = fs::File::options().write(true).open("/dev/full").unwrap();
        let output = cluster.binom(arguments).command.stdout(full).output().unwrap();
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert_eq!((output.status.code(), complaint.lines().count()), (Some(1), 1), "{complaint}");
        assert!(complaint.contains("standard output"), "{complaint}");
    }
}

#[tokio::test]
async fn an_interrupted_get_leaves_no_file() {
    let mut cluster = Cluster::with(5, "", "--read-limit 100KiB").await;
    cluster.put("key", 6 * MIB).await;
    let out = cluster.path("out");
    fs::create_dir(&out).unwrap();
    let mut get =
        Process::spawn(cluster.binom(&["get", "bucket/key", "out/file"]), &cluster.path("get.log"));
    until("the draft", || !disk::names(&out).is_empty()).await;
    get.signal(Signal::INT);
    assert_eq!(get.exit_code().await, Some(1));
    assert_eq!(disk::names(&out), [""; 0]);
}
