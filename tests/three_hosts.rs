//! The jobs of day two, done as the manual says, on three hosts with two disks each, with TLS, and
//! under S3 load. No request may fail, and `status` must be true at every step.
//!
//! With `BINOM_UPGRADE_FROM=BINARY`, the cluster begins on that older binom.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::curl::{access_key, has_curl};
use crate::harness::hosts::{Namespace, address, isolate, new_disk};
use crate::harness::load::{Balancer, Load};
use crate::harness::{Process, Run, data, eventually, program, run_as, until};

const HOSTS: [&str; 4] = ["a", "b", "c", "d"];
const SECRETS: [&str; 4] = ["token", "ca.pem", "server.pem", "server.key"];

/// A process on a host.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Unit {
    Coordinator,
    Disk(usize),
    Gateway,
}

use Unit::{Coordinator, Disk, Gateway};

const DISKS: [Unit; 2] = [Disk(1), Disk(2)];
const UNITS: [Unit; 4] = [Coordinator, Disk(1), Disk(2), Gateway];

fn name(host: usize, unit: Unit) -> String {
    match unit {
        Coordinator => format!("{}-coordinator", HOSTS[host]),
        Disk(disk) => format!("{}-disk0{disk}", HOSTS[host]),
        Gateway => format!("{}-gateway", HOSTS[host]),
    }
}

struct Site {
    running: BTreeMap<(usize, Unit), Process>,
    hosts: Vec<Namespace>,
    /// What the coordinators and nodes are started with.
    binary: String,
    load: Option<Load>,
    dir: TempDir,
}

impl Site {
    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A command with the variables of `cluster.env`.
    fn command(&self, words: &[String], secrets: &str, line: &str) -> Run {
        let mut run = run_as(words, self.dir.path(), &Vec::from_iter(line.split_whitespace()));
        let coordinators = [0, 1, 2].map(|host| format!("{}:7400", address(host))).join(",");
        run.command.envs([("BINOM_ENDPOINT", &coordinators), ("BINOM_PEERS", &coordinators)]);
        let variables = ["BINOM_TOKEN_FILE", "BINOM_TLS_CA", "BINOM_TLS_CERT", "BINOM_TLS_KEY"];
        run.command
            .envs(variables.into_iter().zip(SECRETS.map(|name| format!("{secrets}/{name}"))));
        run
    }

    /// On the operator's machine.
    fn binom(&self, line: &str) -> Run {
        self.command(&[program()], "secrets", line)
    }

    fn copy_secrets(&self, host: usize) {
        let etc = self.path(&format!("{}-etc", HOSTS[host]));
        fs::create_dir_all(&etc).unwrap();
        for name in SECRETS {
            fs::copy(self.path("secrets").join(name), etc.join(name)).unwrap();
        }
    }

    fn add_host(&mut self, units: &[Unit]) {
        let host = self.hosts.len();
        self.hosts.push(Namespace::new(host));
        self.copy_secrets(host);
        DISKS.iter().for_each(|&disk| new_disk(&self.path(&name(host, disk))));
        units.iter().for_each(|&unit| self.start(host, unit));
    }

    /// With the flags that the systemd units give.
    fn start(&mut self, host: usize, unit: Unit) {
        let (name, ip) = (name(host, unit), address(host));
        let at = |port: usize| format!("--listen 0.0.0.0:{port} --advertise {ip}:{port}");
        let line = match unit {
            Coordinator => format!("coordinator --dir {name} {}", at(7400)),
            Disk(disk) => format!("node --dir {name}/node --name {name} {}", at(7500 + disk)),
            Gateway => "gateway --listen 0.0.0.0:9000".to_owned(),
        };
        // An older gateway has no health URL. Gateways may be upgraded at any time, so also first.
        let binary = if unit == Gateway { program() } else { self.binary.clone() };
        let words = [self.hosts[host].enter(), vec![binary]].concat();
        let run = self.command(&words, &format!("{}-etc", HOSTS[host]), &line);
        self.running.insert((host, unit), Process::spawn(run, &self.path(&format!("{name}.log"))));
    }

    async fn stop(&mut self, host: usize, units: &[Unit]) {
        units.iter().for_each(|&unit| self.running[&(host, unit)].signal(Signal::TERM));
        for &unit in units {
            let mut process = self.running.remove(&(host, unit)).unwrap();
            assert_eq!(process.exit_code().await, Some(0), "{}", name(host, unit));
        }
    }

    /// Runs a command until it succeeds with a report that passes a test.
    async fn until(&self, what: &str, line: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(what, async || {
            self.load.iter().for_each(Load::assert_none_failed);
            let said = self.binom(&format!("{line} --json")).output();
            match serde_json::from_slice(&said.stdout) {
                Ok(report) if said.status.success() && holds(&report) => Ok(report),
                _ => {
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    Err(format!("{said:?}"))
                }
            }
        })
        .await
    }

