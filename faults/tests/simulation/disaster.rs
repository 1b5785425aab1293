//! Every coordinator's drive is destroyed, and the catalog is recovered from the nodes.
//!
//! What must come back depends on the weather. If the cluster was whole, that is all that was
//! acknowledged five seconds before, although some mirror nodes lose their copies too. In the
//! middle of other faults, it is all that `status` last said the mirror had.

use std::time::Duration;

use binom_client::{ClusterStatus, ErrorKind};
use rand::seq::SliceRandom;
use rand::{random_bool, random_range};
use tokio::time::{Instant, sleep, timeout};

use crate::audit::{self, eventually};
use crate::hosts::{BUCKET, Drive, Role};
use crate::network::{LONGEST_DELAY, up_to};
use crate::story::{Mistake, Story};

const PROMISED: Duration = Duration::from_secs(5);

/// Long enough for some recoveries to finish, and for others not to.
const LONGEST_ATTEMPT: Duration = Duration::from_secs(15);

/// Up to when the mirror is on all the nodes that it should be on, by a status asked for at `asked`.
fn mirrored(status: &ClusterStatus, asked: Instant) -> Option<Instant> {
    let mirror = status.catalog_mirror.as_ref()?;
    let enough = mirror.nodes.len() >= 2.max(mirror.nodes_wanted as usize);
    enough.then(|| asked - Duration::from_millis(mirror.behind_ms + 1))
}

impl Story {
    /// Says what happened, for the summary.
    pub async fn disaster(&mut self) -> &'static str {
        // A coordinator that founds a cluster of its own may have given nodes its anchors.
        if matches!(self.mistake, Mistake::Forgets(_)) {
            return "";
        }
        let (asked, whole) = (Instant::now(), random_bool(0.4));
        let status = timeout(LONGEST_DELAY, self.operator.status()).await.ok().and_then(Result::ok);
        let Some(mut kept) = status.and_then(|status| mirrored(&status, asked)) else { return "" };
        // The rest of the story needs the bucket and its witnesses, which such a mirror need not have.
        if !whole && kept < self.furnished {
            return "";
        }
        let mut mirror_nodes = Vec::new();
        if whole {
            self.heal();
            sleep(LONGEST_DELAY).await;
            self.whole_mirror().await;
            self.hosts.of(Role::Client).into_iter().for_each(|index| self.hosts.start(index));
            sleep(PROMISED + up_to(PROMISED)).await;
            // The end of a re-coding may have left the mirror on fewer nodes meanwhile.
            mirror_nodes = self.whole_mirror().await;
            kept = Instant::now() - PROMISED;
        } else {
            sleep(up_to(PROMISED)).await;
        }
        self.hosts.of(Role::Client).into_iter().for_each(|index| self.hosts.all[index].crash());
        self.hosts.network.state.lock().wall_clock_offset_s = self.furthest_offset_s;
        self.destroy_coordinators();
        // One node may have had its copy rot already.
        mirror_nodes.shuffle(&mut rand::rng());
        self.destroy_copies(mirror_nodes.get(1 + usize::from(self.lost)..).unwrap_or_default());

