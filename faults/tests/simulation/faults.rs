//! What can go wrong, by machines and by people.

use std::time::Duration;

use binom_client::BucketSettings;
use binom_proto::level;
use binom_proto::v1::ChunkId;
use rand::seq::{IndexedMutRandom, IndexedRandom};
use rand::{random_bool, random_range};
use tokio::time::sleep;

use crate::hosts::{BUCKET, Drive, Role};
use crate::keeper::{EXPIRING, LOCKED};
use crate::network::{Weather, up_to};
use crate::oracle;
use crate::story::{Mistake, Story, draw_code, one_of};

const MOST_NODES: usize = 10;
const MOST_SHELVED: usize = 4;
const LONGEST_FREEZE: Duration = Duration::from_secs(5);

/// Between the steps of something that is done to one node after another.
const LONGEST_STEP: Duration = Duration::from_secs(3);

impl Story {
    pub async fn fault(&mut self) {
        let roles = [Role::Node, Role::Node, Role::Coordinator, Role::Coordinator, Role::Client];
        let (victim, node) = (self.hosts.any(one_of(&roles)), self.hosts.any(Role::Node));
        let name = self.hosts.all[victim].drive.name.clone();
        // A coordinator that starts empty and alone founds a cluster, and a new node may join that one.
        let new_nodes = !matches!(self.mistake, Mistake::Forgets(_));
        if random_bool(self.hosts.settings.compactions) {
            tracing::info!("compact");
            let operator = self.operator.clone();
            tokio::spawn(async move { operator.compact(None).await });
        }
        if random_bool(self.hosts.settings.recodings) {
            let (operator, code) = (self.operator.clone(), draw_code(level::NEWEST));
            let bucket = one_of(&[BUCKET, BUCKET, BUCKET, LOCKED, EXPIRING]);
            tracing::info!("changing the code of {bucket} to {code}");
            let settings = BucketSettings::default().code(code.parse().unwrap());
            tokio::spawn(async move { operator.set_bucket(bucket, settings).await });
        }
        match random_range(0..34) {
            0..3 => {
                tracing::info!("crashing {name}");
                self.hosts.all[victim].crash();
                if random_bool(0.4) {
                    self.hosts.start(victim);
                }
            }
            3..7 => {
                let share = one_of(&[0.3, 0.8, 0.8]);
                tracing::info!("starting {share} of what is down");
                (0..self.hosts.all.len())
                    .filter(|_| random_bool(share))
                    .for_each(|index| self.hosts.start(index));
            }
            7..10 => self.partition(victim),
            10..13 => {
                tracing::info!("ending the partitions");
                self.hosts.network.state.lock().cuts.clear();
            }
            13 => self.change_weather(),
            14 | 28 => self.set_clock(node),
            29 => self.change_encryption(),
            15 if new_nodes && self.hosts.of(Role::Node).len() < MOST_NODES => {
                let node = self.hosts.add(Role::Node);
                tracing::info!("{} joins", self.hosts.all[node].drive.name);
                self.hosts.start(node);
            }
            16 | 17 => self.lose_data(node, new_nodes),
            18 => {
                let drive = &self.hosts.all[node].drive;
                tracing::info!("the disk of {} fills up, or has room again", drive.name);
                drive.disk.0.lock().full ^= true;
            }
            19 => self.disk_errors(node),
            20 => self.pause(victim),
            21 | 22 => self.outage().await,
            23 if new_nodes && self.shelved.len() < MOST_SHELVED => self.hide().await,
            24 | 25 => self.unhide(),
            26 => self.swap(node),
            27 => self.mishandle_coordinator(),
            _ => self.operate(node, new_nodes),
        }
    }

    /// The coordinators' clocks jump, or one node's does.
    fn set_clock(&mut self, node: usize) {
        let offset = one_of(&[1, 60, 7200, 400 * 86_400]) * one_of(&[-1, 0, 1, 1]);
        let mut state = self.hosts.network.state.lock();
        if random_bool(0.25) {
            state.node_offset_s = (self.hosts.all[node].drive.name.clone(), offset);
            return tracing::info!("the clock of {} is off by {offset} s", state.node_offset_s.0);
        }
        tracing::info!("the coordinators' clocks are off by {offset} s");
        (state.wall_clock_offset_s, state.has_been_off) = (offset, true);
        self.furthest_offset_s = self.furthest_offset_s.max(offset);
    }

    /// The whole cluster begins or ceases to encrypt, or its master key is rotated.
    fn change_encryption(&self) {
        let (operator, on) =
            (self.operator.clone(), one_of(&[Some(true), Some(true), Some(false), None]));
        tracing::info!(?on, "changing the encryption");
        tokio::spawn(async move {
            match on {
                Some(on) => operator.encrypt_all(on).await,
                None => operator.rotate_master_key().await,
            }
        });
    }

