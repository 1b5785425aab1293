"""The Compose cluster under load, while its containers are killed, cut off and restarted."""

import http.client
import json
import os
import random
import socket
import ssl
import subprocess
import threading
import time
import uuid
from pathlib import Path

import boto3
import botocore.config
import pytest

DEPLOY = Path(__file__).parents[2] / "deploy"
SERVICES = [*(f"coordinator-{i}" for i in range(3)), *(f"node-{i}" for i in range(10)), "gateway"]


def until(what, holds):
    deadline = time.monotonic() + 180
    while not holds():
        assert time.monotonic() < deadline, f"never saw {what}"
        time.sleep(0.2)


class Stack:
    def __init__(self):
        with (
            socket.create_server(("127.0.0.1", 0)) as s3,
            socket.create_server(("127.0.0.1", 0)) as web,
        ):
            self.port, self.console_port = s3.getsockname()[1], web.getsockname()[1]
        self.name = f"binomtest{uuid.uuid4().hex[:8]}"
        self.env = os.environ | {
            "COMPOSE_PROJECT_NAME": self.name,
            "BINOM_IMAGE": self.name,
            "BINOM_S3_PORT": str(self.port),
            "BINOM_CONSOLE_PORT": str(self.console_port),
            "BINOM_PROFILE": "release",
            "BINOM_REPAIR_AFTER": "8s",
        }

    def run(self, *command):
        return subprocess.run(command, env=self.env, check=True, stdout=-1, text=True).stdout

    def container(self, service):
        labels = {"project": self.name, "service": service}
        filters = [f"--filter=label=com.docker.compose.{k}={v}" for k, v in labels.items()]
        return self.run("docker", "ps", "--all", "--quiet", *filters).strip()

    def binom(self, *arguments):
        gateway = self.container("gateway")
        return json.loads(self.run("docker", "exec", gateway, "binom", *arguments, "--json"))

    def leader(self):
        coordinators = self.binom("status")["coordinators"]
        return next(c["address"].split(":")[0] for c in coordinators if c["state"] == "leader")

    def is_whole(self):
        status = self.binom("status")
        states = [member["state"] for member in status["nodes"] + status["coordinators"]]
        return len(states) == 13 and not {"down", "joining"} & set(states)


@pytest.fixture
def stack():
    stack = Stack()
    try:
        assert f"https://127.0.0.1:{stack.console_port}" in stack.run(DEPLOY / "up", "--prebuilt")
        yield stack
    finally:
        print(stack.run(DEPLOY / "compose", "logs", "--tail=8"))
        stack.run(DEPLOY / "compose", "down", "--volumes")
        subprocess.run(["docker", "rmi", stack.name], check=False)


def body(number):
    return random.Random(number).randbytes([700, 300_000, 1_500_000][number % 3])


class Load(threading.Thread):
    """Puts and gets, with the retries of any S3 client. Any that fails in the end fails the test."""

    def __init__(self, s3):
        super().__init__(daemon=True)
        self.s3, self.acknowledged, self.stop = s3, 0, threading.Event()

    def check(self, number):
        assert self.s3.get_object(Bucket="data", Key=str(number))["Body"].read() == body(number)

    def run(self):
        while self.acknowledged < 5000 and not self.stop.wait(0.05):
            self.s3.put_object(
                Bucket="data", Key=str(self.acknowledged), Body=body(self.acknowledged)
            )
            self.acknowledged += 1
            self.check(random.randrange(self.acknowledged))

    def goes_on(self, puts=3):
        goal = self.acknowledged + puts
        until("more puts", lambda: self.acknowledged >= goal or not self.is_alive())
        assert self.is_alive()


def test_the_cluster_keeps_everything_through_every_failure(stack, tmp_path):
    until("every member", stack.is_whole)
    key, ca = stack.binom("key", "create", "--read", "*", "--write", "*"), tmp_path / "ca.pem"
    stack.run("docker", "cp", f"{stack.container('gateway')}:/secrets/ca.pem", ca)
    config = botocore.config.Config(retries={"mode": "standard", "max_attempts": 10}, proxies={})
    session = boto3.Session(key["id"], key["secret"], region_name="us-east-1")
    s3 = session.client(
        "s3", endpoint_url=f"https://127.0.0.1:{stack.port}", verify=str(ca), config=config
    )
    s3.create_bucket(Bucket="data")
    stack.run("docker", "cp", f"{stack.container('gateway')}:/secrets/token", tmp_path)
    trust = ssl.create_default_context(cafile=ca)
    console = http.client.HTTPSConnection("127.0.0.1", stack.console_port, context=trust)
    token = (tmp_path / "token").read_text().strip()
    console.request("POST", "/api/sign-in", headers={"Authorization": f"Bearer {token}"})
    assert console.getresponse().status == 200
    load = Load(s3)
    load.start()
    load.goes_on(30)

    stack.run("docker", "kill", stack.container("node-3"))
    until("the loss", lambda: stack.binom("status")["chunks_missing"] > 0)
    until("the repair", lambda: stack.binom("status")["chunks_missing"] == 0)
    status = stack.binom("status")
    repair = status["repair"]
    assert status["tolerates"] == 2 and repair["local"] >= 20 and repair["global"] == 0
    assert repair["bytes_read"] <= 3 * repair["bytes_rebuilt"]
    stack.run("docker", "start", stack.container("node-3"))

    leader, network = stack.leader(), f"{stack.name}_default"
    stack.run("docker", "network", "disconnect", network, stack.container(leader))
    load.goes_on()
    assert stack.leader() != leader
    stack.run("docker", "network", "connect", "--alias", leader, network, stack.container(leader))

    for service in SERVICES:
        until("every member", stack.is_whole)
        stack.run("docker", "restart", stack.container(service))
        load.goes_on()
    load.stop.set()
    load.join()

    for number in range(load.acknowledged):
        load.check(number)
    assert stack.binom("repair", "--wait")["tolerates"] == 2
    health = ["docker", "inspect", "--format={{.State.Health.Status}}"]
    containers = [stack.container(service) for service in [*SERVICES, "console"]]
    until("health", lambda: set(stack.run(*health, *containers).split()) == {"healthy"})
