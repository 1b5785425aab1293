"""Stores whose storage nodes each have a host of their own, and an S3 gateway on another."""

import json
import os
import secrets
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from hosts import SWITCH, Site
from local import BINOM, wait


def succeeds(*command: str, env: dict[str, str] | None = None) -> bool:
    return subprocess.run(command, env=env, capture_output=True, check=False).returncode == 0


def answers(url: str) -> bool:
    return succeeds("curl", "--silent", "--noproxy", "*", "--max-time", "2", url)


def s3_variables(url: str, key: str, secret: str) -> dict[str, str]:
    return {
        "AWS_ENDPOINT_URL": url,
        "AWS_ACCESS_KEY_ID": key,
        "AWS_SECRET_ACCESS_KEY": secret,
        "AWS_DEFAULT_REGION": "us-east-1",
    }


class Binom:
    """No process has any flag but its addresses, its directory, and leave to do without TLS."""

    def __init__(self, site: Site, nodes: int, code: str = "3,2") -> None:
        self.site, self.gateway = site, site.host()
        self.hosts = [site.host() for _ in range(nodes)]
        self.env = os.environ | {
            "BINOM_ENDPOINT": f"{SWITCH}:7400",
            "BINOM_TOKEN": secrets.token_hex(16),
            "BINOM_ALLOW_PLAINTEXT": "true",
        }
        listen = ["--listen", f"{SWITCH}:7400"]
        site.start(None, [BINOM, "coordinator", "--dir", "coordinator", *listen], self.env)
        self.nodes = [self.start_node(index) for index in range(nodes)]
        wait("the coordinator", lambda: succeeds(BINOM, "status", env=self.env), 30)
        wait("the nodes", lambda: len(self.run("status")["nodes"]) == nodes, 30)
        self.run("mb", "bench", "--code", code)
        key, address = self.run("key", "create", "--read=*", "--write=*"), self.gateway.address
        site.start(self.gateway, [BINOM, "gateway", "--listen", f"{address}:9000"], self.env)
        self.s3 = s3_variables(f"http://{address}:9000", key["id"], key["secret"])
        wait("the gateway", lambda: answers(self.s3["AWS_ENDPOINT_URL"]), 30)

    def start_node(self, index: int) -> subprocess.Popen[bytes]:
        host = self.hosts[index]
        command = [BINOM, "node", "--dir", f"node-{index}", "--listen", f"{host.address}:7401"]
        return self.site.start(host, command, self.env)

    def run(self, *arguments: str) -> Any:
        return json.loads(subprocess.check_output([BINOM, *arguments, "--json"], env=self.env))

    def settle(self) -> None:
        def at_rest() -> bool:
            status = self.run("status")
            exact = all(node["chunks"] == node["chunks_stored"] for node in status["nodes"])
            return (
                exact and status["health"] == "healthy" and not status["repair"]["groups_pending"]
            )

        wait("a cluster at rest", at_rest)

    def bytes_read(self) -> int:
        """What the nodes have read for clients, once their last reports are in."""
        time.sleep(0.6)
        return sum(node["served_bytes"] for node in self.run("status")["nodes"])

    def refill(self) -> tuple[int, float]:
        """Replace the first node's disk. Gives the bytes that it gets back, and the seconds."""
        self.settle()
        self.nodes[0].kill()
        self.nodes[0].wait()
        shutil.rmtree(self.site.root / "node-0")
        wait("the loss", lambda: self.run("status")["chunks_missing"] > 0)
        self.nodes[0] = self.start_node(0)
        seconds = wait("the refill", lambda: self.run("status")["chunks_missing"] == 0)
        return self.run("status")["nodes"][0]["chunk_bytes"], seconds


class Seaweed:
    """SeaweedFS with three copies, run from the `weed` that is given."""

    def __init__(self, site: Site, nodes: int, weed: str) -> None:
        self.site, self.gateway, self.weed = site, site.host(), [weed, "-logtostderr"]
        self.hosts, self.master = [site.host() for _ in range(nodes)], f"-master={SWITCH}:9333"
        flags = ["-mdir=.", "-peers=none", "-defaultReplication=002", "-telemetry=false"]
        site.start(None, [*self.weed, "master", f"-ip={SWITCH}", *flags])
        self.nodes = [self.start_node(index) for index in range(nodes)]
        wait("the volume servers", lambda: self.servers() == nodes, 90)
        address, key, secret = self.gateway.address, secrets.token_hex(8), secrets.token_hex(16)
        user = {"name": "bench", "actions": ["Admin"]}
        credentials = {"credentials": [{"accessKey": key, "secretKey": secret}]}
        (site.root / "s3.json").write_text(json.dumps({"identities": [user | credentials]}))
        flags = ["-s3", "-s3.config=s3.json", "-defaultStoreDir=.", "-defaultReplicaPlacement=002"]
        flags += ["-localSocket=filer.sock", "-s3.localSocket=s3.sock"]
        site.start(self.gateway, [*self.weed, "filer", f"-ip={address}", self.master, *flags])
        self.s3 = s3_variables(f"http://{address}:8333", key, secret)
        wait("the gateway", lambda: answers(self.s3["AWS_ENDPOINT_URL"]), 90)
        self.shell("s3.bucket.create -name bench")

    def start_node(self, index: int) -> subprocess.Popen[bytes]:
        (self.site.root / f"node-{index}").mkdir()
        flags = [f"-ip={self.hosts[index].address}", f"-dir=node-{index}", "-max=32", self.master]
        return self.site.start(self.hosts[index], [*self.weed, "volume", *flags])

    def servers(self) -> int:
        command = ["curl", "--silent", "--noproxy", "*", f"http://{SWITCH}:9333/dir/status"]
        return subprocess.run(command, capture_output=True, check=False).stdout.count(b'"Url"')

    def shell(self, script: str) -> None:
        command = [*self.weed, "shell", self.master, f"-filer={self.gateway.address}:8888"]
        subprocess.run(command, input=f"{script}\n".encode(), capture_output=True, check=True)

    def refill(self) -> tuple[int, float]:
        """As for binom, but only on the operator's order, and timed from first byte to last."""
        self.nodes[0].kill()
        self.nodes[0].wait()
        shutil.rmtree(self.site.root / "node-0")
        wait("the loss", lambda: self.servers() < len(self.hosts), 90)
        self.nodes[0] = self.start_node(0)
        wait("the new disk", lambda: self.servers() == len(self.hosts), 90)
        received, arrivals = self.hosts[0].traffic()[0], []
        with ThreadPoolExecutor(1) as pool:
            order = pool.submit(self.shell, "lock\nvolume.fix.replication -apply\nunlock")
            while not order.done():
                time.sleep(0.1)
                before, received = received, self.hosts[0].traffic()[0]
                arrivals += [time.monotonic()] if received - before > 64 << 10 else []
            order.result()
        files = (self.site.root / "node-0").glob("*.dat")
        return sum(file.stat().st_size for file in files), arrivals[-1] - arrivals[0]
