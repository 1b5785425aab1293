//! S3 clients behind a load balancer. Each request goes to a gateway whose health URL has just said
//! 200, and is made once.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use bytes::Bytes;

use super::curl::Request;
use super::{data, until};

const CLIENTS: u64 = 2;

/// Each client overwrites its own keys in turn, with objects of these lengths.
const KEYS: u64 = 8;
const LENGTHS: [usize; 3] = [2000, 100_000, 400_000];

/// Between one client's rounds, which leaves the cluster some of a small machine.
const PAUSE: Duration = Duration::from_millis(200);

/// Rounds of all gateways saying that they cannot serve, after which that counts as a failure.
const OUTAGE_ROUNDS: usize = 100;

pub struct Balancer {
    /// Their URLs.
    pub gateways: Vec<String>,
    pub ca: PathBuf,
    pub key: String,
}

impl Balancer {
    pub fn is_healthy(&self, gateway: &str) -> bool {
        let request = Request::to(&format!("{gateway}/_health")).trusting(&self.ca);
        request.with(&["--connect-timeout", "1"]).send().0 == 200
    }

    pub fn request(&self, path: &str) -> Request {
        let (count, first) = (self.gateways.len(), rand::random_range(0..self.gateways.len()));
        let mut turns = self.gateways.iter().cycle().skip(first).take(OUTAGE_ROUNDS * count);
        let gateway = turns.find(|gateway| self.is_healthy(gateway));
        let gateway = gateway.expect("no gateway can serve");
        Request::to(&format!("{gateway}/{path}")).trusting(&self.ca).signed(&self.key)
    }

    pub fn put(&self, path: &str, bytes: &[u8]) {
        let (status, body) = self.request(path).put(bytes);
        assert_eq!(status, 200, "PUT {path}: {}", String::from_utf8_lossy(&body));
    }

    pub fn check(&self, path: &str, bytes: &[u8]) {
        let (status, body) = self.request(path).send();
        assert_eq!(status, 200, "GET {path}: {}", String::from_utf8_lossy(&body));
        assert!(body == bytes, "{path} differs");
    }
}

pub struct Load {
    rounds: Arc<AtomicU64>,
    over: Arc<AtomicBool>,
    clients: Vec<JoinHandle<()>>,
}

impl Load {
    /// In each round a client puts an object, and reads one of its objects back.
    pub fn start(balancer: &Arc<Balancer>, bucket: &'static str) -> Self {
        let (rounds, over) = (Arc::<AtomicU64>::default(), Arc::<AtomicBool>::default());
        let client = |number: u64| {
            let (balancer, rounds, over) = (balancer.clone(), rounds.clone(), over.clone());
            thread::spawn(move || {
                let mut stored: Vec<(String, Bytes)> = Vec::new();
                for turn in (0..100_000).take_while(|_| !over.load(Relaxed)) {
                    let path = format!("{bucket}/{number}-{}", turn % KEYS);
                    let bytes = data(rand::random(), LENGTHS[turn as usize % LENGTHS.len()]);
                    balancer.put(&path, &bytes);
                    stored.retain(|(other, _)| *other != path);
                    stored.push((path, bytes));
                    let (path, bytes) = &stored[rand::random_range(0..stored.len())];
                    balancer.check(path, bytes);
                    rounds.fetch_add(1, Relaxed);
                    thread::sleep(PAUSE);
                }
                stored.iter().for_each(|(path, bytes)| balancer.check(path, bytes));
            })
        };
        let clients = (0..CLIENTS).map(client).collect();
        Self { rounds, over, clients }
    }

    pub fn assert_none_failed(&self) {
        assert!(!self.clients.iter().any(JoinHandle::is_finished), "a request failed");
    }

    /// Waits until every client can have made another round.
    pub async fn goes_on(&self) {
        let enough = self.rounds.load(Relaxed) + 2 * CLIENTS;
        until("the load going on", || {
            self.assert_none_failed();
            self.rounds.load(Relaxed) >= enough
        })
        .await;
    }

    /// Reads everything back, and returns the number of rounds.
    pub fn finish(mut self) -> u64 {
        self.over.store(true, Relaxed);
        self.clients.drain(..).for_each(|client| client.join().expect("a request failed"));
        self.rounds.load(Relaxed)
    }
}
