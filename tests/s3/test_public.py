"""Opening a bucket to others: ACLs, public access blocks, ownership and `--public`."""

import subprocess
from functools import partial

from conftest import (
    BINOM,
    check,
    outcome,
    refused,
    send,
    until,
)
from statements import BUCKET, allow, deny, policy, put_policy

OK, DENIED = "OK", "AccessDenied"
EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers"
BLOCKS = ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"]


def block(s3, bucket, *blocks):
    settings = {name: name in blocks for name in BLOCKS}
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration=settings)


def own(s3, bucket, control):
    controls = {"Rules": [{"ObjectOwnership": control}]}
    return s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=controls)


def test_what_each_canned_acl_lets_others_do(s3, guest, anyone, bucket, name):
    def abilities(client):
        calls = {
            "get": partial(client.get_object, **name),
            "list": partial(client.list_objects_v2, Bucket=bucket),
            "put": partial(client.put_object, Bucket=bucket, Key="new"),
            "delete": partial(client.delete_object, Bucket=bucket, Key="new"),
            "publish": partial(client.put_object, Bucket=bucket, Key="new", ACL="public-read"),
            "read the ACL": partial(client.get_object_acl, **name),
            "set the ACL": partial(client.put_object_acl, **name, ACL="private"),
        }
        return " ".join(what for what, call in calls.items() if outcome(call) == OK)

    def run(on_bucket, on_object):
        s3.put_bucket_acl(Bucket=bucket, ACL=on_bucket)
        s3.put_object_acl(**name, ACL=on_object)
        return abilities(guest), abilities(anyone)

    rows = [
        ("public-read", "private", ("list", "list")),
        ("public-read-write", "bucket-owner-read", ("list put delete publish",) * 2),
        ("authenticated-read", "authenticated-read", ("get list", "")),
        ("private", "public-read", ("get", "get")),
        ("private", "public-read-write", ("get", "get")),
        ("private", "bucket-owner-full-control", ("", "")),
    ]
    check(rows, run)


