"""What small objects take once they are packed, and what many of them cost. See docs/performance.md."""

import random
import signal
import subprocess
import sys
import time
from pathlib import Path

from features import expiring
from local import MIB, Cluster, cluster, main, memory_mib, wait

OBJECTS = 100_000
OBJECT_BYTES = 4096


def on_nodes(local: Cluster) -> int:
    return sum(local.disk_bytes(node) for node in local.dir.glob("node-*/"))


def written(local: Cluster) -> int:
    """The bytes that the nodes have sent to their disks."""
    files = [Path(f"/proc/{pid}/io") for name, pid in local.pids().items() if "node" in name]
    fields = (line.split() for file in files for line in file.read_text().splitlines())
    return sum(int(count) for name, count in fields if name == "write_bytes:")


def describe(local: Cluster, when: str) -> None:
    status = local.run("status")
    objects, size = status["objects"], status["object_bytes"]
    parts = {
        part: sum(local.disk_bytes(path) for path in local.dir.glob(f"node-*/{part}")) / size
        for part in ["extents", "index", "mirror"]
    }
    catalog, log = (
        local.disk_bytes(local.dir / f"coordinator-0/{name}.redb") for name in ["catalog", "log"]
    )
    print(
        f"{when}: {on_nodes(local) / size:.3f} times their size",
        f"({', '.join(f'{part} {share:.3f}' for part, share in parts.items())});",
        f"catalog {catalog // objects} and log {log // objects} bytes an object;",
        f"each byte put written {written(local) / (OBJECTS * OBJECT_BYTES):.2f} times",
        flush=True,
    )


def delete(local: Cluster, bucket: str, keys: list[str]) -> None:
    body = f"<Delete>{''.join(f'<Object><Key>{key}</Key></Object>' for key in keys)}</Delete>"
    user = f"{local.env['AWS_ACCESS_KEY_ID']}:{local.env['AWS_SECRET_ACCESS_KEY']}"
    command = ["curl", "--silent", "--fail", "--noproxy", "*", "--user", user]
    command += ["--aws-sigv4", f"aws:amz:{local.env['AWS_DEFAULT_REGION']}:s3"]
    command += ["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "--data-binary", body]
    command += ["--header", "Content-Type: application/xml"]
    command += [f"{local.env['AWS_ENDPOINT_URL']}/{bucket}?delete="]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def space() -> None:
    """With default flags. Only the first packing is hurried, by `binom compact`."""
    with cluster("--nodes", "5") as local:
        flags = ["--objects", str(OBJECTS), "--size", str(OBJECT_BYTES), "--time", "1ms"]
        local.run("bench", "scale", *flags, "--keep")
        describe(local, "as put")
        began = time.monotonic()
        local.run("compact", "--wait")
        describe(local, f"packed, after {time.monotonic() - began:.0f} s")

        bucket = local.run("du")["buckets"][0]["name"]
        keys = [f"{number * 0x9E3779B97F4A7C15 % 2**64:016x}.bin" for number in range(OBJECTS)]
        doomed = random.sample(keys, OBJECTS // 2)
        for start in range(0, len(doomed), 1000):
            delete(local, bucket, doomed[start : start + 1000])
        if local.run("status")["objects"] != OBJECTS // 2:
            raise RuntimeError("the deletion failed")
        began, target = time.monotonic(), 1.8 * OBJECTS * OBJECT_BYTES / 2
        try:
            took = wait("the space back", lambda: on_nodes(local) <= target, 120)
            print(f"under 1.8 times again {took:.0f} s after half were deleted")
        finally:
            time.sleep(max(0, began + 120 - time.monotonic()))
            describe(local, "two minutes after that deletion")


def scale() -> None:
    """Requests among 100,000 packed objects and among a million, a node's rebuild, and their expiry."""
    with cluster("--nodes", "6") as local:
        for run in local.run("bench", "scale", "--objects", "100000,1000000", "--packed", "--keep"):
            print(f"{run['name']}: {run['requests_per_second']:.0f} a second", flush=True)
        local.run("compact", "--wait")
        print({name: round(memory_mib(pid, "VmRSS")) for name, pid in sorted(local.pids().items())})
        print({path.name: local.disk_bytes(path) // MIB for path in local.dir.glob("*-0/*")}, "MiB")
        time_rebuild(local)
        expiring(local)


def unpacked() -> None:
    """The same rebuild without packing, for the first release's binary."""
    with cluster("--nodes", "6") as local:
        local.run("bench", "scale", "--objects", "1000000", "--time", "1ms", "--keep")
        time_rebuild(local)


def time_rebuild(local: Cluster) -> None:
    def node() -> dict[str, int | str]:
        return next(dict(it) for it in local.run("status")["nodes"] if it["name"] == "node-0")

    local.run("repair", "--limit", "none")
    chunks = node()["chunks"]
    local.signal("node-0", signal.SIGKILL)
    wait("the node down", lambda: node()["state"] == "down")
    local.run("repair")
    took = wait("the rebuild", lambda: local.run("status")["chunks_missing"] == 0, 3600)
    print(f"a node's {chunks} chunks rebuilt in {took:.1f} s", flush=True)


if __name__ == "__main__":
    main(
        {part.__name__: part for part in [space, scale, unpacked]},
        sys.argv[1:] or ["space", "scale"],
    )
