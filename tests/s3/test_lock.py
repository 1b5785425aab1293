"""Object lock: retentions, legal holds, and a bucket's default."""

from datetime import UTC, datetime, timedelta

import pytest
from conftest import check, code_of, keys_in, outcome, refused, until
from forms import post
from locks import (
    BYPASS,
    COMPLIANCE,
    DENIED,
    GOVERNANCE,
    HELD,
    MODES,
    configuration,
    day,
    hold,
    kept,
    lock_of,
    retention,
)


def test_a_lock_needs_versioning_which_then_stays_on(s3, bucket, name, vault):
    def versioning(of, status):
        return outcome(
            s3.put_bucket_versioning, Bucket=of, VersioningConfiguration={"Status": status}
        )

    assert s3.get_bucket_versioning(Bucket=vault)["Status"] == "Enabled"
    assert versioning(vault, "Suspended") == "InvalidBucketState"
    for call, arguments in [
        (s3.put_object, HELD),
        (s3.create_multipart_upload, kept(GOVERNANCE)),
        (s3.put_object_retention, retention(GOVERNANCE, 1)),
        (s3.put_object_legal_hold, hold("ON")),
    ]:
        assert outcome(call, **name, **arguments) == "InvalidRequest"
    with refused("InvalidBucketState"):
        s3.put_object_lock_configuration(Bucket=bucket, **configuration())
    assert versioning(bucket, "Enabled") == "OK"
    s3.put_object_lock_configuration(Bucket=bucket, **configuration())
    assert versioning(bucket, "Suspended") == "InvalidBucketState"
    s3.put_object_legal_hold(**name, **hold("ON"))
    assert outcome(s3.delete_object, **name, VersionId="null") == DENIED


@pytest.mark.parametrize("mode", MODES)
def test_a_retained_version_can_be_hidden_but_not_removed(s3, vault, put, mode):
    version = put(**kept(mode))
    assert lock_of(s3, version) == kept(mode)
    assert s3.get_object_retention(**version)["Retention"] == retention(mode, 2)["Retention"]
    assert outcome(s3.delete_object, **version) == DENIED
    newer = put()
    assert outcome(s3.get_object_retention, **newer) == "NoSuchObjectLockConfiguration"
    marker = s3.delete_object(Bucket=vault, Key="key")["VersionId"]
    assert keys_in(s3, vault) == []
    for free in [newer, version | {"VersionId": marker}]:
        s3.delete_object(**free)
    assert outcome(s3.delete_bucket, Bucket=vault) == "BucketNotEmpty"
    assert s3.get_object(**version)["Body"].read() == b"kept"
    assert outcome(s3.delete_object, **version, **BYPASS) == (
        "OK" if mode == GOVERNANCE else DENIED
    )


def test_a_retention_ends_and_not_before_its_date(s3, put):
    end = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=2)
    version = put(ObjectLockMode=COMPLIANCE, ObjectLockRetainUntilDate=end)
    until("the retention's end", lambda: outcome(s3.delete_object, **version) == "OK")
    assert datetime.now(UTC) >= end


def test_a_retention_only_grows_unless_governance_is_bypassed(s3, put):
    def change(mode, new, bypass):
        version = put(**kept(mode))
        code = outcome(s3.put_object_retention, **version, **new, BypassGovernanceRetention=bypass)
        wanted = new["Retention"].values() if code == "OK" else kept(mode).values()
        assert list(lock_of(s3, version).values()) == list(wanted)
        return code

    rows = [(mode, retention(mode, 3), False, "OK") for mode in MODES]
    rows += [(mode, retention(mode, -1), True, "InvalidArgument") for mode in MODES]
    for mode, other in [MODES, MODES[::-1]]:
        for new in [retention(mode, 1), retention(other, 3), {"Retention": {}}]:
            rows += [(mode, new, False, DENIED)]
            rows += [(mode, new, True, "OK" if mode == GOVERNANCE else DENIED)]
    check(rows, change)


def test_a_hold_yields_to_no_bypass_and_leaves_the_retention(s3, put):
    version = put(**kept(GOVERNANCE), **HELD)
    assert s3.get_object_legal_hold(**version)["LegalHold"] == {"Status": "ON"}
    assert outcome(s3.delete_object, **version, **BYPASS) == DENIED
    s3.put_object_legal_hold(**version, **hold("OFF"))
    assert lock_of(s3, version) == kept(GOVERNANCE) | {"ObjectLockLegalHoldStatus": "OFF"}
    assert outcome(s3.delete_object, **version) == DENIED
    s3.delete_object(**version, **BYPASS)


