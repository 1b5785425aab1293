//! What must be true in a lull between faults, and once a cluster has been healed.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::sync::OnceLock;
use std::time::Duration;

use binom_client::{BucketSettings, Client, ClusterStatus, ErrorKind, ListOptions, StripeInfo};
use binom_code::Code;
use binom_faults::content;
use binom_proto::v1::StripeId;
use futures::TryStreamExt;
use tokio::time::{Instant, sleep};

use crate::hosts::{BUCKET, Host, Hosts, Role};
use crate::keeper;
use crate::network::LONGEST_DELAY;
use crate::oracle::{self, Live};

/// Simulated time. No deadline or pause in the product is longer than five minutes.
const DEADLINE: Duration = Duration::from_secs(400);

/// Whatever is going to be collected in a cluster that is left alone has been by then.
const SETTLED_AFTER: Duration = Duration::from_secs(40);

/// By then, what was held up has arrived, and a node that has stopped is known to have.
const DELIVERED_AFTER: Duration = LONGEST_DELAY.saturating_add(Duration::from_secs(1));

/// Objects that are stored before the first fault and never touched, small and large by turns.
const WITNESSES: u64 = 8;

static WITNESS_STRIPES: OnceLock<BTreeSet<StripeId>> = OnceLock::new();

type Finding<T> = Result<T, Box<dyn Error>>;

#[derive(Debug, thiserror::Error)]
#[error("{text}")]
struct Mismatch {
    /// There is nothing wrong but further copies of shortened stripes.
    spares: bool,
    text: String,
}

pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Finding<T>) -> T {
    let (began, mut pause) = (Instant::now(), Duration::from_millis(100));
    loop {
        match check().await {
            Ok(value) => return value,
            Err(last) => assert!(began.elapsed() < DEADLINE, "never saw {what}; last: {last}"),
        }
        sleep(pause).await;
        pause = pause.mul_f64(1.3);
    }
}

fn witnesses() -> impl Iterator<Item = (String, Vec<u8>)> {
    (0..WITNESSES)
        .map(|seed| (format!("witness-{seed}"), content(seed, [100, 66_000][seed as usize % 2])))
}

pub fn is_witness(stripe: StripeId) -> bool {
    WITNESS_STRIPES.get().unwrap().contains(&stripe)
}

pub async fn store_witnesses(operator: &Client) {
    for (key, bytes) in witnesses() {
        operator.put(BUCKET, &key, &bytes[..]).await.unwrap();
    }
    let stripes = stripes(operator, witnesses().map(|(key, _)| key)).await.unwrap();
    WITNESS_STRIPES.set(stripes.iter().map(|(live, _)| live.id).collect()).unwrap();
}

/// The stripes of those of these keys that exist.
async fn stripes(
    operator: &Client,
    keys: impl Iterator<Item = String>,
) -> Finding<Vec<(Live, StripeInfo)>> {
    let mut all = Vec::new();
    for key in keys {
        let opened = match keeper::open(operator, &key).await {
            Some(version) => version,
            None => operator.open(BUCKET, &key).await,
        };
        let object = match opened {
            Err(error) if error.kind() == ErrorKind::NoSuchKey => continue,
            opened => opened?,
        };
        for stripe in object.stripes().try_collect::<Vec<_>>().await? {
            let [session, blob, index] = Vec::from_iter(stripe.id.split('.'))[..] else {
                panic!("{}", stripe.id)
            };
            let id = StripeId {
                session: u64::from_str_radix(session, 16)?,
                blob: blob.parse()?,
                index: index.parse()?,
            };
            let code = Code::shared(stripe.code)?;
            all.push((Live { key: key.clone(), id, code, shortened: stripe.shortened }, stripe));
        }
    }
    Ok(all)
}

/// The keys of the workload and the witnesses, and the keeper's versions.
async fn names(hosts: &Hosts, operator: &Client) -> Finding<Vec<String>> {
    let keys = hosts.workload.keys().chain(witnesses().map(|(key, _)| key));
    Ok(keys.chain(keeper::names(operator).await?).collect())
}

