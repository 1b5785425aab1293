"""Encryption at rest: every way to write and read works in every mode."""

import hashlib
import os
from itertools import product

import pytest
from conftest import MIB, code_of, exchange, refused, running, send, tree
from forms import post
from sealing import CUSTOMER, MANAGED, OTHER_CUSTOMER, PLAIN, complete, named, set_default, start

# The plain bytes in a segment, and in a chunk and a stripe of the code 3,2.
SEGMENT = 16_368
CHUNK, STRIPE = 64 * SEGMENT, 3 * 64 * SEGMENT
NAMED, OTHER_NAMED = named("payroll"), named("archive")
ALL = [PLAIN, MANAGED, NAMED, OTHER_NAMED, CUSTOMER, OTHER_CUSTOMER]
sealed = pytest.mark.parametrize("mode", [MANAGED, NAMED, CUSTOMER], ids=["s3", "kms", "c"])


@pytest.fixture(scope="module", autouse=True)
def named_keys(cluster):
    for name in ["payroll", "archive"]:
        cluster.binom("encryption", "create", name)


def read(s3, name, mode, **more):
    answer = s3.get_object(**name, **mode.read, **more)
    assert mode.is_named_in(answer)
    return answer["Body"].read()


def check_ranges(s3, name, mode, body, borders):
    spans = [(-1, -1), (0, 0), (-1, 0), (-SEGMENT - 1, SEGMENT)]
    for border, (before, after) in product(borders, spans):
        first, last = max(border + before, 0), border + after
        found = read(s3, name, mode, Range=f"bytes={first}-{last}")
        assert found == body[first : last + 1], (first, last)
    assert read(s3, name, mode, Range="bytes=-20000") == body[-20000:]
    assert read(s3, name, mode, Range="bytes=1-") == body[1:]
    with refused("InvalidRange"):
        read(s3, name, mode, Range=f"bytes={len(body)}-")


@sealed
def test_an_object_of_any_size_comes_back_with_its_own_size(s3, bucket, mode):
    name = {"Bucket": bucket, "Key": "key"}
    for size in [0, 1, SEGMENT - 1, SEGMENT, SEGMENT + 1, 2 * SEGMENT, STRIPE, STRIPE + 1]:
        put = s3.put_object(**name, Body=(body := os.urandom(size)), **mode.write)
        head = s3.head_object(**name, **mode.read, ChecksumMode="ENABLED")
        assert mode.is_named_in(put) and mode.is_named_in(head)
        assert (head["ContentLength"], head["ChecksumCRC32"]) == (size, put["ChecksumCRC32"])
        [listed] = s3.list_objects_v2(Bucket=bucket)["Contents"]
        assert (listed["Size"], listed["ETag"]) == (size, put["ETag"])
        assert (put["ETag"] == f'"{hashlib.md5(body).hexdigest()}"') == (mode != CUSTOMER)
        assert read(s3, name, mode) == body


@sealed
def test_ranges_cross_segments_chunks_and_stripes(s3, name, mode):
    s3.put_object(**name, Body=(body := os.urandom(2 * STRIPE + 100)), **mode.write)
    check_ranges(s3, name, mode, body, [SEGMENT, 16_384, CHUNK, STRIPE, 3 * MIB, 2 * STRIPE])


@sealed
def test_parts_are_uploaded_or_copied_and_read_one_by_one(s3, name, mode):
    source, big, small = name | {"Key": "source"}, os.urandom(5 * MIB + 1), os.urandom(40_000)
    s3.put_object(**source, Body=small, **OTHER_CUSTOMER.write)
    upload = start(s3, name, mode)
    first = s3.upload_part(**upload, PartNumber=1, Body=big, **mode.read)
    copy = {"CopySource": source, "CopySourceRange": "bytes=7-39999", **OTHER_CUSTOMER.of_source()}
    second = s3.upload_part_copy(**upload, PartNumber=2, **copy, **mode.read)
    assert mode.is_named_in(first) and mode.is_named_in(second)
    parts = [big, small[7:]]
    assert [part["Size"] for part in s3.list_parts(**upload)["Parts"]] == list(map(len, parts))
    done = complete(s3, upload, [first["ETag"], second["CopyPartResult"]["ETag"]], **mode.read)
    assert mode.is_named_in(done)
    assert [read(s3, name, mode, PartNumber=number) for number in [1, 2]] == parts
    check_ranges(s3, name, mode, b"".join(parts), [len(big), len(big) + SEGMENT])


