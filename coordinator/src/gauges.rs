//! The cluster's state as metrics. Only the leader's are current; `binom_leader` says which that
//! is.

use binom_proto::v1::ClusterStatus;
use metrics::{counter, gauge};

use crate::plan::maintenance;

pub fn leading(leads: bool) {
    gauge!("binom_leader").set(u8::from(leads));
}

pub fn publish(status: &ClusterStatus) {
    let (repair, scrub) = (status.repair.unwrap_or_default(), status.scrub.unwrap_or_default());
    let nodes = |test: fn(&binom_proto::v1::NodeStatus) -> bool| {
        status.nodes.iter().filter(|n| test(n)).count() as u64
    };
    let coordinators =
        |state| status.coordinators.iter().filter(|c| c.state == state).count() as u64;
    for (name, value) in [
        ("binom_tolerance_nodes", status.tolerates.into()),
        ("binom_chunks_missing", status.chunks_missing),
        ("binom_stripes_unreadable", status.stripes_unreadable),
        ("binom_objects", status.objects),
        ("binom_object_bytes", status.object_bytes),
        ("binom_nodes", nodes(|_| true)),
        ("binom_nodes_down", nodes(|node| node.state == "down")),
        ("binom_nodes_in_maintenance", nodes(|node| node.maintenance_seconds > 0)),
        (
            "binom_nodes_down_for_maintenance",
            nodes(|node| node.state == "down" && node.maintenance_seconds > 0),
        ),
        ("binom_nodes_nearly_full", nodes(|node| node.nearly_full)),
        ("binom_nodes_full", nodes(|node| node.full)),
        ("binom_free_bytes", status.free_bytes),
        ("binom_repair_room_lacking_bytes", status.repair_room_lacking_bytes),
        ("binom_coordinators_down", coordinators("down")),
        ("binom_coordinators_down_for_maintenance", maintenance::coordinators_away(status) as u64),
        ("binom_coordinators_behind", coordinators("behind")),
        ("binom_tolerance_hosts", status.tolerates_hosts.unwrap_or(status.tolerates).into()),
        ("binom_work_failing", status.failing.len() as u64),
        ("binom_level", status.level.into()),
        ("binom_repair_groups_pending", repair.groups_pending),
        ("binom_repair_groups_failing", repair.groups_failing),
        ("binom_scrub_groups_pending", scrub.groups_pending),
        ("binom_collection_held", status.collection_held.into()),
    ] {
        gauge!(name).set(value as f64);
    }
    if let Some(mirror) = &status.catalog_mirror {
        gauge!("binom_mirror_behind_seconds").set(mirror.behind_ms as f64 / 1000.0);
        gauge!("binom_mirror_nodes").set(mirror.nodes.len() as f64);
        gauge!("binom_mirror_nodes_wanted").set(mirror.nodes_wanted);
        gauge!("binom_mirror_bytes").set(mirror.bytes as f64);
    }
    counter!("binom_repair_chunks_total", "how" => "local").absolute(repair.local);
    counter!("binom_repair_chunks_total", "how" => "global").absolute(repair.global);
    counter!("binom_repair_chunks_total", "how" => "moved").absolute(repair.chunks_moved);
    counter!("binom_repair_rebuilt_bytes_total").absolute(repair.bytes_rebuilt);
    counter!("binom_repair_read_bytes_total").absolute(repair.bytes_read);
    counter!("binom_repair_network_bytes_total").absolute(repair.network_bytes);
    counter!("binom_repair_chained_chunks_total").absolute(repair.chunks_chained);
    counter!("binom_scrub_bytes_total").absolute(scrub.bytes_checked);
    counter!("binom_chunks_bad_total").absolute(scrub.chunks_bad);
}
