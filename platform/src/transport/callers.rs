//! What a server remembers of its callers' secrets, and the service that shows it.
//!
//! An old token may be dropped once nobody sends it. Nodes and coordinators can be asked what they
//! send, and gateways and consoles check in. Any other program shows only by its calls.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use binom_proto::v1::{
    CheckInRequest, Nothing, Refusal, ShowSecretsReply, TokenUse, secrets_server,
};
use parking_lot::Mutex;
use prost::Message;
use tokio::time::Instant;
use tonic::{Request, Response, Status};

use super::Credentials;

/// How often a process checks in.
pub const CHECK_IN_EVERY: Duration = Duration::from_secs(2);

/// A process that has not checked in for this long has stopped.
const CHECK_IN_LASTS: Duration = Duration::from_secs(10);

const MAX_CHECKED_IN: usize = 1024;
const MAX_CHECK_IN_BYTES: usize = 8 << 10;

/// The tokens whose last uses are kept, and for each the hosts.
const MAX_TOKENS: usize = 16;
const MAX_HOSTS: usize = 8;

/// Where a connection comes from.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host(pub Option<IpAddr>);

impl Host {
    pub fn of<T>(request: &Request<T>) -> Self {
        request.extensions().get().copied().unwrap_or_default()
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(ip) => write!(f, "{}", ip.to_canonical()),
            None => f.write_str("an unknown host"),
        }
    }
}

#[derive(Default)]
pub struct Callers {
    /// By the token's fingerprint, when each host last sent it.
    uses: Mutex<BTreeMap<String, BTreeMap<Host, Instant>>>,
    checked_in: Mutex<BTreeMap<u64, (Instant, CheckInRequest)>>,
}

/// Removes the entry that was used longest ago, if there are too many.
fn trim<K: Ord + Clone, V, T: Ord>(map: &mut BTreeMap<K, V>, most: usize, used: impl Fn(&V) -> T) {
    if map.len() > most
        && let Some(oldest) = map.keys().min_by_key(|&key| used(&map[key])).cloned()
    {
        map.remove(&oldest);
    }
}

impl Callers {
    /// Notes a call. A token that was refused has an empty fingerprint.
    pub fn used(&self, token: &str, host: Host) {
        let mut uses = self.uses.lock();
        let hosts = uses.entry(token.to_owned()).or_default();
        hosts.insert(host, Instant::now());
        trim(hosts, MAX_HOSTS, |at| *at);
        trim(&mut uses, MAX_TOKENS, |hosts| hosts.values().max().copied());
    }

    fn uses(&self) -> Vec<TokenUse> {
        let mut all = Vec::new();
        for (token, hosts) in &*self.uses.lock() {
            all.extend(hosts.iter().map(|(host, at)| TokenUse {
                token: token.clone(),
                host: host.to_string(),
                age_ms: at.elapsed().as_millis() as u64,
            }));
        }
        all
    }

    fn check_in(&self, request: CheckInRequest) {
        let mut checked_in = self.checked_in.lock();
        checked_in.insert(request.process, (Instant::now(), request));
        trim(&mut checked_in, MAX_CHECKED_IN, |(at, _)| *at);
    }

    fn checked_in(&self) -> Vec<CheckInRequest> {
        let mut checked_in = self.checked_in.lock();
        checked_in.retain(|_, (at, _)| at.elapsed() < CHECK_IN_LASTS);
        checked_in.values().map(|(_, request)| request.clone()).collect()
    }

    pub fn problems(&self) -> Vec<String> {
        let lines = |CheckInRequest { name, report, .. }| {
            let problems = report.unwrap_or_default().problems.into_iter();
            problems.map(move |problem| format!("rereading the secrets of {name}: {problem}"))
        };
        self.checked_in().into_iter().flat_map(lines).collect()
    }
}

#[tonic::async_trait]
impl secrets_server::Secrets for Credentials {
    async fn show(&self, _: Request<Nothing>) -> Result<Response<ShowSecretsReply>, Status> {
        let (uses, checked_in) = (self.callers().uses(), self.callers().checked_in());
        Ok(Response::new(ShowSecretsReply { own: Some(self.report()), uses, checked_in }))
    }

    async fn check_in(
        &self,
        request: Request<CheckInRequest>,
    ) -> Result<Response<Nothing>, Status> {
        let (host, mut request) = (Host::of(&request), request.into_inner());
        if request.encoded_len() > MAX_CHECK_IN_BYTES {
            return Err(Refusal::invalid("the report is too long").into());
        }
        request.name = format!("{} on {host}", request.name);
        self.callers().check_in(request);
        Ok(Response::new(Nothing {}))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn many_callers_with_the_new_token_do_not_hide_one_with_the_old() {
        let (callers, host) = (Callers::default(), |last| Host(Some([10, 0, 0, last].into())));
        callers.used("old", host(0));
        callers.check_in(CheckInRequest::default());
        for last in 1..100 {
            tokio::time::sleep(Duration::from_secs(1)).await;
            callers.used("new", host(last));
        }
        let uses = callers.uses();
        assert_eq!(uses.len(), MAX_HOSTS + 1);
        assert!(uses.iter().any(|u| (&u.token[..], &u.host[..]) == ("old", "10.0.0.0")));
        assert!(callers.checked_in().is_empty());
    }
}
