"""Hosts on one machine: network namespaces on a bridge, each behind a link of limited speed.

The benchmark first moves into a namespace of its own, so none of its traffic can leave. The
namespaces have no names, and vanish with their processes.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from local import MIB, pipe

LINK = 8 * MIB

# The benchmark's own address, on the bridge itself and behind no link.
SWITCH = "10.77.0.1"

INSIDE = "BINOM_BENCH_INSIDE"


def run(*command: str) -> str:
    return subprocess.check_output(command, text=True)


def isolate() -> None:
    """Start this script again in a network namespace that has nothing but a bridge."""
    if INSIDE not in os.environ:
        command = ["unshare", "--map-root-user", "--net", sys.executable, *sys.argv]
        os.execvpe(command[0], command, os.environ | {INSIDE: "1"})
    if len(run("ip", "-o", "link", "show", "up").splitlines()) > 0:
        raise SystemExit(f"this network namespace is in use; do not set {INSIDE}")
    run("ip", "link", "add", "switch", "address", "02:00:00:00:00:01", "type", "bridge")
    run("ip", "address", "add", f"{SWITCH}/16", "dev", "switch")
    for device in ["lo", "switch"]:
        run("ip", "link", "set", device, "up")


class Host:
    count = 0

    def __init__(self) -> None:
        Host.count += 1
        self.address = f"10.77.{1 + Host.count // 200}.{1 + Host.count % 200}"
        self.port = f"port{Host.count}"
        self.keeper = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "echo; read -r _"], stdin=-1, stdout=-1
        )
        pipe(self.keeper.stdout).readline()
        self.enter = ["nsenter", "--target", str(self.keeper.pid), "--net"]
        peer = ["peer", "name", "eth0", "netns", str(self.keeper.pid)]
        run("ip", "link", "add", self.port, "type", "veth", *peer)
        run("ip", "link", "set", self.port, "master", "switch", "up")
        run(*self.enter, "ip", "address", "add", f"{self.address}/16", "dev", "eth0")
        for device in ["lo", "eth0"]:
            run(*self.enter, "ip", "link", "set", device, "up")

    def limit(self, rate: int, outgoing: bool = True) -> None:
        """Limit its link to so many bytes a second each way, or only towards it."""
        shape = ["root", "tbf", "rate", f"{8 * rate}bit", "burst", "64kb", "latency", "50ms"]
        run("tc", "qdisc", "replace", "dev", self.port, *shape)
        if outgoing:
            run(*self.enter, "tc", "qdisc", "replace", "dev", "eth0", *shape)

    def traffic(self) -> tuple[int, int]:
        """The bytes that it has received and sent, headers included."""
        lines = Path(f"/proc/{self.keeper.pid}/net/dev").read_text().splitlines()
        fields = next(line for line in lines if "eth0:" in line).split(":")[1].split()
        return int(fields[0]), int(fields[8])


class Site:
    """The hosts, processes and files of one measurement."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.processes: list[subprocess.Popen[bytes]] = []

    def host(self) -> Host:
        host = Host()
        self.processes.append(host.keeper)
        return host

    def start(
        self, host: Host | None, command: list[str], env: Mapping[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        with (self.root / f"{len(self.processes)}.log").open("w") as log:
            command = [*(host.enter if host else []), *command]
            process = subprocess.Popen(command, env=env, cwd=self.root, stdout=log, stderr=log)
        self.processes.append(process)
        return process


@contextmanager
def site() -> Iterator[Site]:
    with tempfile.TemporaryDirectory(prefix="binom-bench-") as root:
        running = Site(Path(root))
        try:
            yield running
        finally:
            for process in reversed(running.processes):
                process.kill()
                process.wait()
