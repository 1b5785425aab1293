//! What is past a limit is refused by the servers themselves, whatever a client has checked.

use std::io::Read;
use std::net::TcpStream;

use binom_platform::transport::Channel;
use binom_proto::limits::*;
use binom_proto::v1::change::Operation;
use binom_proto::v1::*;
use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tonic::{Code, Status};
use tower::ServiceExt;

use crate::harness::{BUCKET, Cluster, MIB, TOKEN, disk, eventually, node};

fn channel(address: &str) -> Channel {
    Channel::new(address, &TOKEN.parse().unwrap()).unwrap()
}

#[tokio::test]
async fn keys_metadata_sums_and_parts() {
    let cluster = Cluster::start(3).await;
    let mut catalog = channel(&cluster.endpoint).catalog();
    let session = catalog.open_session(Nothing {}).await.unwrap().into_inner().id;
    let id = cluster.client.start_multipart(BUCKET, "key", Default::default()).await.unwrap().id();
    let id = u64::from_str_radix(&id.to_string(), 16).unwrap();
    let stripes = || Some(Stripes { blob: rand::random(), ..Stripes::default() });
    let put = |key: usize, metadata: usize, etag: usize| {
        let user = [(String::new(), "m".repeat(metadata))].into();
        let metadata = Some(Metadata { user, ..Metadata::default() });
        let (bucket, key, etag) = (BUCKET.into(), "k".repeat(key), "e".repeat(etag));
        Operation::PutObject(PutObject {
            bucket,
            key,
            etag,
            metadata,
            stripes: stripes(),
            ..PutObject::default()
        })
    };
    let part = |number| {
        let upload = Some(UploadName { bucket: BUCKET.into(), key: "key".into(), id });
        Operation::PutPart(PutPart {
            seal: None,
            upload,
            stripes: stripes(),
            part: Some(Part { number, ..Part::default() }),
        })
    };
    let cases = [
        (put(MAX_KEY_BYTES, MAX_METADATA_BYTES - 8, 1024), None),
        (put(MAX_KEY_BYTES + 1, 0, 0), Some("limit is 1024")),
        (put(1, MAX_METADATA_BYTES, 0), Some("limit is 32768")),
        (put(1, 0, 1025), Some("1024 bytes together")),
        (put(1, 0, 3 * MIB), Some("too large")),
        (part(MAX_PARTS), None),
        (part(MAX_PARTS + 1), Some("1 to 10000")),
    ];
    for ((operation, refusal), number) in cases.into_iter().zip(0..) {
        let changes = vec![Change { session, number, operation: Some(operation) }];
        let message = match catalog.submit_many(Changes { changes }).await {
            Ok(reply) => {
                reply.into_inner().outcomes.remove(0).refusal.map(|refusal| refusal.message)
            }
            Err(status) => Some(status.message().to_owned()),
        };
        assert!(
            message
                .as_ref()
                .zip(refusal)
                .map_or(message.as_deref() == refusal, |(m, r)| m.contains(r)),
            "{number}: {message:?}"
        );
    }
}

/// Begins a write of a message of this length, and sends none of it.
async fn announce(channel: Channel, length: usize) -> Status {
    let prefix = Bytes::from([&[0][..], &(length as u32).to_be_bytes()].concat());
    let frames = stream::iter([Ok::<_, Status>(Frame::data(prefix))]).chain(stream::pending());
    let request =
        hyper::Request::post("/binom.v1.Node/Write").header("content-type", "application/grpc");
    let request = request.body(tonic::body::Body::new(StreamBody::new(frames))).unwrap();
    Status::from_header_map(channel.0.oneshot(request).await.unwrap().headers()).unwrap()
}

#[tokio::test]
async fn messages_and_the_memory_that_they_take_together() {
    let mut cluster = Cluster::start(3).await;
    let to = channel(&node(&cluster.status().await, 0).address);
    let refusal = announce(to.clone(), u32::MAX as usize).await;
    assert!(refusal.message().contains(&format!("limit is {MAX_MESSAGE_BYTES}")), "{refusal}");
    let chunks = vec![Chunk::default(); MAX_MESSAGE_TOKENS];
    let swelling = to
        .node()
        .write(WriteRequest {
            node: disk::node_id(&cluster.path("node-0")),
            chunks,
            background: false,
        })
        .await;
    assert_eq!(swelling.unwrap_err().code(), Code::OutOfRange);

    let fitting = LARGE_REQUESTS_BYTES / MAX_MESSAGE_BYTES;
    let mut calls: stream::FuturesUnordered<_> =
        (0..fitting + 20).map(|_| announce(to.clone(), MAX_MESSAGE_BYTES)).collect();
    for _ in 0..20 {
        assert_eq!(Reason::of(&calls.next().await.unwrap()), Reason::Busy);
    }
    to.node().ping(Nothing {}).await.unwrap();
    drop(calls);
    cluster.put("key", 6 * MIB).await;
    assert_eq!(cluster.status().await.chunks_missing, 0);
}

#[tokio::test]
async fn connections() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let cluster = Cluster::start(0).await;
    // A server that takes a connection begins by sending its settings.
    let connect = || {
        Some(TcpStream::connect(&cluster.endpoint).unwrap())
            .filter(|socket| (&*socket).read(&mut [0]).is_ok_and(|read| read == 1))
    };
    let held = Vec::from_iter(std::iter::from_fn(connect).take(MAX_CONNECTIONS));
    assert!((MAX_CONNECTIONS - 4..MAX_CONNECTIONS).contains(&held.len()), "{}", held.len());
    cluster.status().await;
    drop(held);
    eventually("room again", async || connect().ok_or_else(String::new)).await;
}
