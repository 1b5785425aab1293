//! The gateway's health URLs, and how it stops.

use std::io::{Read, Write};
use std::net::TcpStream;

use rustix::process::Signal;

use crate::harness::curl::{Request, access_key, has_curl};
use crate::harness::{Cluster, Process, until};

const PATHS: [&str; 3] = ["/_health", "/minio/health/live", "/minio/health/ready"];

fn gateway(cluster: &Cluster, flags: &str) -> (Process, String) {
    let mut process = cluster.spawn("gateway", &format!("gateway --listen 127.0.0.1:0 {flags}"));
    let address = process.first_line();
    (process, address)
}

async fn all_say(address: &str, status: u16) {
    let says = |path: &&str| Request::to(&format!("http://{address}{path}")).send().0 == status;
    until(&format!("every health URL say {status}"), || PATHS.iter().all(says)).await;
}

#[tokio::test]
async fn the_health_urls_say_whether_a_gateway_can_serve_and_hide_no_object() {
    if !has_curl() {
        return;
    }
    let mut cluster = Cluster::start(0).await;
    let (_gateway, address) = gateway(&cluster, "");
    let at = |path: &str| Request::to(&format!("http://{address}{path}"));
    all_say(&address, 503).await;
    cluster.binom(&["health", "--gateway", &address]).fails(1, "is not serving");
    cluster.start_nodes(0..3).await;
    all_say(&address, 200).await;
    cluster.binom(&["health", "--gateway", &address]).bytes();
    assert_eq!(at("/_health?probe=1").with(&["--head"]).send().0, 200);

    let key = access_key(cluster.binom(&[]));
    cluster.client.create_bucket("minio", None).await.unwrap();
    assert_eq!(at(PATHS[1]).signed(&key).put(b"an object").0, 200);
    assert_eq!(at(PATHS[1]).signed(&key).send(), (200, b"an object".to_vec()));
    assert_eq!(at(PATHS[2]).signed(&key).send().0, 404);
    assert_eq!(at(PATHS[1]).send(), (200, b"serving\n".to_vec()));
    assert_eq!(at(PATHS[1]).put(b"unsigned").0, 403);
    assert_eq!(at("/_health").with(&["--header", "Host: minio.localhost"]).send().0, 403);

    cluster.kill_coordinator(0);
    all_say(&address, 503).await;
    cluster.start_coordinator(0);
    all_say(&address, 200).await;
    cluster.kill(&[0, 1]).await;
    let refusal = cluster.client.check_serving().await.unwrap_err();
    assert!(refusal.to_string().contains("too few nodes are up"), "{refusal}");
}

#[tokio::test]
async fn a_gateway_that_is_watched_says_that_it_stops_and_serves_meanwhile() {
    if !has_curl() {
        return;
    }
    let mut cluster = Cluster::start(3).await;
    let (bytes, key) = (cluster.put("key", 1000).await, access_key(cluster.binom(&[])));
    let (mut unwatched, _) = gateway(&cluster, "--stop-delay 1h");
    unwatched.signal(Signal::TERM);
    assert_eq!(unwatched.exit_code().await, Some(0));

    let (mut watched, address) = gateway(&cluster, "--stop-delay 1h");
    all_say(&address, 200).await;
    let mut kept_open = TcpStream::connect(&address).unwrap();
    watched.signal(Signal::TERM);
    all_say(&address, 503).await;
    let object = Request::to(&format!("http://{address}/bucket/key")).signed(&key).send();
    assert_eq!(object, (200, bytes.to_vec()));
    // A client with a pool of connections is told to leave, and is not cut off.
    let mut answer = String::new();
    kept_open.write_all(b"GET /bucket/key HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    kept_open.read_to_string(&mut answer).unwrap();
    assert!(answer.contains(" 403 ") && answer.contains("connection: close"), "{answer}");
    watched.signal(Signal::TERM);
    assert_eq!(watched.exit_code().await, Some(0));
}