    /// Waits until every process is there, and every chunk.
    async fn healthy(&self) -> Value {
        self.until("a healthy cluster", "status", |status| self.is_whole(status)).await
    }

    fn is_whole(&self, status: &Value) -> bool {
        let votes = named(status, "coordinators", &["leader", "follower"]);
        let up = named(status, "nodes", &["up"]);
        status["health"] == "healthy" && (votes.len(), up.len()) == (3, 2 * self.hosts.len())
    }

    /// Waits until nothing is left to do, and all advice is of the kinds that are `expected`.
    async fn settled(&self, expected: &[&str]) -> Value {
        self.load.as_ref().unwrap().goes_on().await;
        let holds = |status: &Value| {
            let is_expected = |line: &&str| expected.iter().any(|words| line.contains(words));
            self.is_whole(status)
                && status["repair"]["groups_pending"] == 0
                && (status["tolerates"] == 2 && status["tolerates_hosts"] == 1)
                && advice(status).iter().all(is_expected)
        };
        self.until("a cluster at rest, with no other advice", "status", holds).await
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for host in (0..self.hosts.len()).filter(|_| std::thread::panicking()) {
            for name in UNITS.map(|unit| name(host, unit)) {
                let log = fs::read_to_string(self.path(&format!("{name}.log"))).unwrap_or_default();
                let lines = Vec::from_iter(log.lines());
                eprintln!("--- {name}\n{}", lines[lines.len().saturating_sub(12)..].join("\n"));
            }
        }
        self.running.clear();
        for host in 0..self.hosts.len() {
            let disks = DISKS.map(|disk| self.path(&name(host, disk)));
            let _ = std::process::Command::new("umount").args(disks).output();
        }
    }
}

/// The nodes' names, or the coordinators' addresses, that are in one of some states.
fn named<'a>(status: &'a Value, list: &str, states: &[&str]) -> Vec<&'a str> {
    let all = status[list].as_array().unwrap().iter();
    let matching = all.filter(|one| states.iter().any(|state| one["state"] == *state));
    matching.map(|one| one.get("name").unwrap_or(&one["address"]).as_str().unwrap()).collect()
}

fn advice(status: &Value) -> Vec<&str> {
    status["advice"].as_array().unwrap().iter().map(|line| line.as_str().unwrap()).collect()
}

fn advises(status: &Value, words: &str) -> bool {
    advice(status).iter().any(|line| line.to_lowercase().contains(words))
}

async fn upgrade(site: &mut Site, balancer: &Balancer) {
    site.binary = program();
    let coordinators = (0..3).map(|host| (host, Coordinator));
    let nodes = (0..3).flat_map(|host| DISKS.map(|disk| (host, disk)));
    let order = Vec::from_iter(coordinators.chain(nodes));
    // A gateway takes some seconds to leave, so three other processes are restarted meanwhile.
    for (leaving, others) in order.chunks(3).enumerate() {
        site.running[&(leaving, Gateway)].signal(Signal::TERM);
        for &(host, unit) in others {
            site.stop(host, &[unit]).await;
            if unit != Coordinator {
                let is_down =
                    |status: &Value| named(status, "nodes", &["down"]) == [name(host, unit)];
                site.until("the node down", "status", is_down).await;
            }
            site.start(host, unit);
            site.healthy().await;
        }
        assert_eq!(site.running.get_mut(&(leaving, Gateway)).unwrap().exit_code().await, Some(0));
        site.start(leaving, Gateway);
        until("the gateway back", || balancer.is_healthy(&balancer.gateways[leaving])).await;
    }
    let status = site.settled(&["binom upgrade finish"]).await;
    assert_eq!(advises(&status, "binom upgrade finish"), status["level"] == 1, "{status}");
    assert_eq!(site.binom("upgrade finish").json()["level"], 2);
    site.settled(&[]).await;
}

async fn reboot_the_leaders_host(site: &mut Site) {
    let before = site.healthy().await;
    let leader = named(&before, "coordinators", &["leader"])[0];
    let host = (0..3).find(|&host| leader == format!("{}:7400", address(host))).unwrap();
    let nodes = DISKS.map(|disk| name(host, disk));
    site.until("maintenance begun", &format!("maintenance start {}", address(host)), |_| true)
        .await;
    site.stop(host, &UNITS).await;
    site.hosts[host].power(false);
    site.load.as_ref().unwrap().goes_on().await;
    let is_away = |status: &Value| {
        named(status, "nodes", &["down"]) == nodes
            && named(status, "coordinators", &["down"]) == [leader]
    };
    let status = site.until("the host down", "status", is_away).await;
    assert!(status["health"] == "degraded" && status["stripes_unreadable"] == 0, "{status}");
    assert!(status["tolerates"] == 0 && status["tolerates_hosts"] == 0, "{status}");
    assert!(advises(&status, "maintenance") && !advises(&status, "add "), "{status}");
    site.binom(&format!("maintenance start {}", address((host + 1) % 3))).fails(1, "not safe");

    site.hosts[host].power(true);
    UNITS.iter().for_each(|&unit| site.start(host, unit));
    site.healthy().await;
    site.binom(&format!("maintenance end {}", address(host))).bytes();
    site.settled(&[]).await;
}

