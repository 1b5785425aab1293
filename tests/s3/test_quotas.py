"""Quotas, and keys that expire or come from another store."""

from pathlib import Path
from typing import Any

from conftest import Cluster, begin, refused, send, until


def test_a_quota_refuses_every_way_of_growing(cluster: Cluster, s3: Any, bucket: str) -> None:
    cluster.binom("bucket", "set", bucket, "--quota", "1000")
    s3.put_object(Bucket=bucket, Key="key", Body=b"x" * 1000)
    source, new = {"Bucket": bucket, "Key": "key"}, {"Bucket": bucket, "Key": "new"}
    part = {**new, "UploadId": s3.create_multipart_upload(**new)["UploadId"], "PartNumber": 1}
    with refused("QuotaExceeded"):
        s3.put_object(**new, Body=b"x")
    with refused("QuotaExceeded"):
        s3.copy_object(**new, CopySource=source)
    with refused("QuotaExceeded"):
        s3.upload_part(**part, Body=b"x")
    with refused("QuotaExceeded"):
        s3.upload_part_copy(**part, CopySource=source)

    # These are answered although their bodies never come.
    for query in ["", f"?partNumber=1&uploadId={part['UploadId']}"]:
        url = f"{cluster.url}/{bucket}/new{query}"
        headers = {**cluster.sign("PUT", url, {}), "Content-Length": str(1 << 30)}
        connection = begin("PUT", url, headers)
        response = connection.getresponse()
        assert response.status == 403 and b"<Code>QuotaExceeded</Code>" in response.read()
        connection.close()

    s3.put_object(**source, Body=b"x" * 400)
    s3.upload_part(**part, Body=b"x" * 600)
    assert cluster.binom("du", bucket)["buckets"][0]["bytes"] == 1000
    cluster.binom("bucket", "set", bucket, "--quota", "none")


def test_keys_of_other_stores_sign_as_before(cluster: Cluster, bucket: str, tmp_path: Path) -> None:
    for key in [
        ("minioadmin", "minioadmin"),
        ("app+1@example.org", "two words"),
        ("AKIA0123456789ABCDEF", "a/+9" * 10),
        ("GK0123456789abcdef01234567", "0f" * 32),
    ]:
        (tmp_path / "secret").write_bytes(f"{key[1]}\r\n".encode())
        flags = ["--id", key[0], "--secret-file", str(tmp_path / "secret")]
        taken = cluster.binom("key", "create", "app", *flags, "--read", bucket, "--write", bucket)
        assert taken["id"] == key[0] and "secret" not in taken
        for version in ["s3v4", "s3"]:
            client = cluster.client(key=key, signature_version=version)
            client.put_object(Bucket=bucket, Key="key", Body=b"data")
            url = client.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "key"})
            assert send("GET", url) == (200, b"data")
        cluster.binom("key", "revoke", key[0])


def test_a_key_and_its_links_end_when_it_expires(cluster: Cluster, s3: Any, bucket: str) -> None:
    name = {"Bucket": bucket, "Key": "key"}
    s3.put_object(**name)
    keys = [cluster.binom("key", "create", "--read", bucket, "--expires", t) for t in ["1d", "1s"]]
    lasting, brief = (cluster.client(key=(key["id"], key["secret"])) for key in keys)
    assert send("GET", lasting.generate_presigned_url("get_object", name))[0] == 200
    url = brief.generate_presigned_url("get_object", name)
    until("the link's end", lambda: b"the access key has expired" in send("GET", url)[1])
    with refused("InvalidAccessKeyId"):
        brief.get_object(**name)
    listed = {key["id"]: (key["expires"], key["expired"]) for key in cluster.binom("key", "list")}
    assert listed[keys[0]["id"]] == (keys[0]["expires"], False)
    assert listed[keys[1]["id"]] == (keys[1]["expires"], True)
