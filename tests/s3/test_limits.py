"""Each limit, from both sides where that is cheap, and requests that try to get around them."""

import base64
import hashlib
import select
from urllib.parse import quote

import botocore.auth
import botocore.awsrequest
import botocore.credentials
from conftest import MIB, begin, peak_memory, refused, send, until


def test_metadata_and_tags(s3, bucket):
    def put(**more):
        return s3.put_object(Bucket=bucket, Key="key", **more)

    def tags(count, key=1, value=1):
        return "&".join(f"{str(n).ljust(key, 'k')}={'v' * value}" for n in range(count))

    put(Metadata={"m": "x" * 2047}, Tagging=tags(10, 128, 256), CacheControl="x" * 8000)
    for code, more in [
        ("MetadataTooLarge", {"Metadata": {"m": "x" * 2048}}),
        ("MetadataTooLarge", {"CacheControl": "x" * 8192}),
        ("InvalidTag", {"Tagging": tags(11)}),
        ("InvalidTag", {"Tagging": tags(1, key=129)}),
        ("InvalidTag", {"Tagging": tags(1, value=257)}),
    ]:
        with refused(code):
            put(**more)


def test_parts_and_batches(s3, bucket):
    upload = {"Bucket": bucket, "Key": "key"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    parts = [
        {"PartNumber": n, "ETag": s3.upload_part(**upload, PartNumber=n, Body=b"x")["ETag"]}
        for n in [1, 10_000]
    ]
    with refused("InvalidArgument"):
        s3.upload_part(**upload, PartNumber=10_001, Body=b"x")
    with refused("EntityTooSmall"):
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    keys = [{"Key": str(n)} for n in range(1001)]
    assert len(s3.delete_objects(Bucket=bucket, Delete={"Objects": keys[1:]})["Deleted"]) == 1000
    with refused("MalformedXML"):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": keys})


def test_a_connection_too_many_is_told_to_slow_down(cluster):
    url = f"http://{cluster.gateway('--max-connections', '2')}/"
    held = [begin("GET", url, {}) for _ in range(2)]
    assert [connection.getresponse().status for connection in held] == [403, 403]
    status, answer = send("GET", url)
    assert status == 503 and b"SlowDown" in answer
    held[0].close()
    until("its place free", lambda: send("GET", url)[0] == 403)


def test_a_body_that_trickles_is_dropped(cluster, bucket):
    url = f"http://{cluster.gateway('--client-timeout', '1s')}/{bucket}/key"
    put = begin("PUT", url, cluster.sign("PUT", url, {"Content-Length": "1000"}))
    while not select.select([put.sock], [], [], 0.2)[0]:
        put.send(b"x")
    assert b"RequestTimeout" in put.getresponse().read()


def test_requests_that_would_swell_in_memory_do_not(cluster, bucket):
    url = f"http://{cluster.gateway()}/{bucket}/key"
    send("GET", url, cluster.sign("GET", url, {}))
    before = peak_memory(cluster.processes[-1])

    headers = cluster.sign("GET", url, {"a": "x" * 100_000})
    headers["Authorization"] = headers["Authorization"].replace("=a;", "=" + "a;" * 5000)
    assert b"signed twice" in send("GET", url, headers)[1]

    # Each byte comes in a buffer of its own.
    headers = cluster.sign("PUT", url, {}) | {"Transfer-Encoding": "chunked"}
    put = begin("PUT", url, headers)
    put.send((b"1" + b" " * 8000 + b"\r\nx\r\n") * 10_000 + b"0\r\n\r\n")
    assert put.getresponse().status == 200

    url, parts = f"{url}?uploadId=1", b"<CompleteMultipartUpload>" + b"<Part/>" * MIB
    assert b"too many elements" in send("POST", url, cluster.sign("POST", url, {}), parts)[1]
    assert peak_memory(cluster.processes[-1]) - before < 64 * MIB


def test_other_spellings_do_not_get_past_a_check(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key")
    url, xml = f"{cluster.url}/{bucket}?delete", b"<Delete><Object><Key>key</Key></Object></Delete>"
    headers = cluster.sign("POST", url, {"Content-MD5": base64.b64encode(bytes(16)).decode()})
    assert b"BadDigest" in send("POST", url.replace("?d", "?%64"), headers, xml)[1]

    form = {"Content-Type": 'multipart/form-data; boundary=x; a="é"'.encode()}
    assert send("POST", f"{cluster.url}/{bucket}", form, b"--x")[0] == 400

    # A second value, in whatever encoding, cannot hide or extend a signed header.
    url = f"{cluster.url}/{bucket}/key"
    headers = cluster.sign("PUT", url, {"x-amz-meta-a": "signed"}) | {"X-AMZ-META-A": b"\xff"}
    assert b"SignatureDoesNotMatch" in send("PUT", url, headers)[1]

    name = {"Bucket": bucket, "Key": "key", "ResponseContentType": "x", "VersionId": "null"}
    url = cluster.client(signature_version="s3").generate_presigned_url("get_object", name)
    swallowed = url.replace("&versionId=", quote("&versionId="))
    assert swallowed != url and (send("GET", url)[0], send("GET", swallowed)[0]) == (200, 403)


def test_version_2_holds_a_body_to_its_signed_hash(cluster, bucket):
    url, signed = f"{cluster.url}/{bucket}/key", hashlib.sha256(b"signed").hexdigest()
    request = botocore.awsrequest.AWSRequest("PUT", url, {"x-amz-content-sha256": signed})
    botocore.auth.HmacV1Auth(botocore.credentials.Credentials(*cluster.key)).add_auth(request)
    assert b"XAmzContentSHA256Mismatch" in send("PUT", url, dict(request.headers), b"other")[1]
    assert send("PUT", url, dict(request.headers), b"signed")[0] == 200
