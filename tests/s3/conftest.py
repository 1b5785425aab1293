"""A local cluster with its gateway and console, for tests that use the real S3 tools and a browser."""

import http.client
import json
import os
import signal
import subprocess
import time
import uuid
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit
from xml.etree import ElementTree

import boto3
import botocore.auth
import botocore.awsrequest
import botocore.config
import botocore.credentials
import pytest
from botocore.exceptions import ClientError

BINOM = os.environ.get("BINOM", str(Path(__file__).parents[2] / "target/debug/binom"))
MIB = 1 << 20
REPOSITORY = Path(__file__).parents[2]
ALL_RIGHTS = ("--read", "*", "--write", "*")
# A session reads S3's description once, which takes far longer than making a client.
SESSION = boto3.Session(region_name="us-east-1")


def until(what, holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline, f"never saw {what}"
        time.sleep(0.05)


@contextmanager
def refused(code):
    with pytest.raises(ClientError) as caught:
        yield
    assert caught.value.response["Error"]["Code"] == code


def outcome(call, **arguments):
    """The code of the error that a call ends in, or "OK"."""
    try:
        answer = call(**arguments)
    except ClientError as error:
        # The answer to a HEAD has no body, and so only its status for a code.
        return {"403": "AccessDenied"}.get(code := error.response["Error"]["Code"], code)
    if "Body" in answer:
        answer["Body"].read()
    return answer["Errors"][0]["Code"] if "Errors" in answer else "OK"


def code_of(response):
    """The same for a response of `exchange`."""
    return "OK" if response.status < 400 else ElementTree.fromstring(response.data).findtext("Code")


def keys_in(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


class S3Signer(botocore.auth.SigV4Auth):
    """Signs the path as it is, and leaves x-amz-content-sha256 to the caller."""

    def _normalize_url_path(self, path):
        return path


def peak_memory(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) << 10


def tree(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.is_file()}


class Cluster:
    def __init__(self, root, flags):
        self.root, self.dir, self.processes = root, root / "cluster", []
        # The tools see nothing of the user's settings, and never look for credentials elsewhere.
        self.env = {"PATH": os.environ["PATH"], "HOME": str(root), "LC_ALL": "C.UTF-8"}
        self.env["AWS_EC2_METADATA_DISABLED"] = "true"
        flags = [
            *(flags or ["--nodes", "5"]),
            "--port",
            "0",
            "--lease",
            "3s",
            "--repair-after",
            "1h",
        ]
        assert "ready" in self.start("dev", "--dir", self.dir, *flags)
        for line in (self.dir / "env").read_text().splitlines():
            name, _, value = line.removeprefix("export ").partition("=")
            self.env[name] = value
        self.url = self.env["AWS_ENDPOINT_URL"]
        self.key = (self.env["AWS_ACCESS_KEY_ID"], self.env["AWS_SECRET_ACCESS_KEY"])

    def start(self, *arguments):
        """Start a server, and return the first line that it prints."""
        process = subprocess.Popen([BINOM, *arguments], env=self.env, stdout=-1, text=True)
        self.processes.append(process)
        return process.stdout.readline().strip()

    def gateway(self, *flags):
        return self.start("gateway", "--listen", "127.0.0.1:0", *flags)

    def stop(self):
        for process in reversed(self.processes):
            process.terminate()
            process.communicate()

    def kill(self, name):
        os.kill(int((self.dir / f"{name}.pid").read_text()), signal.SIGKILL)

    def run(self, *command, **options):
        done = subprocess.run(command, env=self.env, capture_output=True, check=False, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def binom(self, *arguments):
        return json.loads(self.run(BINOM, *arguments, "--json"))

    def chunks(self):
        """The chunks on the nodes, garbage included."""
        return sum(node["chunks_stored"] for node in self.binom("status")["nodes"])

    def client(self, url=None, key=None, verify=None, **config):
        key = key or self.key
        key = {"aws_access_key_id": key[0], "aws_secret_access_key": key[1]}
        config = botocore.config.Config(retries={"total_max_attempts": 1}, **config)
        url = url or self.url
        return SESSION.client("s3", endpoint_url=url, verify=verify, config=config, **key)

    def new_key(self, name, *rights):
        key = self.binom("key", "create", name, *rights)
        return key["id"], key["secret"]

    def keyed(self, name, *rights, **config):
        """A client with a new key."""
        return self.client(key=self.new_key(name, *rights), **config)

    def sign(self, method, url, headers, region="us-east-1"):
        """Headers with a signature. The payload is unsigned unless they say otherwise."""
        headers = {"x-amz-content-sha256": "UNSIGNED-PAYLOAD", **headers}
        request = botocore.awsrequest.AWSRequest(method, url, headers)
        credentials = botocore.credentials.Credentials(*self.key)
        S3Signer(credentials, "s3", region).add_auth(request)
        return dict(request.headers)

    def ask(self, method, path, headers=None, body=b"", **options):
        """Send a signed request, and return its response, with the body as `data`."""
        url = f"{self.url}/{path}"
        signed = self.sign(method, url, headers or {}, **options)
        encoded = {name: value.encode() for name, value in signed.items()}
        return exchange(method, url, encoded, body)


def begin(method, url, headers, address=None):
    """Send a request's head, and leave the body to the caller."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(address or parts.netloc, timeout=60)
    connection.putrequest(method, url.split(parts.netloc, 1)[1], skip_host=True)
    for name, value in {"Host": parts.netloc, **headers}.items():
        connection.putheader(name, value)
    connection.endheaders()
    return connection


def exchange(method, url, headers=None, body=b"", address=None):
    connection = begin(method, url, {"Content-Length": len(body), **(headers or {})}, address)
    connection.send(body)
    response = connection.getresponse()
    response.data = response.read()
    return response


def send(*request, **more):
    response = exchange(*request, **more)
    return response.status, response.data


@contextmanager
def running(root, *flags):
    cluster = Cluster(root, flags)
    try:
        yield cluster
    finally:
        cluster.stop()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    with running(tmp_path_factory.mktemp("shared")) as shared:
        yield shared


@pytest.fixture
def own_cluster(tmp_path):
    """For tests that kill nodes or count chunks."""
    with running(tmp_path) as own:
        own.client().create_bucket(Bucket="bucket")
        yield own


@pytest.fixture
def s3(cluster):
    return cluster.client()


@pytest.fixture(scope="session")
def anyone(cluster):
    """A client that does not sign."""
    return cluster.client(signature_version=botocore.UNSIGNED)


@pytest.fixture
def bucket(s3):
    name = f"b-{uuid.uuid4().hex}"
    s3.create_bucket(Bucket=name)
    return name


@pytest.fixture(scope="module")
def guest(cluster):
    return cluster.keyed("guest", "--read", "nowhere")


@pytest.fixture(scope="module")
def writer(cluster):
    return cluster.keyed("writer", "--write", "*")


@pytest.fixture(scope="module")
def admin(cluster):
    """It has every right, but has not made the tests' buckets."""
    return cluster.keyed("admin", *ALL_RIGHTS)


@pytest.fixture
def name(s3, bucket):
    s3.put_object(Bucket=bucket, Key="key", Body=b"bytes")
    return {"Bucket": bucket, "Key": "key"}


@pytest.fixture
def vault(s3):
    """A bucket with object lock."""
    name = f"vault-{uuid.uuid4().hex}"
    s3.create_bucket(Bucket=name, ObjectLockEnabledForBucket=True)
    return name


@pytest.fixture
def put(s3, vault):
    """Put a version into that bucket, and return what names it."""

    def put(key="key", client=s3, **lock):
        name = {"Bucket": vault, "Key": key}
        return name | {"VersionId": client.put_object(**name, Body=b"kept", **lock)["VersionId"]}

    return put


def check(rows, run):
    """Each row is what `run` is given, and then what it must return."""
    assert [(*row[:-1], run(*row[:-1])) for row in rows] == rows
