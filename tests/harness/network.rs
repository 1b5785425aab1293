//! Partitions on one machine: every server is reached through a proxy that can hold its bytes back.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::links::Links;
use super::own_address;

#[derive(Clone, Default)]
pub struct Network {
    pub links: Links,
    /// The server that is cut off from the others. Clients still reach a coordinator, as they would
    /// on its side of a partition.
    isolated: watch::Sender<Option<String>>,
    processes: Arc<Mutex<BTreeMap<String, u32>>>,
    /// By the address of each proxy, that of its server.
    behind: Arc<Mutex<BTreeMap<String, String>>>,
}

impl Network {
    pub fn runs_as(&self, name: &str, process: u32) {
        self.processes.lock().insert(name.to_owned(), process);
    }

    pub fn isolate(&self, name: Option<String>) {
        self.isolated.send_replace(name);
    }

    /// Puts a proxy at an address, and says where its server is to listen.
    pub fn front(&self, name: &str, address: &str) -> String {
        let start = || {
            let (listener, behind) = (std::net::TcpListener::bind(address).unwrap(), own_address());
            listener.set_nonblocking(true).unwrap();
            let listener = TcpListener::from_std(listener).unwrap();
            tokio::spawn(self.clone().accept(listener, name.to_owned(), behind.clone()));
            behind
        };
        self.behind.lock().entry(address.to_owned()).or_insert_with(start).clone()
    }

    /// The server that has a socket at this address, by the kernel's tables.
    fn owner(&self, from: SocketAddr, to: SocketAddr) -> Option<String> {
        let ports = [from, to].map(|address| format!(":{:04X}", address.port()));
        let sockets = fs::read_to_string("/proc/net/tcp").ok()?;
        let mut rows = sockets
            .lines()
            .filter(|row| row.contains(&ports[0]))
            .map(|row| Vec::from_iter(row.split_whitespace()));
        let row = rows.find(|row| row[1].ends_with(&ports[0]) && row[2].ends_with(&ports[1]))?;
        let socket = format!("socket:[{}]", row[9]);
        let has = |process: u32| {
            let mut open =
                fs::read_dir(format!("/proc/{process}/fd")).into_iter().flatten().flatten();
            open.any(|entry| {
                fs::read_link(entry.path()).is_ok_and(|link| *link.as_os_str() == *socket)
            })
        };
        self.processes
            .lock()
            .iter()
            .find(|(_, process)| has(**process))
            .map(|(name, _)| name.clone())
    }

    async fn accept(self, listener: TcpListener, server: String, behind: String) {
        while let Ok((near, from)) = listener.accept().await {
            let caller = self.owner(from, listener.local_addr().unwrap());
            let Ok(far) = TcpStream::connect(&behind).await else { continue };
            let ends = match caller {
                None if server.starts_with("coordinator") => Vec::new(),
                caller => caller.into_iter().chain([server.clone()]).collect(),
            };
            let [near, far] =
                [near, far].map(|socket| (socket.set_nodelay(true), socket.into_split()).1);
            tokio::spawn(self.clone().carry(near.0, far.1, ends.clone(), None));
            let node = server.starts_with("node").then(|| server.clone());
            tokio::spawn(self.clone().carry(far.0, near.1, ends, node));
        }
    }

    /// Carries one direction, which may be that of a node's answers.
    async fn carry(
        self,
        mut from: OwnedReadHalf,
        mut to: OwnedWriteHalf,
        ends: Vec<String>,
        answering: Option<String>,
    ) {
        let mut carried = 0;
        let (mut isolated, mut buffer) = (self.isolated.subscribe(), vec![0; 64 << 10]);
        loop {
            let length = from.read(&mut buffer).await.unwrap_or(0);
            _ = isolated
                .wait_for(|name| name.as_ref().is_none_or(|name| !ends.contains(name)))
                .await;
            if let Some(node) = &answering {
                self.links.pass(node, carried, length).await;
                carried += length;
            }
            if length == 0 || to.write_all(&buffer[..length]).await.is_err() {
                return;
            }
        }
    }
}
