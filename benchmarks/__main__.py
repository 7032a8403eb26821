"""Runs the benchmarks named, or all of them, and prints one table: `python -m benchmarks`."""

import sys
from importlib import import_module

NAMES = ("compare", "records", "startup", "mcp_start")

print(
    "| Measure | Median (quartiles) | Against | Ratio | Target |\n| --- | --- | --- | --- | --- |"
)
for name in sys.argv[1:] or NAMES:
    for row in import_module(f"benchmarks.{name}").rows():
        print(row, flush=True)
