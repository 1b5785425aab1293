"""Who may do each S3 operation, and which action a policy knows it by."""

import re
from contextlib import suppress
from typing import NamedTuple

import pytest
from botocore.exceptions import ClientError
from conftest import ALL_RIGHTS, REPOSITORY, code_of, outcome
from forms import post
from statements import BUCKET, OBJECTS, allow, confined, deny, policy, put_policy


class Row(NamedTuple):
    operation: str
    # Which keys may, by their rights alone: R reads the bucket, W writes it, S has rights elsewhere.
    who: str
    # A policy must allow all of these, and may deny any.
    actions: str
    arguments: dict = {}
    # What those get who may.
    answer: str = "OK"


SOURCES = "rights-sources"
KEY, ID, PUBLIC = {"Key": "key"}, {"Id": "a"}, {"ACL": "public-read"}
VERSION, UPLOAD = KEY | {"VersionId": "null"}, KEY | {"UploadId": ...}
PART, COPY = UPLOAD | {"PartNumber": 1}, {"CopySource": f"{SOURCES}/key"}
TAGS, ETAG = {"Tagging": {"TagSet": [{"Key": "a", "Value": "b"}]}}, {"ObjectAttributes": ["ETag"]}
CORS = {"CORSConfiguration": {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}}
WEBSITE = {"WebsiteConfiguration": {"IndexDocument": {"Suffix": "index.html"}}}
OWNERSHIP = {"OwnershipControls": {"Rules": [{"ObjectOwnership": "ObjectWriter"}]}}
BLOCK = {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}}
VERSIONING = {"VersioningConfiguration": {"Status": "Enabled"}}
LIFECYCLE = {
    "LifecycleConfiguration": {
        "Rules": [{"Status": "Enabled", "Prefix": "", "Expiration": {"Days": 9}}]
    }
}
SEALED = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
ENCRYPTION = {"ServerSideEncryptionConfiguration": {"Rules": [SEALED]}}
LOCK = {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}}
RETENTION = {"Retention": {"Mode": "GOVERNANCE", "RetainUntilDate": "2999-01-01"}}
NONE = "NoSuchConfiguration"

