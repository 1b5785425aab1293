//! Finding the leader among the coordinators.
//!
//! A follower names the leader, and one that cannot be reached is passed over for the next on the
//! list. A leader that is frozen or cut off says nothing at all, so while a call waits, the others
//! are asked whether one of them has taken over.

use std::time::Duration;

use futures::future::select_ok;
use parking_lot::Mutex;
use tonic::{Code, Response, Status};

use super::{Channel, Channels, Credentials, within};
use binom_proto::v1::{Nothing, Reason, Refusal};

/// No election is over sooner than this.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);
const ASK_EVERY: Duration = Duration::from_millis(250);

/// The coordinators of one cluster, and the one that is thought to lead.
#[derive(Debug)]
pub struct Coordinators {
    addresses: Vec<String>,
    channels: Channels,
    /// The address to try, and how often the list has been stepped through.
    guess: Mutex<(String, usize)>,
}

impl Coordinators {
    /// Takes addresses with commas between them.
    pub fn new(list: &str, credentials: Credentials) -> Result<Self, Refusal> {
        let addresses: Vec<String> =
            list.split(',').map(|address| address.trim().to_owned()).collect();
        let channels = Channels::new(credentials);
        addresses.iter().try_for_each(|address| channels.to(address).map(drop))?;
        let first = addresses.first().cloned().unwrap_or_default();
        Ok(Self { addresses, channels, guess: Mutex::new((first, 0)) })
    }

    /// The addresses that it was given.
    pub fn addresses(&self) -> &[String] {
        &self.addresses
    }

    /// Makes one try at a call, where the leader is thought to be. A failure moves that guess on.
    pub async fn attempt<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        deadline: Duration,
        call: impl FnOnce(Channel) -> F,
    ) -> Result<T, Status> {
        let address = self.guess.lock().0.clone();
        let call = async {
            let channel = self
                .channels
                .to(&address)
                .map_err(|refusal| Status::unavailable(refusal.message))?;
            within(deadline, call(channel)).await
        };
        let answer = self.unless_superseded(&address, call).await;
        let refusal = answer.as_ref().err().map(|status| (Refusal::of(status), status.code()));
        match refusal {
            Some((None, Code::DeadlineExceeded)) => {
                self.channels.reset(&address);
                self.pass_over(&address, "");
            }
            Some((None, _)) => self.pass_over(&address, ""),
            Some((Some(refusal), _))
                if refusal.reason() == Reason::NotLeader || refusal.other_cluster =>
            {
                self.pass_over(&address, &refusal.leader);
            }
            _ => {}
        }
        answer
    }

    /// Waits for more of a call that [`Self::attempt`] began, unless another coordinator takes over.
    pub async fn follow<T>(
        &self,
        next: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let address = self.guess.lock().0.clone();
        self.unless_superseded(&address, next).await
    }

    fn pass_over(&self, address: &str, leader: &str) {
        let mut guess = self.guess.lock();
        if guess.0 != address {
            return;
        }
        if leader.is_empty() || leader == address {
            guess.1 = guess.1.wrapping_add(1);
            guess.0 = self.addresses[guess.1 % self.addresses.len()].clone();
        } else {
            leader.clone_into(&mut guess.0);
        }
    }

    async fn unless_superseded<T>(
        &self,
        address: &str,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        tokio::select! {
            biased;
            answer = call => answer,
            leader = self.successor(address) => {
                self.channels.reset(address);
                self.pass_over(address, leader);
                Err(Status::unavailable("another coordinator has taken over"))
            }
        }
    }

    /// Completes when a coordinator at another address leads, and this one is not heard to.
    async fn successor(&self, address: &str) -> &str {
        tokio::time::sleep(SUSPECT_AFTER).await;
        let leads = async |address: &str| {
            let Ok(channel) = self.channels.to(address) else { return false };
            within(ASK_EVERY, channel.admin().identify(Nothing {})).await.is_ok_and(|who| who.leads)
        };
        loop {
            let others = self.addresses.iter().filter(|other| *other != address);
            let asked: Vec<_> = others
                .map(|other| Box::pin(async { leads(other).await.then_some(&other[..]).ok_or(()) }))
                .collect();
            if asked.is_empty() {
                return std::future::pending().await;
            }
            // The same leader may go by two names, and is then only slow.
            match select_ok(asked).await.map(|(leader, _)| leader) {
                Ok(leader) if !leads(address).await => return leader,
                _ => tokio::time::sleep(ASK_EVERY).await,
            }
        }
    }
}
