"""Policies of buckets and of keys: what they allow, and which are refused."""

import json
import subprocess
from functools import partial

import pytest
from conftest import (
    BINOM,
    begin,
    check,
    code_of,
    exchange,
    keys_in,
    outcome,
    send,
    until,
)
from proxy import nginx
from statements import BUCKET, OBJECTS, allow, confined, deny, documented, policy, put_policy

OK, DENIED = "OK", "AccessDenied"
EVERYTHING = [BUCKET, OBJECTS]
EVERYONE = "http://acs.amazonaws.com/groups/global/AllUsers"


def test_a_policy_comes_back_as_it_was_put_and_goes_with_its_bucket(cluster, s3, anyone, bucket):
    text = policy(bucket, allow("s3:ListBucket", BUCKET, Sid="é"))
    s3.put_bucket_policy(Bucket=bucket, Policy=text)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text
    assert cluster.binom("bucket", "show", bucket)["policy"] == json.loads(text)
    assert outcome(anyone.list_objects, Bucket=bucket) == OK
    s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    assert outcome(anyone.list_objects, Bucket=bucket) == DENIED
    assert cluster.binom("bucket", "show", bucket)["policy"] is None


def test_principals_actions_resources_and_their_not_forms(s3, guest, anyone, bucket, name):
    def run(*statements):
        put_policy(s3, bucket, *statements)
        callers = {"owner": s3, "guest": guest, "anyone": anyone}
        return [who for who in callers if outcome(callers[who].get_object, **name) == OK]

    all_three, keys = ["owner", "guest", "anyone"], ["owner", "guest"]
    rows = [
        (allow(), all_three),
        (allow(to={"AWS": "*"}), all_three),
        (allow(to=["other", "guest"]), keys),
        (allow(to={"CanonicalUser": "guest"}), keys),
        (allow(to="arn:aws:iam::guest:root"), keys),
        (allow(to="arn:aws:iam::123456789012:user/guest"), keys),
        (allow(to="gues"), ["owner"]),
        (allow("S3:gEtObJeCt"), all_three),
        (allow("s3:G?t*"), all_three),
        (allow("s3:GetObjectA*"), ["owner"]),
        (allow(resource=f"{BUCKET}/k?*y"), all_three),
        (allow(resource=f"{BUCKET}/KEY"), ["owner"]),
        (allow(resource=f"{BUCKET}/ke"), ["owner"]),
        (allow(resource=BUCKET + "/ke${?}"), ["owner"]),
        (allow(resource=BUCKET + "/${*}"), ["owner"]),
        (allow(resource=BUCKET + "/key${aws:username}"), ["owner"]),
        (allow("s3:*", BUCKET), ["owner"]),
        (allow(None, NotAction="s3:Put*"), all_three),
        (allow(None, NotAction="s3:Get*"), ["owner"]),
        (allow(resource=None, NotResource=f"{BUCKET}/other"), all_three),
        (allow(resource=None, NotResource=f"{BUCKET}/k*"), ["owner"]),
        (allow(), deny(), []),
        (deny(to="guest"), allow(), ["owner", "anyone"]),
        (allow(), deny(to=None, NotPrincipal={"AWS": "guest"}), ["guest"]),
        (allow(), deny(None, NotAction="s3:GetObject"), all_three),
        (allow(), deny(None, NotAction="s3:PutObject"), []),
        (allow(), deny(resource=None, NotResource=f"{BUCKET}/key"), all_three),
        (allow(), deny(resource=None, NotResource=f"{BUCKET}/other"), []),
    ]
    check(rows, run)


