//! Hosts. Nodes that are reached at the same IP address or host name fail together, so where the
//! operator has named no zone, the host is the failure domain.

use std::collections::{BTreeMap, BTreeSet};

use itertools::Itertools;
use rustc_hash::FxHashMap;

use super::{Cluster, Node};
use crate::records::Member;

/// The host in an address, spelt in one way.
pub fn name(address: &str) -> String {
    let bare = address.split_once("://").map_or(address, |(_, bare)| bare);
    bare_name(bare.rsplit_once(':').map_or(bare, |(host, _)| host))
}

/// The same for a host that comes without a port.
pub fn bare_name(host: &str) -> String {
    let host = host.trim_matches(['[', ']']);
    match host.parse::<std::net::IpAddr>() {
        Ok(ip) => ip.to_canonical().to_string(),
        Err(_) if host.eq_ignore_ascii_case("localhost") => "127.0.0.1".to_owned(),
        Err(_) => host.trim_end_matches('.').to_ascii_lowercase(),
    }
}

/// The zone that a node names, or else its host.
pub fn zone_name(node: &Node) -> String {
    let Member { zone, address, .. } = &node.member;
    if zone.is_empty() { name(address) } else { zone.clone() }
}

/// For each member, numbers for its failure domain and its host. Each is the id of some node there.
pub fn domains(members: &[Member]) -> Vec<(u64, u64)> {
    let hosts = Vec::from_iter(members.iter().map(|member| name(&member.address)));
    let present = || members.iter().zip(&hosts).filter(|(member, _)| !member.is_gone());
    // With only one host there is nothing to choose, and its disks are what can be survived.
    let one_host = present().all(|(member, _)| member.zone.is_empty())
        && present().map(|(_, host)| host).all_equal();
    let mut numbers: FxHashMap<(&str, &str), u64> = FxHashMap::default();
    let mut domains = Vec::with_capacity(members.len());
    for (Member { id, zone, .. }, host) in members.iter().zip(&hosts) {
        let mut number = |key @ (_, name): (_, _)| match str::is_empty(name) {
            true => id.get(),
            false => *numbers.entry(key).or_insert(id.get()),
        };
        let domain = match zone.is_empty() {
            true if one_host => id.get(),
            true => number(("host without a zone", &host[..])),
            false => number(("zone", &zone[..])),
        };
        domains.push((domain, number(("host", &host[..]))));
    }
    domains
}

/// By host, the stripes that can be read now and could not without it.
pub fn losses(cluster: &Cluster) -> BTreeMap<String, u64> {
    let mut losses = BTreeMap::new();
    for pg in &cluster.pgs {
        let Ok(code) = pg.code() else { continue };
        for class in &pg.classes {
            let (form, holders) = (class.form(), pg.holders(code, class.form(), &class.exceptions));
            if cluster.host_tolerance(code, form, &holders) != Some(0) {
                continue;
            }
            let nodes = holders.iter().filter_map(|&id| cluster.node(id));
            for lost in nodes.unique_by(|node| node.host) {
                let others = |node: &Node| node.is_up() && node.host != lost.host;
                if cluster.safety_among(code, form, &holders, others).is_none() {
                    *losses.entry(name(&lost.member.address)).or_default() += class.stripes;
                }
            }
        }
    }
    losses
}

/// The number of hosts, if some have more than one node.
pub fn shared(members: &[&Node]) -> Option<usize> {
    Some(BTreeSet::from_iter(members.iter().map(|node| node.host)).len())
        .filter(|&hosts| hosts < members.len())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simulate::node_id;

    fn domains_of(nodes: &[(&str, &str)]) -> Vec<u64> {
        let member = |(&(address, zone), id): (&(&str, &str), u64)| Member {
            address: address.into(),
            zone: zone.into(),
            ..Member::named(node_id(id), "")
        };
        let members = Vec::from_iter(nodes.iter().zip(1..).map(member));
        domains(&members).into_iter().map(|(domain, _)| domain).collect()
    }

    #[test]
    fn a_host_is_a_domain_unless_it_is_the_only_one_or_zones_are_named() {
        let spellings = ["a.example:1", "https://A.example.:2", "[::1]:1", "[0:0::1]:2", "b:1"];
        assert_eq!(domains_of(&spellings.map(|address| (address, ""))), [1, 1, 3, 3, 5]);
        assert_eq!(domains_of(&[("localhost:1", ""), ("127.0.0.1:2", "")]), [1, 2]);
        assert_eq!(
            domains_of(&[("a:1", "x"), ("a:2", "y"), ("b:1", "x"), ("a:3", "")]),
            [1, 2, 1, 4]
        );
    }
}