def test_a_default_retention_is_for_new_versions_that_name_none(s3, vault, put):
    older = put()
    for default, days in [({"Days": 3}, 3), ({"Years": 1}, 366)]:
        given = configuration(Mode=GOVERNANCE, **default)
        s3.put_object_lock_configuration(Bucket=vault, **given)
        assert given.items() <= s3.get_object_lock_configuration(Bucket=vault).items()
        head = s3.head_object(**(version := put(**HELD)))
        length = head["ObjectLockRetainUntilDate"] - head["LastModified"]
        assert (head["ObjectLockMode"], length.days) == (GOVERNANCE, days)
    assert lock_of(s3, put(**kept(COMPLIANCE, 1))) == kept(COMPLIANCE, 1)
    s3.put_object_lock_configuration(Bucket=vault, **configuration())
    assert lock_of(s3, older) == lock_of(s3, put()) == {}
    assert lock_of(s3, version)["ObjectLockMode"] == GOVERNANCE
    for default, code in [
        ({"Mode": GOVERNANCE, "Days": 0}, "InvalidRetentionPeriod"),
        ({"Mode": GOVERNANCE, "Years": 101}, "InvalidRetentionPeriod"),
        ({"Mode": GOVERNANCE, "Days": 1, "Years": 1}, "MalformedXML"),
        ({"Mode": "governance", "Days": 1}, "MalformedXML"),
    ]:
        with refused(code):
            s3.put_object_lock_configuration(Bucket=vault, **configuration(**default))


def test_uploads_copies_and_forms_get_their_own_lock_or_the_default(s3, vault, put):
    source, name = put("source", **kept(COMPLIANCE, 9), **HELD), {"Bucket": vault, "Key": "key"}

    def upload(lock):
        upload = name | {"UploadId": s3.create_multipart_upload(**name, **lock)["UploadId"]}
        part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"a")["ETag"]}
        return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})[
            "VersionId"
        ]

    def copy(lock):
        return s3.copy_object(**name, CopySource=source, **lock)["VersionId"]

    def form(lock):
        names = [f"x-amz-object-lock-{end}" for end in ["mode", "retain-until-date", "legal-hold"]]
        fields = dict(zip(names, map(str, lock.values()), strict=False))
        signed = s3.generate_presigned_post(
            vault, "key", fields, [{n: v} for n, v in fields.items()]
        )
        return post(signed).headers["x-amz-version-id"]

    for write in [upload, copy, form]:
        for lock in [{}, kept(GOVERNANCE) | HELD]:
            version = name | {"VersionId": write(lock)}
            assert lock_of(s3, version) == lock
            assert outcome(s3.delete_object, **version) == (DENIED if lock else "OK")
    s3.put_object_lock_configuration(Bucket=vault, **configuration(Mode=COMPLIANCE, Days=1))
    for write in [upload, copy, form]:
        assert outcome(s3.delete_object, **name, VersionId=write({}), **BYPASS) == DENIED
    s3.abort_multipart_upload(
        **name, UploadId=s3.create_multipart_upload(**name, **HELD)["UploadId"]
    )


def test_a_batch_delete_reports_each_locked_version(s3, vault, put):
    locks = {"compliant": kept(COMPLIANCE), "free": {}, "governed": kept(GOVERNANCE), "held": HELD}
    objects = [
        {"Key": key, "VersionId": put(key, **lock)["VersionId"]} for key, lock in locks.items()
    ]
    for bypass, left in [({}, ["compliant", "governed", "held"]), (BYPASS, ["compliant", "held"])]:
        answer = s3.delete_objects(Bucket=vault, Delete={"Objects": objects}, **bypass)
        assert [(it["Key"], it["Code"]) for it in answer["Errors"]] == [
            (key, DENIED) for key in left
        ]
        assert {it["Key"] for it in answer["Deleted"]} == locks.keys() - left
        assert keys_in(s3, vault) == left


def test_a_lock_that_cannot_be_read_is_refused_and_never_left_out(cluster, s3, vault):
    mode, date, held = [
        f"x-amz-object-lock-{end}" for end in ["mode", "retain-until-date", "legal-hold"]
    ]
    later = day(1).isoformat()
    for query, headers in [
        ("", {mode: COMPLIANCE}),
        ("", {date: later}),
        ("", {mode: "", date: later}),
        ("", {mode: COMPLIANCE, date: ""}),
        ("", {mode: "compliance", date: later}),
        ("", {mode: COMPLIANCE, date: "tomorrow"}),
        ("", {mode: COMPLIANCE, date: day(-1).isoformat()}),
        ("", {held: "true"}),
        ("", {f"{held}-status": "ON"}),
        (f"?{held}=ON", {}),
        (f"?{held.title()}=ON", {held: ""}),
    ]:
        code = code_of(cluster.ask("PUT", f"{vault}/key{query}", headers))
        assert (query, headers, code) == (query, headers, "InvalidArgument")
    form = s3.generate_presigned_post(vault, "key")
    assert code_of(post(form, headers={held: "ON"})) == "InvalidArgument"
    assert keys_in(s3, vault) == []
    for headers in [
        {"x-amz-bucket-object-lock-enabled": "yes"},
        {"x-amz-object-lock-enabled": "true"},
    ]:
        assert code_of(cluster.ask("PUT", f"{vault}-2", headers)) == "InvalidArgument"
