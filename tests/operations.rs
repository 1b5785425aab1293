//! TLS, logs, metrics, health and shutdown.

use std::fs;
use std::io::Write;
use std::net::TcpStream;

use binom_platform::transport::Channel;
use rustix::process::Signal;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

use crate::harness::{Cluster, MIB, Process, TOKEN, binom, data, own_address, scrape, until};

#[tokio::test]
async fn a_cluster_runs_on_its_own_certificates_and_logs_no_secret() {
    let home = tempfile::tempdir().unwrap();
    let (home, peers) = (home.path(), [own_address(), own_address(), own_address()]);
    ["own", "other"].iter().for_each(|dir| drop(binom(home, &["certs", dir]).bytes()));
    let (ca, token) = (
        fs::read(home.join("own/ca.pem")).unwrap(),
        fs::read_to_string(home.join("own/token")).unwrap(),
    );
    assert_eq!(
        binom(home, &["certs", "own", "--renew"]).json()["written"],
        serde_json::json!(["server.key", "server.pem"])
    );
    assert_eq!(fs::read(home.join("own/ca.pem")).unwrap(), ca);
    let secured = |arguments: &[&str]| {
        let mut run = binom(home, arguments);
        run.command.envs([("BINOM_ENDPOINT", peers.join(",")), ("BINOM_PEERS", peers.join(","))]);
        run.command.envs([("BINOM_TOKEN_FILE", "own/token"), ("BINOM_TLS_CA", "own/ca.pem")]);
        run.command
            .envs([("BINOM_TLS_CERT", "own/server.pem"), ("BINOM_TLS_KEY", "own/server.key")]);
        run
    };
    let start = |arguments: &[&str]| {
        let mut run = secured(arguments);
        run.command.envs([("BINOM_LOG", "binom=debug"), ("BINOM_LOG_FORMAT", "json")]);
        Process::spawn(run, &home.join(format!("{}.log", arguments[2])))
    };
    let mut processes = Vec::new();
    for (index, peer) in peers.iter().enumerate() {
        processes.push(start(&[
            "coordinator",
            "--dir",
            &format!("coordinator-{index}"),
            "--listen",
            peer,
        ]));
        processes[index].first_line();
    }
    processes.extend((0..3).map(|index| start(&["node", "--dir", &format!("node-{index}")])));
    until("the nodes", || secured(&["status"]).json()["nodes"].as_array().unwrap().len() == 3)
        .await;
    secured(&["mb", "bucket"]).bytes();
    secured(&["put", "-", "bucket/key"]).input(&data(1, MIB)).bytes();
    assert!(secured(&["get", "bucket/key", "-"]).bytes() == data(1, MIB));
    secured(&["health", &peers[2]]).bytes();
    secured(&["ls", "--tls-ca", "other/ca.pem"]).fails(1, "certificate");
    let mut bare = secured(&["ls"]);
    bare.command.env_remove("BINOM_TLS_CA");
    bare.fails(1, "cannot reach");

    // The put's id is in the logs of a node and of a coordinator.
    let logs = fs::read_dir(home)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|p| p.extension().is_some());
    let text: String = logs.map(|path| fs::read_to_string(path).unwrap()).collect();
    assert!(!text.contains(token.trim()));
    let lines: Vec<serde_json::Value> =
        text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    let id = &lines.iter().find(|line| line["method"] == "Write").unwrap()["span"]["id"];
    assert!(
        id.is_string()
            && lines.iter().any(|line| line["method"] == "SubmitMany" && line["span"]["id"] == *id)
    );

    for process in &mut processes {
        process.signal(Signal::TERM);
    }
    for process in &mut processes {
        assert_eq!(process.exit_code().await, Some(0));
    }
}

#[tokio::test]
async fn metrics_follow_the_cluster_and_cover_every_alert() {
    let [coordinator, node, gateway] = [(); 3].map(|()| own_address());
    let mut cluster = Cluster::with(5, &format!("--metrics-listen {coordinator}"), "").await;
    cluster.spawn_node(5, &format!("--metrics-listen {node}"));
    cluster.all_up().await;
    cluster.fill("key", 10, MIB).await;
    let flags = ["gateway", "--listen", "127.0.0.1:0", "--metrics-listen", &gateway];
    let mut s3 = Process::spawn(cluster.binom(&flags), &cluster.path("gateway.log"));
    let mut anonymous = TcpStream::connect(s3.first_line()).unwrap();
    anonymous.write_all(b"GET /bucket HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    until("the refusal counted", || {
        scrape(&gateway).contains(r#"binom_s3_requests_total{method="GET",status="403"} 1"#)
    })
    .await;
    until("full tolerance", || scrape(&coordinator).contains("\nbinom_tolerance_nodes 2\n")).await;
    cluster.kill(&[0]).await;
    until("less tolerance", || scrape(&coordinator).contains("\nbinom_tolerance_nodes 1\n")).await;
    assert!(scrape(&node).contains(r#"binom_grpc_request_seconds_count{method="Write"}"#));

    let all = [coordinator, node, gateway].map(|address| scrape(&address)).concat();
    let words = include_str!("../deploy/alerts.yml")
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("binom_")) {
        assert!(
            all.contains(&format!("# TYPE {name} ")),
            "{name} is in an alert, and nothing exports it"
        );
    }
}

#[tokio::test]
async fn the_services_can_be_found_by_reflection() {
    let cluster = Cluster::start(0).await;
    let mut client = ServerReflectionClient::new(
        Channel::new(&cluster.endpoint, &TOKEN.parse().unwrap()).unwrap().0,
    );
    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let answer = client
        .server_reflection_info(futures::stream::iter([list]))
        .await
        .unwrap()
        .into_inner()
        .message()
        .await;
    let answer = format!("{answer:?}");
    assert!(
        answer.contains("binom.v1.Catalog") && answer.contains("grpc.health.v1.Health"),
        "{answer}"
    );
}
