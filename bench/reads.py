#!/usr/bin/env python3
"""Hot reads and frozen nodes, each beside its baseline in one run. Usage: reads.py [PART...]."""

import json
import signal
import subprocess
import sys
import time
from typing import Any

from local import BINOM, MIB, Cluster, cluster, main, pipe

# Low enough that the nodes, and not two shared cores, are the bottleneck.
LIMIT = 10 * MIB


def show(label: str, run: dict[str, Any], unit: int = LIMIT) -> None:
    print(
        f"{label:12} {run['name']:22} {run['bytes_per_second'] / unit:6.2f} x one node,"
        f" {run['bytes_read_per_byte']:.3f} read per byte, p99 {run['p99_ms']:.0f} ms,"
        f" {run['errors']} errors",
        flush=True,
    )


def limited(code: str, nodes: int, workloads: str, *flags: str) -> None:
    with cluster("--nodes", str(nodes), "--code", code, "--node-read-limit", str(LIMIT)) as running:
        for run in running.run("bench", "hot", "--workload", workloads, *flags):
            show(f"{code} on {nodes}", run)


def hot() -> None:
    """The rate from the second to the third second of being hot."""
    for code, nodes in [("3,2", 10), ("2,3", 10), ("3,2", 5), ("2,3", 5)]:
        limited(code, nodes, "range", "--warm-up", "2s", "--time", "1s", "--concurrency", "48")


def workloads() -> None:
    limited("3,2", 10, "range,small,whole,zipf,uniform", "--concurrency", "48")


def uniform(running: Cluster, frozen: str | None) -> dict[str, Any]:
    flags = ["--workload", "uniform", "--no-baseline", "--warm-up", "0s", "--concurrency", "8"]
    command = [BINOM, "bench", "hot", *flags, "--time", "6s", "--json"]
    bench = subprocess.Popen(command, env=running.env, stdout=-1, stderr=-1)
    next(line for line in pipe(bench.stderr) if line.startswith(b"measuring"))
    if frozen:
        time.sleep(1)
        running.signal(frozen, signal.SIGSTOP)
    run: dict[str, Any] = json.loads(bench.communicate()[0])[0]
    if frozen:
        running.signal(frozen, signal.SIGCONT)
    return run


def one_shot(running: Cluster, *arguments: str) -> float:
    began = time.monotonic()
    running.run(*arguments)
    return (time.monotonic() - began) * 1000


def frozen() -> None:
    """Each node in turn is frozen one second into a uniform load, and then before one-shot commands."""
    with cluster("--nodes", "5", "--repair-after", "1h") as running:
        running.run("mb", "bench")
        running.put("bench/one", 6 * MIB)
        copy = str(running.dir.parent / "copy")
        get, put = ("get", "bench/one", copy), ("put", copy, "bench/two")
        for node in [f"node-{index}" for index in range(5)]:
            healthy, run = uniform(running, None), uniform(running, node)
            time.sleep(1)
            running.run("repair", "--wait")
            before = [one_shot(running, *get), one_shot(running, *put)]
            running.signal(node, signal.SIGSTOP)
            after = [one_shot(running, *get), one_shot(running, *put)]
            running.signal(node, signal.SIGCONT)
            print(
                f"{node}: p99 {healthy['p99_ms']:.1f} -> {run['p99_ms']:.1f} ms"
                f" ({run['p99_ms'] / healthy['p99_ms']:.2f}x), longest {run['max_ms']:.0f} ms,"
                f" {run['errors']} errors; one-shot get {before[0]:.0f} -> {after[0]:.0f} ms,"
                f" put {before[1]:.0f} -> {after[1]:.0f} ms;"
                f" healthy read per byte {healthy['bytes_read_per_byte']:.3f}",
                flush=True,
            )
            time.sleep(1)
            running.run("repair", "--wait")


if __name__ == "__main__":
    main({"hot": hot, "workloads": workloads, "frozen": frozen}, sys.argv[1:])
