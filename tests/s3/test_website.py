"""Static websites, and bucket tags."""

import pytest
from conftest import exchange, outcome, refused, send, until
from statements import BUCKET, allow, deny, put_policy

SITE = {"IndexDocument": {"Suffix": "index.html"}, "ErrorDocument": {"Key": "404.html"}}
PAGES = [
    "index.html",
    "404.html",
    "a b/index.html",
    "bare/page",
    "secret",
    "/example.org/index.html",
]


@pytest.fixture(scope="module")
def listeners(cluster):
    address = cluster.gateway("--website-listen", "127.0.0.1:0", "--domain", "sites.test")
    return cluster.client(f"http://{address}"), cluster.processes[-1].stdout.readline().strip()


@pytest.fixture
def s3(listeners):
    """It goes to the website's own gateway, which follows its changes at once."""
    return listeners[0]


@pytest.fixture
def visit(listeners, bucket):
    def visited(path, method="GET", headers=None, host=f"{bucket}.sites.test"):
        return exchange(method, f"http://{host}{path}", headers, address=listeners[1])

    return visited


def publish(s3, bucket, pages=PAGES):
    for key in pages:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode(), ContentType="text/html")
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=SITE)
    listing = allow("s3:ListBucket", BUCKET)
    put_policy(s3, bucket, allow(), listing, deny(resource=f"{BUCKET}/secret"))


def test_paths_get_their_page_a_redirect_or_the_error_document(s3, bucket, visit):
    publish(s3, bucket)
    rows = [
        ("/", 200, "index.html"),
        ("/?list-type=2&acl&versionId=1&response-content-type=a/b", 200, "index.html"),
        ("/bare/page?X-Amz-Signature=0&AWSAccessKeyId=a", 200, "bare/page"),
        ("/a%20b/", 200, "a b/index.html"),
        ("/bare", 404, "404.html"),
        ("/bare/", 404, "404.html"),
        ("/missing", 404, "404.html"),
        ("/secret", 403, "404.html"),
        ("/%73ecret", 403, "404.html"),
    ]
    for path, status, page in rows:
        got, head = visit(path), visit(path, "HEAD")
        assert (path, got.status, got.data.decode()) == (path, status, page)
        assert (head.status, head.headers["Content-Length"]) == (status, str(len(page)))
        assert got.headers["Content-Type"] == "text/html"
    moved = visit("/a%20b")
    assert (moved.status, moved.headers["Location"]) == (302, "/a%20b/")
    # A browser would take this for another host.
    assert not (visit("//example.org").headers["Location"] or "").startswith("//")


def test_ranges_and_conditions_apply_to_a_page_but_not_to_the_error_document(s3, bucket, visit):
    publish(s3, bucket, PAGES[:2])
    for headers, answer in [
        ({"Range": "bytes=1-2"}, (206, b"nd")),
        ({"If-None-Match": "*"}, (304, b"")),
    ]:
        page, missing = visit("/", headers=headers), visit("/missing", headers=headers)
        assert (page.status, page.data) == answer
        assert (missing.status, missing.data) == (404, b"404.html")


def test_the_host_or_the_path_names_the_bucket(s3, listeners, bucket, visit):
    s3.create_bucket(Bucket="www.example.test")
    publish(s3, "www.example.test", ["index.html"])
    publish(s3, bucket, ["a/index.html"])
    for host, path, page in [
        (f"{bucket.upper()}.Sites.Test:8080", "/a/", b"a/index.html"),
        ("www.example.test", "/", b"index.html"),
        ("sites.test", f"/{bucket}/a/", b"a/index.html"),
        (listeners[1], "/www.example.test/", b"index.html"),
    ]:
        assert visit(path, host=host).data == page
    assert visit(f"/{bucket}/a", host=listeners[1]).headers["Location"] == f"/{bucket}/a/"
    for host in ["no-such-bucket.sites.test", "sites.test"]:
        assert visit("/", host=host).status == 404


