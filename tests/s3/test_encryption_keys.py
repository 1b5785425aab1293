"""Encryption with a key that is missing, wrong, or asked for in the wrong way."""

import os
import subprocess
from urllib.parse import urlencode

import pytest
from conftest import BINOM, code_of, exchange, keys_in, outcome, refused
from forms import post
from sealing import (
    CUSTOMER,
    MANAGED,
    OTHER_CUSTOMER,
    PLAIN,
    SSE,
    complete,
    named,
    set_default,
    start,
)
from statements import deny, put_policy

KEY, MD5 = f"{SSE}-customer-key", f"{SSE}-customer-key-md5"


def test_only_its_own_key_opens_a_customers_object(cluster, s3, bucket, name):
    size = {"x-amz-object-attributes": "ObjectSize"}
    s3.put_object(**name, Body=b"secret", **CUSTOMER.write)
    upload, plain = start(s3, name, CUSTOMER), {"Bucket": bucket, "Key": "plain"}
    for wrong in [PLAIN, OTHER_CUSTOMER]:
        copy = {"CopySource": name, **wrong.of_source()}
        assert outcome(s3.head_object, **name, **wrong.read) == "400"
        assert [
            outcome(s3.get_object, **name, **wrong.read),
            code_of(cluster.ask("GET", f"{bucket}/key?attributes", size | wrong.headers)),
            outcome(s3.copy_object, **plain, **copy),
            outcome(s3.copy_object, **plain, **copy, **CUSTOMER.write),
            outcome(s3.upload_part, **upload, PartNumber=1, **wrong.read),
            outcome(s3.upload_part_copy, **upload, PartNumber=1, **copy, **CUSTOMER.read),
        ] == ["InvalidRequest"] * 6
    assert code_of(cluster.ask("GET", f"{bucket}/key?attributes", size | CUSTOMER.headers)) == "OK"
    s3.put_object(**plain)
    assert outcome(s3.get_object, **plain, **CUSTOMER.read) == "InvalidRequest"
    s3.delete_object(**name)
    assert keys_in(s3, bucket) == ["plain"]


def test_an_encryption_that_cannot_be_read_is_refused_and_never_left_out(cluster, s3, bucket):
    key_name = f"{SSE}-aws-kms-key-id"
    unfit = [{SSE: value} for value in ["aes256", "AES256,AES256", "aws:kms", "aws:kms:dsse"]]
    unfit += [{key_name: "a"}, {SSE: "", key_name: "a"}, {SSE: "AES256", key_name: "a"}]
    unfit += [{SSE: "aws:kms", key_name: ""}, {f"{SSE}-algorithm": "AES256"}]
    unfit += [
        CUSTOMER.headers | {header: value} for header in CUSTOMER.headers for value in ["", "YQ=="]
    ]
    unfit += [{header: value} for header, value in CUSTOMER.headers.items()]
    unfit += [CUSTOMER.headers | MANAGED.headers]
    for headers in unfit:
        for method, query in [("PUT", ""), ("POST", "?uploads")]:
            code = code_of(cluster.ask(method, f"{bucket}/key{query}", headers))
            assert (headers, code) == (headers, "InvalidArgument")
    for query in [f"{SSE}=AES256", f"{SSE.title()}=AES256"]:
        assert code_of(cluster.ask("PUT", f"{bucket}/key?{query}")) == "InvalidArgument"
    assert (
        code_of(post(s3.generate_presigned_post(bucket, "key"), headers=MANAGED.headers))
        == "InvalidArgument"
    )
    name = {"Bucket": bucket, "Key": "key"}
    assert outcome(s3.put_object, **name, **named("unmade").write) == "KMS.NotFoundException"
    upload = start(s3, name, PLAIN)["UploadId"]
    for mode, code in [(MANAGED, "InvalidArgument"), (CUSTOMER, "InvalidRequest")]:
        assert (
            code_of(
                cluster.ask("PUT", f"{bucket}/key?partNumber=1&uploadId={upload}", mode.headers)
            )
            == code
        )
    assert keys_in(s3, bucket) == []


def test_a_policy_can_demand_encryption(cluster, s3, bucket, name):
    put_policy(s3, bucket, deny("s3:PutObject", when={"StringNotEquals": {f"s3:{SSE}": "AES256"}}))
    for headers in [{}, {SSE: ""}, CUSTOMER.headers]:
        assert code_of(cluster.ask("PUT", f"{bucket}/key", headers)) == "AccessDenied"
    upload = start(s3, name, MANAGED)
    done = complete(s3, upload, [s3.upload_part(**upload, PartNumber=1)["ETag"]])
    assert MANAGED.is_named_in(done)


