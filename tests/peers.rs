//! The gRPC services themselves, and peers that misbehave.

use std::time::Duration;

use binom_platform::transport::{Channel, Port};
use binom_proto::checksum::digest;
use binom_proto::v1::node_server::{Node, NodeServer};
use binom_proto::v1::{
    Chunk, ChunkId, Heartbeat, Hello, JudgeRequest, LookupRequest, Lookups, NamesRequest, Nothing,
    PackReply, PackRequest, ProbeReply, ProbeRequest, ReadReply, ReadRequest, ReadResult,
    ReadResults, Reads, Reason, RebuildReply, RebuildRequest, RecodeReply, RecodeRequest, Slice,
    Span, SumRequest, WriteRequest,
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use tonic::{Code, Request, Response, Status};

use crate::harness::{BUCKET, Cluster, TOKEN, data, disk, name, node, own_address, repair};

fn channel(address: &str, token: &str) -> Channel {
    Channel::new(address, &token.parse().unwrap()).unwrap()
}

#[tokio::test]
async fn every_service_needs_the_token() {
    let cluster = Cluster::start(3).await;
    let coordinator = channel(&cluster.endpoint, "wrong");
    let refusals = [
        coordinator.catalog().open_session(Nothing {}).await.unwrap_err(),
        coordinator.admin().scrub(Nothing {}).await.unwrap_err(),
        coordinator.membership().judge(JudgeRequest::default()).await.unwrap_err(),
        channel(&cluster.status().await.nodes[0].address, "wrong")
            .node()
            .ping(Nothing {})
            .await
            .unwrap_err(),
    ];
    assert!(refusals.iter().all(|status| status.code() == Code::Unauthenticated), "{refusals:?}");
}

/// Replaces a chunk of an object with other bytes that pass the node's own checksums.
async fn overwrite(cluster: &Cluster, key: &str, label: usize) {
    overwrite_with(cluster, key, label, |length| data(label as u64, length)).await;
}

/// The same, with a function from the chunk's length to its new bytes.
async fn overwrite_with(
    cluster: &Cluster,
    key: &str,
    label: usize,
    bytes: impl Fn(usize) -> Bytes,
) {
    let span = Some(Span { start: 0, length: 1, from_end: false });
    let lookup =
        LookupRequest { bucket: BUCKET.into(), key: key.into(), span, ..LookupRequest::default() };
    let map = channel(&cluster.endpoint, TOKEN)
        .catalog()
        .lookup_many(Lookups { lookups: vec![lookup] })
        .await
        .unwrap()
        .into_inner()
        .results
        .remove(0)
        .reply
        .unwrap()
        .map
        .unwrap();
    let (stripe, shape) = (&map.stripes[0], map.stripes[0].shape.unwrap());
    let holder = map.contacts.iter().find(|contact| contact.id == stripe.nodes[label]).unwrap();
    let wrong = bytes(shape.geometry().unwrap().chunk_bytes);
    let chunk =
        Chunk::sealed(stripe.id.unwrap().chunk(label), shape.code, wrong.clone(), digest(&wrong));
    let write = WriteRequest { node: holder.id, chunks: vec![chunk], background: false };
    channel(&holder.address, TOKEN).node().write(write).await.unwrap();
}

#[tokio::test]
async fn a_scrub_checks_parity_and_a_get_never_returns_what_fails_it() {
    let mut cluster = Cluster::start(5).await;
    cluster.fill("key", 3, 600_000).await;
    // The three of key-2 are a chunk and a member of each of its groups, so no route is sound.
    for (key, label) in [("key-0", 0), ("key-1", 7), ("key-2", 4), ("key-2", 0), ("key-2", 1)] {
        overwrite(&cluster, key, label).await;
    }
    cluster.binom(&["get", "bucket/key-2", "out"]).fails(1, "do not add up");
    cluster.binom(&["get", "bucket/key-2", "out", "--range", "0-9"]).fails(1, "do not add up");
    // One wrong chunk is found out on the spot, and read around.
    assert!(cluster.get("key-1").await.unwrap() == cluster.stored["key-1"]);
    let listed = cluster.binom(&["scrub", "--wait"]).fails(1, "1 stripe cannot be repaired");
    assert!(listed.ends_with("\nbucket/key-2\n"), "{listed}");
    assert_eq!(repair(&cluster.status().await).chunks_rebuilt, 2);
    cluster.stored.remove("key-2");
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_scrub_makes_the_extra_checks_of_an_orthogonal_code() {
    let mut cluster = Cluster::with(4, "--code orthogonal:8", "").await;
    cluster.fill("key", 2, 200_000).await;
    cluster.client.put(BUCKET, "zeros", &[0; 200_000][..]).await.unwrap();
    assert_eq!(cluster.binom(&["scrub", "--wait"]).json()["scrub"]["chunks_bad"], 0);
    // One change at the four corners of a rectangle of parity shows in no row, column or data.
    for label in [0, 1, 4, 5] {
        overwrite_with(&cluster, "zeros", label, |length| data(1, length)).await;
    }
    overwrite(&cluster, "key-0", 5).await;
    let listed = cluster.binom(&["scrub", "--wait"]).fails(1, "1 stripe cannot be repaired");
    assert!(listed.ends_with("\nbucket/zeros\n"), "{listed}");
    assert_eq!(repair(&cluster.status().await).chunks_rebuilt, 1);
    cluster.kill(&[0, 1]).await;
    cluster.verify().await;
}

#[tokio::test]
async fn a_listing_names_only_codes_that_its_caller_knows() {
    let cluster = Cluster::start(3).await;
    for (bucket, code) in [("grid", "orthogonal:8"), ("tensor", "tensor:6")] {
        assert_eq!(cluster.binom(&["mb", bucket, "--code", code]).json()["code"], code);
        assert_eq!(cluster.client.bucket(bucket).await.unwrap().code.to_string(), code);
    }
    // This is all that the first release sends.
    let request = NamesRequest { limit: 10, ..NamesRequest::default() };
    let reply = channel(&cluster.endpoint, TOKEN).catalog().list_buckets(request).await.unwrap();
    let codes = Vec::from_iter(reply.into_inner().buckets.iter().map(|bucket| bucket.code));
    assert_eq!(codes, [0x01_03_02, 0x02_03_02, 0x03_03_00]);
}

#[tokio::test]
async fn a_node_refuses_what_is_damaged_or_meant_for_another() {
    let cluster = Cluster::start(3).await;
    let (to, id) = (
        channel(&node(&cluster.status().await, 0).address, TOKEN),
        disk::node_id(&cluster.path("node-0")),
    );
    let chunk = Chunk::sealed(ChunkId::default(), 1, data(1, 100), digest(&data(1, 100)));
    let damaged = Chunk { data: data(2, 100), ..chunk.clone() };
    for (node, chunk, reason) in
        [(id ^ 1, chunk, Reason::WrongNode), (id, damaged, Reason::ChunkDamaged)]
    {
        let status = to
            .node()
            .write(WriteRequest { node, chunks: vec![chunk], background: false })
            .await
            .unwrap_err();
        assert_eq!(Reason::of(&status), reason);
    }
}

#[tokio::test]
async fn a_late_heartbeat_of_a_dead_process_does_not_shut_out_its_successor() {
    let cluster = Cluster::start(0).await;
    let join = async |boot, then: stream::BoxStream<'static, Heartbeat>| {
        let (name, address) = (name(0), own_address());
        let hello = Some(Hello { node: 1, name, address, boot, ..Hello::default() });
        let beats = stream::iter([Heartbeat { hello, ..Heartbeat::default() }]).chain(then);
        channel(&cluster.endpoint, TOKEN).membership().attend(beats).await
    };
    // It is heard once more, a second after its successor has asked, and then falls silent.
    let late =
        stream::once(tokio::time::sleep(Duration::from_secs(1))).map(|()| Heartbeat::default());
    let _dead = join(1, late.chain(stream::pending()).boxed()).await.unwrap();
    join(2, stream::pending().boxed()).await.unwrap();
}

/// Stands in front of a node, and answers each read with another chunk of the stripe.
struct Confused(Channel);

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl Node for Confused {
    async fn read(&self, request: Request<ReadRequest>) -> Answer<ReadReply> {
        let mut request = request.into_inner();
        let asked = request.id.unwrap();
        for label in 0..10 {
            request.id = Some(ChunkId { label, ..asked });
            if let Some(other) =
                self.0.node().read(request).await.ok().filter(|_| label != asked.label)
            {
                return Ok(other);
            }
        }
        Err(Status::not_found("no other chunk"))
    }

    async fn read_many(&self, request: Request<Reads>) -> Answer<ReadResults> {
        let mut results = Vec::new();
        for read in request.into_inner().reads {
            results.push(ReadResult {
                refusal: None,
                reply: Some(self.read(Request::new(read)).await?.into_inner()),
            });
        }
        Ok(Response::new(ReadResults { results }))
    }

    async fn write(&self, request: Request<WriteRequest>) -> Answer<Nothing> {
        self.0.node().write(request.into_inner()).await
    }

    async fn probe(&self, request: Request<ProbeRequest>) -> Answer<ProbeReply> {
        self.0.node().probe(request.into_inner()).await
    }

    async fn rebuild(&self, request: Request<RebuildRequest>) -> Answer<RebuildReply> {
        self.0.node().rebuild(request.into_inner()).await
    }

    type SumStream = tonic::Streaming<Slice>;

    async fn sum(&self, request: Request<SumRequest>) -> Answer<Self::SumStream> {
        self.0.node().sum(request.into_inner()).await
    }

    async fn recode(&self, _: Request<RecodeRequest>) -> Answer<RecodeReply> {
        Err(Status::unimplemented(""))
    }

    async fn pack(&self, _: Request<PackRequest>) -> Answer<PackReply> {
        Err(Status::unimplemented(""))
    }

    async fn ping(&self, request: Request<Nothing>) -> Answer<Nothing> {
        self.0.node().ping(request.into_inner()).await
    }
}

#[tokio::test]
async fn an_intact_but_different_chunk_is_refused() {
    let mut cluster = Cluster::start(5).await;
    let bytes = cluster.put("key", 600_000).await;
    let holder = cluster.holder("key", "{2,3}").await;
    let real = node(&cluster.status().await, holder).address.clone();
    cluster.kill(&[holder]).await;
    let port = Port::take("127.0.0.1:0".parse().unwrap()).await.unwrap();
    let front = port.bound;
    let routes = tonic::service::Routes::new(NodeServer::new(Confused(channel(&real, TOKEN))));
    tokio::spawn(port.serve(TOKEN.parse().unwrap(), routes, Default::default()));
    cluster.spawn_node(holder, &format!("--listen {real} --advertise {front}"));
    cluster.all_up().await;

    // A range has no digest of the whole stripe to fall back on.
    let object = cluster
        .client
        .open_with(BUCKET, "key", binom_client::OpenOptions::default().direct_only())
        .await;
    assert_eq!(object.unwrap().read(0..1000).unwrap().into_vec().await.unwrap(), bytes[..1000]);
    cluster
        .wait(&format!("{} serving", name(holder)), |status| node(status, holder).served_bytes > 0)
        .await;
}
