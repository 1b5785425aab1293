#!/usr/bin/env python3
"""Disk, memory and healing at full size. Usage: storage.py [PART...]. Needs 20 GiB of disk."""

import itertools
import signal
import subprocess
import sys
import time

from local import BINOM, GIB, MIB, cluster, main, memory_mib, wait


def footprint(*flags: str, sizes: tuple[int, ...] = (1, 10)) -> None:
    for gib in sizes:
        with cluster("--nodes", "5", *flags) as running:
            running.run("mb", "bench")
            digest = running.put("bench/large", gib * GIB)
            if running.get("bench/large") != digest:
                raise RuntimeError("wrong bytes")
            server = max(memory_mib(pid) for pid in running.pids().values())
            print(
                f"{gib} GiB: {running.disk_bytes() / (gib * GIB):.3f} bytes of disk per byte;"
                f" peak memory {server:.0f} MiB in a server, {running.client_peak_mib:.0f} in a client"
            )


def survival() -> None:
    """Every process is killed, and then each pair of five nodes."""
    with cluster("--nodes", "5") as running:
        running.run("mb", "bench")
        sizes = [0, 1, 4096, 65537, 6 * MIB, 100 * MIB + 1, 2 * GIB]
        digests = {f"bench/{size}": running.put(f"bench/{size}", size) for size in sizes}
        for dead in [*itertools.combinations(range(5), 2), (0, 1, 2)]:
            running.dev.kill()
            running.stop()
            time.sleep(0.5)
            running.start()
            for node in dead:
                running.signal(f"node-{node}", signal.SIGKILL)
            if len(dead) == 2:
                intact = all(running.get(key) == digest for key, digest in digests.items())
                print(f"nodes {dead} dead: {'all intact' if intact else 'WRONG BYTES'}", flush=True)
        out = running.dir.parent / "out"
        command = [BINOM, "get", f"bench/{2 * GIB}", str(out)]
        get = subprocess.run(command, env=running.env, capture_output=True, text=True, check=False)
        left = sorted(path.name for path in running.dir.parent.iterdir() if path != running.dir)
        print(f"three dead: exit {get.returncode}, files left {left}, {get.stderr.strip()}")


def repair() -> None:
    for code, nodes in [("3,2", 6), ("3,2", 10), ("5,2", 8), ("2,3", 10)]:
        with cluster("--nodes", str(nodes), "--code", code) as running:
            running.run("mb", "bench")
            running.put("bench/large", GIB)
            running.run("repair", "--wait")
            running.signal("node-0", signal.SIGKILL)
            running.run("repair")
            seconds = wait("repair", lambda: running.run("status")["chunks_missing"] == 0)
            status = running.run("repair", "--wait")
            done = status["repair"]
            print(
                f"{code} on {nodes}: {done['bytes_rebuilt'] / MIB:.0f} MiB rebuilt in {seconds:.1f} s,"
                f" {done['bytes_read'] / done['bytes_rebuilt']:.2f} read per byte, {done['local']}"
                f" local and {done['global']} global, then tolerates {status['tolerates']}"
            )


def growth() -> None:
    with cluster("--nodes", "10") as running:
        running.run("mb", "bench")
        running.put("bench/large", GIB)
        running.add_node("node-10")
        wait("the new node", lambda: len(running.run("status")["nodes"]) == 11)
        status = running.run("repair", "--wait")
        held = [node["chunk_bytes"] for node in status["nodes"]]
        moved = status["repair"]["bytes_moved"] / (sum(held) / 11)
        print(
            f"moved {moved:.2f} fair shares; fullest node over emptiest {max(held) / min(held):.3f}"
        )


def space() -> None:
    """The deleted objects share their extents with as many that stay."""
    with cluster("--nodes", "5") as running:
        running.run("mb", "bench")
        for index in range(128):
            running.put(f"bench/{'gone' if index % 2 else 'kept'}/{index}", 16 * MIB)
        before, theirs = running.disk_bytes(), GIB * 10 / 6
        running.run("rm", "-r", "bench/gone")
        seconds = wait("space", lambda: before - running.disk_bytes() >= 0.9 * theirs)
        print(f"90% of the space of 1 GiB was back {seconds:.0f} s after its deletion")


def failover() -> None:
    """The time from killing the leader to the end of a put that begins at that moment."""
    seconds = []
    with cluster("--nodes", "5", "--coordinators", "3") as running:
        running.run("mb", "bench")
        digests = {}
        for turn in range(10):
            digests[f"bench/before-{turn}"] = running.put(f"bench/before-{turn}", 4096)
            states = {c["state"]: c["address"] for c in running.run("status")["coordinators"]}
            leader = running.env["BINOM_ENDPOINT"].split(",").index(states["leader"])
            running.signal(f"coordinator-{leader}", signal.SIGKILL)
            began = time.monotonic()
            digests[f"bench/after-{turn}"] = running.put(f"bench/after-{turn}", 4096)
            seconds.append(time.monotonic() - began)
            running.stop()
            running.start()
        intact = all(running.get(key) == digest for key, digest in digests.items())
    print(f"puts resumed in {min(seconds):.1f} to {max(seconds):.1f} s; all intact: {intact}")


if __name__ == "__main__":
    main(
        {
            "footprint": footprint,
            "inline": lambda: footprint("--inline-limit", "max", sizes=(1,)),
            "survival": survival,
            "repair": repair,
            "growth": growth,
            "space": space,
            "failover": failover,
        },
        sys.argv[1:],
    )