@pytest.mark.parametrize(
    "size,modes", [(0, ALL[::2]), (2 * SEGMENT + 1, ALL)], ids=["empty", "full"]
)
def test_copies_go_between_any_two_modes(s3, name, size, modes):
    source, body = name | {"Key": "source"}, os.urandom(size)
    for old, new in product(modes, modes):
        s3.put_object(**source, Body=body, Metadata={"a": "b"}, **old.write)
        copy = {"CopySource": source, **old.of_source()}
        assert new.is_named_in(s3.copy_object(**name, **copy, **new.write))
        assert read(s3, name, new) == body
        assert s3.head_object(**name, **new.read)["Metadata"] == {"a": "b"}
        upload = start(s3, name, new)
        part = s3.upload_part_copy(**upload, PartNumber=1, **copy, **new.read)
        complete(s3, upload, [part["CopyPartResult"]["ETag"]])
        s3.delete_object(**source)
        assert read(s3, name, new) == body


def test_a_copy_onto_itself_changes_the_encryption(s3, name):
    for old, new in zip(ALL, ALL[1:], strict=False):
        s3.copy_object(**name, CopySource=name, **old.of_source(), **new.write)
        assert read(s3, name, new) == b"bytes"


@sealed
def test_forms_and_presigned_links(cluster, s3, bucket, mode):
    name, conditions = {"Bucket": bucket, "Key": "key"}, [{n: v} for n, v in mode.headers.items()]
    form = s3.generate_presigned_post(bucket, "key", dict(mode.headers), conditions)
    assert code_of(post(form)) == "OK"
    assert read(s3, name, mode) == b"posted"
    signer = cluster.client(signature_version="s3v4")
    url = signer.generate_presigned_url("put_object", name | mode.write)
    assert code_of(exchange("PUT", url, body=b"plain")) == "SignatureDoesNotMatch"
    assert send("PUT", url, mode.headers, b"linked")[0] == 200
    assert read(s3, name, mode) == b"linked"
    url = signer.generate_presigned_url("get_object", name | mode.read)
    assert send("GET", url, mode.headers if mode.read else {}) == (200, b"linked")


@pytest.mark.parametrize(
    "mode,default", [(MANAGED, {}), (NAMED, {"KMSMasterKeyID": "payroll"})], ids=["s3", "kms"]
)
def test_a_default_is_for_new_objects_that_name_nothing(s3, bucket, name, mode, default):
    given, new = (
        set_default(s3, bucket, mode.write["ServerSideEncryption"], **default),
        name | {"Key": "new"},
    )
    assert s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"] == given

    def upload():
        upload = new | {"UploadId": s3.create_multipart_upload(**new)["UploadId"]}
        complete(s3, upload, [s3.upload_part(**upload, PartNumber=1, Body=b"bytes")["ETag"]])

    for write in [
        lambda: s3.put_object(**new, Body=b"bytes"),
        lambda: s3.put_object(
            **new, Body=b"bytes", ServerSideEncryption=mode.write["ServerSideEncryption"]
        ),
        lambda: s3.copy_object(**new, CopySource=name),
        lambda: post(s3.generate_presigned_post(bucket, "new"), b"bytes"),
        upload,
    ]:
        s3.delete_object(**new)
        write()
        assert read(s3, new, mode) == b"bytes"
    assert read(s3, name, PLAIN) == b"bytes"
    for other in ALL[1:]:
        assert other.is_named_in(s3.put_object(**name, **other.write))
    s3.delete_bucket_encryption(Bucket=bucket)
    assert PLAIN.is_named_in(s3.put_object(**name))
    assert read(s3, new, mode) == b"bytes"


def test_no_file_of_the_cluster_has_plain_text_and_two_nodes_may_die(tmp_path):
    with running(tmp_path) as cluster:
        s3, words, stored = cluster.client(), b"words nobody may see ", []
        cluster.binom("encryption", "create", "payroll")
        s3.create_bucket(Bucket="bucket")
        for mode, count in product([MANAGED, NAMED, CUSTOMER], [1, 200, 200_000]):
            put, parts = [{"Bucket": "bucket", "Key": f"{len(stored)}-{way}"} for way in "ab"]
            s3.put_object(**put, Body=words * count, **mode.write)
            upload = start(s3, parts, mode)
            part = s3.upload_part_copy(
                **upload, PartNumber=1, CopySource=put, **mode.of_source(), **mode.read
            )
            complete(s3, upload, [part["CopyPartResult"]["ETag"]])
            stored += [(put, mode, count), (parts, mode, count)]
        s3.put_object(Bucket="bucket", Key="plain", Body=b"words anyone may see " * 200)
        files = tree(cluster.dir)
        assert any(b"anyone may" in content for content in files.values())
        key = CUSTOMER.read["SSECustomerKey"].encode()
        assert [
            path for path, content in files.items() if b"nobody may" in content or key in content
        ] == []
        cluster.kill("node-1")
        cluster.kill("node-3")
        assert all(read(s3, name, mode) == words * count for name, mode, count in stored)
