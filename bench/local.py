"""A local cluster for the benchmarks, run by `binom dev` in a temporary directory."""

import hashlib
import json
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

MIB = 1 << 20
GIB = 1 << 30
BINOM = os.environ.get("BINOM", str(Path(__file__).parent.parent / "target/release/binom"))


def wait(what: str, holds: Callable[[], bool], seconds: float = 300) -> float:
    """Poll until a condition holds, and return how long that took."""
    began = time.monotonic()
    while not holds():
        if time.monotonic() - began > seconds:
            raise TimeoutError(what)
        time.sleep(0.1)
    return time.monotonic() - began


def pipe(stream: IO[bytes] | None) -> IO[bytes]:
    if stream is None:
        raise ValueError("the process has no such pipe")
    return stream


def exports(file: Path) -> dict[str, str]:
    """The variables that a file of shell `export` lines sets."""
    return dict(word.split("=", 1) for word in file.read_text().split() if "=" in word)


def memory_mib(pid: int, field: str = "VmHWM") -> float:
    """A figure of a running process's memory, by default its peak resident size."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), 0)


class Cluster:
    def __init__(self, root: Path, flags: list[str]) -> None:
        self.dir = root / "cluster"
        self.flags = flags
        self.client_peak_mib = 0.0
        self.extra: list[subprocess.Popen[bytes]] = []
        self.start()

    def start(self) -> None:
        command = [BINOM, "dev", "--dir", str(self.dir), "--port", "0", *self.flags]
        self.dev = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        if b"ready" not in pipe(self.dev.stdout).readline():
            raise RuntimeError("the cluster did not start")
        self.env = os.environ | exports(self.dir / "env")

    def stop(self) -> None:
        for process in [*self.extra, self.dev]:
            process.terminate()
            process.wait()

    def add_node(self, name: str) -> None:
        command = [BINOM, "node", "--dir", str(self.dir / name)]
        self.extra.append(subprocess.Popen(command, env=self.env, stderr=subprocess.DEVNULL))

    def pids(self) -> dict[str, int]:
        return {file.stem: int(file.read_text()) for file in self.dir.glob("*.pid")}

    def signal(self, name: str, number: signal.Signals) -> None:
        os.kill(self.pids()[name], number)

    def run(self, *arguments: str) -> Any:
        command = [BINOM, *arguments, "--json"]
        return json.loads(subprocess.run(command, env=self.env, check=True, stdout=-1).stdout)

    def disk_bytes(self, path: Path | None = None) -> int:
        used = subprocess.run(["du", "-sB1", path or self.dir], capture_output=True, check=False)
        return int(used.stdout.split()[0])

    def put(self, key: str, size: int) -> str:
        """Stream random bytes into an object, and return their digest."""
        command = [BINOM, "put", "-", key]
        put = subprocess.Popen(command, env=self.env, stdin=-1, stdout=subprocess.DEVNULL)
        block, digest = os.urandom(MIB - 1), hashlib.sha1()
        for offset in range(0, size, len(block)):
            piece = (offset.to_bytes(8) + block[8:])[: size - offset]
            digest.update(piece)
            pipe(put.stdin).write(piece)
        self.client_peak_mib = max(self.client_peak_mib, memory_mib(put.pid))
        pipe(put.stdin).close()
        if put.wait() != 0:
            raise RuntimeError(f"the put of {key} failed")
        return digest.hexdigest()

    def get(self, key: str) -> str:
        """Stream an object, and return its digest."""
        get = subprocess.Popen([BINOM, "get", key, "-"], env=self.env, stdout=subprocess.PIPE)
        digest = hashlib.sha1()
        while piece := pipe(get.stdout).read(16 * MIB):
            digest.update(piece)
            self.client_peak_mib = max(self.client_peak_mib, memory_mib(get.pid))
        if get.wait() != 0:
            raise RuntimeError(f"the get of {key} failed")
        return digest.hexdigest()


@contextmanager
def cluster(*flags: str) -> Iterator[Cluster]:
    with tempfile.TemporaryDirectory(prefix="binom-bench-") as root:
        running = Cluster(Path(root), list(flags))
        try:
            yield running
        finally:
            running.stop()


def main(parts: dict[str, Callable[[], None]], chosen: list[str]) -> None:
    """Run the parts named on the command line, or all of them."""
    unknown = set(chosen) - set(parts)
    if unknown:
        raise SystemExit(f"unknown part {min(unknown)}; choose from {', '.join(parts)}")
    for name in chosen or parts:
        print(f"== {name}", flush=True)
        parts[name]()
