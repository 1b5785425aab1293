"""A bucket changes its code under load, while processes are killed. See docs/performance.md."""

import random
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha1
from pathlib import Path

from local import GIB, MIB, Cluster, cluster, main, wait

# How many objects of up to which size. The last kind fills the bucket up.
MIX = [(8000, 16 << 10), (600, 256 << 10), (60, 8 * MIB), (1000, 96 * MIB)]


def write_tree(root: Path) -> None:
    root.mkdir()
    left, draw = GIB, random.Random(1)
    for kind, (count, longest) in enumerate(MIX):
        for number in range(count):
            size = min(left, draw.randrange(longest))
            if left > 0:
                (root / f"{kind}-{number}").write_bytes(draw.randbytes(size))
            left -= size


def digests(root: Path) -> dict[str, str]:
    return {file.name: sha1(file.read_bytes()).hexdigest() for file in root.iterdir()}


@contextmanager
def load(local: Cluster, expected: dict[str, str]) -> Iterator[None]:
    """Clients that read old objects, and write and read one of their own. No request may fail."""
    over, rounds, failures = threading.Event(), [0, 0], []

    def client(number: int) -> None:
        try:
            while not over.is_set():
                name, own = random.choice(list(expected)), f"bucket/load-{number}"
                written = local.put(own, random.choice([2000, 300_000, 7 * MIB]))
                if (local.get(own), local.get(f"bucket/tree/{name}")) != (written, expected[name]):
                    raise RuntimeError(f"{own} or {name} differs")
                rounds[number] += 1
            local.run("rm", own)
        except (RuntimeError, OSError) as failure:
            failures.append(failure)

    threads = [threading.Thread(target=client, args=[number]) for number in range(len(rounds))]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        over.set()
        for thread in threads:
            thread.join()
    if failures:
        raise failures[0]
    print(f"{3 * sum(rounds)} requests meanwhile, and none failed")


def share_done(local: Cluster) -> float:
    recodings = local.run("status")["recodings"]
    return float(min((it["bytes_done"] / GIB for it in recodings), default=1))


def killed() -> None:
    """With default flags. What is killed stays dead, and the node is repaired only afterwards."""
    with cluster("--nodes", "8", "--coordinators", "3") as local:
        tree, fetched = local.dir.parent / "tree", local.dir.parent / "fetched"
        write_tree(tree)
        expected = digests(tree)
        local.run("mb", "bucket", "--code", "3,2")
        local.run("put", "-r", str(tree), "bucket/tree/")

        def used() -> float:
            local.run("compact", "--wait")
            up = (node["name"] for node in local.run("status")["nodes"] if node["state"] == "up")
            return sum(local.disk_bytes(local.dir / name) for name in up) / GIB

        print(f"{len(expected)} objects take {used():.3f} times their size in 3,2", flush=True)
        with load(local, expected):
            began = time.monotonic()
            local.run("bucket", "set", "bucket", "--code", "5,2")
            wait("a quarter done", lambda: share_done(local) > 0.25)
            print(f"a node is killed at {share_done(local):.0%}", flush=True)
            local.signal("node-3", signal.SIGKILL)
            wait("half done", lambda: share_done(local) > 0.5)
            print(f"the leader is killed at {share_done(local):.0%}", flush=True)
            local.signal(leader(local), signal.SIGKILL)
            wait("all done", lambda: not local.run("status")["recodings"])
            print(f"re-coded in {time.monotonic() - began:.0f} s")
        local.run("repair", "--wait")
        print(f"they take {used():.3f} times their size in 5,2")
        local.run("get", "-r", "bucket/tree/", str(fetched))
        if digests(fetched) != expected:
            raise RuntimeError("the objects differ")
        print("and all read back as they were put")


def leader(local: Cluster) -> str:
    (address,) = (
        it["address"] for it in local.run("status")["coordinators"] if it["state"] == "leader"
    )
    return f"coordinator-{local.env['BINOM_ENDPOINT'].split(',').index(address)}"


if __name__ == "__main__":
    main({part.__name__: part for part in [killed]}, sys.argv[1:])
