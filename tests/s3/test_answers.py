"""Answers that clients depend on to the letter."""

import os
import re
import signal
from xml.etree import ElementTree

import pytest
from conftest import MIB, begin, exchange, refused, send


def fields(xml):
    return {element.tag: element.text for element in ElementTree.fromstring(xml)}


def test_an_empty_put_that_expects_continue_does_not_spoil_the_next(cluster, bucket):
    response = cluster.ask("PUT", f"{bucket}/empty", {"Expect": "100-continue"})
    assert (response.status, response.headers["Connection"]) == (200, "close")
    s3 = cluster.client(read_timeout=20)
    for body in [b"", b"x", b"", b"", b"y"]:
        assert s3.put_object(Bucket=bucket, Key="key", Body=body)["ETag"]


@pytest.mark.parametrize("existing", [["a b"], ["a+b"], ["a b", "a+b"], []])
def test_a_plus_in_a_copy_source_is_the_one_key_that_exists(cluster, s3, bucket, existing):
    for key in existing:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())

    def copy(source):
        return cluster.ask("PUT", f"{bucket}/copy", {"x-amz-copy-source": f"{bucket}/{source}"})

    response = copy("a+b")
    assert response.status == [404, 200, 400][len(existing)]
    copied = cluster.ask("GET", f"{bucket}/copy")
    assert copied.data == existing[0].encode() if len(existing) == 1 else copied.status == 404
    if len(existing) == 2:
        assert "ambiguous" in fields(response.data)["Message"]
        for source, key in [("a%20b", b"a b"), ("a%2Bb", b"a+b")]:
            assert copy(source).status == 200 and cluster.ask("GET", f"{bucket}/copy").data == key


def test_a_copy_source_need_not_be_escaped(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="é 100%", Body=b"x")
    source = {"x-amz-copy-source": f"/{bucket}/é 100%"}
    assert cluster.ask("PUT", f"{bucket}/copy", source).status == 200


def test_versions_and_markers_are_listed_together_and_to_the_millisecond(cluster, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    made = {
        key: [call(Bucket=bucket, Key=key)["VersionId"] for call in calls]
        for key, calls in dict.fromkeys(
            "ba", (s3.put_object, s3.delete_object, s3.put_object)
        ).items()
    }
    root = ElementTree.fromstring(cluster.ask("GET", f"{bucket}?versions=").data)
    entries = [entry for entry in root if entry.find("{*}VersionId") is not None]
    assert [entry.findtext("{*}VersionId") for entry in entries] == made["a"][::-1] + made["b"][
        ::-1
    ]
    assert [entry.tag.split("}")[1] for entry in entries] == [
        "Version",
        "DeleteMarker",
        "Version",
    ] * 2
    times = [entry.findtext("{*}LastModified") for entry in entries]
    assert times == sorted(times, reverse=True) and not all(t.endswith(".000Z") for t in times)


def test_a_condition_may_list_etags(cluster, s3, bucket):
    key, etag = f"{bucket}/key", s3.put_object(Bucket=bucket, Key="key")["ETag"]
    among, others = f'"00", W/{etag}', '"00", "11"'

    def statuses(method, name):
        return [cluster.ask(method, key, {name: etags}).status for etags in [among, others]]

    assert statuses("GET", "If-None-Match") == [304, 200]
    assert statuses("GET", "If-Match") == [200, 412]
    assert statuses("PUT", "If-None-Match") == [412, 200]
    assert statuses("PUT", "If-Match") == [200, 412]
    assert cluster.ask("DELETE", key, {"If-Match": others}).status == 412
    assert cluster.ask("DELETE", key, {"If-Match": among}).status == 204


def test_a_304_has_what_a_cache_renews_its_copy_from(cluster, bucket):
    key = f"{bucket}/key"
    cluster.ask("PUT", key, {"Cache-Control": "max-age=5", "Expires": "0", "Content-Type": "a/b"})
    whole = cluster.ask("GET", key).headers
    for method in ["GET", "HEAD"]:
        response = cluster.ask(method, key, {"If-None-Match": whole["ETag"]})
        assert response.status == 304 and "Content-Type" not in response.headers
        for name in ["ETag", "Last-Modified", "Cache-Control", "Expires"]:
            assert response.headers[name] == whole[name]


def test_a_412_names_its_condition(cluster, s3, bucket):
    name = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**name)
    upload = s3.create_multipart_upload(**name)["UploadId"]
    etag = s3.upload_part(**name, UploadId=upload, PartNumber=1)["ETag"]
    parts = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
    completion = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
    copy = {"x-amz-copy-source": f"{bucket}/key"}
    for method, path, condition, value, more, body in [
        ("GET", "key", "If-Match", "0", {}, b""),
        ("GET", "key", "If-Unmodified-Since", "Mon, 03 Feb 2020 04:05:06 GMT", {}, b""),
        ("PUT", "key", "If-None-Match", "*", {}, b"x"),
        ("DELETE", "key", "If-Match", "0", {}, b""),
        ("POST", f"key?uploadId={upload}", "If-None-Match", "*", {}, completion),
        ("PUT", "copy", "x-amz-copy-source-If-Match", "0", copy, b""),
    ]:
        response = cluster.ask(method, f"{bucket}/{path}", {condition: value, **more}, body)
        assert (response.status, fields(response.data)["Condition"]) == (412, condition)
        assert not [header for header in response.headers if "binom" in header]