def test_an_acl_belongs_to_one_version_however_it_was_made(s3, anyone, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    name, public = {"Bucket": bucket, "Key": "key"}, {"ACL": "public-read"}
    get = partial(outcome, anyone.get_object, **name)
    first = {"VersionId": s3.put_object(**name, **public)["VersionId"]}
    s3.put_object_tagging(**name, Tagging={"TagSet": [{"Key": "a", "Value": "b"}]})
    assert get() == OK
    s3.copy_object(**name, CopySource=name | first)
    assert [get(), get(**first)] == [DENIED, OK]
    s3.copy_object(**name, CopySource=name | first, **public)
    s3.put_object_acl(**name, **first, ACL="private")
    assert [get(), get(**first)] == [OK, DENIED]
    s3.delete_object(**name)
    assert get() == DENIED
    upload = name | {"UploadId": s3.create_multipart_upload(**name, **public)["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1)["ETag"]}
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})
    assert get() == OK


def test_grants_are_taken_if_they_amount_to_a_canned_acl(s3, writer, anyone, bucket, name):
    s3.put_object_acl(**name, ACL="public-read")
    acl = s3.get_object_acl(**name)
    grants = {
        (g["Grantee"].get("ID") or g["Grantee"]["URI"], g["Permission"]) for g in acl["Grants"]
    }
    assert grants == {("binom-dev", "FULL_CONTROL"), (EVERYONE, "READ")}

    def listed(*grants):
        return {"AccessControlPolicy": {"Owner": acl["Owner"], "Grants": list(grants)}}

    def run(client, given):
        s3.put_object_acl(**name, ACL="private")
        return outcome(client.put_object_acl, **name, **given), outcome(anyone.get_object, **name)

    other = {"Grantee": {"Type": "CanonicalUser", "ID": "guest"}, "Permission": "READ"}
    rows = [
        (s3, listed(*acl["Grants"]), (OK, OK)),
        (s3, {"GrantRead": f'uri="{EVERYONE}"', "GrantFullControl": "id=binom-dev"}, (OK, OK)),
        (s3, listed(*acl["Grants"], other), ("NotImplemented", DENIED)),
        (s3, {"GrantWriteACP": f'uri="{EVERYONE}"'}, ("NotImplemented", DENIED)),
        (s3, {"ACL": "public"}, ("InvalidArgument", DENIED)),
        (writer, listed(*acl["Grants"]), (DENIED, DENIED)),
        (writer, {"GrantRead": f'uri="{EVERYONE}"'}, (DENIED, DENIED)),
        (writer, {"ACL": "authenticated-read"}, (DENIED, DENIED)),
        (writer, {"ACL": "bucket-owner-full-control"}, (OK, DENIED)),
    ]
    check(rows, run)


def test_a_writer_cannot_make_a_bucket_that_is_open(s3, writer, anyone, bucket):
    made = {"Bucket": f"{bucket}-made"}
    assert outcome(writer.create_bucket, **made, ACL="public-read") == DENIED
    assert outcome(anyone.list_objects, **made) == "NoSuchBucket"
    s3.create_bucket(**made, ACL="public-read")
    assert outcome(anyone.list_objects, **made) == OK
    enforced = {"Bucket": f"{bucket}-enforced", "ObjectOwnership": "BucketOwnerEnforced"}
    assert outcome(writer.create_bucket, **enforced) == OK


def test_each_block_closes_its_own_door(s3, guest, anyone, bucket, name):
    s3.put_object(Bucket=bucket, Key="by-acl", ACL="public-read")
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    statements = [allow(resource=f"{BUCKET}/key"), allow("s3:GetObjectAcl", to="guest")]
    put_policy(s3, bucket, *statements)
    new = {"Bucket": bucket, "Key": "new"}
    doors = {
        "put": partial(s3.put_object, **new, ACL="public-read"),
        "upload": partial(s3.create_multipart_upload, **new, ACL="authenticated-read"),
        "object ACL": partial(s3.put_object_acl, Bucket=bucket, Key="by-acl", ACL="public-read"),
        "bucket ACL": partial(s3.put_bucket_acl, Bucket=bucket, ACL="public-read"),
        "policy": partial(put_policy, s3, bucket, *statements),
        "get by ACL": partial(anyone.get_object, Bucket=bucket, Key="by-acl"),
        "list by ACL": partial(anyone.list_objects, Bucket=bucket),
        "get by policy": partial(anyone.get_object, **name),
        "signed get by policy": partial(guest.get_object, **name),
        "named in the policy": partial(guest.get_object_acl, **name),
    }

    def run(blocked):
        block(s3, bucket, blocked)
        stored = s3.get_public_access_block(Bucket=bucket)["PublicAccessBlockConfiguration"]
        assert stored == {name: name == blocked for name in BLOCKS}
        return [door for door, call in doors.items() if outcome(call) == DENIED]

    rows = [
        ("BlockPublicAcls", ["put", "upload", "object ACL", "bucket ACL"]),
        ("IgnorePublicAcls", ["get by ACL", "list by ACL"]),
        ("BlockPublicPolicy", ["policy"]),
        ("RestrictPublicBuckets", ["get by policy", "signed get by policy"]),
    ]
    check(rows, run)
    s3.delete_public_access_block(Bucket=bucket)
    assert {outcome(call) for call in doors.values()} == {OK}


def test_which_policies_are_public(s3, bucket):
    def run(statement):
        put_policy(s3, bucket, statement)
        return s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]

    def when(operator, key, value):
        return allow(when={operator: {key: value}})

    rows = [
        (allow(), True),
        (allow(to=["guest", "*"]), True),
        (allow(to="guest"), False),
        (deny(), False),
        (when("StringLike", "aws:Referer", "https://example.org/*"), True),
        (when("StringEquals", "aws:username", "guest"), False),
        (when("StringLike", "aws:username", "*"), True),
        (when("StringEqualsIfExists", "aws:username", "guest"), True),
        (when("ForAllValues:StringEquals", "aws:username", "guest"), True),
        (when("StringEquals", "aws:username", "${aws:username}"), True),
        (when("IpAddress", "aws:SourceIp", ["10.0.0.0/8", "2001:db8::/32"]), False),
        (when("IpAddress", "aws:SourceIp", ["10.0.0.0/8", "10.0.0.0/7"]), True),
        (when("IpAddress", "aws:SourceIp", "2001:db8::/31"), True),
        (when("NotIpAddress", "aws:SourceIp", "10.0.0.0/8"), True),
    ]
    check(rows, run)


