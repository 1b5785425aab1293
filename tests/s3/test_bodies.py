"""Checksums, framing, and clients that stall or hang up."""

import base64
import hashlib
import hmac
import os
import socket
import zlib

import pytest
from conftest import MIB, begin, refused, send, until

CRC32 = "x-amz-checksum-crc32"


def b64(raw):
    return base64.b64encode(raw).decode()


def crc32(body):
    return b64(zlib.crc32(body).to_bytes(4))


def absent(s3, bucket):
    return s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize("kind", ["CRC32", "SHA1", "SHA256", "SHA512", "MD5"])
def test_checksums_are_verified_stored_and_returned(s3, bucket, kind):
    def digest(body):
        return crc32(body) if kind == "CRC32" else b64(hashlib.new(kind, body).digest())

    name, field = {"Bucket": bucket, "Key": "key"}, f"Checksum{kind}"
    with refused("BadDigest"):
        s3.put_object(**name, Body=b"body", **{field: digest(b"other")})
    assert absent(s3, bucket)
    assert s3.put_object(**name, Body=b"body", **{field: digest(b"body")})[field] == digest(b"body")
    assert s3.head_object(**name, ChecksumMode="ENABLED")[field] == digest(b"body")


def test_content_md5_is_verified_on_objects_and_on_xml(cluster, s3, bucket):
    wrong = b64(hashlib.md5(b"other").digest())
    with refused("BadDigest"):
        s3.put_object(Bucket=bucket, Key="key", Body=b"body", ContentMD5=wrong)
    with refused("InvalidDigest"):
        s3.put_object(Bucket=bucket, Key="key", Body=b"body", ContentMD5="short")
    s3.put_object(Bucket=bucket, Key="key")
    url, xml = f"{cluster.url}/{bucket}?delete", b"<Delete><Object><Key>key</Key></Object></Delete>"
    status, answer = send("POST", url, cluster.sign("POST", url, {"Content-MD5": wrong}), xml)
    assert status == 400 and b"BadDigest" in answer and not absent(s3, bucket)


@pytest.mark.parametrize("kind", ["COMPOSITE", "FULL_OBJECT"])
def test_a_multipart_object_has_s3s_etag_and_checksum(s3, bucket, kind):
    name, bodies = {"Bucket": bucket, "Key": "key"}, [os.urandom(5 * MIB), b"tail"]
    started = s3.create_multipart_upload(**name, ChecksumAlgorithm="CRC32", ChecksumType=kind)
    upload = {**name, "UploadId": started["UploadId"]}
    parts = [
        {"PartNumber": n, "ETag": s3.upload_part(**upload, PartNumber=n, Body=body)["ETag"]}
        for n, body in enumerate(bodies, 1)
    ]
    with refused("BadDigest"):
        s3.complete_multipart_upload(
            **upload, MultipartUpload={"Parts": parts}, ChecksumCRC32=crc32(b"x")
        )
    resent = [{"PartNumber": 1, "ETag": "0" * 32}, *parts]
    done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": resent})
    md5s = b"".join(hashlib.md5(body).digest() for body in bodies)
    assert done["ETag"] == f'"{hashlib.md5(md5s).hexdigest()}-2"'
    composite = crc32(b"".join(zlib.crc32(body).to_bytes(4) for body in bodies)) + "-2"
    assert done["ChecksumCRC32"] == (composite if kind == "COMPOSITE" else crc32(b"".join(bodies)))


def put_chunked(cluster, bucket, length, framed):
    url = f"{cluster.url}/{bucket}/key"
    headers = {
        "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        "x-amz-decoded-content-length": str(length),
        "x-amz-trailer": "x-amz-checksum-crc32",
        "Content-Encoding": "aws-chunked",
    }
    return send("PUT", url, cluster.sign("PUT", url, headers), framed)


def frame(chunks, trailer):
    framed = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    return framed + (f"0\r\nx-amz-checksum-crc32:{trailer}\r\n\r\n".encode() if trailer else b"")