const REPLACED: &str = "b-disk02 was replaced";

async fn replace_a_disk(site: &mut Site) {
    drop(site.running.remove(&(1, Disk(2))));
    let is_down = |status: &Value| {
        named(status, "nodes", &["down"]) == ["b-disk02"] && status["tolerates"] != 0
    };
    let status = site.until("the node down", "status", is_down).await;
    assert!(status["health"] == "degraded" && status["tolerates"] == 1, "{status}");
    assert!(advises(&status, "b-disk02") && !advises(&status, "add "), "{status}");
    site.load.as_ref().unwrap().goes_on().await;
    new_disk(&site.path("b-disk02"));
    site.start(1, Disk(2));
    let status = site.settled(&[REPLACED]).await;
    assert!(advises(&status, REPLACED) && status["nodes"][3]["chunks"] != 0, "{status}");
}

/// It returns while data is still moving.
async fn add_a_host(site: &mut Site) {
    site.add_host(&DISKS);
    let has_data =
        |status: &Value| [6, 7].iter().all(|&d| status["nodes"][d]["chunks"].as_u64() > Some(0));
    let is_safe = |status: &Value| status["tolerates"] == 2 && status["tolerates_hosts"] == 1;
    let holds = |status: &Value| site.is_whole(status) && is_safe(status) && has_data(status);
    let status = site.until("data on the new host", "status", holds).await;
    assert!(!advises(&status, "add "), "{status}");
}

/// Each step is tried until it is no longer refused, and the last host gets its files late.
async fn change_the_token_and_the_ca(site: &mut Site) {
    fs::copy(site.path("secrets/token"), site.path("old-token")).unwrap();
    for (step, next) in [("add", Some("switch")), ("switch", Some("drop")), ("drop", None)] {
        site.until(step, &format!("secrets {step} token ca --dir secrets"), |_| true).await;
        (0..3).for_each(|host| site.copy_secrets(host));
        site.load.as_ref().unwrap().goes_on().await;
        if let Some(next) = next {
            site.binom(&format!("secrets {next} token ca --dir secrets")).fails(1, "not safe yet");
        }
        site.copy_secrets(3);
    }
    let is_one = |survey: &Value, list: &str| survey[list].as_array().unwrap().len() == 1;
    let is_over = |survey: &Value| is_one(survey, "tokens") && is_one(survey, "authorities");
    site.until("the old secrets gone", "secrets", is_over).await;
    site.binom("ls --token-file old-token").fails(1, "refused the token");
    // Connections that were open have hidden nothing: new ones work too.
    site.stop(0, &[Disk(1)]).await;
    site.start(0, Disk(1));
    site.settled(&[REPLACED]).await;
}

#[tokio::test]
async fn day_two_fails_no_request() {
    if !has_curl() || !isolate("three_hosts::day_two_fails_no_request") {
        return;
    }
    let binary = std::env::var("BINOM_UPGRADE_FROM").unwrap_or_else(|_| program());
    let (running, hosts, dir) = (BTreeMap::new(), Vec::new(), tempfile::tempdir().unwrap());
    let mut site = Site { running, hosts, binary, load: None, dir };
    let began = Instant::now();
    let done = |step: &str| println!("{step} after {:.0?}", began.elapsed());

    site.binom(&format!("certs secrets --host {}", [0, 1, 2].map(address).join(","))).bytes();
    (0..3).for_each(|_| site.add_host(&UNITS));
    site.healthy().await;
    site.binom("mb bucket").bytes();
    let balancer = Arc::new(Balancer {
        gateways: Vec::from_iter((0..3).map(|host| format!("https://{}:9000", address(host)))),
        ca: site.path("secrets/ca.pem"),
        key: access_key(site.binom("")),
    });
    let kept = [1000, 200_000, 7 << 20].map(|n| (format!("bucket/kept-{n}"), data(n as u64, n)));
    kept.iter().for_each(|(path, bytes)| balancer.put(path, bytes));
    site.load = Some(Load::start(&balancer, "bucket"));
    done("started");

    upgrade(&mut site, &balancer).await;
    done("upgraded");
    reboot_the_leaders_host(&mut site).await;
    done("rebooted a host");
    replace_a_disk(&mut site).await;
    done("replaced a disk");
    add_a_host(&mut site).await;
    done("added a host");
    change_the_token_and_the_ca(&mut site).await;
    done("changed the secrets");

    println!("{} puts and as many gets, none failed", site.load.take().unwrap().finish());
    kept.iter().for_each(|(path, bytes)| balancer.check(path, bytes));
}
