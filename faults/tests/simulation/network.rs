//! The world between the hosts: calls are delayed, stalled, broken off, repeated and garbled.
//!
//! It behaves as gRPC over TCP does. A partition holds bytes back until it heals or the connection
//! is given up, and a request may arrive long after its caller has gone. A caller is known by its
//! token, which is new at each start, so what is left of a crashed host reaches nobody.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use binom_platform::world::World;
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, stream};
use http::{Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use parking_lot::Mutex;
use rand::{random_bool, random_range};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::Service;

/// As the real keepalive has it.
pub const GIVEN_UP_AFTER: Duration = Duration::from_secs(20);

/// The longest that a message is held up, apart from partitions.
pub const LONGEST_DELAY: Duration = Duration::from_secs(3);

/// Calls whose messages come one by one.
const STREAMS: [&str; 6] =
    ["Attend", "InstallSnapshot", "Watch", "Backup", "ListUnreadable", "Sum"];

/// The chance of each mishap, for each message.
#[derive(Clone, Copy, Debug, Default)]
pub struct Weather {
    pub delay: f64,
    pub reset: f64,
    pub repeat: f64,
    pub lie: f64,
    pub slow_disk: f64,
}

/// One run of a process.
#[derive(Clone)]
struct Host {
    address: String,
    life: CancellationToken,
}

#[derive(Default)]
pub struct State {
    pub weather: Weather,
    /// From and to.
    pub cuts: BTreeSet<(String, String)>,
    /// How wrong the coordinators' clocks are, and whether they have ever been.
    pub wall_clock_offset_s: i64,
    pub has_been_off: bool,
    /// The name of one node, and how wrong its clock is.
    pub node_offset_s: (String, i64),
    /// The addresses of the processes that are paused.
    pub paused: BTreeSet<String>,
    /// The nodes whose mirror a dead coordinator's request has reached after a living one's.
    pub tended_late: BTreeSet<String>,
    /// By node, the life of the coordinator that last called about its mirror and was alive.
    tended_by: BTreeMap<String, CancellationToken>,
    by_token: BTreeMap<String, Host>,
    by_address: BTreeMap<String, (Host, Option<Routes>)>,
    digest: DefaultHasher,
    calls: u64,
    hops: u64,
    packs: u64,
    recodes: u64,
}

impl State {
    fn holds_back(&self, link: &(String, String)) -> bool {
        self.cuts.contains(link) || self.paused.contains(&link.0) || self.paused.contains(&link.1)
    }

    fn note_tending(&mut self, caller: &Host, node: &str) {
        if !caller.life.is_cancelled() {
            self.tended_by.insert(node.to_owned(), caller.life.clone());
        } else if self.tended_by.get(node).is_some_and(|life| !life.is_cancelled()) {
            tracing::info!("a dead coordinator's request reaches the mirror at {node}");
            self.tended_late.insert(node.to_owned());
        }
    }
}

pub struct Network {
    pub state: Mutex<State>,
    pub began: Instant,
}

pub fn up_to(longest: Duration) -> Duration {
    longest.mul_f64(rand::random::<f64>().powi(2))
}

async fn gather(mut body: Body) -> Result<Vec<Frame<Bytes>>, Status> {
    let mut frames = Vec::new();
    while let Some(frame) = body.frame().await {
        frames.push(frame?);
    }
    Ok(frames)
}

fn body_of(frames: impl IntoIterator<Item = Frame<Bytes>, IntoIter: Send + 'static>) -> Body {
    Body::new(StreamBody::new(stream::iter(frames.into_iter().map(Ok::<_, Status>))))
}

/// A gRPC frame whose message lies.
fn garbled(frame: &[u8]) -> Bytes {
    let message = binom_faults::mangle(frame.get(5..).unwrap_or_default(), &mut rand::rng());
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat().into()
}

impl Network {
    /// Notes that a process starts at an address. Returns its token, and what to cancel to kill it.
    pub fn boot(&self, address: &str) -> (String, CancellationToken) {
        let mut state = self.state.lock();
        let token = format!("token-{}", state.by_token.len());
        let host = Host { address: address.to_owned(), life: CancellationToken::new() };
        state.by_token.insert(format!("Bearer {token}"), host.clone());
        state.by_address.insert(address.to_owned(), (host.clone(), None));
        (token, host.life)
    }

    pub fn summary(&self) -> String {
        let state = self.state.lock();
        format!(
            "{} calls in {:.0?}, {} hops of chains, {} packs, {} recodes, digest {:016x}",
            state.calls,
            self.began.elapsed(),
            state.hops,
            state.packs,
            state.recodes,
            state.digest.finish()
        )
    }

    /// Since 1970.
    pub fn true_time(&self) -> Duration {
        Duration::from_secs(1_800_000_000) + self.began.elapsed()
    }

    fn weather(&self) -> Weather {
        self.state.lock().weather
    }

    async fn transit(&self, from: &str, to: &str) -> Result<(), Status> {
        let (weather, link) = (self.weather(), (from.to_owned(), to.to_owned()));
        sleep(up_to(if random_bool(weather.delay) {
            LONGEST_DELAY
        } else {
            Duration::from_millis(4)
        }))
        .await;
        let stalled = Instant::now();
        while self.state.lock().holds_back(&link) {
            if stalled.elapsed() > GIVEN_UP_AFTER {
                return Err(Status::unavailable("the connection timed out"));
            }
            sleep(Duration::from_millis(random_range(50..400))).await;
        }
        if random_bool(weather.reset) {
            Err(Status::unavailable("the connection was reset"))
        } else {
            Ok(())
        }
    }

    fn send(&self, frame: Frame<Bytes>) -> Frame<Bytes> {
        let mut state = self.state.lock();
        frame.map_data(|bytes| {
            (self.began.elapsed(), bytes.len(), &bytes[..bytes.len().min(256)])
                .hash(&mut state.digest);
            if random_bool(state.weather.lie) { garbled(&bytes) } else { bytes }
        })
    }

    /// Carries one direction of a streaming call.
    fn relay(&'static self, mut body: Body, from: Host, to: String) -> Body {
        let (frames, mut arrived) = tokio::sync::mpsc::channel(4);
        tokio::spawn(async move {
            loop {
                let next = tokio::select! {
                    biased;
                    () = from.life.cancelled() => Some(Err(Status::unavailable("the peer has died"))),
                    () = frames.closed() => None,
                    next = body.frame() => next,
                };
                let carried = self.transit(&from.address, &to).await;
                let Some(next) = next else { return };
                let next = carried.and(next).map(|frame| self.send(frame));
                let last = next.is_err();
                if frames.send(next).await.is_err() || last {
                    return;
                }
            }
        });
        Body::new(StreamBody::new(stream::poll_fn(move |context| arrived.poll_recv(context))))
    }

    async fn deliver(
        &'static self,
        caller: Host,
        to: String,
        request: Request<Body>,
        streaming: bool,
    ) -> Result<Response<Body>, Status> {
        let (from, tends) = (caller.address.clone(), request.uri().path().ends_with("Tend"));
        self.transit(&from, &to).await?;
        let server = self.state.lock().by_address.get(&to).cloned();
        let answer = async {
            let (host, routes) = server?;
            let Ok(response) = host.life.run_until_cancelled(routes?.call(request)).await?;
            if tends {
                self.state.lock().note_tending(&caller, &to);
            }
            let (head, body) = response.into_parts();
            let body = match streaming {
                true => self.relay(body, host, from.clone()),
                false => {
                    body_of(gather(body).await.ok()?.into_iter().map(|frame| self.send(frame)))
                }
            };
            Some(Response::from_parts(head, body))
        };
        let answer = answer.await;
        self.transit(&to, &from).await?;
        answer.ok_or_else(|| Status::unavailable("nobody answers there"))
    }

    async fn carry(
        &'static self,
        to: String,
        request: Request<Body>,
    ) -> Result<Response<Body>, Status> {
        let (head, body) = request.into_parts();
        let from =
            self.state.lock().by_token[head.headers["authorization"].to_str().unwrap()].clone();
        if from.life.is_cancelled() {
            return std::future::pending().await;
        }
        self.state.lock().calls += 1;
        self.state.lock().hops += u64::from(head.uri.path().ends_with("Sum"));
        self.state.lock().packs += u64::from(head.uri.path().ends_with("Pack"));
        self.state.lock().recodes += u64::from(head.uri.path().ends_with("Recode"));
        if head.uri.path().ends_with("Judge") {
            crate::oracle::asks(&from.address);
        }
        let streaming = STREAMS.iter().any(|name| head.uri.path().ends_with(name));
        let deliver = |body| {
            self.deliver(
                from.clone(),
                to.clone(),
                Request::from_parts(head.clone(), body),
                streaming,
            )
        };
        let body = if streaming {
            self.relay(body, from.clone(), to.clone())
        } else {
            let bytes =
                self.send(Frame::data(body.collect().await?.to_bytes())).into_data().unwrap();
            if random_bool(self.weather().repeat) {
                let again = deliver(body_of([Frame::data(bytes.clone())]));
                tokio::spawn(sleep(up_to(LONGEST_DELAY)).then(|()| again));
            }
            body_of([Frame::data(bytes)])
        };
        // Whether a caller's giving up reaches the server in time is a matter of luck.
        let answer = match random_bool(0.5) {
            true => tokio::spawn(deliver(body)).await.unwrap(),
            false => deliver(body).await,
        };
        if from.life.is_cancelled() { std::future::pending().await } else { answer }
    }
}

impl World for Network {
    fn call(
        &'static self,
        address: &str,
        request: Request<Body>,
    ) -> BoxFuture<'static, Result<Response<Body>, Status>> {
        self.carry(address.to_owned(), request).boxed()
    }

    fn serve(&self, address: SocketAddr, routes: Routes) {
        self.state.lock().by_address.get_mut(&address.to_string()).unwrap().1 =
            Some(routes.prepare());
    }

    fn pause(&self) -> BoxFuture<'static, ()> {
        match random_bool(self.weather().slow_disk) {
            true => sleep(up_to(Duration::from_secs(1))).boxed(),
            false => tokio::task::yield_now().boxed(),
        }
    }

    fn now(&self, node: Option<&str>) -> SystemTime {
        let state = self.state.lock();
        let offset = match node {
            None => state.wall_clock_offset_s,
            Some(name) if name == state.node_offset_s.0 => state.node_offset_s.1,
            Some(_) => 0,
        };
        let (time, by) =
            (SystemTime::UNIX_EPOCH + self.true_time(), Duration::from_secs(offset.unsigned_abs()));
        if offset < 0 { time - by } else { time + by }
    }
}