def test_conditions_on_an_unsigned_get(cluster, s3, bucket, name):
    headers = {"Referer": "https://app.example.org/page", "User-Agent": "Tester"}
    # They must count for nothing, since this gateway trusts no proxy.
    headers |= {"X-Forwarded-For": "203.0.113.7", "X-Forwarded-Proto": "https"}

    def run(operator, key, value):
        put_policy(s3, bucket, allow(when={operator: {key: value}}))
        return code_of(exchange("GET", f"{cluster.url}/{bucket}/key", headers))

    rows = [
        ("StringLike", "aws:Referer", ["x", "https://*.example.org/*"], OK),
        ("StringLike", "aws:referer", "https://example.org/*", DENIED),
        ("StringEquals", "aws:Referer", "https://*", DENIED),
        ("StringNotLike", "aws:Referer", ["x", "*/page"], DENIED),
        ("StringEquals", "aws:UserAgent", "tester", DENIED),
        ("StringEqualsIgnoreCase", "aws:UserAgent", "tester", OK),
        ("StringNotEquals", "aws:UserAgent", ["a", "b"], OK),
        ("IpAddress", "aws:SourceIp", ["2001:db8::/32", "127.0.0.0/8"], OK),
        ("IpAddress", "aws:SourceIp", "203.0.113.7", DENIED),
        ("NotIpAddress", "aws:SourceIp", ["203.0.113.0/24", "127.0.0.1"], DENIED),
        ("Bool", "aws:SecureTransport", "true", DENIED),
        ("Bool", "aws:SecureTransport", False, OK),
        ("DateGreaterThan", "aws:CurrentTime", "2020-02-03T04:05:06Z", OK),
        ("DateLessThan", "aws:CurrentTime", "2020-02-03T04:05:06Z", DENIED),
        ("NumericGreaterThan", "aws:EpochTime", 999_999_999, OK),
        # An unsigned request has no such key.
        ("StringLike", "aws:username", "*", DENIED),
        ("StringNotEquals", "aws:username", "guest", OK),
        ("StringEqualsIfExists", "aws:username", "guest", OK),
        ("ForAllValues:StringEquals", "aws:username", "guest", OK),
        ("ForAnyValue:StringNotEquals", "aws:username", "guest", DENIED),
        ("Null", "aws:username", "true", OK),
        ("Null", "aws:Referer", "true", DENIED),
    ]
    check(rows, run)


def test_conditions_on_a_listing(s3, guest, bucket):
    when = {"StringLike": {"s3:prefix": "${aws:username}/*"}}
    when |= {"StringEquals": {"s3:delimiter": "/"}, "NumericLessThanEquals": {"s3:max-keys": "10"}}
    put_policy(s3, bucket, allow("s3:ListBucket*", BUCKET, "guest", when))
    right = {"Bucket": bucket, "Prefix": "guest/a b", "Delimiter": "/", "MaxKeys": 9}
    rows = [({}, OK), ({"MaxKeys": 11}, DENIED), ({"Delimiter": "-"}, DENIED)]
    rows += [({"Prefix": prefix}, DENIED) for prefix in ["", "guest", "other/guest/"]]
    for listing in [guest.list_objects, guest.list_objects_v2, guest.list_object_versions]:
        check(rows, lambda wrong, listing=listing: outcome(listing, **right | wrong))
        assert outcome(listing, Bucket=bucket) == DENIED


def test_conditions_on_a_puts_headers(s3, guest, bucket, name):
    def run(operator, key, value, headers):
        put_policy(s3, bucket, allow("s3:PutObject*", to="guest", when={operator: {key: value}}))
        return outcome(guest.put_object, Bucket=bucket, Key="new", **headers)

    acl, tag = ("StringEquals", "s3:x-amz-acl"), ("StringEquals", "s3:RequestObjectTag/team")
    tag_keys = ("ForAllValues:StringEquals", "s3:RequestObjectTagKeys", ["a", "b"])
    rows = [
        ("Null", "s3:if-none-match", "false", {}, DENIED),
        ("Null", "s3:if-none-match", "false", {"IfNoneMatch": "*"}, OK),
        ("Null", "s3:if-none-match", "false", {"IfNoneMatch": '"another"'}, DENIED),
        ("Bool", "s3:ObjectCreationOperation", "true", {}, OK),
        ("DateLessThan", "aws:CurrentTime", "29310109", {}, OK),
        (*acl, "private", {"ACL": "private"}, OK),
        (*acl, "private", {"ACL": "public-read"}, DENIED),
        (*acl, "private", {}, DENIED),
        (*acl, "public-read", {"GrantRead": f'uri="{EVERYONE}"'}, OK),
        ("StringEquals", "s3:x-amz-storage-class", "STANDARD", {"StorageClass": "STANDARD"}, OK),
        ("Null", "s3:x-amz-server-side-encryption", "false", {}, DENIED),
        (*tag, "a b", {"Tagging": "x=y&team=a%20b"}, OK),
        (*tag, "a b", {"Tagging": "team=c"}, DENIED),
        (*tag_keys, {"Tagging": "b=1"}, OK),
        (*tag_keys, {"Tagging": "a=1&c=1"}, DENIED),
        ("StringEquals", "s3:authType", "REST-HEADER", {}, OK),
        ("StringEquals", "s3:authType", "REST-QUERY-STRING", {}, DENIED),
        ("StringEquals", "s3:signatureversion", "AWS4-HMAC-SHA256", {}, OK),
        ("StringEquals", "s3:x-amz-content-sha256", "UNSIGNED-PAYLOAD", {}, DENIED),
        ("StringEquals", "aws:ResourceAccount", "binom-dev", {}, OK),
    ]
    check(rows, run)