/// Every stripe that exists, none of which may ever have been destroyed.
pub async fn survey(hosts: &Hosts, operator: &Client) -> Finding<(Vec<Live>, Vec<StripeInfo>)> {
    let keys = names(hosts, operator).await?.into_iter();
    let (live, infos): (Vec<_>, _) = stripes(operator, keys).await?.into_iter().unzip();
    oracle::check_deletions(&live);
    Ok((live, infos))
}

/// Reads an object, and checks its bytes.
async fn read(hosts: &Hosts, operator: &Client, key: &str) -> Finding<()> {
    if let Some(version) = keeper::open(operator, key).await {
        return Ok(keeper::read(version?).await?);
    }
    match witnesses().find(|(witness, _)| witness == key) {
        Some((_, bytes)) => {
            assert!(operator.open(BUCKET, key).await?.read(..)?.into_vec().await? == bytes)
        }
        None => drop(hosts.workload.get(operator, key).await?),
    }
    Ok(())
}

/// The hosts whose nodes a status shows as up, each with the name that it goes by.
fn members<'a>(
    hosts: &'a Hosts,
    status: &'a ClusterStatus,
) -> impl Iterator<Item = (&'a Host, &'a str)> {
    let up = status.nodes.iter().filter(|node| node.state != "down");
    up.filter_map(|node| {
        Some((hosts.all.iter().find(|host| host.address == node.address)?, &node.name[..]))
    })
}

/// Starts the nodes that were turned away again, as a service manager would.
pub fn restart_refused(hosts: &mut Hosts) {
    for index in hosts.of(Role::Node) {
        if hosts.all[index].refused.get() {
            hosts.start(index);
        }
    }
}

/// Whatever the running nodes can decode becomes readable, and `status` promises no more than they give.
pub async fn lull(hosts: &mut Hosts, operator: &Client, damaged: bool) {
    sleep(DELIVERED_AFTER).await;
    if damaged {
        eventually("a scrub begin", async || Ok(operator.scrub().await?)).await;
    }
    eventually("all read that the disks can decode", async || {
        restart_refused(hosts);
        let (live, _) = survey(hosts, operator).await?;
        let status = operator.status().await?;
        let running = hosts.all.iter().filter(|host| host.role == Role::Node && host.is_running());
        let mut disks = Vec::from_iter(running.map(|host| host.drive.disk.clone()));
        let claims = status.health != "unreadable"
            && (status.tolerates > 0 || status.nodes.iter().all(|n| !n.checking));
        // A late commit may have replaced what was surveyed, and its chunks may be gone.
        let weak =
            live.iter().find(|stripe| claims && !stripe.seems_to_survive(&disks, status.tolerates));
        if let Some(weak) = weak {
            let still = survey(hosts, operator).await?.0.iter().any(|stripe| stripe.id == weak.id);
            assert!(!still, "the disks do not give {weak:?} what this claims: {status:?}");
        }
        // At the first level, a forgotten node cannot be let back in.
        if status.level == 1 {
            disks = members(hosts, &status).map(|(host, _)| host.drive.disk.clone()).collect();
        }
        for key in BTreeSet::from_iter(live.iter().map(|stripe| &stripe.key)) {
            if live.iter().all(|stripe| stripe.key != *key || stripe.is_decodable(&disks)) {
                read(hosts, operator, key)
                    .await
                    .map_err(|error| format!("{key}: {error}; {status:?}"))?;
            }
        }
        Ok(())
    })
    .await;
}

/// The nodes that are neither up nor have been turned away.
pub fn unheard<'a>(hosts: &'a Hosts, status: &ClusterStatus) -> Vec<&'a str> {
    // A node that has once joined does not stop when it is turned away, but keeps calling.
    let turned_away = |name: &str| {
        status.advice.iter().any(|line| line.starts_with(&format!("Refused: {name} ")))
            || status.nodes.iter().all(|node| node.name != name)
    };
    let accounted = |host: &Host| {
        host.role != Role::Node
            || host.refused.get()
            || (turned_away(&host.drive.name)
                && hosts.contested.borrow().contains(&host.drive.name))
            || members(hosts, status).any(|(member, _)| member.address == host.address)
    };
    hosts.all.iter().filter(|host| !accounted(host)).map(|host| &host.drive.name[..]).collect()
}

