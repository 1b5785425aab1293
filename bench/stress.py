"""What a dead node and a repair do to speed. See docs/performance.md."""

import signal
import sys
import time
from collections.abc import Callable
from statistics import median

from local import MIB, Cluster, cluster, main, wait
from s3load import Load

RUNS = 3


def loaded(local: Cluster, objects: int) -> Load:
    local.run("mb", "bench")
    load = Load(local.env, local.dir.parent)
    load.large("PUT", objects)
    return load


def kill(local: Cluster, name: str) -> None:
    local.signal(name, signal.SIGKILL)
    wait("the node down", lambda: local.run("status")["chunks_missing"] > 0)


def degraded() -> None:
    """Two clusters take turns, so that a machine whose speed drifts favours neither."""
    flags = ["--nodes", "5", "--repair-after", "1h"]
    with cluster(*flags) as whole, cluster(*flags) as harmed:
        loads = [loaded(local, 16) for local in [whole, harmed]]
        puts = {load: load.small_puts() for load in loads}
        kill(harmed, "node-0")
        kinds: dict[str, Callable[[Load], float]] = {
            "64 MiB get": lambda load: load.large("GET"),
            "4 KiB get": lambda load: load.small_gets(puts[load], 3).per_second,
            "64 KiB range": lambda load: load.ranges(16, 3).per_second,
        }
        for name, rate in kinds.items():
            runs = [[rate(load) for load in loads] for _ in range(RUNS)]
            healthy, without = (median(column) for column in zip(*runs, strict=True))
            print(f"{name}: {without:.0f} against {healthy:.0f}, {without / healthy:.0%}")


def rebuild() -> None:
    with cluster("--nodes", "6", "--repair-after", "1h") as local:
        loaded(local, 16)
        kill(local, "node-0")
        began = time.monotonic()
        local.run("repair")
        wait("the repair", lambda: local.run("status")["chunks_missing"] == 0)
        took = time.monotonic() - began
        rebuilt = local.run("status")["repair"]["bytes_rebuilt"] / MIB
        print(f"{rebuilt:.0f} MiB in {took:.2f} s, {rebuilt / took:.0f} MiB/s")


def repairing() -> None:
    with cluster("--nodes", "6", "--repair-after", "1h") as local:
        load = loaded(local, 48)
        healthy = median(load.ranges(4, 3).p99_ms for _ in range(RUNS))
        kill(local, "node-0")
        local.run("repair")
        during = median(load.ranges(4, 3).p99_ms for _ in range(RUNS))
        status = local.run("status")
        print(f"p99 {during:.1f} ms against {healthy:.1f} ms, {during / healthy:.2f} times")
        done, left = status["repair"]["chunks_rebuilt"], status["chunks_missing"]
        print(f"{done} chunks were rebuilt meanwhile, and {left} were still missing")


if __name__ == "__main__":
    parts = [degraded, rebuild, repairing]
    main({part.__name__: part for part in parts}, sys.argv[1:])