        let attempts = random_range(0..3);
        for _ in 0..attempts {
            self.attempt().await;
        }
        let again = self.recover(attempts > 0).await;
        self.hosts.keeper.went_back(kept);
        self.check_keys(kept).await;
        self.release().await;
        self.hosts.of(Role::Client).into_iter().for_each(|index| self.hosts.start(index));
        self.change_weather();
        if again { "recovered again for a late node, " } else { "recovered, " }
    }

    /// Waits for every coordinator and the whole mirror, and returns the mirror nodes' addresses. A
    /// drive that has been replaced and let back in shares its name with another.
    async fn whole_mirror(&mut self) -> Vec<String> {
        eventually("a whole mirror", async || {
            audit::restart_refused(&mut self.hosts);
            let status = self.operator.status().await?;
            let voters = status.coordinators.iter().filter(|c| c.state != "down").count();
            match mirrored(&status, Instant::now()) {
                Some(_) if voters == self.hosts.settings.coordinators => {
                    let node = |name| status.nodes.iter().find(|node| &node.name == name).unwrap();
                    let names = &status.catalog_mirror.as_ref().unwrap().nodes;
                    Ok(names.iter().map(|name| node(name).address.clone()).collect())
                }
                _ => Err(format!("{status:?}").into()),
            }
        })
        .await
    }

    /// One of the coordinators, or each, is then to be started with `--recover`.
    fn destroy_coordinators(&mut self) {
        tracing::info!("every coordinator is destroyed");
        self.hosts.network.state.lock().tended_late.clear();
        let (one, all) = (self.hosts.any(Role::Coordinator), random_bool(0.3));
        for index in self.hosts.of(Role::Coordinator) {
            let host = &mut self.hosts.all[index];
            host.mount(Drive::empty(&host.drive.name));
            (host.hidden, host.recover) = (None, all || index == one);
        }
    }

    fn destroy_copies(&mut self, addresses: &[String]) {
        for host in self.hosts.all.iter_mut().filter(|host| host.is_running()) {
            if addresses.contains(&host.address) {
                tracing::info!("{} loses its copy of the mirror", host.drive.name);
                host.crash();
                host.drive.mirror().iter().for_each(|file| std::fs::remove_file(file).unwrap());
            }
        }
    }

    /// A recovery among whichever nodes are there, which may be cut short and destroyed in turn.
    async fn attempt(&mut self) {
        for _ in 0..random_range(0..3) {
            match random_range(0..3) {
                0 => self.outage().await,
                1 => self.partition(self.hosts.any(Role::Node)),
                _ => self.change_weather(),
            }
        }
        self.hosts.of(Role::Coordinator).into_iter().for_each(|index| self.hosts.start(index));
        sleep(up_to(LONGEST_ATTEMPT)).await;
        match random_range(0..3) {
            0 => self.destroy_coordinators(),
            1 => {
                let victim = self.hosts.any(Role::Coordinator);
                self.hosts.all[victim].crash();
            }
            _ => {}
        }
    }

    /// Brings every node back, and does what `status` says. Returns whether that was to recover again.
    async fn recover(&mut self, attempted: bool) -> bool {
        // The leader cannot look at what is on a drive that it turns away.
        if attempted && !self.hosts.contested.borrow().is_empty() {
            self.destroy_coordinators();
        }
        // An older catalog takes chunks that have since been moved for lost, until it finds them.
        self.damaged |= attempted;
        let mut again = false;
        self.heal();
        eventually("a recovery from the newest mirror", async || {
            // One that stopped beside another's catalog gets a new directory, as it asks.
            for host in self.hosts.all.iter_mut().filter(|host| host.outdone.take()) {
                host.mount(Drive::empty(&host.drive.name));
            }
            self.heal();
            let status = self.operator.status().await?;
            let mirror = status.catalog_mirror.clone().unwrap();
            assert!(mirror.recovered_to_ms.is_some() && status.collection_held, "{status:?}");
            let unheard = audit::unheard(&self.hosts, &status);
            if !unheard.is_empty() {
                return Err(format!("{unheard:?}; {status:?}").into());
            }
            sleep(LONGEST_DELAY).await;
            let status = self.operator.status().await?;
            let newer_on = status.catalog_mirror.unwrap().newer_on;
            if !newer_on.is_empty() {
                // A node may get the lost leader's last write after it has said what it holds.
                let late = self.hosts.network.state.lock().tended_late.clone();
                let mut newer = status.nodes.iter().filter(|node| newer_on.contains(&node.name));
                let excused = attempted || newer.any(|node| late.contains(&node.address));
                assert!(excused && !again, "a recovery from all nodes missed the newest");
                self.damaged = true;
                assert!(self.operator.release().await.is_err());
                again = true;
                self.destroy_coordinators();
                return Err("a node holds a newer catalog".into());
            }
            Ok(())
        })
        .await;
        again
    }

    /// Every key has a value that it had at some moment since `kept`.
    async fn check_keys(&mut self, kept: Instant) {
        for key in self.hosts.workload.keys() {
            let size = eventually("a recovered key", async || {
                match self.operator.stat(BUCKET, &key).await {
                    Err(error) if error.kind() == ErrorKind::NoSuchKey => Ok(None),
                    found => Ok(Some(found?.size)),
                }
            });
            let went_back = self.hosts.workload.went_back(&key, size.await, kept);
            went_back.unwrap_or_else(|complaint| panic!("{complaint}"));
        }
        eventually("the stripes", async || audit::survey(&self.hosts, &self.operator).await).await;
    }

    /// The release is refused while any object is unreadable.
    async fn release(&mut self) {
        eventually("a release", async || {
            audit::restart_refused(&mut self.hosts);
            let status = self.operator.status().await?;
            let votes = |state: &str| ["leader", "follower"].contains(&state);
            let voters = status.coordinators.iter().filter(|c| votes(&c.state)).count();
            if [voters, status.coordinators.len()] != [self.hosts.settings.coordinators; 2] {
                return Err(format!("{status:?}").into());
            }
            self.operator.release().await.map_err(|error| format!("{error}; {status:?}").into())
        })
        .await;
        self.hosts.all.iter_mut().for_each(|host| host.recover = false);
    }
}