def test_owners_and_ownership_controls(cluster, s3, admin, anyone, bucket):
    name = {"Bucket": bucket, "Key": "key"}
    cluster.binom("mb", f"{bucket}-cli")
    assert s3.get_bucket_acl(Bucket=f"{bucket}-cli")["Owner"]["ID"] == "binom"
    assert admin.get_bucket_acl(Bucket=bucket)["Owner"]["ID"] == "binom-dev"
    assert cluster.binom("bucket", "show", bucket)["owner"] == "binom-dev"
    heads = partial(outcome, admin.head_bucket, Bucket=bucket)
    assert [heads(ExpectedBucketOwner=who) for who in ["binom-dev", "admin"]] == [OK, DENIED]

    own(s3, bucket, "ObjectWriter")
    admin.put_object(**name, ACL="public-read")
    assert s3.get_object_acl(**name)["Owner"]["ID"] == "admin"
    assert s3.list_objects(Bucket=bucket)["Contents"][0]["Owner"]["ID"] == "binom-dev"
    upload = name | {"UploadId": admin.create_multipart_upload(**name)["UploadId"]}
    assert s3.list_parts(**upload)["Owner"]["ID"] == "admin"

    own(s3, bucket, "BucketOwnerEnforced")
    rules = s3.get_bucket_ownership_controls(Bucket=bucket)["OwnershipControls"]["Rules"]
    assert rules == [{"ObjectOwnership": "BucketOwnerEnforced"}]
    assert outcome(anyone.get_object, **name) == DENIED
    assert s3.get_object_acl(**name)["Owner"]["ID"] == "binom-dev"
    assert s3.list_parts(**upload)["Owner"]["ID"] == "binom-dev"
    for call, target in [(s3.put_object, name), (s3.put_bucket_acl, {"Bucket": bucket})]:
        with refused("AccessControlListNotSupported"):
            call(**target, ACL="public-read")
    s3.put_object(Bucket=bucket, Key="other", ACL="bucket-owner-full-control")
    s3.delete_bucket_ownership_controls(Bucket=bucket)
    assert outcome(anyone.get_object, **name) == OK


def publicity(cluster, bucket):
    """Whether it is public, and how many public objects it has, as both commands agree."""
    shown = cluster.binom("bucket", "show", bucket)
    shown = {"name": bucket, "public": shown["public"], "public_objects": shown["public_objects"]}
    listed = [one for one in cluster.binom("status")["public_buckets"] if one["name"] == bucket]
    assert listed == ([shown] if shown["public"] or shown["public_objects"] else [])
    return shown["public"], shown["public_objects"]


def test_the_command_line_makes_current_versions_public_and_no_more(cluster, anyone, bucket, name):
    assert publicity(cluster, bucket) == (False, 0)
    cluster.binom("bucket", "set", bucket, "--public")
    assert publicity(cluster, bucket) == (True, 0)
    until("it public", lambda: outcome(anyone.get_object, **name) == OK)
    rows = [
        ("head_object", name, OK),
        ("get_object", name | {"Key": "missing"}, "NoSuchKey"),
        ("get_object", name | {"VersionId": "null"}, DENIED),
        ("get_object", name | {"ResponseContentType": "text/html"}, "InvalidRequest"),
        ("get_object_tagging", name, DENIED),
        ("put_object", name, DENIED),
        ("list_objects", {"Bucket": bucket}, DENIED),
    ]
    check(rows, lambda call, arguments: outcome(getattr(anyone, call), **arguments))
    # A wrong signature is not taken for none.
    wrong = cluster.client(key=(cluster.key[0], "wrong"))
    assert outcome(wrong.get_object, **name) == "SignatureDoesNotMatch"
    s3 = cluster.client()
    put_policy(s3, bucket, deny())
    assert outcome(anyone.get_object, **name) == DENIED
    s3.delete_bucket_policy(Bucket=bucket)
    block(s3, bucket, "RestrictPublicBuckets", "BlockPublicPolicy")
    assert outcome(anyone.get_object, **name) == DENIED
    cluster.binom("bucket", "set", bucket, "--private")
    command = [BINOM, "bucket", "set", bucket, "--public"]
    done = subprocess.run(command, env=cluster.env, capture_output=True, check=False)
    assert done.returncode == 1 and b"block" in done.stderr.lower()
    cluster.binom("bucket", "set", bucket, "--unblock")
    assert publicity(cluster, bucket) == (False, 0)


def test_private_closes_every_door_and_unblock_reopens(cluster, s3, anyone, bucket, name, tmp_path):
    for key in ["by-acl", "by-acl", "replaced", "deleted"]:
        s3.put_object(Bucket=bucket, Key=key, ACL="public-read")
    s3.put_object(Bucket=bucket, Key="replaced")
    s3.delete_object(Bucket=bucket, Key="deleted")
    assert publicity(cluster, bucket) == (False, 1)
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    (tmp_path / "policy.json").write_text(policy(bucket, allow(resource=f"{BUCKET}/key")))
    cluster.binom("bucket", "set", bucket, "--policy", tmp_path / "policy.json")
    assert publicity(cluster, bucket) == (True, 1)

    def statuses():
        return [send("GET", f"{cluster.url}/{bucket}/{key}")[0] for key in ["key", "by-acl", ""]]

    until("it open", lambda: statuses() == [200, 200, 200])
    command = [BINOM, "bucket", "set", bucket, "--private"]
    done = subprocess.run(command, env=cluster.env, capture_output=True, check=True)
    assert b"block" in (done.stdout + done.stderr).lower()
    until("it closed", lambda: statuses() == [403, 403, 403])
    assert not publicity(cluster, bucket)[0]
    cluster.binom("bucket", "set", bucket, "--unblock")
    until("the blocks gone", lambda: statuses() == [200, 200, 403])
