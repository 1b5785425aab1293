"""Lifecycle rules: how they are stored and announced, what they remove, and what they leave."""

import re
import time
import uuid
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime

import pytest
from conftest import code_of, keys_in, outcome, refused, running, until

DAY_SECONDS = 1
PAST, FUTURE = datetime(2020, 1, 1, tzinfo=UTC), datetime(2999, 1, 1, tzinfo=UTC)
RED, ROUND = {"Key": "colour", "Value": "red"}, {"Key": "shape", "Value": "round"}
MARKERS = {"ExpiredObjectDeleteMarker": True}


def rule(where=None, **elements):
    """It expires after a day, unless it is given another action."""
    actions = elements.keys() - {"ID", "Status"}
    whole = {"ID": uuid.uuid4().hex, "Status": "Enabled", "Filter": where or {}}
    return whole | ({} if actions else {"Expiration": {"Days": 1}}) | elements


def noncurrent(days=1, **more):
    return {"NoncurrentVersionExpiration": {"NoncurrentDays": days, **more}}


def abort(days=1):
    return {"AbortIncompleteMultipartUpload": {"DaysAfterInitiation": days}}


def put_rules(s3, bucket, *rules):
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": rules})


def history(s3, bucket):
    """The ids of the versions, newest first, and the keys of the delete markers."""
    page = s3.list_object_versions(Bucket=bucket)
    markers = [marker["Key"] for marker in page.get("DeleteMarkers", [])]
    return [version["VersionId"] for version in page.get("Versions", [])], markers


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """A client of a cluster with short days."""
    flags = ["--nodes", "3", "--lifecycle-day", f"{DAY_SECONDS}s"]
    with running(tmp_path_factory.mktemp("quick"), *flags) as cluster:
        yield cluster.client()


def new_bucket(s3, versioned=False, **more):
    name = f"b-{uuid.uuid4().hex}"
    s3.create_bucket(Bucket=name, **more)
    if versioned:
        s3.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    return name


def settle(s3, bucket, *rules):
    """Put the rules, and wait until a whole pass has seen all that is there at a day's age."""
    put_rules(s3, bucket, *rules, rule({"Prefix": "~"}, **abort()))
    # The pass that aborts the first upload may have begun too early. That of the second has not.
    for _ in range(2):
        s3.create_multipart_upload(Bucket=bucket, Key="~")
        until(
            "a pass", lambda: "Uploads" not in s3.list_multipart_uploads(Bucket=bucket, Prefix="~")
        )


def test_rules_come_back_as_they_were_put(s3, bucket):
    both = {
        "Prefix": "a",
        "Tags": [RED, ROUND],
        "ObjectSizeGreaterThan": 1,
        "ObjectSizeLessThan": 9,
    }
    rules = [
        rule(ID="é & <id>"),
        rule({"Prefix": ""}, Expiration={"Date": FUTURE}, Status="Disabled"),
        rule({"Prefix": "logs/"}, Expiration=MARKERS, **abort(7)),
        rule({"Tag": RED}, **noncurrent(30, NewerNoncurrentVersions=2)),
        rule({"ObjectSizeGreaterThan": 0}),
        rule({"ObjectSizeLessThan": 5 << 30}),
        rule({"And": both}),
        {"ID": "bare", "Status": "Enabled", "Prefix": "old/", "Expiration": {"Days": 9}},
    ]
    put_rules(s3, bucket, *rules)
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == rules
    put_rules(s3, bucket, {"Status": "Enabled", "Filter": {}, **abort()})
    [named] = s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]
    assert named["ID"]
    s3.delete_bucket_lifecycle(Bucket=bucket)
    with refused("NoSuchLifecycleConfiguration"):
        s3.get_bucket_lifecycle_configuration(Bucket=bucket)


