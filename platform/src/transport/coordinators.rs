//! Finding the leader among the coordinators.
//!
//! A follower names the leader, and one that cannot be reached is passed over for the next on the
//! list. A leader that is frozen or cut off says nothing at all, so while a call waits, the others
//! are asked whether one of them has taken over.

use std::time::Duration;

use futures::future::{BoxFuture, join_all, select_ok};
use parking_lot::Mutex;
use tonic::{Code, Response, Status};

use super::{Channel, Channels, Credentials, probe, within};
use binom_proto::v1::{Nothing, Reason, Refusal};

/// No election is over sooner than this.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);
const ASK_EVERY: Duration = Duration::from_millis(250);

/// The coordinators of one cluster, and the one that is thought to lead.
#[derive(Debug)]
pub struct Coordinators {
    addresses: Vec<String>,
    channels: Channels,
    guess: Mutex<Guess>,
}

/// Where the leader is thought to be.
#[derive(Debug)]
struct Guess {
    /// One from the list, or one that a follower has named.
    address: String,
    /// How many steps have been taken through the list.
    steps: usize,
}

impl Coordinators {
    /// Takes addresses with commas between them.
    pub fn new(list: &str, credentials: Credentials) -> Result<Self, Refusal> {
        let addresses: Vec<String> =
            list.split(',').map(|address| address.trim().to_owned()).collect();
        let channels = Channels::new(credentials);
        addresses.iter().try_for_each(|address| channels.to(address).map(drop))?;
        let first = addresses.first().cloned().unwrap_or_default();
        Ok(Self { addresses, channels, guess: Mutex::new(Guess { address: first, steps: 0 }) })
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
        let address = self.guessed_address();
        let call = async { within(deadline, call(self.channel(&address)?)).await };
        let answer = self.unless_superseded(&address, call).await;
        if let Err(status) = &answer {
            self.learn_from_failure(&address, status);
        }
        answer
    }

    /// Waits for more of a call that [`Self::attempt`] began, unless another coordinator takes over.
    pub async fn follow<T>(
        &self,
        next: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let address = self.guessed_address();
        self.unless_superseded(&address, next).await
    }

    /// Why calls fail, if the reason is that an address speaks another protocol.
    #[inline(never)]
    pub fn mismatch(&self) -> BoxFuture<'_, Option<String>> {
        let ask = |address| probe::mismatch(address, &self.channels.credentials);
        let asked = join_all(self.addresses.iter().map(String::as_str).map(ask));
        Box::pin(async { asked.await.into_iter().flatten().next() })
    }

    fn guessed_address(&self) -> String {
        self.guess.lock().address.clone()
    }

    fn channel(&self, address: &str) -> Result<Channel, Status> {
        self.channels.to(address).map_err(|refusal| Status::unavailable(refusal.message))
    }

    fn learn_from_failure(&self, address: &str, status: &Status) {
        match Refusal::of(status) {
            None => {
                if status.code() == Code::DeadlineExceeded {
                    self.channels.reset(address);
                }
                self.pass_over(address, "");
            }
            Some(refusal) if refusal.reason() == Reason::NotLeader || refusal.other_cluster => {
                self.pass_over(address, &refusal.leader);
            }
            // The leader itself has refused.
            Some(_) => {}
        }
    }

    /// Moves the guess from `address` to the leader that was named, or else to the next on the list.
    fn pass_over(&self, address: &str, leader: &str) {
        let mut guess = self.guess.lock();
        if guess.address != address {
            return;
        }
        if leader.is_empty() || leader == address {
            guess.steps = guess.steps.wrapping_add(1);
            guess.address = self.addresses[guess.steps % self.addresses.len()].clone();
        } else {
            leader.clone_into(&mut guess.address);
        }
    }

    async fn unless_superseded<T>(
        &self,
        address: &str,
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let superseded = async {
            tokio::time::sleep(SUSPECT_AFTER).await;
            self.switch_to_successor(address).await
        };
        tokio::select! {
            biased;
            answer = call => answer,
            superseded = superseded => Err(superseded),
        }
    }

    /// Waits for a successor, and moves the guess to it. Boxed, so that it is compiled only once.
    #[inline(never)]
    fn switch_to_successor<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Status> {
        Box::pin(async move {
            let leader = self.successor(address).await;
            self.channels.reset(address);
            self.pass_over(address, leader);
            Status::unavailable("another coordinator has taken over")
        })
    }

    async fn leads(&self, address: &str) -> bool {
        let Ok(channel) = self.channels.to(address) else { return false };
        within(ASK_EVERY, channel.admin().identify(Nothing {})).await.is_ok_and(|who| who.leads)
    }

    /// Completes when a coordinator at another address says that it leads, and this one does not.
    async fn successor(&self, address: &str) -> &str {
        loop {
            let others = self.addresses.iter().filter(|other| *other != address);
            let asked: Vec<_> = others
                .map(|other| {
                    Box::pin(async { self.leads(other).await.then_some(&other[..]).ok_or(()) })
                })
                .collect();
            if asked.is_empty() {
                return std::future::pending().await;
            }
            // Two addresses may reach the same leader, which is then only slow.
            match select_ok(asked).await.map(|(leader, _)| leader) {
                Ok(leader) if !self.leads(address).await => return leader,
                _ => tokio::time::sleep(ASK_EVERY).await,
            }
        }
    }
}
