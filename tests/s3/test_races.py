"""Requests that overlap."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import ClientError
from conftest import MIB, begin, refused, until

NAME = {"Bucket": "bucket", "Key": "key"}


def start_upload(s3):
    upload = {**NAME, "UploadId": s3.create_multipart_upload(**NAME)["UploadId"]}
    etag = s3.upload_part(**upload, PartNumber=1, Body=b"first")["ETag"]
    return upload, {"Parts": [{"PartNumber": 1, "ETag": etag}]}


def part_in_flight(cluster, upload):
    """A part whose first stripe is on the nodes, and whose last byte has not been sent."""
    url = f"{cluster.url}/bucket/key?partNumber=1&uploadId={upload['UploadId']}"
    connection = begin("PUT", url, cluster.sign("PUT", url, {"Content-Length": str(6 * MIB + 1)}))
    connection.send(bytes(6 * MIB))
    until("its chunks", lambda: cluster.chunks() == 13)
    return connection


def finish(connection):
    connection.send(b"x")
    response = connection.getresponse()
    return response.status, b"NoSuchUpload" in response.read()


def test_a_part_sent_again_during_complete_never_changes_the_object(own_cluster):
    s3 = own_cluster.client()
    upload, parts = start_upload(s3)
    late = part_in_flight(own_cluster, upload)
    etag = s3.complete_multipart_upload(**upload, MultipartUpload=parts)["ETag"]
    assert finish(late) == (404, True)
    with refused("NoSuchUpload"):
        s3.abort_multipart_upload(**upload)
    assert s3.complete_multipart_upload(**upload, MultipartUpload=parts)["ETag"] == etag
    # The late part and the upload's records go, and the object stays.
    until("the late part collected", lambda: own_cluster.chunks() == 3)
    assert "Uploads" not in s3.list_multipart_uploads(Bucket="bucket")
    assert s3.get_object(**NAME)["Body"].read() == b"first"


def test_an_upload_aborted_with_a_part_in_flight_is_gone_for_good(own_cluster):
    s3 = own_cluster.client()
    upload, parts = start_upload(s3)
    late = part_in_flight(own_cluster, upload)
    s3.abort_multipart_upload(**upload)
    assert finish(late) == (404, True)
    with refused("NoSuchUpload"):
        s3.complete_multipart_upload(**upload, MultipartUpload=parts)
    until("its parts collected", lambda: own_cluster.chunks() == 0)


def test_exactly_one_conditional_put_wins_through_any_gateway(cluster, bucket):
    clients = [cluster.client(url) for url in [cluster.url, f"http://{cluster.gateway()}"]]
    # A writer that has begun and does not go on blocks neither the others nor readers.
    url = f"{cluster.url}/{bucket}/key"
    stalled = begin(
        "PUT", url, cluster.sign("PUT", url, {"Content-Length": "1", "If-None-Match": "*"})
    )
    barrier = threading.Barrier(16)

    def put(number):
        barrier.wait()
        try:
            clients[number % 2].put_object(
                Bucket=bucket, Key="key", Body=b"%d" % number, IfNoneMatch="*"
            )
            return "won"
        except ClientError as error:
            return error.response["Error"]["Code"]

    with ThreadPoolExecutor(16) as pool:
        results = list(pool.map(put, range(16)))
    assert sorted(results) == ["PreconditionFailed"] * 15 + ["won"]
    assert clients[1].get_object(Bucket=bucket, Key="key")["Body"].read() == b"%d" % results.index(
        "won"
    )
    stalled.send(b"x")
    assert stalled.getresponse().status == 412


def test_a_slow_get_finishes_with_the_version_that_it_began(own_cluster):
    s3, old = own_cluster.client(), os.urandom(48 * MIB)
    s3.put_object(**NAME, Body=old)
    body = s3.get_object(**NAME)["Body"]
    first = body.read(10)
    s3.put_object(**NAME, Body=b"new")
    until("both versions", lambda: own_cluster.chunks() == 83)
    s3.delete_object(**NAME)
    until("the newer one collected", lambda: own_cluster.chunks() == 80)
    assert first + body.read() == old
    until("the older one collected", lambda: own_cluster.chunks() == 0)


def test_a_key_overwritten_1000_times_takes_the_space_of_one(own_cluster):
    s3 = own_cluster.client()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda _: s3.put_object(**NAME, Body=bytes(10_000)), range(1000)))
    until("the old versions collected", lambda: own_cluster.chunks() == 3)

    def extent_bytes():
        used = own_cluster.run(
            "find", own_cluster.dir, "-ignore_readdir_race", "-name", "*.extent", "-printf", "%s "
        )
        return sum(map(int, used.split()))

    until("their space back", lambda: extent_bytes() < 32_000)


def test_a_copy_moves_no_bytes_and_outlives_its_source(own_cluster):
    s3, body = own_cluster.client(), os.urandom(MIB)
    own_cluster.binom("mb", "other", "--code", "2,3")
    s3.put_object(**NAME, Body=body)
    s3.copy_object(Bucket="bucket", Key="copy", CopySource=NAME)
    assert sum(node["chunks"] for node in own_cluster.binom("status")["nodes"]) == 10
    s3.copy_object(Bucket="other", Key="copy", CopySource=NAME)
    assert own_cluster.binom("stat", "other/copy")["code"] == "2,3"
    s3.put_object(Bucket="bucket", Key="witness", Body=b"x")
    until("the witness", lambda: own_cluster.chunks() == 23)
    s3.delete_objects(Bucket="bucket", Delete={"Objects": [{"Key": "key"}, {"Key": "witness"}]})
    until("the witness collected", lambda: own_cluster.chunks() == 20)
    for name in ["bucket", "other"]:
        assert s3.get_object(Bucket=name, Key="copy")["Body"].read() == body
