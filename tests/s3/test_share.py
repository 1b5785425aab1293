"""`binom share`."""

import subprocess
from urllib.parse import parse_qs, urlsplit

from conftest import BINOM, Cluster, running, send, until


def share(cluster: Cluster, *arguments: str, **variables: str) -> tuple[int, str, str]:
    """Run it with no variable of an S3 client but those given."""
    env = {name: value for name, value in cluster.env.items() if not name.startswith("AWS_")}
    command = [BINOM, "share", *arguments]
    done = subprocess.run(command, env=env | variables, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout.strip(), done.stderr


def parameter(url: str, name: str) -> str:
    return parse_qs(urlsplit(url).query)[f"X-Amz-{name}"][0].split("/")[0]


def test_a_link_serves_just_its_object_until_it_expires(cluster, s3, bucket):
    for key in ["a b/x+y z", "é/日本語", "100%25", "q?x=1&y#z", "a//b", "../up", "a/./b", ".."]:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
        url = cluster.binom("share", f"{bucket}/{key}")["url"]
        # curl resolves dots in a path as a browser does.
        assert cluster.run("curl", "--silent", "--noproxy", "*", url) == key.encode()
    url = cluster.binom("share", f"{bucket}/a//b", "--for", "7d")["url"]
    assert parameter(url, "Expires") == "604800" and send("GET", url)[0] == 200
    assert send("GET", url.replace("a//b", "100%2525"))[0] == 403
    assert send("DELETE", url)[0] == 403
    url = cluster.binom("share", f"{bucket}/a//b", "--for", "1s")["url"]
    until("the link expire", lambda: b"expired" in send("GET", url)[1])


def test_the_gateway_and_the_key_are_found_or_asked_for(tmp_path):
    with running(tmp_path) as cluster:
        cluster.binom("mb", "bucket")
        cluster.client().put_object(Bucket="bucket", Key="dir/key", Body=b"bytes")
        name, there = "bucket/dir/key", ("--s3-url", cluster.url)

        def fails(status: int, cause: str, *arguments: str, **variables: str) -> None:
            code, link, complaint = share(cluster, *arguments, **variables)
            assert (code, link, complaint.count("\n")) == (status, "", 1) and cause in complaint

        fails(2, "--s3-url", name)
        # These are another store's.
        fails(2, "--s3-url", name, AWS_ENDPOINT_URL=cluster.url, AWS_ACCESS_KEY_ID="unknown")
        fails(2, "https://", name, "--s3-url", "localhost:9000")
        fails(2, "7d", name, *there, "--for", "8d")
        fails(2, "1s", name, *there, "--for", "0s")
        fails(1, "no such key", "bucket/nothing", *there)
        fails(1, "folder", "bucket/dir", *there)
        fails(1, "nobody", name, *there, "--key", "nobody")

        # The default cluster of `binom dev` needs no variable and no flag.
        (tmp_path / ".local/share/binom").mkdir(parents=True)
        (tmp_path / ".local/share/binom/dev").symlink_to(cluster.dir)
        url = share(cluster, name, BINOM_ENDPOINT="", BINOM_TOKEN="")[1]
        assert parameter(url, "Expires") == "3600" and send("GET", url) == (200, b"bytes")

        cluster.binom("key", "create", "writer", "--write", "bucket")
        reader = cluster.binom("key", "create", "links", "--read", "bucket")["id"]
        brief = cluster.binom("key", "create", "brief", "--read", "bucket", "--expires", "30m")[
            "id"
        ]
        assert parameter(share(cluster, name, "--for", "1m")[1], "Credential") == brief
        fails(1, "expires before", name, "--key", "brief")
        fails(1, "may not read", name, "--key", "writer")
        for own in [
            share(cluster, name, "--key", "binom-dev"),
            share(cluster, name, AWS_ACCESS_KEY_ID=cluster.key[0]),
        ]:
            assert parameter(own[1], "Credential") == cluster.key[0]
        url = share(cluster, name)[1]
        assert parameter(url, "Credential") == reader and send("GET", url)[0] == 200
        for key in [reader, brief, cluster.key[0]]:
            cluster.binom("key", "revoke", key)
        until("the link refused", lambda: send("GET", url)[0] == 403)
        fails(1, "binom key create", name)