@pytest.mark.parametrize("has_a_key", [False, True], ids=["none", "wrong"])
def test_a_gateway_without_the_master_key_serves_all_else(
    cluster, s3, name, tmp_path, monkeypatch, has_a_key
):
    bucket, sealed = name["Bucket"], name | {"Key": "sealed"}
    s3.put_object(**sealed, Body=b"secret", **MANAGED.write)
    (tmp_path / "other.key").write_text(os.urandom(32).hex())
    monkeypatch.delitem(cluster.env, "BINOM_MASTER_KEY_FILE")
    flags = ["--master-key-file", tmp_path / "other.key"] if has_a_key else []
    lacking = cluster.client(f"http://{cluster.gateway(*flags)}")
    for attempt in [
        lambda: lacking.get_object(**sealed),
        lambda: lacking.put_object(**name, Body=b"new", **MANAGED.write),
        lambda: lacking.copy_object(**name, CopySource=sealed),
        lambda: set_default(lacking, bucket, "AES256"),
    ]:
        with refused("KMS.DisabledException"):
            attempt()
    assert lacking.get_object(**name)["Body"].read() == b"bytes"
    assert lacking.head_object(**sealed)["ContentLength"] == 6
    lacking.put_object(**name, Body=b"mine", **CUSTOMER.write)
    assert s3.get_object(**name, **CUSTOMER.read)["Body"].read() == b"mine"
    s3.create_bucket(Bucket=f"{bucket}-2")
    set_default(s3, f"{bucket}-2", "AES256")
    with refused("KMS.DisabledException"):
        lacking.put_object(Bucket=f"{bucket}-2", Key="key", Body=b"new")
    assert keys_in(s3, f"{bucket}-2") == []


def test_a_customers_key_needs_tls_from_the_client_on(cluster, name, tmp_path):
    cluster.binom("certs", tmp_path)
    tls = ["--tls-cert", tmp_path / "server.pem", "--tls-key", tmp_path / "server.key"]

    def put(protocol, *flags):
        # In this form, the gateway does not count the address as loopback.
        listen = ["--listen", "[::ffff:127.0.0.1]:0", "--trusted-proxy", "127.0.0.1"]
        port = cluster.start("gateway", *listen, *tls, *flags).rsplit(":", 1)[1]
        s3 = cluster.client(f"https://127.0.0.1:{port}", verify=str(tmp_path / "ca.pem"))
        forward = {"X-Forwarded-Proto": protocol}
        s3.meta.events.register("before-send", lambda request, **_: request.headers.update(forward))
        return [outcome(s3.put_object, **name, **mode.write) for mode in [MANAGED, CUSTOMER]]

    assert put("https") == put("http", "--allow-plaintext") == ["OK", "OK"]
    assert put("http") == ["OK", "InvalidRequest"]


def test_a_customers_key_is_in_no_log_and_in_no_answer(cluster, s3, bucket, tmp_path):
    command, said = [BINOM, "gateway", "--listen", "127.0.0.1:0"], []
    env, name = cluster.env | {"BINOM_LOG": "trace"}, {"Bucket": bucket, "Key": "key"}
    with (
        (tmp_path / "log").open("wb") as log,
        subprocess.Popen(command, env=env, stdout=-1, stderr=log, text=True) as gateway,
    ):
        try:
            base = f"http://{gateway.stdout.readline().strip()}"
            own, url = cluster.client(base), f"{base}/{bucket}/key"
            own.put_object(**name, Body=b"bytes", **CUSTOMER.write)
            own.copy_object(**name, CopySource=name, **CUSTOMER.of_source(), **CUSTOMER.write)
            fields = dict(CUSTOMER.headers)
            said += [
                post(
                    own.generate_presigned_post(
                        bucket, "key", fields, [{n: v} for n, v in fields.items()]
                    )
                )
            ]
            for headers in [CUSTOMER.headers, CUSTOMER.headers | {MD5: "YQ=="}]:
                said += [exchange("GET", url, cluster.sign("GET", url, headers))]
            said += [exchange("PUT", url, cluster.sign("GET", url, CUSTOMER.headers))]
            for version in ["s3", "s3v4"]:
                link = cluster.client(base, signature_version=version).generate_presigned_url(
                    "get_object", name
                )
                said += [exchange("GET", f"{link}&{urlencode(CUSTOMER.headers)}")]
        finally:
            gateway.terminate()
    assert list(map(code_of, said)) == [
        "OK",
        "OK",
        "InvalidArgument",
        *["SignatureDoesNotMatch"] * 3,
    ]
    logged = (tmp_path / "log").read_text()
    assert "S3 request" in logged
    raw = CUSTOMER.read["SSECustomerKey"].encode()
    for text in [logged, *(f"{answer.headers}{answer.data}" for answer in said)]:
        for spelling in [CUSTOMER.headers[KEY][:24], raw.decode(), raw.hex(), str(list(raw))[1:-1]]:
            assert spelling not in text