/// Every node is up or has been turned away, every chunk is in place, and no work is left.
pub async fn whole(hosts: &Hosts, operator: &Client) -> Finding<ClusterStatus> {
    let status = operator.status().await?;
    let voters =
        status.coordinators.iter().filter(|c| ["leader", "follower"].contains(&&c.state[..]));
    let mirrored = status.catalog_mirror.as_ref().is_none_or(|mirror| {
        mirror.nodes.len() == mirror.nodes_wanted as usize && mirror.behind_ms < 5000
    });
    let whole = status.health == "healthy"
        && status.failing.is_empty()
        && status.nodes.iter().all(|node| node.state != "down")
        && unheard(hosts, &status).is_empty()
        && mirrored
        && status.recodings.is_empty()
        && [voters.count(), status.coordinators.len()] == [hosts.settings.coordinators; 2]
        && status.repair.unwrap().groups_pending + status.scrub.unwrap().groups_pending == 0;
    if whole { Ok(status) } else { Err(format!("{status:?}").into()) }
}

/// Finds that the nodes hold just the chunks of the keys that exist, and reads those.
async fn exact(hosts: &Hosts, operator: &Client, status: &ClusterStatus) -> Finding<()> {
    let (mut needed, mut short) = (BTreeSet::new(), BTreeSet::new());
    let (live, stripes) = survey(hosts, operator).await?;
    let codes = BTreeMap::from_iter(live.iter().map(|stripe| (stripe.id, stripe.code)));
    for bucket in operator.buckets().await? {
        let is_its = |it: &&Live| it.key.split_once(' ').map_or(BUCKET, |it| it.0) == bucket.name;
        if let Some(Live { key, .. }) =
            live.iter().filter(is_its).find(|it| it.code.spec() != bucket.code)
        {
            return Err(format!("{key} is in another code than {}", bucket.code).into());
        }
    }
    for stripe in stripes {
        short.extend(stripe.shortened.then(|| stripe.id.clone()));
        needed.extend(
            stripe.chunks.into_iter().map(|chunk| (stripe.id.clone(), chunk.label, chunk.node)),
        );
    }
    let mut held = BTreeSet::new();
    for (host, name) in members(hosts, status) {
        for (id, bytes) in &host.drive.disk.0.lock().chunks {
            let holder = bytes.as_ref().map(|_| name.to_owned());
            // A chunk of no live stripe has leaked, whatever its code was.
            let (stripe, label) = (id.stripe_id(), id.label as usize);
            let code = codes.get(&stripe).filter(|code| label < code.n());
            let label = code.map_or_else(|| label.to_string(), |code| code.name(label));
            held.insert((stripe.to_string(), label, holder));
        }
    }
    let (lost, leaked) = (&needed - &held, &held - &needed);
    let spares = lost.is_empty() && leaked.iter().all(|(stripe, ..)| short.contains(stripe));
    if held != needed {
        let concerned =
            |(stripe, ..): &&(String, _, _)| leaked.iter().any(|(other, ..)| other == stripe);
        let (recorded, advice) = (Vec::from_iter(needed.iter().filter(concerned)), &status.advice);
        let text = format!("lost {lost:?}, leaked {leaked:?} beside {recorded:?}; {advice:?}");
        return Err(Mismatch { spares, text }.into());
    }
    for key in names(hosts, operator).await? {
        read(hosts, operator, &key).await?;
    }
    Ok(())
}

/// Whether it says that the nodes, or the way that they lie in zones, fall short of what the code needs.
fn is_undersized(advice: &str) -> bool {
    advice.starts_with("Add") || advice.starts_with("Even out")
}

