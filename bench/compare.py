"""The same S3 load on several stores in turn, three times over: the medians, and a plot.

    python3 bench/compare.py plot.svg NAME=DIR...

Each store is running, and has a bucket `bench`. DIR/env holds its `export AWS_...` lines, and its
processes are those whose command lines name DIR or that a file DIR/*.pid names.
"""

import sys
import tempfile
from pathlib import Path
from statistics import median

from local import exports, memory_mib
from s3load import Load

RUNS = 3
COLOURS = ["#2563eb", "#9ca3af", "#d97706", "#059669"]

Figures = dict[str, float]


def resident_mib(root: Path) -> float:
    pids = {int(file.read_text()) for file in root.glob("*.pid")}
    for command in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            if f"{root}/".encode() in command.read_bytes():
                pids.add(int(command.parent.name))
        except OSError:
            continue
    return sum(memory_mib(pid, "VmRSS") for pid in pids)


def measure(root: Path) -> Figures:
    with tempfile.TemporaryDirectory() as scratch:
        load = Load(exports(root / "env"), Path(scratch))
        put, get, puts = load.large("PUT"), load.large("GET"), load.small_puts()
        gets, ranges = load.small_gets(puts), load.ranges()
    return {
        "64 MiB put, MiB/s": put,
        "64 MiB get, MiB/s": get,
        "4 KiB put, per second": puts.per_second,
        "4 KiB get, per second": gets.per_second,
        "64 KiB range, per second": ranges.per_second,
        "4 KiB get, p99 in ms": gets.p99_ms,
        "64 KiB range, p99 in ms": ranges.p99_ms,
        "memory afterwards, MiB": resident_mib(root),
    }


def plot(stores: dict[str, Figures]) -> str:
    """A panel of bars for each figure, four to a column."""
    names, panel = list(next(iter(stores.values()))), 34 + 18 * len(stores)
    shapes = []
    for place, name in enumerate(names):
        left, top = 16 + 400 * (place // 4), 24 + panel * (place % 4)
        better = "less" if "p99" in name or "memory" in name else "more"
        shapes.append(
            f'<text x="{left}" y="{top}" font-weight="bold">{name} ({better} is better)</text>'
        )
        longest = max(figures[name] for figures in stores.values())
        for row, (store, figures) in enumerate(stores.items()):
            y, width = top + 8 + 18 * row, round(230 * figures[name] / longest)
            colour = COLOURS[row % len(COLOURS)]
            shapes += [
                f'<text x="{left}" y="{y + 11}">{store}</text>',
                f'<rect x="{left + 80}" y="{y}" width="{width}" height="14" fill="{colour}"/>',
                f'<text x="{left + 86 + width}" y="{y + 11}">{figures[name]:,.0f}</text>',
            ]
    size = f'width="800" height="{4 * panel + 12}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])


def main(arguments: list[str]) -> None:
    if len(arguments) < 2 or not all("=" in store for store in arguments[1:]):
        raise SystemExit(__doc__)
    roots = dict(store.split("=", 1) for store in arguments[1:])
    runs: dict[str, list[Figures]] = {store: [] for store in roots}
    for _ in range(RUNS):
        for store, root in roots.items():
            runs[store].append(measure(Path(root).resolve()))
            print(store, [round(value) for value in runs[store][-1].values()], file=sys.stderr)
    medians = {
        store: {name: median(run[name] for run in own) for name in own[0]}
        for store, own in runs.items()
    }
    print("| |", " | ".join(medians), "|")
    for name in next(iter(medians.values())):
        print("|", name, "|", " | ".join(f"{one[name]:,.0f}" for one in medians.values()), "|")
    Path(arguments[0]).write_text(plot(medians))


if __name__ == "__main__":
    main(sys.argv[1:])