def test_only_what_is_public_and_meant_as_a_website_is_served(
    cluster, s3, listeners, bucket, visit
):
    publish(s3, bucket, PAGES[:3])
    s3.delete_bucket_policy(Bucket=bucket)
    url = f"http://{listeners[1]}/{bucket}/index.html"
    for response in [
        visit("/"),
        visit("/a%20b"),
        exchange("GET", url, cluster.sign("GET", url, {})),
    ]:
        assert response.status == 403 and response.data not in (b"index.html", b"404.html")
    s3.put_object_acl(Bucket=bucket, Key="index.html", ACL="public-read")
    assert [visit(path).status for path in ["/", "/missing"]] == [200, 403]

    cluster.binom("bucket", "set", bucket, "--public")
    until("it public", lambda: visit("/missing").status == 404)
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read-write")
    for method in ["PUT", "POST", "DELETE"]:
        assert send(method, url, cluster.sign(method, url, {}))[0] == 405
    assert visit("/").data == b"index.html"
    s3.delete_bucket_website(Bucket=bucket)
    assert visit("/index.html").status == 404


def test_a_site_can_redirect_every_request(s3, bucket, visit):
    for protocol, scheme in [({}, "http"), ({"Protocol": "https"}, "https")]:
        to = {"RedirectAllRequestsTo": {"HostName": "example.org", **protocol}}
        s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=to)
        assert to.items() < s3.get_bucket_website(Bucket=bucket).items()
        moved = visit("/a%20b/c")
        assert (moved.status, moved.headers["Location"]) == (301, f"{scheme}://example.org/a%20b/c")


def test_a_configuration_is_kept_unless_it_is_wrong(cluster, s3, bucket):
    s3.put_bucket_website(Bucket=bucket, WebsiteConfiguration=SITE)
    rows = [
        (SITE | {"RoutingRules": [{"Redirect": {"ReplaceKeyWith": "a"}}]}, "NotImplemented"),
        (SITE | {"RedirectAllRequestsTo": {"HostName": "example.org"}}, "InvalidArgument"),
        ({"RedirectAllRequestsTo": {"HostName": "a\r\nSet-Cookie: b"}}, "InvalidArgument"),
        ({"IndexDocument": {"Suffix": "a/index.html"}}, "InvalidArgument"),
        ({"IndexDocument": {"Suffix": ""}}, "InvalidArgument"),
        ({"ErrorDocument": {"Key": "404.html"}}, "InvalidArgument"),
    ]
    put = s3.put_bucket_website
    assert [(one, outcome(put, Bucket=bucket, WebsiteConfiguration=one)) for one, _ in rows] == rows
    assert SITE.items() < s3.get_bucket_website(Bucket=bucket).items()
    assert "404.html" in str(cluster.binom("bucket", "show", bucket)["website"])
    s3.delete_bucket_website(Bucket=bucket)
    assert outcome(s3.get_bucket_website, Bucket=bucket) == "NoSuchWebsiteConfiguration"


def test_bucket_tags(cluster, bucket):
    s3 = cluster.client(parameter_validation=False)

    def put(*pairs):
        tags = [{"Key": key, "Value": value} for key, value in pairs]
        s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags})

    most = {f"{number:é>128}": "ü" * 256 for number in range(50)}
    put(*most.items())
    for wrong in [
        [*most.items(), ("a", "")],
        [("k" * 129, "")],
        [("k", "v" * 257)],
        [("", "v")],
        [("k", "1"), ("k", "2")],
    ]:
        with refused("InvalidTag"):
            put(*wrong)
    assert {t["Key"]: t["Value"] for t in s3.get_bucket_tagging(Bucket=bucket)["TagSet"]} == most
    put(("team", ""))
    assert cluster.binom("bucket", "show", bucket)["tags"] == {"team": ""}
    s3.delete_bucket_tagging(Bucket=bucket)
    assert outcome(s3.get_bucket_tagging, Bucket=bucket) == "NoSuchTagSet"