# fmt: off
ROWS = [Row(*row) for row in [
    ("list_buckets", "RWS", "ListAllMyBuckets"),
    ("create_bucket", "W", "CreateBucket"),
    ("delete_bucket", "W", "DeleteBucket"),
    ("head_bucket", "RW", "ListBucket"),
    ("get_bucket_location", "RW", "GetBucketLocation"),
    ("list_objects", "R", "ListBucket"),
    ("list_objects_v2", "R", "ListBucket"),
    ("list_object_versions", "R", "ListBucketVersions"),

    ("put_object", "W", "PutObject", KEY),
    ("put_object", "", "PutObject PutObjectAcl", KEY | PUBLIC),
    ("post_object", "W", "PutObject", KEY),
    ("copy_object", "W", "PutObject", KEY | COPY),
    ("copy_object", "", "PutObject PutObjectAcl", KEY | COPY | PUBLIC),
    ("get_object", "R", "GetObject", KEY),
    ("get_object", "R", "GetObjectVersion", VERSION),
    ("head_object", "R", "GetObject", KEY),
    ("head_object", "R", "GetObjectVersion", VERSION),
    ("get_object_attributes", "R", "GetObject GetObjectAttributes", KEY | ETAG),
    ("get_object_attributes", "R", "GetObjectVersion GetObjectVersionAttributes", VERSION | ETAG),
    ("delete_object", "W", "DeleteObject", KEY),
    ("delete_object", "W", "DeleteObjectVersion", VERSION),
    ("delete_objects", "W", "DeleteObject", {"Delete": {"Objects": [KEY]}}),
    ("delete_objects", "W", "DeleteObjectVersion", {"Delete": {"Objects": [VERSION]}}),
    ("get_object_tagging", "R", "GetObjectTagging", KEY),
    ("get_object_tagging", "R", "GetObjectVersionTagging", VERSION),
    ("put_object_tagging", "W", "PutObjectTagging", KEY | TAGS),
    ("put_object_tagging", "W", "PutObjectVersionTagging", VERSION | TAGS),
    ("delete_object_tagging", "W", "DeleteObjectTagging", KEY),
    ("delete_object_tagging", "W", "DeleteObjectVersionTagging", VERSION),
    ("get_object_acl", "R", "GetObjectAcl", KEY),
    ("get_object_acl", "R", "GetObjectVersionAcl", VERSION),
    ("put_object_acl", "W", "PutObjectAcl", KEY | {"ACL": "private"}),
    ("put_object_acl", "", "PutObjectAcl", KEY | PUBLIC),
    ("put_object_acl", "", "PutObjectVersionAcl", VERSION | PUBLIC),
    ("get_object_retention", "R", "GetObjectRetention", KEY),
    ("put_object_retention", "W", "PutObjectRetention", KEY | RETENTION),
    ("get_object_legal_hold", "R", "GetObjectLegalHold", KEY),
    ("put_object_legal_hold", "W", "PutObjectLegalHold", KEY | {"LegalHold": {"Status": "ON"}}),
    ("put_object_legal_hold", "", "PutObjectLegalHold", KEY | {"LegalHold": {"Status": "OFF"}}),

    ("create_multipart_upload", "W", "PutObject", KEY),
    ("create_multipart_upload", "", "PutObject PutObjectAcl", KEY | PUBLIC),
    ("upload_part", "W", "PutObject", PART),
    ("upload_part_copy", "W", "PutObject", PART | COPY),
    ("complete_multipart_upload", "W", "PutObject", UPLOAD | {"MultipartUpload": ...}),
    ("abort_multipart_upload", "W", "AbortMultipartUpload", UPLOAD),
    ("list_parts", "RW", "ListMultipartUploadParts", UPLOAD),
    ("list_multipart_uploads", "RW", "ListBucketMultipartUploads"),

    ("get_bucket_versioning", "R", "GetBucketVersioning"),
    ("put_bucket_versioning", "W", "PutBucketVersioning", VERSIONING),
    ("get_bucket_acl", "R", "GetBucketAcl"),
    ("put_bucket_acl", "W", "PutBucketAcl", {"ACL": "private"}),
    ("put_bucket_acl", "", "PutBucketAcl", PUBLIC),
    ("get_bucket_policy", "R", "GetBucketPolicy"),
    ("get_bucket_policy_status", "R", "GetBucketPolicyStatus"),
    ("put_bucket_policy", "", "PutBucketPolicy", {"Policy": ...}),
    ("delete_bucket_policy", "", "DeleteBucketPolicy"),
    ("get_public_access_block", "R", "GetBucketPublicAccessBlock"),
    ("put_public_access_block", "", "PutBucketPublicAccessBlock", BLOCK),
    ("delete_public_access_block", "", "PutBucketPublicAccessBlock"),
    ("get_bucket_ownership_controls", "R", "GetBucketOwnershipControls"),
    ("put_bucket_ownership_controls", "", "PutBucketOwnershipControls", OWNERSHIP),
    ("delete_bucket_ownership_controls", "", "PutBucketOwnershipControls"),
    ("get_bucket_cors", "R", "GetBucketCORS"),
    ("put_bucket_cors", "W", "PutBucketCORS", CORS),
    ("delete_bucket_cors", "W", "PutBucketCORS"),
    ("get_bucket_tagging", "R", "GetBucketTagging"),
    ("put_bucket_tagging", "W", "PutBucketTagging", TAGS),
    ("delete_bucket_tagging", "W", "PutBucketTagging"),
    ("get_bucket_website", "R", "GetBucketWebsite"),
    ("put_bucket_website", "W", "PutBucketWebsite", WEBSITE),
    ("delete_bucket_website", "W", "DeleteBucketWebsite"),

    ("get_bucket_lifecycle_configuration", "R", "GetLifecycleConfiguration"),
    ("put_bucket_lifecycle_configuration", "W", "PutLifecycleConfiguration", LIFECYCLE),
    ("delete_bucket_lifecycle", "W", "PutLifecycleConfiguration"),
    ("get_bucket_replication", "R", "GetReplicationConfiguration", {}, "ReplicationConfigurationNotFoundError"),
    ("delete_bucket_replication", "W", "PutReplicationConfiguration"),
    ("get_bucket_encryption", "R", "GetEncryptionConfiguration"),
    ("put_bucket_encryption", "W", "PutEncryptionConfiguration", ENCRYPTION),
    ("delete_bucket_encryption", "W", "PutEncryptionConfiguration"),
    ("get_object_lock_configuration", "R", "GetBucketObjectLockConfiguration"),
    ("put_object_lock_configuration", "W", "PutBucketObjectLockConfiguration", LOCK),
    ("get_bucket_analytics_configuration", "R", "GetAnalyticsConfiguration", ID, NONE),
    ("list_bucket_analytics_configurations", "R", "GetAnalyticsConfiguration"),
    ("get_bucket_intelligent_tiering_configuration", "R", "GetIntelligentTieringConfiguration", ID, NONE),
    ("list_bucket_intelligent_tiering_configurations", "R", "GetIntelligentTieringConfiguration"),
    ("get_bucket_inventory_configuration", "R", "GetInventoryConfiguration", ID, NONE),
    ("list_bucket_inventory_configurations", "R", "GetInventoryConfiguration"),
    ("get_bucket_metrics_configuration", "R", "GetMetricsConfiguration", ID, NONE),
    ("list_bucket_metrics_configurations", "R", "GetMetricsConfiguration"),
    ("get_bucket_logging", "R", "GetBucketLogging"),
    ("get_bucket_notification_configuration", "R", "GetBucketNotification"),
    ("get_bucket_accelerate_configuration", "R", "GetAccelerateConfiguration"),
    ("get_bucket_request_payment", "R", "GetBucketRequestPayment"),
]]
# fmt: on
BUCKETS = [f"rights-{number}" for number in range(len(ROWS))]
# No bucket's policy has a say in these, so they are allowed and denied by keys' policies.
BUCKETLESS = ["list_buckets", "create_bucket"]


