//! Finding out where a request comes from, behind proxies too.

use std::net::IpAddr;

use http::HeaderMap;
use ipnet::IpNet;

use crate::access::Peer;
use crate::translate::decode;

/// The client of a request that came over this connection. Anyone can send the headers that name
/// it, so only what the trusted proxies have added to their ends counts.
pub fn client(connection: Peer, headers: &HeaderMap, proxies: &[IpNet]) -> Peer {
    let is_proxy = |address: Option<IpAddr>| {
        address.is_some_and(|address| proxies.iter().any(|proxy| proxy.contains(&address)))
    };
    if !is_proxy(connection.address) {
        return connection;
    }
    let mut address = connection.address;
    if let Some(list) = headers.get("x-forwarded-for").map(decode) {
        for hop in list.rsplit(',').map(str::trim) {
            let with_port = || hop.parse::<std::net::SocketAddr>().ok().map(|both| both.ip());
            address = hop.parse().ok().or_else(with_port).map(|ip: IpAddr| ip.to_canonical());
            if !is_proxy(address) {
                break;
            }
        }
    }
    let is_secure = match headers.get("x-forwarded-proto").map(decode) {
        Some(list) => list.split(',').all(|hop| hop.trim().eq_ignore_ascii_case("https")),
        None => connection.is_secure,
    };
    Peer { address, is_secure }
}
