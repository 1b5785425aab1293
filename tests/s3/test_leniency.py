"""Ordinary requests that a strict parser would refuse, and what leniency must not let through."""

import email.utils
import time
from urllib.parse import quote

import botocore.auth
import botocore.awsrequest
import botocore.credentials
import pytest
from conftest import exchange, refused, send

BODY = b"0123456789"
PAST = ["Mon, 3 Feb 2020 04:05:06 GMT", "Monday, 03-Feb-20 04:05:06 GMT", "2020-02-03T04:05:06Z"]
FUTURE = ["Thu, 9 Jan 2048 10:57:09 GMT", "Thu Jan  9 10:57:09 2048", "9 Jan 2048 10:57:09 +0100"]


@pytest.fixture
def key(s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=BODY)
    return f"{bucket}/key"


@pytest.mark.parametrize("region", ["US", "EU", "auto", "my_region.1", ""])
def test_any_region_may_be_signed_for(cluster, key, region):
    assert cluster.ask("GET", key, region=region).data == BODY


@pytest.mark.parametrize(
    "name,value",
    [
        ("Content-Disposition", 'attachment; filename="résumé 文件.pdf"'),
        ("Content-Disposition", 'attachment; filename="全角\u3000空白.pdf"'),
        ("Content-Type", "text/plain; name=é"),
        ("Content-Type", "multipart/form-data; boundary=x"),
        ("Content-Type", "no type at all"),
        ("Cache-Control", "max-age=1,  public"),
        *[("Expires", date) for date in ["0", "-1", "2031-01-09T10:57:09Z", PAST[0]]],
    ],
)
def test_a_content_header_is_served_byte_for_byte(cluster, bucket, key, name, value):
    def served(path):
        return cluster.ask("HEAD", path).headers[name].encode("latin-1").decode()

    assert served(f"{key}?response-{name.lower()}={quote(value, safe='')}") == value
    assert cluster.ask("PUT", key, {name: value}).status == 200
    assert served(key) == value
    copy = {"x-amz-copy-source": key, "x-amz-metadata-directive": "replace", name: value}
    assert cluster.ask("PUT", f"{bucket}/copy", copy).status == 200
    assert served(f"{bucket}/copy") == value
    assert cluster.ask("POST", f"{key}?uploads=", {name: value}).status == 200


def test_a_header_in_latin_1_is_taken_for_that_text(cluster, key):
    url = f"{cluster.url}/{key}"
    assert send("PUT", url, cluster.sign("PUT", url, {"Content-Disposition": "é"}))[0] == 200
    assert cluster.ask("HEAD", key).headers["Content-Disposition"].encode("latin-1") == "é".encode()


@pytest.mark.parametrize("past,future", list(zip(PAST, FUTURE, strict=True)))
def test_a_date_in_a_condition_is_honoured_in_any_spelling(cluster, bucket, key, past, future):
    def status(name, date):
        return cluster.ask("GET", key, {name: date}).status

    assert [status("If-Modified-Since", date) for date in [past, future]] == [200, 304]
    assert [status("If-Unmodified-Since", date) for date in [past, future]] == [412, 200]
    for date, expected in [(past, 412), (future, 200)]:
        copy = {"x-amz-copy-source": key, "x-amz-copy-source-if-unmodified-since": date}
        assert cluster.ask("PUT", f"{bucket}/copy", copy).status == expected
    assert cluster.ask("DELETE", key, {"x-amz-if-match-last-modified-time": past}).status == 412


@pytest.mark.parametrize(
    "name,value",
    [
        ("If-Modified-Since", "0"),
        ("If-Unmodified-Since", "yesterday"),
        ("If-None-Match", "not an etag"),
        *[
            ("Range", text)
            for text in ["bytes=7-2", "bytes=x-y", "bytes=0-1,3-4", "lines=1-2", "-"]
        ],
        *[(name, "") for name in ["Range", "If-Match", "If-None-Match", "x-amz-checksum-mode"]],
        ("x-amz-request-payer", "é"),
        ("x-amz-optional-object-attributes", "é"),
    ],
)
def test_a_read_ignores_what_s3_ignores(cluster, key, name, value):
    response = cluster.ask("GET", key, {name: value})
    assert (response.status, response.data) == (200, BODY)


@pytest.mark.parametrize("text", ["bytes= 7 - 9", "Bytes=7-", f"bytes=7-{10**30}", "bytes=-3"])
def test_a_range_in_another_spelling_is_served(cluster, key, text):
    response = cluster.ask("GET", key, {"Range": text})
    assert (response.status, response.data) == (206, BODY[7:])


def test_a_write_ignores_empty_and_unread_headers(cluster, s3, bucket, key):
    url = f"{cluster.url}/{key}"
    empty = ["x-amz-acl", "x-amz-storage-class", "x-amz-tagging", "x-amz-server-side-encryption"]
    signed = cluster.sign("PUT", url, dict.fromkeys([*empty, "Content-Type", "x-amz-meta-e"], ""))
    unread = {"Cookie": b"\xff", "X-Amz-Cf-Id": "1", "X-Amz-User-Agent": "a browser"}
    assert send("PUT", url, signed | unread, b"new")[0] == 200
    assert s3.head_object(Bucket=bucket, Key="key")["Metadata"] == {"e": ""}


