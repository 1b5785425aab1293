"""Versions, metadata and conditions."""

from conftest import refused


def history(s3, bucket, size):
    rows = []
    paginator = s3.get_paginator("list_object_versions")
    for page in paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": size}):
        for entry in page.get("DeleteMarkers", []) + page.get("Versions", []):
            rows.append((entry["VersionId"], entry.get("Size"), entry["IsLatest"]))
    return rows


def test_versions_markers_and_the_null_version(s3, bucket):
    name = {"Bucket": bucket, "Key": "key"}

    def versioning(status):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})

    assert "VersionId" not in s3.put_object(**name, Body=b"1")
    versioning("Enabled")
    second = s3.put_object(**name, Body=b"22")["VersionId"]
    marker = s3.delete_object(**name)["VersionId"]
    for size in [1, 1000]:
        assert history(s3, bucket, size) == [
            (marker, None, True),
            (second, 2, False),
            ("null", 1, False),
        ]
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
    with refused("NoSuchKey"):
        s3.get_object(**name)
    with refused("MethodNotAllowed"):
        s3.get_object(**name, VersionId=marker)
    with refused("BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    assert s3.delete_object(**name, VersionId=marker)["DeleteMarker"]
    assert s3.get_object(**name)["Body"].read() == b"22"
    assert s3.get_object(**name, VersionId="null")["Body"].read() == b"1"
    versioning("Suspended")
    s3.put_object(**name, Body=b"333")
    assert history(s3, bucket, 1) == [("null", 3, True), (second, 2, False)]


def test_a_listing_of_versions_goes_on_while_its_pages_are_deleted(s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    for _ in range(5):
        s3.put_object(Bucket=bucket, Key="key")
    paginator = s3.get_paginator("list_object_versions")
    for page in paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": 2}):
        for entry in page["Versions"]:
            s3.delete_object(Bucket=bucket, Key="key", VersionId=entry["VersionId"])
    s3.delete_bucket(Bucket=bucket)


def test_metadata_is_kept_overridden_and_seen_by_the_native_client(cluster, s3, bucket):
    name = {"Bucket": bucket, "Key": "key"}
    s3.put_object(
        **name,
        ContentType="text/x",
        CacheControl="no-cache",
        Metadata={"a": "b"},
        Tagging="t=1%202",
    )
    got = s3.get_object(**name, ResponseContentType="text/y")
    assert (got["ContentType"], got["CacheControl"], got["Metadata"]) == (
        "text/y",
        "no-cache",
        {"a": "b"},
    )
    assert s3.head_object(**name, ResponseCacheControl="private")["CacheControl"] == "private"
    stat = cluster.binom("stat", f"{bucket}/key")
    assert (stat["headers"]["content-type"], stat["tags"]) == ("text/x", {"t": "1 2"})
    s3.put_object_tagging(**name, Tagging={"TagSet": [{"Key": "u", "Value": "v"}]})
    s3.copy_object(**name, CopySource=name, MetadataDirective="REPLACE", Metadata={"c": "d"})
    assert s3.head_object(**name)["Metadata"] == {"c": "d"}
    assert s3.get_object_tagging(**name)["TagSet"] == [{"Key": "u", "Value": "v"}]


def test_conditions(s3, bucket):
    name = {"Bucket": bucket, "Key": "key"}
    with refused("NoSuchKey"):
        s3.put_object(**name, IfMatch='"any"')
    old = s3.put_object(**name, Body=b"old")["ETag"]
    new = s3.put_object(**name, Body=b"new", IfMatch=old)["ETag"]
    for attempt in [s3.put_object, s3.get_object, s3.delete_object]:
        with refused("PreconditionFailed"):
            attempt(**name, IfMatch=old)
    with refused("304"):
        s3.get_object(**name, IfNoneMatch=new)
    with refused("304"):
        s3.get_object(**name, IfModifiedSince=s3.head_object(**name)["LastModified"])
