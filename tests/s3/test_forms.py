"""Form uploads."""

import base64
import hashlib
import hmac
import json
import os
import socket
import zlib
from urllib.parse import parse_qs, urlsplit
from xml.etree import ElementTree

import pytest
from conftest import MIB, begin, code_of, exchange, keys_in, outcome, peak_memory
from forms import BOUNDARY, END, FORM, changed, encode, part, post
from statements import BUCKET, allow, deny, put_policy


@pytest.fixture
def sign(cluster, bucket):
    """Makes a form whose policy allows the given fields, and has the given conditions too."""

    def signed(fields=None, *conditions, key="key", client=None, **more):
        client, fields = client or cluster.client(signature_version="s3v4"), dict(fields or {})
        exact = [{name: value} for name, value in fields.items()]
        return client.generate_presigned_post(bucket, key, fields, [*exact, *conditions], **more)

    return signed


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_puts_an_object_with_its_fields(cluster, s3, anyone, bucket, sign, version):
    # Much in it looks like the start of a boundary.
    file = b"".join(f"\r\n--{BOUNDARY}"[:length].encode() + b"!" for length in range(19)) * 999
    fields = {
        "acl": "public-read",
        "Content-Type": "a/b",
        "cache-control": "max-age=5",
        "X-Amz-Meta-Colour": "red",
        "tagging": "<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>",
    }
    form = sign(fields, key="up/${filename}", client=cluster.client(signature_version=version))
    checksum = base64.b64encode(zlib.crc32(file).to_bytes(4)).decode()
    form = changed(form, {"x-ignore-me": "1", "x-amz-checksum-crc32": checksum})
    response = post(form, file, filename="é +.txt", after=part("x-amz-meta-late", "1"))
    assert (response.status, response.data) == (204, b"")
    name = {"Bucket": bucket, "Key": "up/é +.txt"}
    got = anyone.get_object(**name, ChecksumMode="ENABLED")
    assert got["Body"].read() == file and got["ETag"] == response.headers["ETag"]
    assert (got["ContentType"], got["CacheControl"]) == ("a/b", "max-age=5")
    assert (got["Metadata"], got["ChecksumCRC32"]) == ({"colour": "red"}, checksum)
    assert s3.get_object_tagging(**name)["TagSet"] == [{"Key": "a", "Value": "b"}]


def test_the_answer_is_the_one_that_the_form_asks_for(bucket, sign):
    asked = [post(sign({"success_action_status": status})) for status in ["200", "404", "201"]]
    assert [response.status for response in asked] == [200, 204, 201]
    etag = f'"{hashlib.md5(b"posted").hexdigest()}"'
    created = ElementTree.fromstring(asked[2].data)
    told = [created.findtext("{*}" + name) for name in ["Bucket", "Key", "ETag"]]
    assert told == [bucket, "key", etag]
    assert created.findtext("{*}Location").endswith(f"/{bucket}/key")
    response = post(sign({"success_action_redirect": "https://example.org/done?a=1"}, key="b&c d"))
    target = urlsplit(response.headers["Location"])
    assert (response.status, target.netloc, target.path) == (303, "example.org", "/done")
    assert parse_qs(target.query) == {
        "a": ["1"],
        "bucket": [bucket],
        "key": ["b&c d"],
        "etag": [etag],
    }
    split = post(sign({"success_action_redirect": "https://example.org/\r\nSet-Cookie: a=b"}))
    assert split.status < 500 and "Set-Cookie" not in split.headers


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_form_is_held_to_its_policy(cluster, s3, bucket, sign, version):
    client = cluster.client(signature_version=version)
    conditions = [["starts-with", "$Content-Type", "image/"], ["eq", "$x-amz-meta-a", "b"]]
    form = sign({}, *conditions, key="up/${filename}", client=client)
    form = changed(form, {"Content-Type": "image/png", "x-amz-meta-a": "b"})
    signature = "signature" if version == "s3" else "x-amz-signature"
    rows = [
        ({"key": "down/a"}, "AccessDenied"),
        ({"Content-Type": "text/html"}, "AccessDenied"),
        ({"Content-Type": "image/png,text/html"}, "AccessDenied"),
        ({"Content-Type": None}, "AccessDenied"),
        ({"x-amz-meta-a": "bb"}, "AccessDenied"),
        ({"x-amz-meta-more": "c"}, "AccessDenied"),
        ({"acl": "public-read"}, "AccessDenied"),
        ({"success_action_redirect": "https://example.org/"}, "AccessDenied"),
        ({"x-amz-checksum-crc32": "AAAAAA=="}, "BadDigest"),
        ({"policy": sign(client=client)["fields"]["policy"]}, "SignatureDoesNotMatch"),
        ({signature: sign(client=client)["fields"][signature]}, "SignatureDoesNotMatch"),
        ({signature: None}, "InvalidArgument"),
        ({"key": None}, "InvalidArgument"),
        ({"KEY": "down/a"}, "InvalidArgument"),
    ]
    assert [(fields, code_of(post(changed(form, fields)))) for fields, _ in rows] == rows
    assert code_of(post(sign(client=client, ExpiresIn=-5))) == "AccessDenied"
    other = f"{bucket}-other"
    s3.create_bucket(Bucket=other)
    for fields in [{}, {"bucket": bucket}]:
        assert post(changed(form, fields) | {"url": f"{cluster.url}/{other}"}).status in (400, 403)
    assert keys_in(s3, bucket) == keys_in(s3, other) == []
    assert post(form).status == 204