def test_aws_chunked_framing_is_removed_and_its_trailer_verified(cluster, s3, bucket):
    chunks = [b"12345", b"678"]
    for length, framed, code in [
        (8, frame(chunks, crc32(b"other")), b"BadDigest"),
        (8, frame(chunks[:1], None), b"IncompleteBody"),
        (8, frame(chunks, None), b"IncompleteBody"),
        (7, frame(chunks, crc32(b"12345678")), b"IncompleteBody"),
    ]:
        status, answer = put_chunked(cluster, bucket, length, framed)
        assert status == 400 and code in answer and absent(s3, bucket)
    # One chunk, longer than anything that the gateway would hold in memory.
    body = os.urandom(20 * MIB)
    assert put_chunked(cluster, bucket, len(body), frame([body], crc32(body)))[0] == 200
    got = s3.get_object(Bucket=bucket, Key="key")
    assert got["Body"].read() == body and "ContentEncoding" not in got


def test_what_is_too_large_is_refused_without_being_held(cluster, s3, bucket):
    url = f"{cluster.url}/{bucket}/key"
    response = begin(
        "PUT", url, cluster.sign("PUT", url, {"Content-Length": str((5 << 30) + 1)})
    ).getresponse()
    assert b"EntityTooLarge" in response.read()
    headers = {
        "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD",
        "x-amz-decoded-content-length": str(1 << 30),
    }
    endless = b"40000000;chunk-signature=" + b"0" * 64 + b"\r\n" + bytes(18 * MIB)
    assert b"IncompleteBody" in send("PUT", url, cluster.sign("PUT", url, headers), endless)[1]
    form = {"Content-Type": "multipart/form-data; boundary=x"}
    assert send("POST", f"{cluster.url}/{bucket}", form, b"--x")[0] == 400
    with refused("MetadataTooLarge"):
        s3.put_object(Bucket=bucket, Key="key", Metadata={"name": "x" * 2048})


def test_a_client_that_stalls_or_hangs_up_leaves_nothing_and_holds_nothing(own_cluster):
    s3 = own_cluster.client()
    # With one connection at a time, each request shows that the one before has been let go.
    base = "http://" + own_cluster.gateway("--client-timeout", "1s", "--max-connections", "1")
    url = f"{base}/bucket/key"
    headers = own_cluster.sign("PUT", url, {"Content-Length": str(13 * MIB)})
    hung_up = begin("PUT", url, headers)
    hung_up.send(bytes(12 * MIB))
    hung_up.close()
    until("the connection let go", lambda: send("GET", base + "/")[0] == 403)
    stalled = begin("PUT", url, headers)
    stalled.send(bytes(7 * MIB))
    assert b"RequestTimeout" in stalled.getresponse().read()
    assert absent(s3, "bucket")
    until("their chunks collected", lambda: own_cluster.chunks() == 0)

    s3.put_object(Bucket="bucket", Key="key", Body=bytes(30 * MIB))
    not_reading = begin("GET", url, own_cluster.sign("GET", url, {}))
    until("its first bytes", lambda: not_reading.sock.recv(1, socket.MSG_PEEK))
    until("its turn", lambda: send("DELETE", url, own_cluster.sign("DELETE", url, {}))[0] == 204)
    until("the version let go", lambda: own_cluster.chunks() == 0)
    not_reading.close()


def test_a_gateway_that_is_stopped_finishes_the_put_in_progress(own_cluster):
    address = own_cluster.gateway()
    url, gateway = f"http://{address}/bucket/key", own_cluster.processes[-1]
    put = begin("PUT", url, own_cluster.sign("PUT", url, {"Content-Length": str(6 * MIB + 1)}))
    put.send(bytes(6 * MIB))
    until("its first stripe", lambda: own_cluster.chunks() == 10)
    gateway.terminate()

    def closed():
        with socket.socket() as probe:
            return probe.connect_ex((put.host, put.port)) != 0

    until("its port closed", closed)
    put.send(b"x")
    assert put.getresponse().status == 200 and gateway.wait() == 0


def test_the_decoded_length_counts_without_a_content_length(cluster, s3, bucket):
    url = f"{cluster.url}/{bucket}/key"
    headers = {
        "x-amz-content-sha256": "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
        "x-amz-decoded-content-length": "8",
        "x-amz-trailer": "x-amz-checksum-crc32",
    }
    put = begin("PUT", url, cluster.sign("PUT", url, headers) | {"Transfer-Encoding": "chunked"})
    put.send(frame([frame([b"12345"], crc32(b"12345")), b""], None))
    assert b"IncompleteBody" in put.getresponse().read() and absent(s3, bucket)


