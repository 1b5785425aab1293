//! Each key is linearizable on real processes, whatever happens to the leader or to a node.
#![cfg(target_os = "linux")]

use binom_faults::Workload;

use crate::harness::nemesis::{HARMS, Victim};
use crate::harness::{BUCKET, Cluster};

async fn under_each_harm(victim: impl Fn(usize) -> Victim) {
    let mut cluster = Cluster::partitionable(6, "--repair-after 1s --lease 2s").await;
    let workload = Workload::new(BUCKET, "key-");
    for harm in HARMS {
        let victim = victim(cluster.all_vote().await);
        println!("{harm:?} {victim:?}: {} steps", cluster.suffer(harm, victim, &workload).await);
    }
}

#[tokio::test]
async fn while_the_leader_is_killed_frozen_and_cut_off() {
    under_each_harm(Victim::Coordinator).await;
}

#[tokio::test]
async fn while_a_node_is_killed_frozen_and_cut_off() {
    under_each_harm(|_| Victim::Node(rand::random_range(0..6))).await;
}
