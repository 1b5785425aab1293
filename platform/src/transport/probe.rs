//! Finding out what listens at an address, by sending it a plain HTTP request.
//!
//! A port that speaks another protocol fails a call in ways that explain nothing. But each protocol
//! answers such a request differently, and its first bytes tell which it is.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Credentials;
use super::tls::{self, Io};
use crate::world::SIMULATED;

const DEADLINE: Duration = Duration::from_secs(1);

/// Enough for the status of an HTTP answer.
const FIRST_BYTES: u64 = 12;

/// What a port that answers in HTTP/1 is likely to be.
pub(super) const WEB_PORT: &str =
    "like the S3 port or the console's; give a coordinator's port, which is 7400 by default";

#[derive(Debug, PartialEq)]
enum Speaks {
    Http(u16),
    Tls,
    /// Without TLS.
    Grpc,
    Other,
}

fn recognize(first: &[u8]) -> Speaks {
    let status = first.strip_prefix(b"HTTP/1.").and_then(|rest| rest.get(2..5));
    match (status.and_then(|status| str::from_utf8(status).ok()?.parse().ok()), first) {
        (Some(status), _) => Speaks::Http(status),
        // An alert.
        (None, [0x15, 3, ..]) => Speaks::Tls,
        // A frame of settings.
        (None, [0, 0, _, 4, ..]) => Speaks::Grpc,
        _ => Speaks::Other,
    }
}

async fn ask(mut socket: Box<dyn Io>, path: &str) -> io::Result<Speaks> {
    socket.write_all(format!("HEAD {path} HTTP/1.0\r\nAccept: */*\r\n\r\n").as_bytes()).await?;
    socket.flush().await?;
    let mut first = Vec::new();
    // The peer may well reset the connection after its answer.
    let _ = socket.take(FIRST_BYTES).read_to_end(&mut first).await;
    Ok(recognize(&first))
}

async fn connect(address: &str) -> io::Result<Box<dyn Io>> {
    let bare = address.split_once("://").map_or(address, |(_, bare)| bare);
    Ok(Box::new(TcpStream::connect(bare.trim_end_matches('/')).await?))
}

/// Why calls to an address fail, if the reason is that it speaks another protocol.
pub async fn mismatch(address: &str, credentials: &Credentials) -> Option<String> {
    if SIMULATED.get().is_some() {
        return None;
    }
    let asked = timeout(DEADLINE, async { ask(connect(address).await?, "/").await });
    match (asked.await.ok()?.ok()?, credentials.client_tls().is_some()) {
        (Speaks::Http(_), _) => Some(format!("{address} serves HTTP, {WEB_PORT}")),
        (Speaks::Tls, false) => Some(format!(
            "{address} uses TLS; give the cluster's CA in BINOM_TLS_CA or with --tls-ca"
        )),
        (Speaks::Grpc, true) => {
            Some(format!("{address} does not use TLS; leave out BINOM_TLS_CA and --tls-ca"))
        }
        _ => None,
    }
}

/// The status with which a web server answers for a path. `None` if it does not answer in HTTP, or
/// has a certificate that the cluster's CA has not signed. The caller sets the deadline.
pub async fn http_status(
    address: &str,
    path: &str,
    credentials: &Credentials,
) -> io::Result<Option<u16>> {
    let mut speaks = ask(connect(address).await?, path).await?;
    if let Some(config) = credentials.client_tls().filter(|_| speaks == Speaks::Tls)
        && let Ok((socket, _)) = tls::connect(config, connect(address).await?).await
    {
        speaks = ask(socket, path).await?;
    }
    Ok(if let Speaks::Http(status) = speaks { Some(status) } else { None })
}