def test_a_post_policy_that_cannot_be_evaluated_is_refused(cluster, s3, bucket):
    def status(policy):
        text = base64.b64encode(json.dumps(policy).encode())
        signature = base64.b64encode(hmac.digest(cluster.key[1].encode(), text, "sha1"))
        fields = {"key": "key", "AWSAccessKeyId": cluster.key[0], "signature": signature}
        return post({"url": f"{cluster.url}/{bucket}", "fields": fields | {"policy": text}}).status

    needed, expiry = [{"bucket": bucket}, {"key": "key"}], {"expiration": "2099-01-01T00:00:00Z"}
    wrong = [{}, ["ends-with", "$key", "y"], ["eq", "$key"], ["content-length-range", 0]]
    policies = [[], expiry, {"conditions": needed}, {"expiration": "soon", "conditions": needed}]
    policies += [expiry | {"conditions": [*needed, condition]} for condition in wrong]
    assert [policy for policy in policies if status(policy) != 400] == []
    assert [status(expiry | {"conditions": [one]}) for one in needed] == [403, 403]
    assert keys_in(s3, bucket) == []
    assert status(expiry | {"conditions": needed}) == 204


@pytest.mark.parametrize("least,most", [(0, 0), (3, 5), (MIB, MIB + 1)])
def test_a_length_range_is_exact(s3, bucket, sign, least, most):
    form = sign({}, ["content-length-range", least, most], key="${filename}")
    rows = {least - 1: "EntityTooSmall", least: "OK", most: "OK", most + 1: "EntityTooLarge"}
    rows.pop(-1, None)
    assert {size: code_of(post(form, bytes(size), filename=size)) for size in rows} == rows
    assert keys_in(s3, bucket) == sorted({str(least), str(most)})


def test_a_form_has_the_rights_of_its_key_or_of_anyone(cluster, s3, anyone, bucket, sign):
    key = cluster.new_key("poster", "--write", bucket)
    writer = cluster.client(key=key)
    unsigned = anyone.generate_presigned_post(bucket, "drop/${filename}")
    assert code_of(post(unsigned)) == "AccessDenied"
    put_policy(
        s3, bucket, allow("s3:PutObject", f"{BUCKET}/drop/*"), deny("s3:*", f"{BUCKET}/*.exe")
    )
    for form, filename, code in [
        (unsigned, "a", "OK"),
        (unsigned, "a.exe", "AccessDenied"),
        (changed(unsigned, {"key": "b"}), "", "AccessDenied"),
        (changed(unsigned, {"acl": "public-read"}), "c", "AccessDenied"),
        (sign({"acl": "private"}, key="${filename}", client=writer), "d", "OK"),
        (sign({"acl": "public-read"}, key="${filename}", client=writer), "e", "AccessDenied"),
        (sign(key="${filename}", client=writer), "f.exe", "AccessDenied"),
        (sign(client=cluster.client(key=("unknown", key[1]))), "", "InvalidAccessKeyId"),
        (sign({"x-amz-server-side-encryption": "AES256"}, key="${filename}"), "sealed", "OK"),
        (sign({"x-amz-storage-class": "GLACIER"}), "", "NotImplemented"),
        (sign(key="${filename}"), "g" * 1025, "KeyTooLongError"),
    ]:
        assert (filename, code_of(post(form, filename=filename))) == (filename, code)
    assert keys_in(s3, bucket) == ["d", "drop/a", "sealed"]