    pub fn change_weather(&mut self) {
        let chance = || one_of(&[0.0, 0.0, 0.003, 0.03]);
        let lie = if self.hosts.settings.lies { one_of(&[0.01, 0.1]) } else { 0.0 };
        let weather = Weather {
            delay: chance(),
            reset: chance(),
            repeat: chance(),
            lie,
            slow_disk: chance() / 3.0,
        };
        tracing::info!(?weather);
        self.hosts.network.state.lock().weather = weather;
    }

    /// Cuts a host off from everyone, from its own kind, or from some in one direction.
    pub fn partition(&self, victim: usize) {
        let (victim, kind) = (&self.hosts.all[victim], random_range(0..3));
        let cuts = &mut self.hosts.network.state.lock().cuts;
        for other in self.hosts.all.iter().filter(|other| other.address != victim.address) {
            for (from, to) in [(victim, other), (other, victim)] {
                if [true, other.role == victim.role, random_bool(0.3)][kind] {
                    cuts.insert((from.address.clone(), to.address.clone()));
                }
            }
        }
        tracing::info!(
            "cutting {} off from {}",
            victim.drive.name,
            ["all", "its kind", "some"][kind]
        );
    }

    fn pause(&self, victim: usize) {
        let (network, victim, time) =
            (self.hosts.network, &self.hosts.all[victim], up_to(LONGEST_FREEZE));
        tracing::info!("pausing {} for {time:?}", victim.drive.name);
        let address = victim.address.clone();
        network.state.lock().paused.insert(address.clone());
        tokio::spawn(async move {
            sleep(time).await;
            network.state.lock().paused.remove(&address);
        });
    }

    fn some_nodes(&self, most: usize) -> Vec<usize> {
        let nodes = self.hosts.of(Role::Node);
        nodes.choose_multiple(&mut rand::rng(), random_range(1..=most)).copied().collect()
    }

    /// Nodes stop, often more than the code tolerates. Those that were down before may return instead.
    pub async fn outage(&mut self) {
        let mut earlier = self.hosts.of(Role::Node);
        earlier.retain(|&index| !self.hosts.all[index].is_running() && random_bool(0.5));
        for index in self.some_nodes(4) {
            tracing::info!("an outage takes {}", self.hosts.all[index].drive.name);
            self.hosts.all[index].crash();
        }
        earlier.into_iter().for_each(|index| self.hosts.start(index));
        sleep(up_to(LONGEST_STEP)).await;
    }

    /// Nodes restart in turn, without their drives.
    async fn hide(&mut self) {
        for index in self.some_nodes(3) {
            let host = &mut self.hosts.all[index];
            if host.hidden.is_none() {
                tracing::info!("{} starts without its drive", host.drive.name);
                self.hosts.contested.borrow_mut().insert(host.drive.name.clone());
                host.hidden = Some(host.mount(Drive::empty(&host.drive.name)));
                self.hosts.start(index);
                sleep(up_to(LONGEST_STEP)).await;
            }
        }
    }

    /// Every host gets its real drive back.
    pub fn unhide(&mut self) {
        for index in 0..self.hosts.all.len() {
            let host = &mut self.hosts.all[index];
            let Some(real) = host.hidden.take() else { continue };
            tracing::info!("{} has its drive back", real.name);
            let substitute = host.mount(Drive { past: "it was hidden", ..real });
            self.shelved.extend((host.role == Role::Node).then_some(substitute));
            self.hosts.start(index);
        }
    }

    /// Two hosts of one role get each other's drives.
    fn swap(&mut self, one: usize) {
        let other = self.hosts.any(self.hosts.all[one].role);
        if one != other {
            let all = &mut self.hosts.all;
            tracing::info!("swapping {} and {}", all[one].drive.name, all[other].drive.name);
            let first = all[one].mount(Drive::default());
            let second = all[other].mount(first);
            all[one].mount(second);
            [one, other].into_iter().for_each(|index| self.hosts.start(index));
        }
    }

    fn mishandle_coordinator(&mut self) {
        let (Mistake::Loses(index) | Mistake::Forgets(index)) = self.mistake else {
            return self.swap(self.hosts.any(Role::Coordinator));
        };
        let host = &mut self.hosts.all[index];
        tracing::info!("{} starts on an empty drive", host.drive.name);
        let old = host.mount(Drive::empty(&host.drive.name));
        host.alone = self.mistake == Mistake::Forgets(index);
        if random_bool(0.6) {
            host.hidden.get_or_insert(old);
        }
        self.hosts.start(index);
    }

    /// Some reads, and perhaps all writes, begin to fail. Or they work again.
    fn disk_errors(&mut self, node: usize) {
        let host = &self.hosts.all[node];
        tracing::info!("the disk of {} begins or ceases to give errors", host.drive.name);
        oracle::is_harmed(&host.address, &host.drive.disk);
        let mut content = host.drive.disk.0.lock();
        let begins = content.failing.is_empty();
        let failing =
            Vec::from_iter(content.chunks.keys().copied().filter(|_| begins && random_bool(0.5)));
        content.silently_lost.extend(&failing);
        (content.failing, content.read_only) =
            (failing.into_iter().collect(), begins && random_bool(0.3));
        self.damaged = true;
    }

