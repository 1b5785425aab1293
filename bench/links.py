#!/usr/bin/env python3
"""Hot reads and repair behind links of 8 MiB/s each way. Usage: links.py [PART...].

It needs iproute2, util-linux and curl. The part `seaweedfs` needs WEED=PATH too.
"""

import http.client
import os
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from urllib.parse import urlsplit

from hosts import LINK, Host, Site, isolate, site
from linked import Binom, Seaweed
from local import MIB, main
from s3load import LARGE, RANGE, Load

READERS, SECONDS = 32, 20

# Rates are taken from this second on.
WARM = 5


@dataclass
class Reads:
    """What was served in each second, in links' rates."""

    links: list[float]
    served: int

    def __str__(self) -> str:
        rest = self.links[WARM:]
        return (
            f"{sum(rest) / len(rest):.2f} links ({min(rest):.2f} to {max(rest):.2f} by the second);"
            f" at first {' '.join(f'{rate:.2f}' for rate in self.links[:WARM])}"
        )


def filled(store: Binom | Seaweed, running: Site, objects: int) -> Load:
    """Store objects of 64 MiB, and only then slow the links down."""
    load = Load(store.s3, running.root)
    load.large("PUT", objects)
    if isinstance(store, Binom):
        store.settle()
    for host in store.hosts:
        host.limit(LINK)
    return load


def read(load: Load, objects: int, starts: range) -> Reads:
    """Get 64 KiB ranges through S3, each from any of the objects and any of the offsets."""
    paths = [load.path("GET", f"large/{number}") for number in range(objects)]
    content, began = (load.scratch / "large").read_bytes(), time.monotonic()

    def reader(_: int) -> list[int]:
        connection, ends = http.client.HTTPConnection(urlsplit(load.url).netloc, timeout=60), []
        while time.monotonic() - began < SECONDS:
            at = random.choice(starts)
            headers = {"Range": f"bytes={at}-{at + RANGE - 1}"}
            connection.request("GET", random.choice(paths), headers=headers)
            if connection.getresponse().read() != content[at : at + RANGE]:
                raise RuntimeError("a range came back wrong")
            ends.append(int(time.monotonic() - began))
        return ends

    with ThreadPoolExecutor(READERS) as pool:
        ends = [second for own in pool.map(reader, range(READERS)) for second in own]
    links = [ends.count(second) * RANGE / LINK for second in range(SECONDS)]
    return Reads(links, len(ends) * RANGE)


def show(label: str, store: Binom, reads: Reads) -> None:
    print(f"{label}: {reads}; {store.bytes_read() / reads.served:.3f} read per byte", flush=True)


def routes(store: Binom, load: Load) -> tuple[Host, Host]:
    """The hosts of the first range's holder, and of a member of its first group."""
    chunks = store.run("stat", f"bench/{load.prefix}/large/0", "--chunks")["stripes"][0]["chunks"]
    hosts = {chunk["label"]: store.hosts[int(chunk["node"].split("-")[1])] for chunk in chunks}
    first = next(chunk for chunk in chunks if chunk["data"])
    return hosts[first["label"]], hosts[first["groups"][0][0]]


def hot() -> None:
    for code, possible in [("3,2", 3), ("2,3", 4)]:
        for slow, what in [(None, "even links"), (0, "slow holder"), (1, "slow group")]:
            with site() as running:
                store = Binom(running, 10, code)
                load = filled(store, running, 1)
                if slow is not None:
                    routes(store, load)[slow].limit(LINK // 2)
                most = possible - (0 if slow is None else 0.5)
                show(f"{code}, {what}, {most} possible", store, read(load, 1, range(1)))


def reader() -> None:
    """One hot range, for a gateway whose own link is no faster than a node's."""
    for share in [0.5, 1, 2]:
        with site() as running:
            store = Binom(running, 10)
            load = filled(store, running, 1)
            store.gateway.limit(int(share * LINK), outgoing=False)
            show(f"reader with {share} links", store, read(load, 1, range(1)))


def uniform() -> None:
    for limited in [False, True]:
        with site() as running:
            store = Binom(running, 10)
            load = filled(store, running, 3)
            if limited:
                store.gateway.limit(LINK, outgoing=False)
            label = "uniform, reader with 1 link" if limited else "uniform"
            show(label, store, read(load, 3, range(0, LARGE, RANGE)))


def refilled(label: str, store: Binom | Seaweed) -> None:
    before = store.hosts[0].traffic()[0]
    size, seconds = store.refill()
    print(
        f"{label}: {size / MIB:.0f} MiB in {seconds:.1f} s, {size / seconds / LINK:.2f} of its link;"
        f" {(store.hosts[0].traffic()[0] - before) / size:.2f} received per byte",
        flush=True,
    )


def refill() -> None:
    """From the new node's start until no chunk is missing."""
    for code, nodes, objects in [("3,2", 5, 8), ("3,2", 10, 16), ("5,2", 10, 18)]:
        with site() as running:
            store = Binom(running, nodes, code)
            filled(store, running, objects)
            refilled(f"{code} on {nodes}", store)


def unlimited() -> None:
    """A refill with no limit on any link, which shows what the default repair limit allows."""
    with site() as running:
        store = Binom(running, 5)
        Load(store.s3, running.root).large("PUT", 48)
        time.sleep(4)
        size, seconds = store.refill()
        print(f"{size / MIB:.0f} MiB at {size / seconds / MIB:.0f} MiB/s", flush=True)


def seaweedfs() -> None:
    weed = os.environ.get("WEED")
    if not weed:
        print("skipped: WEED is not set")
        return
    with site() as running:
        store = Seaweed(running, 10, weed)
        load = filled(store, running, 1)
        before = sum(host.traffic()[1] for host in store.hosts)
        reads = read(load, 1, range(1))
        sent = sum(host.traffic()[1] for host in store.hosts) - before
        print(f"one range: {reads}; its nodes sent {sent / reads.served:.3f} per byte", flush=True)
    with site() as running:
        # With more servers, the missing copies would not all go to the new disk.
        store = Seaweed(running, 3, weed)
        filled(store, running, 3)
        refilled("three copies on 3", store)


if __name__ == "__main__":
    isolate()
    parts = [hot, reader, uniform, refill, unlimited, seaweedfs]
    main({part.__name__: part for part in parts}, sys.argv[1:])
