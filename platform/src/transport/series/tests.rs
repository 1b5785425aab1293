//! Series between a real channel and a real port.

use std::convert::Infallible;
use std::sync::Arc;

use binom_proto::v1::{Lookups, Reason, Refusal};
use bytes::Bytes;
use http_body::Frame;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::body::Body;
use tonic::server::NamedService;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status};

use crate::transport::callers::Host;
use crate::transport::frames::{self, Reader};
use crate::transport::{Channel, Credentials, Port, trace};

const PATH: &str = "/binom.v1.Catalog/LookupMany";

/// A call's request id, and whether it was a turn.
type Seen = (Option<u64>, bool);

/// Answers with what it was sent, except for two words.
#[derive(Clone)]
struct Echo {
    calls: Arc<Mutex<Vec<Seen>>>,
    /// Gets a permit when a call hangs, and another when that is dropped.
    hanging: Arc<Semaphore>,
}

struct Hanging(Arc<Semaphore>);

impl Drop for Hanging {
    fn drop(&mut self) {
        self.0.add_permits(1);
    }
}

impl NamedService for Echo {
    const NAME: &str = "binom.v1.Catalog";
}

impl Echo {
    fn new() -> Self {
        Self { calls: Arc::default(), hanging: Semaphore::new(0).into() }
    }

    async fn answer(self, request: http::Request<Body>) -> Result<http::Response<Body>, Status> {
        if request.uri().path() != PATH {
            return Err(Status::unimplemented(""));
        }
        self.calls.lock().push((trace::current(), request.extensions().get::<Host>().is_none()));
        let mut reader = Reader::new(request.into_body());
        let length = reader.length().await?;
        let message = reader.take(length).await?;
        if message.ends_with(b"refuse") {
            return Err(Refusal::new(Reason::NoSuchKey, "as asked").into());
        } else if message.ends_with(b"hang") {
            self.hanging.add_permits(1);
            let _hanging = Hanging(self.hanging);
            return std::future::pending().await;
        }
        let end = Frame::trailers(frames::trailers(&Status::ok("")));
        Ok(frames::response(frames::body(vec![Frame::data(message), end])))
    }
}

impl tower::Service<http::Request<Body>> for Echo {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = futures::future::BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(
        &mut self,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Result<(), Infallible>> {
        Ok(()).into()
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let answer = self.clone().answer(request);
        Box::pin(async { Ok(answer.await.unwrap_or_else(Status::into_http)) })
    }
}

async fn start(server: &Credentials, caller: &Credentials) -> (Echo, Channel, DropGuard) {
    let port = Port::take(([127, 0, 0, 1], 0).into()).await.unwrap();
    let channel = Channel::new(&port.bound.to_string(), caller).unwrap();
    let (echo, stop) = (Echo::new(), CancellationToken::new());
    tokio::spawn(port.serve(server.clone(), Routes::new(echo.clone()), stop.clone()));
    (echo, channel, stop.drop_guard())
}

fn token(text: &str) -> Credentials {
    text.parse().unwrap()
}

async fn say(channel: &Channel, text: &[u8]) -> Result<Bytes, Status> {
    channel.call(PATH, &Bytes::copy_from_slice(text)).await
}

#[tokio::test]
async fn each_turn_has_its_own_answer_id_and_failure() {
    let (echo, channel, _running) = start(&token("one"), &token("one")).await;
    for (id, length) in [(Some(1), 10), (None, 0), (Some(3), 3 << 20), (Some(4), 1)] {
        let text = vec![7; length];
        assert_eq!(trace::scope(id, say(&channel, &text)).await.unwrap(), text);
        assert_eq!(echo.calls.lock().last().unwrap().0, id);
    }
    assert_eq!(Reason::of(&say(&channel, b"refuse").await.unwrap_err()), Reason::NoSuchKey);
    assert_eq!(say(&channel, b"after").await.unwrap(), "after");
    assert_eq!(echo.calls.lock().len(), 6);
    assert!(echo.calls.lock().iter().any(|&(_, is_turn)| is_turn));
    let undecodable = channel.call::<Lookups>(PATH, &Bytes::from_static(b"\xff")).await;
    assert_eq!(undecodable.unwrap_err().code(), Code::Internal);
}

#[tokio::test]
async fn a_turn_that_hangs_holds_up_no_other_and_ends_when_it_is_given_up() {
    let (echo, channel, _running) = start(&token("one"), &token("one")).await;
    say(&channel, b"first").await.unwrap();
    let beside = async {
        echo.hanging.acquire().await.unwrap().forget();
        say(&channel, b"beside").await.unwrap()
    };
    tokio::select! {
        answer = say(&channel, b"hang") => panic!("{answer:?}"),
        answer = beside => assert_eq!(answer, "beside"),
    }
    drop(echo.hanging.acquire().await.unwrap());
    assert_eq!(say(&channel, b"after").await.unwrap(), "after");
}

#[tokio::test]
async fn a_series_does_not_outlast_its_token() {
    let (server, caller) = (token("one"), token("one"));
    let (echo, channel, _running) = start(&server, &caller).await;
    let change = |credentials: &Credentials, old: &str, new: &str| {
        for text in [format!("{old}\n{new}\n"), format!("{new}\n{old}\n"), format!("{new}\n")] {
            credentials.replace_tokens(&text).unwrap();
        }
    };
    say(&channel, b"first").await.unwrap();
    change(&server, "one", "two");
    change(&caller, "one", "two");
    assert_eq!(say(&channel, b"second").await.unwrap(), "second");
    say(&channel, b"third").await.unwrap();
    change(&server, "two", "three");
    assert_eq!(say(&channel, b"fourth").await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(echo.calls.lock().len(), 3);
}

#[tokio::test]
async fn a_server_without_series_gets_plain_calls() {
    let (echo, incoming) = (Echo::new(), TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap());
    let channel = Channel::new(&incoming.local_addr().unwrap().to_string(), &token("one")).unwrap();
    tokio::spawn(Server::builder().serve_with_incoming(echo.clone(), incoming));
    for text in ["first", "second"] {
        assert_eq!(say(&channel, text.as_bytes()).await.unwrap(), text);
    }
    assert_eq!(echo.calls.lock().len(), 2);
}
