"""What encryption and lifecycle rules cost. See docs/performance.md."""

import sys
import time
from statistics import median

from local import Cluster, cluster, main, wait
from s3load import Load

TURNS = 7


def encrypted() -> None:
    """One bucket takes turns at being plain and encrypted."""
    with cluster("--nodes", "5", "--lease", "2s") as local:
        local.run("mb", "bench")
        load = Load(local.env, local.dir.parent)

        def rates(flag: str) -> list[float]:
            local.run("bucket", "set", "bench", flag)
            put = load.large("PUT")
            wait("the overwritten gone", lambda: is_swept(local))
            return [put, median(load.large("GET") for _ in range(3))]

        turns = [
            list(zip(rates("--no-encrypt"), rates("--encrypt"), strict=True)) for _ in range(TURNS)
        ]
        for name, pairs in zip(["put", "get"], zip(*turns, strict=True), strict=True):
            plain, sealed = (median(column) for column in zip(*pairs, strict=True))
            ratios = sorted(after / before for before, after in pairs)
            print(
                f"64 MiB {name}: {sealed:.0f} MiB/s against {plain:.0f}; the turns' median is "
                f"{median(ratios):.2f}, from {ratios[0]:.2f} to {ratios[-1]:.2f}"
            )


def is_swept(local: Cluster) -> bool:
    time.sleep(3)
    return all(node["chunks_stored"] == node["chunks"] for node in local.run("status")["nodes"])


def expiring(local: Cluster) -> None:
    """Small puts and gets, before and while a rule empties the cluster's one bucket."""
    (full,) = local.run("du")["buckets"]
    local.run("mb", "bench")
    load = Load(local.env, local.dir.parent)

    def p99s() -> list[float]:
        turns = []
        for _ in range(TURNS):
            puts = load.small_puts()
            turns.append([puts.p99_ms, load.small_gets(puts).p99_ms])
        return [median(column) for column in zip(*turns, strict=True)]

    def left() -> int:
        return int(local.run("du", full["name"])["buckets"][0]["objects"])

    # Until a lease has passed, the load's own overwrites are not being purged yet.
    p99s()
    before = p99s()
    local.run("bucket", "set", full["name"], "--expire-after", "1s")
    began = time.monotonic()
    during = p99s()
    rate = (full["objects"] - left()) / (time.monotonic() - began)
    for name, quiet, busy in zip(["put", "get"], before, during, strict=True):
        print(f"4 KiB {name}: p99 {busy:.1f} ms against {quiet:.1f}, {busy / quiet:.2f} times")
    rest = left()
    print(f"{rate:.0f} expired a second under that load, and {rest} were left")
    took = wait("the bucket empty", lambda: left() == 0, 1800)
    print(f"{rest / took:.0f} expired a second without it")


if __name__ == "__main__":
    main({part.__name__: part for part in [encrypted]}, sys.argv[1:])
