"""CORS rules, and the gateway's own origins."""

import pytest
from conftest import exchange, outcome, refused
from forms import post

APP = "https://app.example.org"
RULES = [
    {
        "ID": "app",
        "AllowedOrigins": [APP],
        "AllowedMethods": ["GET", "PUT", "POST"],
        "AllowedHeaders": ["Content-Type", "x-amz-*"],
        "ExposeHeaders": ["ETag", "x-amz-version-id"],
        "MaxAgeSeconds": 60,
    },
    {"AllowedOrigins": ["https://*.example.org"], "AllowedMethods": ["GET", "DELETE"]},
    {"AllowedOrigins": ["*"], "AllowedMethods": ["HEAD"]},
]


def put_rules(s3, bucket, rules):
    return outcome(s3.put_bucket_cors, Bucket=bucket, CORSConfiguration={"CORSRules": rules})


@pytest.fixture
def url(cluster, s3, bucket):
    assert put_rules(s3, bucket, RULES) == "OK"
    return f"{cluster.url}/{bucket}/key"


def preflight(url, origin, method, headers=None, **more):
    asked = {"Origin": origin, "Access-Control-Request-Method": method}
    asked |= {"Access-Control-Request-Headers": headers} if headers else {}
    return exchange("OPTIONS", url, asked, **more)


def granted(response, what="Allow-Origin"):
    return response.headers[f"Access-Control-{what}"]


def names(text):
    return {name.strip().lower() for name in text.split(",")}


def test_a_preflight_gets_the_first_rule_that_fits(url):
    # With the origin that is allowed, and for how long.
    rows = [
        (APP, "GET", None, (200, APP, "60")),
        (APP, "PUT", "content-type, X-Amz-Meta-A", (200, APP, "60")),
        (APP, "PUT", "content-type,authorization", (403, None, None)),
        (APP, "DELETE", None, (200, APP, None)),
        (APP, "DELETE", "content-type", (403, None, None)),
        ("https://a.b.example.org", "GET", None, (200, "https://a.b.example.org", None)),
        ("https://a.b.example.org", "PUT", None, (403, None, None)),
        ("https://example.org", "GET", None, (403, None, None)),
        ("http://app.example.org", "GET", None, (403, None, None)),
        (f"{APP}.example.net", "GET", None, (403, None, None)),
        (f"{APP}:8443", "GET", None, (403, None, None)),
        ("null", "HEAD", None, (200, "*", None)),
    ]

    def answer(*asked):
        response = preflight(url, *asked)
        return response.status, granted(response), granted(response, "Max-Age")

    assert [(*row[:3], answer(*row[:3])) for row in rows] == rows
    response = preflight(url, APP, "PUT", "x-amz-acl,content-type")
    assert "put" in names(granted(response, "Allow-Methods"))
    assert names(granted(response, "Allow-Headers")) == {"x-amz-acl", "content-type"}
    assert granted(response, "Allow-Credentials") == "true"
    assert granted(preflight(url, APP, "HEAD"), "Allow-Credentials") is None
    assert exchange("OPTIONS", url).status == 400


def test_a_preflight_needs_no_valid_signature_and_finds_its_bucket(cluster, s3, bucket, url):
    link = s3.generate_presigned_url("put_object", {"Bucket": bucket, "Key": "key"})
    address = cluster.url.removeprefix("http://")
    for target in [
        link,
        f"{url}?uploads",
        url.removesuffix("/key"),
        f"http://{bucket}.localhost/a",
    ]:
        assert granted(preflight(target, APP, "PUT", address=address)) == APP
    assert preflight(f"{cluster.url}/no-such-bucket/key", APP, "PUT").status in (403, 404)


def test_answers_and_errors_are_shown_to_allowed_origins_alone(cluster, s3, bucket, url):
    def ask(method, origin, key="key", **headers):
        return cluster.ask(method, f"{bucket}/{key}", {"Origin": origin, **headers})

    form, wrong = s3.generate_presigned_post(bucket, "key"), {"Authorization": "AWS a:b"}
    for response, status, origin in [
        (ask("PUT", APP), 200, APP),
        (ask("PUT", "https://other.example.org"), 200, None),
        (ask("GET", APP), 200, APP),
        (ask("GET", "https://example.net"), 200, None),
        (ask("HEAD", "https://example.net"), 200, "*"),
        (ask("GET", APP, **{"If-None-Match": "*"}), 304, APP),
        (ask("GET", APP, "missing"), 404, APP),
        (exchange("GET", url, {"Origin": APP}), 403, APP),
        (exchange("GET", url, {"Origin": APP, **wrong}), 403, APP),
        (post(form, headers={"Origin": APP}), 204, APP),
    ]:
        assert (response.status, granted(response)) == (status, origin)
        # Or a cache would give one origin the answer that was meant for another.
        assert "origin" in names(response.headers["Vary"] or "")
    assert names(granted(ask("GET", APP), "Expose-Headers")) == {"etag", "x-amz-version-id"}
    assert granted(cluster.ask("GET", f"{bucket}/key")) is None


def test_rules_are_kept_as_they_were_put_unless_they_are_wrong(cluster, s3, bucket, url):
    for rules, code in [
        ([RULES[0] | {"AllowedMethods": ["PATCH"]}], "InvalidRequest"),
        ([RULES[0] | {"AllowedOrigins": ["https://*.*.org"]}], "InvalidRequest"),
        ([RULES[0] | {"AllowedHeaders": ["*-amz-*"]}], "InvalidRequest"),
        ([RULES[0] | {"ExposeHeaders": ["a\r\nSet-Cookie: b"]}], "InvalidRequest"),
        ([RULES[0] | {"AllowedOrigins": []}], "MalformedXML"),
        ([], "MalformedXML"),
        ([RULES[2]] * 101, "InvalidRequest"),
        ([RULES[0] | {"AllowedOrigins": [f"https://{'a' * 200}.org"] * 330}], "InvalidRequest"),
    ]:
        with refused(code):
            s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == RULES
    assert put_rules(s3, bucket, [RULES[2]] * 100) == "OK"
    assert len(cluster.binom("bucket", "show", bucket)["cors"]) == 100
    s3.delete_bucket_cors(Bucket=bucket)
    assert outcome(s3.get_bucket_cors, Bucket=bucket) == "NoSuchCORSConfiguration"
    assert preflight(url, APP, "HEAD").status == 403


def test_a_gateways_origins_apply_where_no_rule_fits(cluster, s3, bucket, url):
    base = "http://" + cluster.gateway(
        "--cors-origin", APP, "--cors-origin", "https://*.example.net"
    )
    s3.create_bucket(Bucket=f"{bucket}-plain")
    ruled, plain = f"{base}/{bucket}/key", f"{base}/{bucket}-plain/key"
    assert granted(preflight(ruled, APP, "GET"), "Max-Age") == "60"
    for target in [ruled, plain]:
        for origin in [APP, "https://a.example.net"]:
            response = preflight(target, origin, "DELETE", "authorization")
            assert (response.status, granted(response)) == (200, origin)
            assert "authorization" in names(granted(response, "Allow-Headers"))
        assert preflight(target, "https://example.com", "DELETE").status == 403
    response = exchange("PUT", plain, cluster.sign("PUT", plain, {"Origin": APP}))
    assert granted(response) == APP and names(granted(response, "Expose-Headers")) & {"etag", "*"}
    assert exchange("GET", plain, {"Origin": APP}).status == 403
