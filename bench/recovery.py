"""What the catalog's mirror costs, and how long a recovery takes. See docs/performance.md."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import Any

from local import BINOM, MIB, cluster, main, memory_mib, pipe, wait
from s3load import Load

FIRST_FORMAT = Path(__file__).parent.parent / "tests/fixtures/format-1.tar.gz"
NODES, TURNS, IDLE_SECONDS, OBJECTS = 5, 8, 20, 1_000_000


class Upgradable:
    """The first release's fixture on this binary. Until it is upgraded, it has no mirror."""

    def __init__(self, root: Path) -> None:
        with tarfile.open(FIRST_FORMAT) as fixture:
            fixture.extractall(root, filter="data")
        self.root = root
        self.env = os.environ | {"BINOM_TOKEN": "a-token-for-the-benchmark"}
        self.processes: list[subprocess.Popen[bytes]] = []

    def spawn(self, *arguments: str) -> subprocess.Popen[bytes]:
        command = [BINOM, *arguments, "--listen", "127.0.0.1:0"]
        self.processes.append(
            subprocess.Popen(
                command, cwd=self.root, env=self.env, stdout=-1, stderr=subprocess.DEVNULL
            )
        )
        return self.processes[-1]

    def address(self, *arguments: str) -> str:
        return pipe(self.spawn(*arguments).stdout).readline().decode().strip()

    def run(self, *arguments: str) -> Any:
        command = [BINOM, *arguments, "--json"]
        return json.loads(subprocess.run(command, env=self.env, check=True, stdout=-1).stdout)

    def start(self, upgrade: bool) -> None:
        self.env["BINOM_ENDPOINT"] = self.address("coordinator", "--dir", "coordinator-0")
        for index in range(NODES):
            self.spawn("node", "--dir", f"node-{index}")
        wait("the nodes", lambda: self.run("status")["health"] == "healthy")
        if upgrade:
            self.run("upgrade", "finish")
        self.run("mb", "bench")
        key = self.run("key", "create", "bench", "--read", "*", "--write", "*")
        self.env |= {"AWS_ACCESS_KEY_ID": key["id"], "AWS_SECRET_ACCESS_KEY": key["secret"]}
        self.env["AWS_ENDPOINT_URL"] = f"http://{self.address('gateway')}"
        self.env["AWS_DEFAULT_REGION"] = "us-east-1"

    def cpu_seconds(self) -> float:
        stats = [Path(f"/proc/{process.pid}/stat").read_text() for process in self.processes]
        ticks = sum(int(field) for stat in stats for field in stat.split()[13:15])
        return ticks / os.sysconf("SC_CLK_TCK")


@contextmanager
def upgradable(upgrade: bool) -> Iterator[Upgradable]:
    with tempfile.TemporaryDirectory(prefix="binom-bench-") as root:
        running = Upgradable(Path(root))
        try:
            running.start(upgrade)
            yield running
        finally:
            for process in running.processes:
                process.kill()
                process.wait()


def cost() -> None:
    """Two clusters take turns, so that a machine whose speed drifts favours neither."""
    with ExitStack() as stack:
        clusters = [stack.enter_context(upgradable(upgrade)) for upgrade in [False, True]]
        loads = [Load(local.env, local.root) for local in clusters]
        before = [local.cpu_seconds() for local in clusters]
        puts, ratios = [0, 0], []
        for turn in range(TURNS):
            rates = {side: loads[side].small_puts() for side in [turn % 2, 1 - turn % 2]}
            puts = [puts[side] + rates[side].requests for side in [0, 1]]
            ratios.append(rates[1].per_second / rates[0].per_second)
        cpu = [(clusters[s].cpu_seconds() - before[s]) / puts[s] * 1e6 for s in [0, 1]]
        print(f"4 KiB puts with the mirror run at {median(ratios):.3f} of the rate without")
        print("in each turn:", " ".join(f"{ratio:.2f}" for ratio in ratios))
        print(f"processor time for a put: {cpu[1]:.0f} against {cpu[0]:.0f} µs")
        print(clusters[1].run("status")["catalog_mirror"], f"after {puts[1]} puts")


def idle() -> None:
    with cluster("--nodes", str(NODES), "--lease", "2s") as local:
        local.run("mb", "bench")
        local.put("bench/key", MIB)
        time.sleep(IDLE_SECONDS)
        began = time.time()
        time.sleep(IDLE_SECONDS)
        written = [path for path in local.dir.rglob("*") if path.stat().st_mtime >= began]
        print(f"files written in {IDLE_SECONDS} idle seconds: {written or 'none'}")


def million() -> None:
    with cluster("--nodes", str(NODES)) as local:
        local.run("bench", "scale", "--objects", str(OBJECTS), "--time", "1s", "--keep")
        wait("the mirror", lambda: local.run("status")["catalog_mirror"]["behind_ms"] == 0)
        holders = local.run("status")["catalog_mirror"]["nodes"]
        files = (local.dir / holders[0] / "mirror").iterdir()
        print("the mirror's files:", sorted(file.stat().st_size // MIB for file in files), "MiB")
        local.dev.kill()
        time.sleep(2)
        local.stop()
        for lost in ["coordinator-0", *holders[:2]]:
            shutil.rmtree(local.dir / lost)
        local.flags.append("--recover")
        began = time.monotonic()
        local.start()
        took, peak = time.monotonic() - began, memory_mib(local.pids()["coordinator-0"])
        objects = local.run("status")["objects"]
        print(f"{objects} objects recovered and served after {took:.0f} s, in {peak:.0f} MiB")


if __name__ == "__main__":
    main({part.__name__: part for part in [cost, idle, million]}, sys.argv[1:])