def test_every_operation_has_a_row():
    source = (REPOSITORY / "gateway/src/api/mod.rs").read_text()
    table = source.split("\noperations! {\n")[1].split("\n}")[0]
    operations = re.findall(r"(\w+)\(\w+Input\)\s*->", table)
    assert len(operations) == table.count("->")
    plain = re.findall(r'=> \("(\w+)Object"', (REPOSITORY / "gateway/src/api/plain.rs").read_text())
    operations += [f"{verb.lower()}_object" for verb in plain]
    assert {row.operation for row in ROWS} == {*operations, "post_object"}


@pytest.fixture(scope="module")
def callers(cluster, anyone):
    """Everyone may read what is copied, so that a copy is decided by its destination."""
    s3, buckets = cluster.client(), ",".join(BUCKETS)
    s3.create_bucket(Bucket=SOURCES)
    s3.put_object(Bucket=SOURCES, Key="key")
    put_policy(s3, SOURCES, allow())
    keys = {
        "S": cluster.new_key("stranger", "--read", SOURCES, "--write", SOURCES),
        "R": cluster.new_key("reader", "--read", buckets),
        "W": cluster.new_key("writer", "--write", buckets),
        "almighty": cluster.new_key("almighty", *ALL_RIGHTS),
        "guest": cluster.new_key("guest", "--read", "nowhere"),
    }
    yield {"unsigned": anyone} | {name: cluster.client(key=key) for name, key in keys.items()}
    for key, _ in keys.values():
        cluster.binom("key", "revoke", key)


