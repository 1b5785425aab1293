"""Real clients, told only where the store is, on a tree of odd names and empty files.

`.ci/run` installs them. BINOM_TREE_COPIES makes the tree larger, and BINOM_LARGE_MIB its one large file.
"""

import os
import sys
from pathlib import Path

import proxy
import pytest
from conftest import MIB, tree

NAMES = [
    "plain",
    "a b/x y",
    "c+d/1+1",
    "résumé 文件.pdf",
    "100%25 %",
    "q=1&y#z",
    "-dash",
    "<&'\">",
    "d/e/e/p",
    "semi;colon,comma:@$!~",
    "(round) {curly} [square]",
    "😀",
]
JOBS = str(Path(__file__).with_name("library_jobs.py"))
DEBIAN, APART = Path("/usr/bin"), Path(__file__).parents[2] / "target/ci-clients/bin"


def tool(command, up, down, copy, move, remove):
    """A command line for each job, in which A and B stand for its places."""
    words = {"up": up, "down": down, "copy": copy, "move": move, "remove": remove}

    def line(job, *places):
        places = [str(p) if isinstance(p, Path) else f"s3://{p}" for p in places]
        given = dict(zip("AB", places, strict=False))
        return [*command, *(given.get(w[0], w[0]) + w[1:] for w in words[job].split())]

    return line


def aws(program, url):
    jobs = ["sync A B", "sync A B", "cp --recursive A B", "mv --recursive A B", "rm --recursive A"]
    return tool([program, "--endpoint-url", url, "s3"], *jobs)


def s3cmd(program, url):
    host = url.split("//")[1]
    command = [program, f"--host={host}", f"--host-bucket={host}", "--no-ssl"]
    jobs = ["sync A/ B/", "sync A/ B/", "cp -r A/ B/", "mv -r A/ B/", "del -r A/"]
    return tool(command, *jobs)


def s5cmd(url):
    jobs = ["sync A/ B/", "sync A/* B/", "cp A/* B/", "mv A/* B/", "rm A/*"]
    return tool([APART / "s5cmd", "--endpoint-url", url], *jobs)


def library(python, name):
    return lambda job, *places: [python, JOBS, name, job, *places]


CLIENTS = {
    "aws": lambda url: aws("aws", url),
    "aws of Debian": lambda url: aws(DEBIAN / "aws", url),
    "boto3": lambda _: library(sys.executable, "boto3"),
    "boto3 of Debian": lambda _: library(DEBIAN / "python3", "boto3"),
    "minio": lambda _: library(APART / "python", "minio"),
    "s3cmd": lambda url: s3cmd(APART / "s3cmd", url),
    "s3fs": lambda _: library(APART / "python", "s3fs"),
    "s5cmd": s5cmd,
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    root = tmp_path_factory.mktemp("tree")
    for copy in range(int(os.environ.get("BINOM_TREE_COPIES", "1"))):
        for index, name in enumerate(NAMES):
            file = root / str(copy) / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(os.urandom([0, 100, 70_000][(index + copy) % 3]))
    (root / "large one").write_bytes(os.urandom(int(os.environ.get("BINOM_LARGE_MIB", "9")) * MIB))
    return root


def do_every_job(run, s3, bucket, files, into):
    def stored():
        pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket)
        return {entry["Key"] for page in pages for entry in page.get("Contents", [])}

    def under(*folders):
        return {f"{folder}/{name}" for folder in folders for name in tree(files)}

    run("up", files, f"{bucket}/up")
    run("copy", f"{bucket}/up", f"{bucket}/copied")
    assert stored() == under("up", "copied")
    run("move", f"{bucket}/copied", f"{bucket}/moved")
    run("remove", f"{bucket}/up")
    assert stored() == under("moved")
    into.mkdir()
    run("down", f"{bucket}/moved", into)
    assert tree(into) == tree(files)
    run("remove", f"{bucket}/moved")
    assert not stored()


@pytest.mark.parametrize("client", CLIENTS)
def test_a_client_syncs_copies_moves_and_removes(cluster, s3, bucket, files, tmp_path, client):
    line = CLIENTS[client](cluster.url)
    do_every_job(lambda *job: cluster.run(*line(*job)), s3, bucket, files, tmp_path / "down")


def test_s3cmd_lists_and_describes(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="key")
    command = CLIENTS["s3cmd"](cluster.url)("remove", bucket)[:4]
    assert bucket.encode() in cluster.run(*command, "ls")
    assert b"BucketOwner" in cluster.run(*command, "info", f"s3://{bucket}")
    assert b"MD5 sum" in cluster.run(*command, "info", f"s3://{bucket}/key")


@pytest.fixture
def nginx(cluster, tmp_path):
    with proxy.nginx(cluster, cluster.url, tmp_path) as started:
        yield started


def test_through_nginx(cluster, s3, bucket, files, tmp_path, nginx):
    url, ca = nginx
    line = aws("aws", url)

    def run(*job):
        cluster.run(*line(*job), "--ca-bundle", ca)

    do_every_job(run, s3, bucket, files, tmp_path / "down")
    proxied = cluster.client(url, verify=ca)
    for key in ["a//b", "/a", "a/../b", "a%2Fb", "a b+c"]:
        name, metadata = {"Bucket": bucket, "Key": key}, {"a_b.c": "d"}
        proxied.put_object(**name, Metadata=metadata, CacheControl="x" * 8000)
        assert s3.head_object(**name)["Metadata"] == metadata
        assert proxied.get_object(**name)["CacheControl"] == "x" * 8000