    fn lose_data(&mut self, node: usize, may_wipe: bool) {
        let how = one_of(&["wiped", "rots", "forgets", "put back", "put back", "copied"]);
        if how == "copied" {
            self.backup = Some(self.hosts.all[node].drive.copy());
        }
        if how == "copied" || self.lost || (how == "wiped" && !may_wipe) {
            return;
        }
        if how == "put back" {
            return self.put_back();
        }
        let host = &mut self.hosts.all[node];
        tracing::info!("{}: {how}", host.drive.name);
        (self.lost, self.damaged) = (true, true);
        if how == "wiped" {
            self.hosts.contested.borrow_mut().insert(host.drive.name.clone());
            self.hosts.wiped.extend(host.drive.second_name());
            host.mount(Drive::empty(&host.drive.name));
            return;
        }
        oracle::is_harmed(&host.address, &host.drive.disk);
        for file in host.drive.mirror().iter().filter(|_| how == "rots" && random_bool(0.5)) {
            let mut bytes = std::fs::read(file).unwrap();
            bytes.choose_mut(&mut rand::rng()).into_iter().for_each(|byte| *byte ^= 1);
            std::fs::write(file, bytes).unwrap();
        }
        let mut content = host.drive.disk.0.lock();
        for id in Vec::from_iter(content.chunks.keys().copied().filter(|_| random_bool(0.5))) {
            content.silently_lost.insert(id);
            if how == "rots" {
                content.chunks.insert(id, None)
            } else {
                content.chunks.remove(&id)
            };
        }
    }

    /// A node is restarted on an old copy of its drive.
    fn put_back(&mut self) {
        let Some(old) = self.backup.take() else { return };
        let contested = self.hosts.contested.borrow().contains(&old.name);
        let found = self.hosts.all.iter().position(|host| host.drive.name == old.name);
        let Some(index) = found.filter(|_| !contested) else { return };
        tracing::info!("{} is put back from an old copy", old.name);
        let (disk, host) = (old.disk.clone(), &mut self.hosts.all[index]);
        let newer = host.mount(Drive { past: "it was put back", ..old });
        // A put that is still in progress may commit after the check that follows the start.
        let (newer, mut content) = (newer.disk.0.lock(), disk.0.lock());
        let in_progress = |id: &&ChunkId| !crate::audit::is_witness(id.stripe_id());
        content
            .silently_lost
            .extend(newer.chunks.keys().filter(in_progress).chain(&newer.silently_lost));
        drop((newer, content));
        (self.lost, self.damaged) = (true, true);
        self.hosts.start(index);
    }

    /// Maintenance of a node or of its zone begins or ends. It may run out, or outlast the story.
    fn maintain(&self, node: usize) {
        let (operator, node) = (self.operator.clone(), self.hosts.all[node].drive.name.clone());
        let (begins, whole_zone, force) = (random_bool(0.7), random_bool(0.4), random_bool(0.3));
        let length = Duration::from_secs(one_of(&[1, 5, 3600]));
        tracing::info!(begins, whole_zone, force, ?length, "maintenance of {node}");
        tokio::spawn(async move {
            let nodes = operator.status().await?.nodes;
            let zoned =
                nodes.into_iter().find(|other| other.name == node && !other.zone.is_empty());
            let name = zoned.filter(|_| whole_zone).map_or(node, |node| node.zone);
            match begins {
                true => operator.start_maintenance(&name, length, force).await,
                false => operator.end_maintenance(&name).await,
            }
        });
    }

    /// An operator's command, which may well be refused.
    fn operate(&mut self, node: usize, new_nodes: bool) {
        if random_bool(0.25) {
            return self.maintain(node);
        }
        let (operator, node) = (self.operator.clone(), self.hosts.all[node].drive.name.clone());
        // A node that is forgotten gets a new one in its place when the story heals.
        let forget = if new_nodes { "forget" } else { "scrub" };
        let command =
            one_of(&["drain", "drain", "undrain", "repair", "repair", "scrub", forget, "upgrade"]);
        tracing::info!("{command} {node}");
        if command == "forget" {
            self.hosts.contested.borrow_mut().insert(node.clone());
            self.forgotten += 1;
        }
        tokio::spawn(async move {
            match command {
                "drain" => operator.drain(&node).await,
                "undrain" => operator.cancel_drain(&node).await,
                "repair" => operator.repair().await,
                "forget" => operator.forget(&node, true).await,
                "upgrade" => operator.finish_upgrade().await,
                _ => operator.scrub().await,
            }
        });
    }
}