def test_transitions_and_unsound_rules_are_refused_whole(s3, bucket):
    put_rules(s3, bucket, first := rule(ID="first"))
    cold = {"StorageClass": "GLACIER"}
    for unfit, code in [
        (rule(Transitions=[{"Days": 1, **cold}], Expiration={"Days": 2}), "NotImplemented"),
        (rule(NoncurrentVersionTransitions=[{"NoncurrentDays": 1, **cold}]), "NotImplemented"),
        (rule(Status="enabled"), "MalformedXML"),
        (rule(ID="second"), "InvalidArgument"),
        (rule(ID="x" * 256), "InvalidArgument"),
        (rule(Expiration={}), "InvalidArgument"),
        (rule(Expiration={"Days": 0}), "InvalidArgument"),
        (rule(Expiration={"Days": -1}), "InvalidArgument"),
        (rule(Expiration={"Days": 1, "Date": FUTURE}), "InvalidArgument"),
        (rule(Expiration={"Date": FUTURE + timedelta(hours=1)}), "InvalidArgument"),
        (rule({"Tag": RED}, **abort()), "InvalidArgument"),
        (rule({"Tag": RED}, Expiration=MARKERS), "InvalidArgument"),
        (rule({"And": {"ObjectSizeGreaterThan": 5, "ObjectSizeLessThan": 5}}), "InvalidArgument"),
        (rule(**noncurrent(NewerNoncurrentVersions=101)), "InvalidArgument"),
    ]:
        rules = {"Rules": [rule(ID="second"), unfit]}
        answer = outcome(
            s3.put_bucket_lifecycle_configuration, Bucket=bucket, LifecycleConfiguration=rules
        )
        assert (unfit, answer) == (unfit, code)
    assert s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"] == [first]


def test_a_misspelt_filter_is_not_taken_for_none(cluster, bucket):
    def put(where):
        action = "<Status>Enabled</Status><Expiration><Days>1</Days></Expiration>"
        xml = f"<LifecycleConfiguration><Rule>{where}{action}</Rule></LifecycleConfiguration>"
        return code_of(cluster.ask("PUT", f"{bucket}?lifecycle", body=xml.encode()))

    for where in [
        "<filter><Prefix>a</Prefix></filter>",
        "<Filter><prefix>a</prefix></Filter>",
        "<Filter><And><Tags><Key>a</Key><Value>b</Value></Tags></And></Filter>",
        "<Filter><Prefix>a</Prefix><Prefix></Prefix></Filter>",
        "<Filter>a</Filter>",
        "<Filter><And>a</And></Filter>",
        "a<Filter/>",
    ]:
        assert (where, put(where)) == (where, "MalformedXML")
    assert put("<Filter>\n  <Prefix>a</Prefix>\n</Filter>") == "OK"


def test_answers_name_the_earliest_expiry_at_the_next_midnight(s3, bucket):
    def is_after(date, start, days):
        late = date - start - timedelta(days=days)
        return date.time() == PAST.time() and timedelta() <= late <= timedelta(days=1)

    soon = rule({"Prefix": "logs/"}, ID="in 3 days", Expiration={"Days": 3}, **abort(2))
    tagged = rule({"Tag": RED}, ID="red", Expiration={"Date": FUTURE})
    put_rules(s3, bucket, tagged, soon, rule(Status="Disabled"))
    name = {"Bucket": bucket, "Key": "logs/a"}
    started = s3.create_multipart_upload(**name)
    upload = name | {"UploadId": started["UploadId"]}
    [listed] = s3.list_multipart_uploads(Bucket=bucket)["Uploads"]
    assert started["AbortRuleId"] == "in%203%20days"
    assert is_after(started["AbortDate"], listed["Initiated"], 2)
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1)["ETag"]}
    for write in [
        lambda: s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]}),
        lambda: s3.put_object(**name, Tagging="colour=red"),
        lambda: s3.copy_object(**name, CopySource=name, MetadataDirective="REPLACE"),
    ]:
        said, head = write()["Expiration"], s3.head_object(**name)
        assert said == head["Expiration"] == s3.get_object(**name)["Expiration"]
        date = re.fullmatch('expiry-date="(.+)", rule-id="in%203%20days"', said)[1]
        assert is_after(parsedate_to_datetime(date), head["LastModified"], 3)
    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="other")
    said = s3.put_object(Bucket=bucket, Key="other", Tagging="colour=red")["Expiration"]
    assert said == 'expiry-date="Tue, 01 Jan 2999 00:00:00 GMT", rule-id="red"'


