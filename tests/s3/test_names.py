"""Names, listings and ranges."""

import os

import pytest
from conftest import MIB, refused, send

KEYS = [
    "logs/app",
    "logs/app/today",
    "a//b",
    "dir/",
    "s" * 300,
    "x+y z",
    "é",
    "\U0001f600",
    "\uffe0",
]


def test_keys_are_opaque(s3, bucket):
    keys = [*KEYS, "k" * 1024, "/lead", "../up", "a/./b", "tab\there", "%2F"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    listed = [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]]
    assert listed == sorted(keys, key=str.encode)
    for key in keys:
        assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == key.encode()
    with refused("KeyTooLongError"):
        s3.put_object(Bucket=bucket, Key="k" * 1025)


def test_a_key_is_encoded_once_and_decoded_once(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="x+y z", Body=b"source")
    url = f"{cluster.url}/{bucket}?encoding-type=url&list-type=2"
    listed = send("GET", url, cluster.sign("GET", url, {}))[1].split(b"<Key>")[1].split(b"<")[0]
    assert listed == b"x%2By%20z"
    url, source = f"{cluster.url}/{bucket}/copy", f"{bucket}/{listed.decode()}"
    assert send("PUT", url, cluster.sign("PUT", url, {"x-amz-copy-source": source}))[0] == 200
    assert s3.get_object(Bucket=bucket, Key="copy")["Body"].read() == b"source"


@pytest.mark.parametrize("operation", ["list_objects", "list_objects_v2", "list_object_versions"])
def test_a_listing_is_the_same_at_every_page_size(s3, bucket, operation):
    for key in KEYS:
        s3.put_object(Bucket=bucket, Key=key)
    rolled_up = {"".join(key.partition("/")[:2]) for key in KEYS}
    for delimiter, expected in [("", KEYS), ("/", rolled_up)]:
        for size in [1, 2, 1000]:
            names = []
            for page in s3.get_paginator(operation).paginate(
                Bucket=bucket, Delimiter=delimiter, PaginationConfig={"PageSize": size}
            ):
                keys = [entry["Key"] for entry in page.get("Contents", page.get("Versions", []))]
                prefixes = [entry["Prefix"] for entry in page.get("CommonPrefixes", [])]
                names += sorted(keys + prefixes, key=str.encode)
            assert names == sorted(expected, key=str.encode)


def test_a_range_that_begins_at_the_end_is_416(s3, bucket):
    s3.put_object(Bucket=bucket, Key="eight", Body=b"12345678")
    assert s3.get_object(Bucket=bucket, Key="eight", Range="bytes=7-")["Body"].read() == b"8"
    with refused("InvalidRange"):
        s3.get_object(Bucket=bucket, Key="eight", Range="bytes=8-")


def test_ranges_across_chunks_stripes_and_parts(s3, bucket):
    bodies = [os.urandom(7 * MIB + 1), os.urandom(5 * MIB), os.urandom(1000)]
    name = {"Bucket": bucket, "Key": "key"}
    upload = {**name, "UploadId": s3.create_multipart_upload(**name)["UploadId"]}
    parts = [
        {"PartNumber": n, "ETag": s3.upload_part(**upload, PartNumber=n, Body=body)["ETag"]}
        for n, body in zip([2, 5, 9], bodies, strict=True)
    ]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    whole = b"".join(bodies)
    for edge in [MIB, 5 * MIB, 6 * MIB, 6 * MIB + 174_763, 7 * MIB + 1, 12 * MIB + 1]:
        for first, last in [(edge - 1, edge), (edge, edge), (edge - 9, edge - 1), (3, edge + 3)]:
            got = s3.get_object(**name, Range=f"bytes={first}-{last}")
            assert got["ContentRange"] == f"bytes {first}-{last}/{len(whole)}"
            assert got["Body"].read() == whole[first : last + 1]
    assert s3.get_object(**name, Range="bytes=-8")["Body"].read() == whole[-8:]
    second = s3.get_object(**name, PartNumber=2)
    assert (second["Body"].read(), second["PartsCount"]) == (bodies[1], 3)


def test_a_bucket_can_be_a_host_name(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="dir/key", Body=b"hosted")
    address = cluster.url.removeprefix("http://")
    url = f"http://{bucket}.localhost:{address.split(':')[1]}/dir/key"
    assert send("GET", url, cluster.sign("GET", url, {}), address=address) == (200, b"hosted")


def test_a_carriage_return_survives_a_listing_without_url_encoding(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="Icon\r")
    url = f"{cluster.url}/{bucket}"
    assert b"<Key>Icon&#13;</Key>" in send("GET", url, cluster.sign("GET", url, {}))[1]


def test_a_range_is_served_only_from_the_version_that_if_range_names(cluster, s3, bucket):
    old = s3.put_object(Bucket=bucket, Key="key", Body=b"old")["ETag"]
    new = s3.put_object(Bucket=bucket, Key="key", Body=b"new")["ETag"]
    url = f"{cluster.url}/{bucket}/key"
    for method, etag, expected in [
        ("GET", old, (200, b"new")),
        ("GET", new, (206, b"ew")),
        ("HEAD", new, (206, b"")),
    ]:
        assert (
            send(method, url, cluster.sign(method, url, {"Range": "bytes=1-", "If-Range": etag}))
            == expected
        )
