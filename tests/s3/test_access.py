"""Keys, signatures, and what is refused."""

import copy

import pytest
from conftest import begin, refused, send, until


def test_nothing_is_public_by_default(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key")
    for method, path in [("GET", ""), ("GET", bucket), ("GET", f"{bucket}/key"), ("PUT", "new")]:
        assert send(method, f"{cluster.url}/{path}")[0] == 403
    assert b"NoSuchBucket" in send("GET", f"{cluster.url}/no-such-bucket/key")[1]
    with refused("SignatureDoesNotMatch"):
        cluster.client(key=(cluster.key[0], "wrong")).list_buckets()


def test_rights_are_by_bucket_and_end_when_the_key_is_revoked(cluster, s3, bucket):
    inbox, source = f"{bucket}-inbox", {"Bucket": bucket, "Key": "key"}
    s3.put_object(**source, Body=b"secret")
    key = cluster.new_key("test", "--read", bucket)
    reader, writer = (
        cluster.client(key=key),
        cluster.client(key=cluster.new_key("test", "--write", inbox)),
    )
    writer.create_bucket(Bucket=inbox)
    writer.put_object(Bucket=inbox, Key="key")
    assert reader.get_object(**source)["Body"].read() == b"secret"
    assert [entry["Name"] for entry in reader.list_buckets()["Buckets"]] == [bucket]
    upload = writer.create_multipart_upload(Bucket=inbox, Key="stolen")["UploadId"]
    for attempt in [
        lambda: reader.put_object(**source),
        lambda: reader.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "key"}]}),
        lambda: reader.list_objects_v2(Bucket=inbox),
        lambda: writer.get_object(Bucket=inbox, Key="key"),
        lambda: writer.create_bucket(Bucket=f"{bucket}-other"),
        lambda: writer.copy_object(Bucket=inbox, Key="stolen", CopySource=source),
        lambda: writer.upload_part_copy(
            Bucket=inbox, Key="stolen", UploadId=upload, PartNumber=1, CopySource=source
        ),
    ]:
        with refused("AccessDenied"):
            attempt()
    assert key[1] not in str(cluster.binom("key", "list"))
    url = reader.generate_presigned_url("get_object", source)
    assert send("GET", url)[0] == 200
    cluster.binom("key", "revoke", key[0])
    until("the key refused", lambda: b"InvalidAccessKeyId" in send("GET", url)[1])


@pytest.mark.parametrize("version", ["s3", "s3v4"])
def test_a_presigned_url_does_only_what_was_signed_and_only_for_a_week(cluster, bucket, version):
    s3, name = cluster.client(signature_version=version), {"Bucket": bucket, "Key": "upload"}
    s3.put_object(Bucket=bucket, Key="private", Body=b"secret")
    url = s3.generate_presigned_url("put_object", name)
    assert send("PUT", url, {"x-amz-copy-source": f"{bucket}/private"})[0] == 403
    assert send("PUT", f"{url}&x-amz-copy-source={bucket}/private")[0] == 403
    assert send("PUT", f"{url}&tagging")[0] == 403
    assert send("PUT", url, body=b"mine")[0] == 200
    assert send("GET", s3.generate_presigned_url("get_object", name, 7 * 86400)) == (200, b"mine")
    assert send("GET", s3.generate_presigned_url("get_object", name, 8 * 86400))[0] == 403


def test_what_binom_lacks_is_refused_and_never_ignored(s3, bucket):
    name = {"Bucket": bucket, "Key": "key"}
    rule = {
        "Status": "Enabled",
        "Prefix": "",
        "Transitions": [{"Days": 1, "StorageClass": "GLACIER"}],
    }
    for attempt in [
        lambda: s3.put_object(
            **name, ServerSideEncryption="aws:kms", SSEKMSEncryptionContext="e30="
        ),
        lambda: s3.put_object(**name, WebsiteRedirectLocation="/other"),
        lambda: s3.put_object(**name, GrantRead="id=other"),
        lambda: s3.put_object(**name, StorageClass="GLACIER"),
        lambda: s3.put_bucket_acl(Bucket=bucket, GrantWrite="id=other"),
        lambda: s3.put_bucket_lifecycle_configuration(
            Bucket=bucket, LifecycleConfiguration={"Rules": [rule]}
        ),
    ]:
        with refused("NotImplemented"):
            attempt()
    with refused("InvalidRequest"):
        s3.put_object(**name, ObjectLockLegalHoldStatus="ON")
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    s3.put_object(**name, ACL="private")
    assert s3.put_object(**name, ServerSideEncryption="AES256")["ServerSideEncryption"] == "AES256"
    key = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
    assert s3.create_multipart_upload(**name, **key)["SSECustomerAlgorithm"] == "AES256"
    s3.create_bucket(Bucket=f"{bucket}-locked", ObjectLockEnabledForBucket=True)
    s3.put_object(Bucket=f"{bucket}-locked", Key="key", ObjectLockLegalHoldStatus="ON")


def test_users_text_cannot_add_a_header(s3, bucket):
    s3.put_object(Bucket=bucket, Key="key")
    with refused("InvalidRequest"):
        s3.get_object(Bucket=bucket, Key="key", ResponseContentType="a\r\nSet-Cookie: b")


def test_https(cluster, bucket, tmp_path):
    cluster.binom("certs", tmp_path)
    address = cluster.gateway(
        "--tls-cert", tmp_path / "server.pem", "--tls-key", tmp_path / "server.key"
    )
    # Over TLS, boto3 sends aws-chunked bodies with a trailer.
    s3 = cluster.client(f"https://{address}", verify=str(tmp_path / "ca.pem"))
    s3.put_object(Bucket=bucket, Key="key", Body=b"secured")
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"secured"


@pytest.mark.parametrize("method", ["GET", "PUT", "DELETE"])
@pytest.mark.parametrize("query", ["annotation", "renameObject", "encryption"])
def test_an_unknown_subresource_is_not_the_plain_operation(cluster, s3, bucket, method, query):
    s3.put_object(Bucket=bucket, Key="key", Body=b"kept")
    url = f"{cluster.url}/{bucket}/key?{query}"
    assert send(method, url, cluster.sign(method, url, {}))[0] == 501
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"kept"


def test_a_signature_cannot_be_read_in_two_ways(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="private", Body=b"secret")
    url = f"{cluster.url}/{bucket}/key"
    headers = cluster.sign("PUT", url, {}) | {"x-amz-copy-source": f"{bucket}/private"}
    _, credential, signed, signature = headers["Authorization"].split(" ")
    headers["Authorization"] = f"{signed[:-1]};x-amz-copy-source {credential}\t{signed} {signature}"
    assert send("PUT", url, headers)[0] == 400
    listing = s3.generate_presigned_url("list_objects", {"Bucket": bucket})
    assert send("GET", f"{listing}&uploads&uploads")[0] == 400


def test_a_body_is_not_waited_for_from_a_key_that_may_not_write(cluster, bucket):
    reader = copy.copy(cluster)
    reader.key, url = cluster.new_key("test", "--read", bucket), f"{cluster.url}/{bucket}?delete="
    delete = begin("POST", url, reader.sign("POST", url, {"Content-Length": "1000"}))
    assert b"AccessDenied" in delete.getresponse().read()