def test_nothing_turns_a_form_into_another_operation(cluster, s3, bucket, sign):
    s3.put_object(Bucket=bucket, Key="private", Body=b"secret")
    name, source = {"Bucket": bucket, "Key": "key"}, {"x-amz-copy-source": f"{bucket}/private"}
    tricks = [(sign(source), {}), (sign(), source), (sign(), {"x-amz-acl": "public-read"})]
    tricks += [(sign() | {"url": f"{cluster.url}/{bucket}{to}"}, {}) for to in ["?acl", "/private"]]
    tricks += [(sign(key=key), {}) for key in ["private?tagging", "a/../private", "%70rivate"]]
    for form, headers in tricks:
        assert post(form, headers=headers).status in (204, 400, 403, 405, 501)
        assert (
            outcome(s3.head_object, **name) == "404"
            or s3.get_object(**name)["Body"].read() == b"posted"
        )
        assert exchange("GET", f"{cluster.url}/{bucket}/key").status == 403
    assert s3.get_object(Bucket=bucket, Key="private")["Body"].read() == b"secret"
    assert {"private?tagging", "a/../private", "%70rivate"} < set(keys_in(s3, bucket))


@pytest.mark.parametrize("size", [100, 7 * MIB])
def test_a_form_that_is_cut_off_leaves_no_object(s3, bucket, sign, size):
    form = sign()
    body = encode(form["fields"], bytes(size))
    for cut in [body[:200], body[: -len(END) - 50], body[: -len(END) + 9]]:
        assert exchange("POST", form["url"], FORM, cut).status == 400
        connection = begin("POST", form["url"], FORM | {"Content-Length": len(body)})
        connection.send(cut)
        connection.sock.shutdown(socket.SHUT_WR)
        assert connection.sock.recv(12) in (b"", b"HTTP/1.1 400")
    assert keys_in(s3, bucket) == []


def test_what_is_no_form_is_refused(s3, bucket, sign):
    url, fields = sign().values()
    for headers, body in [
        (FORM, b"".join(part(*field) for field in fields.items()) + END),
        (FORM, encode(fields | {"x-ignore-padding": "x" * (64 << 10)})),
        (FORM, encode(fields).replace(b' name="key"', b"")),
        ({"Content-Type": "multipart/form-data"}, encode(fields)),
    ]:
        assert exchange("POST", url, headers, body).status == 400
    assert keys_in(s3, bucket) == []
    padded = encode(fields | {"x-ignore-padding": "x" * (60 << 10)})
    quoted = {"Content-Type": f'Multipart/Form-Data; charset=utf-8; boundary="{BOUNDARY}"'}
    assert exchange("POST", url, quoted, padded).status == 204


def test_a_form_may_arrive_in_any_pieces(s3, bucket, sign):
    form, file = sign(), f"\r\n--{BOUNDARY[:-1]}\r".encode()
    body = encode(form["fields"], file)
    connection = begin("POST", form["url"], FORM | {"Transfer-Encoding": "chunked"})
    connection.send(b"".join(b"1\r\n%c\r\n" % byte for byte in body) + b"0\r\n\r\n")
    assert connection.getresponse().status == 204
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == file


def test_a_refused_form_is_answered_before_its_file(sign):
    form = changed(sign(), {"key": "other"})
    connection = begin("POST", form["url"], FORM | {"Content-Length": 1 << 30})
    connection.send(encode(form["fields"], bytes(1000))[: -len(END)])
    assert b"AccessDenied" in connection.getresponse().read()


def test_a_large_file_is_streamed(cluster, s3, bucket, sign):
    client = cluster.client(f"http://{cluster.gateway('--memory', '64MiB')}")
    gateway, form, file = cluster.processes[-1], sign(client=client), os.urandom(MIB + 1) * 128
    post(form)
    before = peak_memory(gateway)
    assert post(form, file).headers["ETag"] == f'"{hashlib.md5(file).hexdigest()}"'
    print(f"growth: {(peak_memory(gateway) - before) / MIB:.0f} MiB")
    assert peak_memory(gateway) - before < 96 * MIB
    assert s3.get_object(Bucket=bucket, Key="key", Range="bytes=-99")["Body"].read() == file[-99:]
    s3.delete_object(Bucket=bucket, Key="key")


def test_a_file_name_cannot_blow_a_key_up(cluster, bucket):
    form = {"url": f"{cluster.url}/{bucket}", "fields": {"key": "${filename}" * 4000}}
    assert code_of(post(form, filename="é" * 20_000)) == "KeyTooLongError"
