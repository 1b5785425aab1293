"""What deployments have and one warm, plain machine lacks. See docs/performance.md."""

import json
import os
import secrets
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median

from hosts import Site, isolate, site
from linked import answers, s3_variables, succeeds
from local import BINOM, cluster, main, wait
from s3load import Load

RUNS = 3
SECONDS = 3

# A process listens this far above the port of its relay.
BEHIND = 1000

Figures = dict[str, float]


def start(running: Site, base: int, tls: bool = False, delay_ms: float | None = None) -> Load:
    """Three coordinators, five nodes and a gateway, on the ports from `base`."""
    ports = range(base, base + 8)
    peers = ",".join(f"127.0.0.1:{port}" for port in ports[:3])
    env = os.environ | {"BINOM_ENDPOINT": peers, "BINOM_TOKEN": secrets.token_hex(16)}
    if tls:
        subprocess.run([BINOM, "certs", running.root], check=True, capture_output=True)
        files = {"CA": "ca.pem", "CERT": "server.pem", "KEY": "server.key"}
        env |= {f"BINOM_TLS_{name}": str(running.root / file) for name, file in files.items()}
        os.environ["CURL_CA_BUNDLE"] = env["BINOM_TLS_CA"]
    if delay_ms is not None:
        relay = [sys.executable, str(Path(__file__).resolve().with_name("relay.py"))]
        running.start(None, [*relay, str(delay_ms), *(f"{it}:{it + BEHIND}" for it in ports)])
    for port in ports:
        role = ["coordinator", "--peers", peers] if port in ports[:3] else ["node"]
        listen = port if delay_ms is None else port + BEHIND
        flags = ["--listen", f"127.0.0.1:{listen}", "--advertise", f"127.0.0.1:{port}"]
        running.start(None, [BINOM, *role, "--dir", f"dir-{port}", *flags], env)

    def run(*arguments: str) -> bytes:
        return subprocess.check_output([BINOM, *arguments, "--json"], env=env)

    wait("a leader", lambda: succeeds(BINOM, "status", env=env), 30)
    wait("the nodes", lambda: len(json.loads(run("status"))["nodes"]) == 5, 30)
    run("mb", "bench")
    key, address = (
        json.loads(run("key", "create", "--read=*", "--write=*")),
        f"127.0.0.1:{base + 9}",
    )
    running.start(None, [BINOM, "gateway", "--listen", address], env)
    url = f"{'https' if tls else 'http'}://{address}"
    wait("the gateway", lambda: answers(url), 30)
    return Load(s3_variables(url, key["id"], key["secret"]), running.root)


def rates(load: Load) -> Figures:
    put, get, puts = load.large("PUT", 8), load.large("GET", 8), load.small_puts(SECONDS)
    return {
        "64 MiB put, MiB/s": put,
        "64 MiB get, MiB/s": get,
        "4 KiB put, per second": puts.per_second,
        "4 KiB get, per second": load.small_gets(puts, SECONDS).per_second,
        "64 KiB range, per second": load.ranges(1, SECONDS).per_second,
    }


def latencies(load: Load) -> Figures:
    alone = Load(load.variables, load.scratch, connections=1)
    alone.large("PUT", 1)
    puts = alone.small_puts(1)
    return {
        "one connection's 4 KiB put, median µs": puts.median_us,
        "one connection's 4 KiB get, median µs": alone.small_gets(puts, 1).median_us,
        "one connection's 64 KiB range, median µs": alone.ranges(1, 1).median_us,
    }


def in_turns(usual: Callable[[], Figures], changed: Callable[[], Figures]) -> None:
    turns = [(usual(), changed()) for _ in range(RUNS)]
    for name in turns[0][0]:
        before, after = (median(turn[side][name] for turn in turns) for side in [0, 1])
        print(f"{name}: {after:.0f} against {before:.0f}, {after / before:.2f} times", flush=True)


def side_by_side(usual: Load, changed: Load) -> None:
    in_turns(lambda: rates(usual) | latencies(usual), lambda: rates(changed) | latencies(changed))


def tls() -> None:
    with site() as first, site() as second:
        side_by_side(start(first, 7100), start(second, 7200, tls=True))


def distance() -> None:
    """Both clusters have the relay, so that its processor time is not taken for the delay."""
    with site() as first, site() as second:
        side_by_side(start(first, 7300, delay_ms=0), start(second, 7400, delay_ms=0.5))


def cold() -> None:
    """The nodes' files leave the kernel's cache before each load, which reads nothing twice."""
    with cluster("--nodes", "5") as local:
        local.run("mb", "bench")
        load = Load(local.env, local.dir.parent)
        load.large("PUT", 32)

        def evict() -> None:
            for path in local.dir.glob("node-*/extents/*"):
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

        def reads(prepare: Callable[[], object]) -> Figures:
            loads: dict[str, Callable[[], float]] = {
                "64 MiB get, MiB/s": lambda: load.large("GET", 32),
                "64 KiB range, per second": lambda: load.ranges(32, 1).per_second,
            }
            return {name: (prepare(), rate())[1] for name, rate in loads.items()}

        in_turns(lambda: reads(lambda: load.large("GET", 32)), lambda: reads(evict))


if __name__ == "__main__":
    isolate()
    main({part.__name__: part for part in [tls, distance, cold]}, sys.argv[1:])
