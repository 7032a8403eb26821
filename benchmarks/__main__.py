"""Runs the groups named, or all of them, and prints one table.

These variables change a run:
  SCALE=0.05              shrinks every size, for a quick look
  WITHOUT=syncthing,dbos  leaves those peers out
  HISTORY=PATH            a repository, in place of a generated history of commits
  TMPDIR=PATH             the disk to measure on; in memory, a durable write costs nothing
"""

import argparse
import math
import os
from importlib import import_module
from pathlib import Path

from benchmarks import chart
from benchmarks.timing import scale

NAMES = (
    "visible",
    "anchoring",
    "join",
    "growth",
    "ingest",
    "purge",
    "queries",
    "writes",
    "mesh",
    "presence",
    "remote",
    "compare",
    "records",
    "heartbeat",
    "workflows",
    "lists",
    "conversations",
    "http",
    "startup",
    "mcp_start",
    "year",
)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw visible and join as SVG")
    arguments = parser.parse_args()
    arguments.names = arguments.names or NAMES
    if unknown := [name for name in arguments.names if name not in NAMES]:
        parser.error(f"there is no group {unknown[0]!r}; choose from {', '.join(NAMES)}")
    if arguments.chart and {"visible", "join"}.isdisjoint(arguments.names):
        parser.error("the chart needs the group visible or join")
    try:
        is_sound = 0 < scale() < math.inf
    except ValueError:
        is_sound = False
    if not is_sound:
        parser.error("SCALE must be a number above 0, such as 0.05")
    return arguments


def isolate() -> None:
    """The user's settings stay out of the figures, and all traffic stays on loopback."""
    for name in [name for name in os.environ if name.startswith(("MESHNODE_", "GIT_"))]:
        del os.environ[name]
    os.environ.update(MESHNODE_LISTEN="127.0.0.1:0", MESHNODE_MDNS="false")
    os.environ["XDG_DATA_HOME"] = os.devnull  # so the user's personal node is not found
    os.environ["MESHNODE_HTTP"] = "127.0.0.1:0"


def main() -> None:
    arguments = parse_arguments()
    isolate()
    groups = [import_module(f"benchmarks.{name}") for name in arguments.names]
    for group in groups:
        for peer in getattr(group, "OPTIONAL_PEERS", ()):
            peer.require()
    print("| Measure | Median (quartiles) | Against | Ratio | Target |")
    print("| --- | --- | --- | --- | --- |", flush=True)
    rows = []
    for group in groups:
        for row in group.rows():
            print(row, flush=True)
            rows.append(row)
    if arguments.chart:
        arguments.chart.write_text(chart.draw(rows), encoding="utf-8")


if __name__ == "__main__":
    main()