def prepare(s3, row, bucket):
    """Make what the operation acts on, and return its arguments."""
    if row.operation == "list_buckets":
        return {}
    arguments, name = {"Bucket": bucket, **row.arguments}, {"Bucket": bucket, **KEY}
    verb, subject = row.operation.removesuffix("_status").split("_", 1)
    if subject == "bucket":
        with suppress(ClientError):
            (s3.delete_bucket if verb == "create" else s3.create_bucket)(Bucket=bucket)
    elif subject in ["object_lock_configuration", "object_retention", "object_legal_hold"]:
        s3.put_bucket_versioning(Bucket=bucket, **VERSIONING)
        s3.put_object_lock_configuration(Bucket=bucket, **LOCK)
        lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": "2998-01-01"}
        s3.put_object(**name, **lock, ObjectLockLegalHoldStatus="ON")
    elif "UploadId" in arguments:
        arguments["UploadId"] = name["UploadId"] = s3.create_multipart_upload(**name)["UploadId"]
        if "MultipartUpload" in arguments:
            etag = s3.upload_part(**name, PartNumber=1)["ETag"]
            arguments["MultipartUpload"] = {"Parts": [{"PartNumber": 1, "ETag": etag}]}
    elif "Key" in arguments or "Delete" in arguments:
        s3.put_object(**name)
    elif verb == "put" and "Policy" in arguments:
        arguments["Policy"] = policy(bucket, allow(to="nobody"))
    elif verb != "put" and (setters := [one for one in ROWS if one.operation == f"put_{subject}"]):
        getattr(s3, f"put_{subject}")(**prepare(s3, setters[0], bucket))
    return arguments


def attempt(client, operation, arguments):
    if operation == "post_object":
        return code_of(post(client.generate_presigned_post(**arguments)))
    return outcome(getattr(client, operation), **arguments)


@pytest.mark.parametrize(
    "row,bucket",
    list(zip(ROWS, BUCKETS, strict=True)),
    ids=[f"{row.operation}-{row.who}-{row.actions.replace(' ', '+')}" for row in ROWS],
)
def test_an_operation_is_for_those_who_may(cluster, callers, row, bucket):
    s3, actions = callers["almighty"], [f"s3:{action}" for action in row.actions.split()]
    on_object = "Key" in row.arguments or "Delete" in row.arguments
    resource = f"{BUCKET}/key" if on_object else BUCKET
    # Not by the key that will be denied: a bucket's maker keeps the right to its policy.
    callers["W"].create_bucket(Bucket=bucket)

    def answer(client):
        return attempt(client, row.operation, arguments)

    arguments = prepare(s3, row, bucket)
    others = [name for name in ["unsigned", *"SRW"] if name not in row.who]
    assert {name: answer(callers[name]) for name in others} == dict.fromkeys(others, "AccessDenied")
    for name in row.who or ["almighty"]:
        assert (name, answer(callers[name])) == (name, row.answer)
        arguments = prepare(s3, row, bucket)

    if row.operation in BUCKETLESS:
        all_but = policy(bucket, allow("s3:*", "*", None), deny(actions, "*", None))
        assert answer(confined(cluster, "almighty", all_but)) == "AccessDenied"
        only = policy(bucket, allow(actions, "*", None))
        assert answer(confined(cluster, "guest", only)) == "OK"
        return
    for action in actions:
        statements = [
            deny(action, resource, "almighty"),
            allow(actions, resource, "guest"),
            allow(None, [BUCKET, OBJECTS], "stranger", NotAction=action),
        ]
        put_policy(s3, bucket, *statements)
        assert [answer(s3), answer(callers["S"])] == ["AccessDenied"] * 2, action
    assert answer(callers["guest"]) == row.answer


def test_a_writer_may_remove_what_guards_a_bucket_only_where_there_is_none(cluster, s3, bucket):
    writer = cluster.keyed("writer", "--write", bucket)
    for setting, arguments in [
        ("bucket_policy", {"Policy": policy(bucket, allow(to="nobody"))}),
        ("public_access_block", BLOCK),
        ("bucket_ownership_controls", OWNERSHIP),
    ]:
        remove = getattr(writer, f"delete_{setting}")
        assert outcome(remove, Bucket=bucket) == "OK"
        getattr(s3, f"put_{setting}")(Bucket=bucket, **arguments)
        assert outcome(remove, Bucket=bucket) == "AccessDenied"
        assert outcome(getattr(s3, f"get_{setting}"), Bucket=bucket) == "OK"