@pytest.mark.parametrize("method,path", [("PUT", "/key"), ("POST", "?delete")])
def test_a_body_that_is_not_the_signed_one_is_refused(cluster, bucket, method, path):
    url, signed = f"{cluster.url}/{bucket}{path}", hashlib.sha256(b"signed").hexdigest()
    status, answer = send(
        method, url, cluster.sign(method, url, {"x-amz-content-sha256": signed}), b"other"
    )
    assert status == 400 and b"XAmzContentSHA256Mismatch" in answer


@pytest.mark.parametrize("signed", [False, True])
def test_a_body_needs_no_length(cluster, s3, bucket, signed):
    def put(body):
        url = f"{cluster.url}/{bucket}/key"
        headers = {"x-amz-content-sha256": hashlib.sha256(body).hexdigest()} if signed else {}
        headers = cluster.sign("PUT", url, headers) | {"Transfer-Encoding": "chunked"}
        connection = begin("PUT", url, headers)
        connection.send(frame([body[:3], body[3:], b""], None))
        return connection.getresponse().status

    body = os.urandom(7 * MIB)
    assert put(body) == 200
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == body


def signed_chunks(cluster, url, chunks, trailer):
    """The headers, and the frames of a body whose chunks and trailer are signed."""
    headers = {
        "x-amz-content-sha256": "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" + "-TRAILER" * bool(trailer),
        "x-amz-decoded-content-length": str(sum(map(len, chunks))),
    }
    headers = cluster.sign("PUT", url, headers | ({"x-amz-trailer": CRC32} if trailer else {}))
    date, previous = headers["X-Amz-Date"], headers["Authorization"][-64:]
    scope, key = [date[:8], "us-east-1", "s3", "aws4_request"], f"AWS4{cluster.key[1]}".encode()
    for step in scope:
        key = hmac.digest(key, step.encode(), "sha256")

    def sign(kind, *signed):
        nonlocal previous
        hashes = [hashlib.sha256(data).hexdigest() for data in signed]
        text = "\n".join([f"AWS4-HMAC-SHA256-{kind}", date, "/".join(scope), previous, *hashes])
        previous = hmac.digest(key, text.encode(), "sha256").hex()
        return previous.encode()

    def head(chunk):
        return b"%x;chunk-signature=%s\r\n" % (len(chunk), sign("PAYLOAD", b"", chunk))

    frames = [head(chunk) + chunk + b"\r\n" for chunk in chunks] + [head(b"")]
    if trailer:
        line = f"{CRC32}:{trailer}".encode()
        frames += [b"%s\r\nx-amz-trailer-signature:%s\r\n" % (line, sign("TRAILER", line + b"\n"))]
    return headers, frames


@pytest.mark.parametrize("with_trailer", [False, True])
def test_signed_chunks_of_any_size_must_all_come_unchanged(cluster, s3, bucket, with_trailer):
    url, chunks = f"{cluster.url}/{bucket}/key", [b"first", b"other", os.urandom(20 * MIB)]
    trailer = crc32(b"".join(chunks)) if with_trailer else None
    headers, frames = signed_chunks(cluster, url, chunks, trailer)
    forgeries = [
        ([frames[1], frames[0], *frames[2:]], b"SignatureDoesNotMatch"),
        ([frames[0].replace(b"first", b"fires"), *frames[1:]], b"SignatureDoesNotMatch"),
        ([b"5\r\nfirst\r\n", *frames[1:]], b"SignatureDoesNotMatch"),
        ([*frames[:2], *frames[3:]], b"SignatureDoesNotMatch"),
        (frames[:3], b"IncompleteBody"),
        ([*frames[:4], f"{CRC32}:AAAAAA==\r\n".encode()], b"SignatureDoesNotMatch"),
    ]
    for forged, code in forgeries:
        assert code in send("PUT", url, headers, b"".join(forged))[1] and absent(s3, bucket)
    assert send("PUT", url, headers, b"".join(frames) + b"\r\n")[0] == 200
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"".join(chunks)