def test_a_control_character_in_a_key_is_escaped_both_ways(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="a\x01b")
    for listing in ["", "?list-type=2", "?versions="]:
        assert b"<Key>a&#x1;b</Key>" in cluster.ask("GET", bucket + listing).data
    xml = b"<Delete><Object><Key>a&#x1;b</Key></Object></Delete>"
    assert b"<Key>a&#x1;b</Key>" in cluster.ask("POST", f"{bucket}?delete=", body=xml).data
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize("aborted", [False, True])
def test_a_slow_part_copy_sends_whitespace_and_then_its_outcome(own_cluster, aborted):
    s3, name = own_cluster.client(), {"Bucket": "bucket", "Key": "copy"}
    etag = s3.put_object(Bucket="bucket", Key="source", Body=os.urandom(MIB))["ETag"]
    upload = s3.create_multipart_upload(**name)["UploadId"]
    url = f"{own_cluster.url}/bucket/copy?partNumber=1&uploadId={upload}"
    nodes = [int(file.read_text()) for file in own_cluster.dir.glob("node-*.pid")]
    try:
        for node in nodes:
            os.kill(node, signal.SIGSTOP)
        headers = own_cluster.sign("PUT", url, {"x-amz-copy-source": "bucket/source"})
        response, xml = begin("PUT", url, headers).getresponse(), b""
        while not xml.endswith(b"?>  "):
            xml += response.read(1)
        if aborted:
            s3.abort_multipart_upload(**name, UploadId=upload)
    finally:
        for node in nodes:
            os.kill(node, signal.SIGCONT)
    outcome = ElementTree.fromstring(xml + response.read())
    assert response.status == 200
    assert outcome.findtext("{*}Code" if aborted else "{*}ETag") == (
        "NoSuchUpload" if aborted else etag
    )


def test_a_signature_that_a_proxy_broke_is_explained(cluster, bucket):
    url = f"{cluster.url}/{bucket}/a//b"
    signed = cluster.sign("GET", url, {"x-amz-meta-a_b": "c"})
    dropped = {name: value for name, value in signed.items() if "a_b" not in name}
    for target, headers, hint, seen in [
        (url, signed | {"Host": "127.0.0.1"}, "with its port", "\nhost:127.0.0.1\n"),
        (url.replace("a//b", "a/b"), signed, "slashes", f"GET\n/{bucket}/a/b\n"),
        (url, dropped, "x-amz-meta-a_b did not arrive", "\nx-amz-meta-a_b:\n"),
    ]:
        error = fields(exchange("GET", target, headers).data)
        assert error["Code"] == "SignatureDoesNotMatch" and hint in error["Message"]
        assert seen in error["CanonicalRequest"]
        # The only hash in it is that of the request, and so no signature.
        assert len(re.findall("[0-9a-f]{64}", str(error))) == 1
    assert send("GET", url, signed)[0] == 404


def test_a_setting_that_is_not_set_gets_s3s_answer(s3, bucket):
    for read, code in [
        (s3.get_bucket_lifecycle_configuration, "NoSuchLifecycleConfiguration"),
        (s3.get_bucket_cors, "NoSuchCORSConfiguration"),
        (s3.get_bucket_policy, "NoSuchBucketPolicy"),
        (s3.get_bucket_tagging, "NoSuchTagSet"),
        (s3.get_bucket_website, "NoSuchWebsiteConfiguration"),
        (s3.get_bucket_replication, "ReplicationConfigurationNotFoundError"),
        (s3.get_bucket_encryption, "ServerSideEncryptionConfigurationNotFoundError"),
        (s3.get_object_lock_configuration, "ObjectLockConfigurationNotFoundError"),
        (s3.get_public_access_block, "NoSuchPublicAccessBlockConfiguration"),
        (s3.get_bucket_ownership_controls, "OwnershipControlsNotFoundError"),
        (lambda **name: s3.get_bucket_metrics_configuration(**name, Id="a"), "NoSuchConfiguration"),
    ]:
        with refused(code):
            read(Bucket=bucket)
        with refused("NoSuchBucket"):
            read(Bucket="no-such-bucket")
    for call in [
        s3.get_bucket_logging,
        s3.get_bucket_notification_configuration,
        s3.get_bucket_accelerate_configuration,
        s3.list_bucket_inventory_configurations,
        s3.delete_bucket_lifecycle,
        s3.delete_bucket_policy,
    ]:
        assert list(call(Bucket=bucket)) == ["ResponseMetadata"]
    assert s3.get_bucket_request_payment(Bucket=bucket)["Payer"] == "BucketOwner"
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"] == {"IsPublic": False}
    with refused("NoSuchBucket"):
        s3.get_bucket_policy_status(Bucket="no-such-bucket")