def test_each_filter_takes_what_it_names_and_nothing_else(quick):
    bucket, red, both = new_bucket(quick), "colour=red", "colour=red&shape=round"
    goes = [("prefix/a", 5, ""), ("tagged", 5, "junk=yes"), ("tiny", 1, ""), ("huge", 101, "")]
    goes += [("and/all", 5, both), ("past", 5, "")]
    stays = [("prefix", 5, ""), ("other-value", 5, "junk=no"), ("two", 2, ""), ("hundred", 100, "")]
    stays += [("and/one-tag", 5, red), ("and/small", 4, both), ("and/large", 6, both)]
    stays += [("elsewhere", 5, both), ("future", 5, ""), ("young", 5, ""), ("disabled", 5, "")]
    for key, size, tags in goes + stays:
        quick.put_object(Bucket=bucket, Key=key, Body=b"x" * size, Tagging=tags)
    sizes = {"ObjectSizeGreaterThan": 4, "ObjectSizeLessThan": 6}
    settle(
        quick,
        bucket,
        rule({"Prefix": "prefix/"}),
        rule({"Tag": {"Key": "junk", "Value": "yes"}}),
        rule({"ObjectSizeLessThan": 2}),
        rule({"ObjectSizeGreaterThan": 100}),
        rule({"And": {"Prefix": "and/", "Tags": [RED, ROUND], **sizes}}),
        rule({"Prefix": "past"}, Expiration={"Date": PAST}),
        rule({"Prefix": "future"}, Expiration={"Date": FUTURE}),
        rule({"Prefix": "young"}, Expiration={"Days": 1000}),
        rule({"Prefix": "disabled"}, Status="Disabled"),
    )
    assert keys_in(quick, bucket) == sorted(key for key, _, _ in stays)


def test_an_object_lives_out_its_days(quick):
    bucket = new_bucket(quick)
    put_rules(quick, bucket, rule(Expiration={"Days": 3}))
    began = time.monotonic()
    quick.put_object(Bucket=bucket, Key="key")
    until("the expiry", lambda: not keys_in(quick, bucket))
    assert time.monotonic() - began >= 3 * DAY_SECONDS


def test_each_action_on_versions_and_uploads(quick):
    bucket = new_bucket(quick, versioned=True)

    def put(key, count):
        return [quick.put_object(Bucket=bucket, Key=key)["VersionId"] for _ in range(count)][::-1]

    hidden, kept, old, shown = (
        put("a-hidden", 2),
        put("b-kept", 5),
        put("c-old", 3),
        put("d-marked", 1),
    )
    for key in ["d-marked", "d-lone", "e-lone"]:
        quick.delete_object(Bucket=bucket, Key=key)
    for key in ["f-aborted", "g-young", "a-upload"]:
        quick.create_multipart_upload(Bucket=bucket, Key=key)
    settle(
        quick,
        bucket,
        rule({"Prefix": "a-"}),
        rule({"Prefix": "b-"}, **noncurrent(NewerNoncurrentVersions=2)),
        rule({"Prefix": "c-"}, **noncurrent()),
        rule({"Prefix": "d-"}, Expiration=MARKERS),
        rule({"Prefix": "f-"}, **abort()),
        rule({"Prefix": "g-"}, **abort(1000)),
    )
    markers = ["a-hidden", "d-marked", "e-lone"]
    assert history(quick, bucket) == (hidden + kept[:3] + old[:1] + shown, markers)
    uploads = quick.list_multipart_uploads(Bucket=bucket)["Uploads"]
    assert [upload["Key"] for upload in uploads] == ["a-upload", "g-young"]


def test_a_locked_version_is_hidden_and_goes_only_once_it_is_free(quick):
    bucket, ids = new_bucket(quick, ObjectLockEnabledForBucket=True), {}
    for key, lock in {
        "compliant": {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": FUTURE},
        "free": {},
        "governed": {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": FUTURE},
        "held": {"ObjectLockLegalHoldStatus": "ON"},
    }.items():
        ids[key] = quick.put_object(Bucket=bucket, Key=key, **lock)["VersionId"]

    def only(*keys):
        return history(quick, bucket) == ([ids[key] for key in keys], list(keys))

    put_rules(quick, bucket, rule(Expiration={"Days": 1}, **noncurrent()))
    until("only what is locked", lambda: only("compliant", "governed", "held"))
    quick.put_object_legal_hold(
        Bucket=bucket, Key="held", VersionId=ids["held"], LegalHold={"Status": "OFF"}
    )
    until("only what is retained", lambda: only("compliant", "governed"))