fn is_stuck(status: &ClusterStatus, node: &str) -> bool {
    let mut stuck = status.advice.iter().filter_map(|it| it.split_once(": cannot be drained"));
    stuck.any(|(names, _)| names.split([',', ' ']).any(|name| name == node))
}

/// Returns the number of steps that were judged.
pub async fn run(hosts: &mut Hosts, operator: &Client, damaged: bool) -> usize {
    sleep(LONGEST_DELAY).await;
    eventually("the stripes", async || survey(hosts, operator).await).await;
    let (began, mut scrubbed) = (Instant::now(), None);
    let status = eventually("a whole cluster with no chunk lost or leaked", async || {
        restart_refused(hosts);
        let mut uploads = operator.list(BUCKET, ListOptions::default().uploads());
        while let Some(upload) = uploads.try_next().await? {
            operator.multipart(BUCKET, &upload.key, upload.object.unwrap().version).abort().await?;
        }
        let status = operator.status().await?;
        if status.level == 1 && status.health == "unreadable" {
            _ = operator.finish_upgrade().await;
        }
        for node in status.nodes.iter().filter(|node| node.maintenance_seconds > 0) {
            operator.end_maintenance(&node.name).await?;
        }
        // An empty drive takes over its node's first name. One with a second stays down for good.
        for node in status.nodes.iter().filter(|node| hosts.wiped.contains(&node.name)) {
            operator.forget(&node.name, false).await?;
        }
        // Nodes that are gone for good may have put the floor out of reach. Asking again lowers it.
        for stalled in status.recodings.iter().filter(|_| began.elapsed() > SETTLED_AFTER) {
            let settings = BucketSettings::default().code(stalled.code.parse()?);
            operator.set_bucket(&stalled.bucket, settings).await?;
            // So may a drain that waits for a new node.
            for node in status.nodes.iter().filter(|node| is_stuck(&status, &node.name)) {
                operator.cancel_drain(&node.name).await?;
            }
        }
        // A scrub passes over the nodes that are not there yet.
        let up = Vec::from_iter(members(hosts, &status).map(|(host, _)| host.address.clone()));
        if damaged && scrubbed.as_ref() != Some(&up) {
            operator.scrub().await?;
            scrubbed = Some(up);
        }
        let status = whole(hosts, operator).await?;
        // A drain that would cost safety waits for a new node, and holds on to spare chunks meanwhile.
        if let Some(stalled) = status.nodes.iter().find(|node| node.state == "draining") {
            operator.cancel_drain(&stalled.name).await?;
        }
        let found = exact(hosts, operator, &status).await;
        // With fewer nodes than its code needs, a shortened stripe can be safer on a handoff node
        // than where its layout puts it. It then stays there, and the copy that was built for its
        // proper place is kept too, until a node is added.
        let mismatch = found.as_ref().err().and_then(|error| error.downcast_ref::<Mismatch>());
        if mismatch.is_some_and(|mismatch| mismatch.spares)
            && began.elapsed() > SETTLED_AFTER
            && let Some(advice) = status.advice.iter().find(|advice| is_undersized(advice))
        {
            let lacking = advice.split(' ').nth(1).and_then(|count| count.parse().ok());
            for _ in 0..lacking.unwrap_or(1) {
                let node = hosts.add(Role::Node);
                hosts.start(node);
            }
        }
        found.map(|()| status)
    });
    let status = status.await;
    // Otherwise repair has covered up a deletion that should not have happened.
    assert!(damaged || status.scrub.unwrap().chunks_bad == 0, "chunks were lost on sound disks");
    hosts.workload.judge().unwrap_or_else(|complaint| panic!("{complaint}"))
}

/// Nothing has gone early, and once the coordinators' clocks are not behind, what is due does go.
pub async fn promises(hosts: &Hosts, operator: &Client) {
    eventually("what is due gone", async || {
        let overdue = hosts.keeper.audit(operator).await?;
        let offset = &mut hosts.network.state.lock().wall_clock_offset_s;
        *offset = 0.max(*offset);
        if overdue.is_empty() { Ok(()) } else { Err(format!("{overdue:?}").into()) }
    })
    .await;
}
