"""What a dead node, a repair and a million objects do to speed. See docs/performance.md."""

import signal
import sys
import time
from statistics import median

from local import MIB, Cluster, cluster, main, memory_mib, wait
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
    with cluster("--nodes", "5", "--repair-after", "1h") as local:
        load = loaded(local, 16)
        puts = load.small_puts()

        def rates() -> list[float]:
            runs = [
                [load.large("GET"), load.small_gets(puts).per_second, load.ranges(16, 3).per_second]
                for _ in range(RUNS)
            ]
            return [median(column) for column in zip(*runs, strict=True)]

        healthy = rates()
        kill(local, "node-0")
        names = ["64 MiB get", "4 KiB get", "64 KiB range"]
        for name, before, after in zip(names, healthy, rates(), strict=True):
            print(f"{name}: {after:.0f} against {before:.0f}, {after / before:.0%}")


def rebuild() -> None:
    with cluster("--nodes", "6", "--repair-after", "1h") as local:
        loaded(local, 16)
        kill(local, "node-0")
        began = time.monotonic()
        rebuilt = local.run("repair", "--wait")["repair"]["bytes_rebuilt"] / MIB
        took = time.monotonic() - began
        print(f"{rebuilt:.0f} MiB in {took:.2f} s, {rebuilt / took:.0f} MiB/s")


def repairing() -> None:
    with cluster("--nodes", "6", "--repair-after", "1h") as local:
        load = loaded(local, 32)
        healthy = median(load.ranges(4, 3).p99_ms for _ in range(RUNS))
        kill(local, "node-0")
        local.run("repair")
        during = load.ranges(4, 3).p99_ms
        status = local.run("status")
        print(f"p99 {during:.1f} ms against {healthy:.1f} ms, {during / healthy:.2f} times")
        done, left = status["repair"]["chunks_rebuilt"], status["chunks_missing"]
        print(f"{done} chunks were rebuilt meanwhile, and {left} were still missing")


def scale() -> None:
    with cluster("--nodes", "5") as local:
        for run in local.run("bench", "scale", "--objects", "100000,1000000", "--keep"):
            print(f"{run['name']}: {run['requests_per_second']:.0f} a second", flush=True)
        print({name: round(memory_mib(pid, "VmRSS")) for name, pid in sorted(local.pids().items())})
        sizes = {path.name: local.disk_bytes(path) // MIB for path in local.dir.glob("*-0/*")}
        print(sizes, "MiB")
        for how in ["killed", "stopped"]:
            if how == "killed":
                local.dev.kill()
                time.sleep(2)
            local.stop()
            began = time.monotonic()
            local.start()
            print(f"ready {time.monotonic() - began:.1f} s after being {how}", flush=True)


if __name__ == "__main__":
    parts = [degraded, rebuild, repairing, scale]
    main({part.__name__: part for part in parts}, sys.argv[1:])