@pytest.mark.parametrize(
    "method,name,value",
    [
        ("PUT", "x-amz-copy-source", ""),
        ("PUT", "If-Match", ""),
        ("PUT", "Content-MD5", ""),
        ("DELETE", "If-Match", ""),
        ("DELETE", "x-amz-if-match-size", "many"),
        ("DELETE", "x-amz-if-match-last-modified-time", "0"),
    ],
)
def test_a_guard_that_cannot_be_read_is_not_dropped(cluster, key, method, name, value):
    assert cluster.ask(method, key, {name: value}).status == 400
    assert cluster.ask("GET", key).data == BODY


def test_repeated_headers_are_joined(cluster, s3, bucket, key):
    url = f"{cluster.url}/{key}"
    headers = cluster.sign("PUT", url, {"x-amz-meta-Colour": "red,blue", "x-amz-meta-w": "=?="})
    headers |= {"x-amz-meta-Colour": "red", "x-amz-meta-colour": "blue"}
    assert send("PUT", url, headers | {"Cache-Control": "a", "cache-control": "b"})[0] == 200
    head = s3.head_object(Bucket=bucket, Key="key")
    assert (head["Metadata"], head["CacheControl"]) == ({"colour": "red,blue", "w": "=?="}, "a,b")


@pytest.mark.parametrize("root", ["CompletedMultipartUpload", "CompleteMultipartUpload"])
def test_a_completion_may_have_the_sdks_root_and_listed_parts(cluster, s3, bucket, root):
    name = {"Bucket": bucket, "Key": "key"}
    upload = s3.create_multipart_upload(**name)["UploadId"]
    etag = s3.upload_part(**name, UploadId=upload, PartNumber=1, Body=BODY)["ETag"]
    part = f"<Part><PartNumber>1</PartNumber><Size>10</Size><ETag>{etag}</ETag></Part>"
    xml = f'<{root} xmlns="http://s3.amazonaws.com/doc/2006-03-01/">{part}</{root}>'.encode()
    assert cluster.ask("POST", f"{bucket}/key?uploadId={upload}", body=xml).status == 200
    assert s3.get_object(**name)["Body"].read() == BODY


@pytest.mark.parametrize("written", ["key&#128512;&amp;", "key<![CDATA[😀&]]>", "key😀&#x26;"])
def test_a_key_in_xml_is_the_same_key_however_it_is_written(cluster, s3, bucket, key, written):
    s3.put_object(Bucket=bucket, Key="key😀&")
    xml = f"<Delete><Quiet>True</Quiet><Object><Key>{written}</Key></Object></Delete>".encode()
    response = cluster.ask("POST", f"{bucket}?delete=", body=xml)
    assert response.status == 200 and b"<Deleted>" not in response.data
    assert [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["key"]


@pytest.mark.parametrize("query", ["user=42", "tag=b&tag=a", "Signature=mine", "prefix=x&id=1"])
def test_an_applications_own_parameters_are_signed_and_ignored(cluster, bucket, key, query):
    assert cluster.ask("GET", f"{key}?{query}&12345=").data == BODY
    assert cluster.ask("PUT", f"{key}?{query}", body=b"new").status == 200
    assert cluster.ask("GET", f"{bucket}?{query}").status == 200
    assert cluster.ask("DELETE", f"{key}?{query}").status == 204
    url = f"{cluster.url}/{key}"
    assert send("GET", f"{url}?{query}", cluster.sign("GET", url, {}))[0] == 403


def test_a_listing_takes_empty_and_oversized_arguments(cluster, bucket, key):
    for query in ["max-keys=&encoding-type=&delimiter=", f"max-keys={10**12}&fetch-owner=True"]:
        assert b"<Key>key</Key>" in cluster.ask("GET", f"{bucket}?list-type=2&{query}").data


@pytest.mark.parametrize("query", ["annotationName=a", "versionid=1", "uploadId=", "somethingNew="])
def test_what_may_be_a_subresource_changes_nothing(cluster, key, query):
    for method in ["PUT", "DELETE"]:
        assert cluster.ask(method, f"{key}?{query}").status in (404, 501)
    assert cluster.ask("GET", key).data == BODY


def test_version_2_leaves_only_harmless_parameters_unsigned(cluster, bucket, key):
    s3 = cluster.client(signature_version="s3")
    url = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "key"})
    assert send("GET", f"{url}&user=42") == (200, BODY)
    for more in ["attributes", "response-content-type=a/b", "x-amz-checksum-mode=ENABLED"]:
        assert send("GET", f"{url}&{more}")[0] == 403
    assert s3.list_objects(Bucket=bucket)["Contents"][0]["Key"] == "key"
    with refused("SignatureDoesNotMatch"):
        cluster.client(key=(cluster.key[0], "wrong"), signature_version="s3").list_buckets()


@pytest.mark.parametrize("age,status", [(0, 200), (1000, 403), (-1000, 403)])
def test_a_signature_may_be_dated_in_any_spelling_but_not_long_ago(cluster, key, age, status):
    class Signer(botocore.auth.HmacV1Auth):
        def _get_date(self):
            return email.utils.formatdate(time.time() - age).replace("-0000", "UTC")

    request = botocore.awsrequest.AWSRequest("GET", f"{cluster.url}/{key}")
    Signer(botocore.credentials.Credentials(*cluster.key)).add_auth(request)
    assert exchange("GET", request.url, dict(request.headers)).status == status
    url = f"{cluster.url}/{key}"
    headers = cluster.sign("GET", url, {"Date": "the signer sets it"})
    assert "X-Amz-Date" not in headers and send("GET", url, headers)[0] == 200