def test_conditions_on_tags_go_by_the_version_that_is_read(s3, guest, admin, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    name = {"Bucket": bucket, "Key": "key"}
    shown, secret = (s3.put_object(**name, Tagging=f"is={tag}") for tag in ["shown", "secret"])
    shown, secret = {"VersionId": shown["VersionId"]}, {"VersionId": secret["VersionId"]}

    def tagged(value, key="s3:ExistingObjectTag/is"):
        return {"StringEquals": {key: value}}

    def tags(value):
        return {"Tagging": {"TagSet": [{"Key": "is", "Value": value}]}}

    reads = ["s3:GetObject", "s3:GetObjectVersion", "s3:GetObjectTagging", "s3:GetObjectAcl"]
    put_policy(
        s3,
        bucket,
        allow(reads, to="guest", when=tagged("shown")),
        deny(reads, to="admin", when=tagged("secret")),
        allow("s3:PutObjectTagging", to="guest", when=tagged("shown", "s3:RequestObjectTag/is")),
        deny("s3:PutObjectTagging", to="admin", when=tagged("secret")),
    )
    for client in [guest, admin]:
        rows = [
            ("get_object", shown, OK),
            ("get_object", secret, DENIED),
            # The refusal tells nothing of the object, such as its size or its ETag.
            ("get_object", {"Range": "bytes=9-"}, DENIED),
            ("get_object", {"IfNoneMatch": "*"}, DENIED),
            ("head_object", {}, DENIED),
            ("get_object_tagging", {}, DENIED),
            ("get_object_acl", {}, DENIED),
            ("put_object_tagging", tags("other"), DENIED),
        ]
        check(rows, lambda call, more, client=client: outcome(getattr(client, call), **name | more))
    assert outcome(admin.copy_object, Bucket=bucket, Key="copy", CopySource=name) == DENIED
    guest.put_object_tagging(**name, **tags("shown"))
    assert [outcome(client.get_object, **name) for client in [guest, admin]] == [OK, OK]


def test_a_put_with_tags_needs_only_that_tagging_is_not_denied(s3, guest, bucket, name):
    put_policy(s3, bucket, allow("s3:PutObject"), deny("s3:PutObjectTagging", f"{BUCKET}/key"))
    assert outcome(guest.put_object, **name, Tagging="a=b") == DENIED
    assert outcome(guest.put_object, **name) == OK
    assert outcome(guest.put_object, Bucket=bucket, Key="other", Tagging="a=b") == OK


@pytest.fixture(scope="module")
def behind_proxies(cluster):
    proxies = ["--trusted-proxy", "127.0.0.1", "--trusted-proxy", "192.0.2.0/24"]
    return f"http://{cluster.gateway(*proxies)}"


def only_from(*addresses):
    when = {"IpAddress": {"aws:SourceIp": addresses}, "Bool": {"aws:SecureTransport": "true"}}
    return allow(when=when)


def curl(cluster, url, source, *options):
    """The status of a get from this loopback address."""
    command = ["curl", "-s", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}"]
    return int(cluster.run(*command, "--interface", source, *options, url))


def test_only_a_trusted_proxy_says_who_the_client_is(cluster, behind_proxies, bucket, name):
    put_policy(cluster.client(behind_proxies), bucket, only_from("203.0.113.7", "2001:db8::/48"))

    def run(source, addresses, protocol):
        headers = [f"-HX-Forwarded-For: {one}" for one in addresses.split("\n")]
        headers += [f"-HX-Forwarded-Proto: {protocol}"]
        return curl(cluster, f"{behind_proxies}/{bucket}/key", source, *headers)

    rows = [
        ("127.0.0.1", "203.0.113.7", "https", 200),
        ("127.0.0.1", "2001:db8::1", "https", 200),
        ("127.0.0.1", "::ffff:203.0.113.7", "https", 200),
        ("127.0.0.1", "198.51.100.1, 203.0.113.7, 192.0.2.9", "https", 200),
        ("127.0.0.1", "203.0.113.7, 198.51.100.1", "https", 403),
        ("127.0.0.1", "203.0.113.7\n198.51.100.1", "https", 403),
        ("127.0.0.1", "203.0.113.7, unknown", "https", 403),
        ("127.0.0.1", "203.0.113.7", "http", 403),
        ("127.0.0.2", "203.0.113.7", "https", 403),
    ]
    check(rows, run)


def test_nginx_passes_on_the_client_and_not_its_claims(
    cluster, behind_proxies, bucket, name, tmp_path
):
    put_policy(cluster.client(behind_proxies), bucket, only_from("127.0.0.2"))
    with nginx(cluster, behind_proxies, tmp_path) as (url, ca):
        get = partial(curl, cluster, f"{url}/{bucket}/key")
        assert get("127.0.0.2", "--cacert", ca) == 200
        assert get("127.0.0.3", "--cacert", ca, "-HX-Forwarded-For: 127.0.0.2") == 403


def test_a_policy_can_insist_on_tls(cluster, s3, bucket, name, tmp_path):
    put_policy(s3, bucket, deny(when={"Bool": {"aws:SecureTransport": "false"}}))
    cluster.binom("certs", tmp_path)
    tls = ["--tls-cert", tmp_path / "server.pem", "--tls-key", tmp_path / "server.key"]
    secured = cluster.client(f"https://{cluster.gateway(*tls)}", verify=str(tmp_path / "ca.pem"))
    assert [outcome(client.get_object, **name) for client in [secured, s3]] == [OK, DENIED]


def test_no_spelling_of_a_key_gets_past_a_deny(cluster, s3, bucket, name):
    for key in ["top secret", "c++", "a b"]:
        s3.put_object(Bucket=bucket, Key=key)
    upload = s3.create_multipart_upload(Bucket=bucket, Key="copy")["UploadId"]
    hidden = [f"{BUCKET}/top secret", f"{BUCKET}/c++"]
    put_policy(s3, bucket, deny(["s3:GetObject", "s3:GetObjectVersion"], hidden))
    spellings = ["top%20secret", "%74op%20secret", "top%20secret?versionId=null", "c++", "c%2b%2B"]
    check(
        [(key, DENIED) for key in spellings],
        lambda key: code_of(cluster.ask("GET", f"{bucket}/{key}")),
    )
    rows = [(f"{bucket}/{key}", DENIED) for key in [*spellings, "top secret", "top+secret"]]
    rows += [(f"/{bucket}/top+secret", DENIED), (f"%62{bucket[1:]}%2Ftop%20secret", DENIED)]
    rows += [(f"{bucket}/key", OK), (f"{bucket}/a+b", OK)]

    def copy(target, source):
        return code_of(cluster.ask("PUT", f"{bucket}/{target}", {"x-amz-copy-source": source}))

    for target in ["copy", f"copy?partNumber=1&uploadId={upload}"]:
        check(rows, partial(copy, target))


def test_a_condition_on_a_copy_source_is_not_fooled_by_its_spelling(cluster, s3, bucket, name):
    s3.put_object(Bucket=bucket, Key="top secret")
    when = {"StringLike": {"s3:x-amz-copy-source": "BUCKET/top*"}}
    put_policy(s3, bucket, deny("s3:PutObject", when=when))
    rows = [(f"{bucket}/{key}", DENIED) for key in ["top%20secret", "%74op%20secret", "top+secret"]]
    rows += [(f"/{bucket}/top%20secret", DENIED), (f"{bucket}/key", OK)]
    check(rows, lambda it: code_of(cluster.ask("PUT", f"{bucket}/copy", {"x-amz-copy-source": it})))


def test_a_copy_needs_to_read_its_source_and_the_tags_that_it_takes(s3, writer, bucket, name):
    s3.put_object(Bucket=bucket, Key="tagged", Tagging="a=b")

    def run(actions, source, more):
        put_policy(s3, bucket, allow(actions, to="writer"))
        source = {"Bucket": bucket, "Key": "key"} | source
        return outcome(writer.copy_object, Bucket=bucket, Key="copy", CopySource=source, **more)

    rows = [
        ("s3:GetObjectTagging", {}, {}, DENIED),
        ("s3:GetObject", {}, {}, OK),
        ("s3:GetObject", {"VersionId": "null"}, {}, DENIED),
        ("s3:GetObjectVersion", {"VersionId": "null"}, {}, OK),
        ("s3:GetObject", {"Key": "missing"}, {}, DENIED),
        ("s3:GetObject", {"Key": "tagged"}, {}, DENIED),
        ("s3:GetObject", {"Key": "tagged"}, {"TaggingDirective": "REPLACE"}, OK),
        (["s3:GetObject", "s3:GetObjectTagging"], {"Key": "tagged"}, {}, OK),
    ]
    check(rows, run)


def test_each_key_of_a_batch_delete_is_decided_by_itself(s3, guest, bucket):
    keys = ["kept", "tmp/a", "tmp/kept", "tmp/versioned", "tmp/z"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    action = "s3:DeleteObject"
    put_policy(s3, bucket, allow(action, f"{BUCKET}/tmp/*"), deny(action, f"{BUCKET}/tmp/kept"))
    batch = [{"Key": key} | ({"VersionId": "null"} if "ver" in key else {}) for key in keys]
    answer = guest.delete_objects(Bucket=bucket, Delete={"Objects": batch})
    assert sorted(entry["Key"] for entry in answer["Deleted"]) == ["tmp/a", "tmp/z"]
    kept = ["kept", "tmp/kept", "tmp/versioned"]
    assert {error["Key"]: error["Code"] for error in answer["Errors"]} == dict.fromkeys(
        kept, DENIED
    )
    assert keys_in(s3, bucket) == kept


def test_a_missing_key_is_missing_only_to_those_who_may_list(s3, anyone, bucket):
    def run(*statements):
        put_policy(s3, bucket, *statements)
        return outcome(anyone.get_object, Bucket=bucket, Key="missing")

    check([(allow(), DENIED), (allow(), allow("s3:ListBucket", BUCKET), "NoSuchKey")], run)


def test_a_policy_that_cannot_be_evaluated_is_refused_with_the_reason(cluster, s3, bucket):
    kept = policy(bucket, allow(to="guest"))
    s3.put_bucket_policy(Bucket=bucket, Policy=kept)

    def when(operator, key, value="a"):
        return allow(when={operator: {key: value}})

    # Each with what the reason must name.
    rows = [
        ("{", ""),
        ("[]", ""),
        ("{}", "Statement"),
        ('{"Statement":' + "[" * 5000, ""),
        (kept.replace("2012-10-17", "2020-01-01"), "Version"),
        (kept.replace('"Effect"', '"Effect": "Deny", "Effect"'), "Effect"),
        (allow(Effect="Permit"), "Effect"),
        (allow(Conditions={}), "Conditions"),
        (allow(to=None), "Principal"),
        (allow(to={"Service": "s3.amazonaws.com"}), "Service"),
        (allow(to=None, NotPrincipal={"AWS": "guest"}), "NotPrincipal"),
        (allow(None), "Action"),
        (allow(NotAction="s3:PutObject"), "Action"),
        (allow("s3:GetObjects"), "GetObjects"),
        (allow(resource=None), "Resource"),
        (allow(resource="arn:aws:s3:::another/*"), "another"),
        (allow(resource="BUCKET/*"), ""),
        (allow(resource=BUCKET + "/${aws:nothing}"), "aws:nothing"),
        (allow(resource=f"{BUCKET}/*{'a?' * 65}*"), "128"),
        (deny(resource=BUCKET), ""),
        (when("StringSimilar", "aws:Referer"), "StringSimilar"),
        (when("StringEquals", "aws:SourceVpc"), "SourceVpc"),
        (when("StringEquals", "s3:prefix"), "s3:prefix"),
        (when("StringEquals", "aws:PrincipalAccount", "anonymous"), "Null"),
        (when("IpAddress", "aws:SourceIp", "192.0.2.0/33"), "192.0.2.0/33"),
        (when("DateLessThan", "aws:CurrentTime", "tomorrow"), "tomorrow"),
        (when("NumericLessThan", "aws:EpochTime", "many"), "many"),
        (when("Bool", "aws:SecureTransport", "yes"), "yes"),
        (allow(Sid="x" * (20 << 10)), ""),
    ]

    def run(given, named):
        text = given if isinstance(given, str) else policy(bucket, given)
        response = cluster.ask("PUT", f"{bucket}?policy=", body=text.encode())
        fits = (
            code_of(response) == "MalformedPolicy" and named.lower() in str(response.data).lower()
        )
        return response.status if fits else response.data

    check([(*row, 400) for row in rows], run)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == kept
    s3.put_bucket_policy(Bucket=bucket, Policy="{" + kept[1:].rjust((20 << 10) - 1))


def test_a_pattern_that_would_make_a_matcher_backtrack_is_answered(cluster, s3, bucket):
    put_policy(s3, bucket, allow(when={"StringLike": {"aws:Referer": "*a" * 2000 + "*b"}}))
    assert send("GET", f"{cluster.url}/{bucket}/key", {"Referer": "a" * 8000})[0] == 403


def test_a_key_can_be_confined_to_a_folder(cluster, s3, bucket, name):
    text = documented("confines a key to a folder")[1].replace(":::home", f":::{bucket}")
    ann = confined(cluster, "ann", text)
    rows = [
        ("put_object", {"Key": "ann/a"}, OK),
        ("get_object", {"Key": "ann/a"}, OK),
        ("list_objects_v2", {"Prefix": "ann/"}, OK),
        ("copy_object", {"Key": "ann/b", "CopySource": f"{bucket}/ann/a"}, OK),
        ("copy_object", {"Key": "ann/b", "CopySource": name}, DENIED),
        ("put_object", {"Key": "anne/a"}, DENIED),
        ("put_object", {"Key": "ann/a", "ACL": "public-read"}, DENIED),
        ("get_object", {"Key": "key"}, DENIED),
        ("delete_object", {"Key": "ann/a"}, DENIED),
        ("list_objects_v2", {}, DENIED),
    ]
    check(rows, lambda call, more: outcome(getattr(ann, call), Bucket=bucket, **more))
    assert outcome(ann.list_buckets) == DENIED
    put_policy(s3, bucket, deny(resource=f"{BUCKET}/ann/a"), allow(resource=f"{BUCKET}/key"))
    assert [outcome(ann.get_object, Bucket=bucket, Key=k) for k in ["ann/a", "key"]] == [DENIED, OK]
    never = confined(cluster, "never", policy(bucket, deny(to=None)))
    assert outcome(never.get_object, **name) == DENIED


def test_a_key_can_be_confined_to_the_buckets_that_it_makes(cluster, bucket, name):
    tenant, made = confined(cluster, "tenant", documented("make buckets")[1]), f"{bucket}-made"
    tenant.create_bucket(Bucket=made)
    tenant.put_object(Bucket=made, Key="key", ACL="public-read")
    assert [entry["Name"] for entry in tenant.list_buckets()["Buckets"]] == [made]
    assert outcome(tenant.create_bucket, Bucket=bucket) in ("BucketAlreadyExists", DENIED)
    assert outcome(tenant.get_object, **name) == DENIED


def test_the_command_line_refuses_a_policy_that_it_cannot_use(cluster, bucket, tmp_path):
    file = tmp_path / "policy.json"
    for statement, command in [
        (allow("s3:GetObjects"), ["bucket", "set", bucket]),
        (allow("s3:GetObjects", to=None), ["key", "create", "refused"]),
        (allow(), ["key", "create", "refused"]),
        (allow(to=None), ["key", "create", "refused", "--read", bucket]),
    ]:
        file.write_text(policy(bucket, statement))
        command = [BINOM, *command, "--policy", file]
        done = subprocess.run(command, env=cluster.env, capture_output=True, check=False)
        assert done.returncode in (1, 2) and done.stderr and not done.stdout


def test_the_ways_out_of_a_policy_that_denies_everything(cluster, s3, admin, bucket, name):
    lock = partial(put_policy, s3, bucket, deny("s3:*", EVERYTHING))
    lock()
    assert outcome(s3.get_object, **name) == DENIED
    assert outcome(admin.delete_bucket_policy, Bucket=bucket) == DENIED
    assert outcome(s3.get_bucket_policy, Bucket=bucket) == OK
    s3.delete_bucket_policy(Bucket=bucket)
    assert outcome(admin.get_object, **name) == OK

    lock(ConfirmRemoveSelfBucketAccess=True)
    for call in [s3.get_bucket_policy, s3.delete_bucket_policy]:
        assert outcome(call, Bucket=bucket) == DENIED
    assert outcome(lock) == DENIED
    assert cluster.run(BINOM, "get", f"{bucket}/key", "-") == b"bytes"
    cluster.binom("bucket", "set", bucket, "--policy", "none")
    until("the policy gone", lambda: outcome(s3.get_object, **name) == OK)


def test_a_change_reaches_another_gateway(cluster, s3, behind_proxies, bucket, name):
    url = f"{behind_proxies}/{bucket}/key"
    assert send("GET", url)[0] == 403
    put_policy(s3, bucket, allow())
    until("it public", lambda: send("GET", url) == (200, b"bytes"))
    s3.delete_bucket_policy(Bucket=bucket)
    until("it private", lambda: send("GET", url)[0] == 403)


def test_a_request_that_is_held_open_meets_the_rules_of_its_end(cluster, s3, bucket, name):
    url, xml = (
        f"{cluster.url}/{bucket}?delete=",
        b"<Delete><Object><Key>key</Key></Object></Delete>",
    )
    headers = cluster.sign("POST", url, {"Expect": "100-continue"}) | {"Content-Length": len(xml)}
    connection = begin("POST", url, headers)
    assert b" 100 " in connection.sock.recv(1000)
    put_policy(s3, bucket, deny("s3:DeleteObject"))
    connection.send(xml)
    assert b"AccessDenied" in connection.getresponse().read()
    assert keys_in(s3, bucket) == ["key"]


def test_a_deny_on_existing_tags_leaves_puts_alone(s3, bucket, name):
    locked = {"StringEquals": {"s3:ExistingObjectTag/locked": "true"}}
    put_policy(s3, bucket, deny("s3:PutObjectTagging", when=locked))
    tag = partial(outcome, s3.put_object_tagging, **name)
    lock = {"TagSet": [{"Key": "locked", "Value": "true"}]}
    assert [tag(Tagging=lock), tag(Tagging=lock)] == [OK, DENIED]
    assert outcome(s3.put_object, **name, Tagging="a=b") == OK


def test_a_stranger_cannot_guess_a_buckets_owner(cluster, bucket, name):
    def message(guess):
        headers = {"x-amz-expected-bucket-owner": guess}
        return send("GET", f"{cluster.url}/{bucket}/key", headers)[1].split(b"<RequestId")[0]

    assert message("binom-dev") == message("another")
