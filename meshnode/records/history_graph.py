"""Draws a record's history as `git log --graph` draws commits."""

from collections.abc import Iterator, Sequence

from meshnode.records.views import Revision


def draw(history: Sequence[Revision]) -> Iterator[tuple[str, Revision | None]]:
    """Yields each line's part of the graph, with the revision that the line is for, if any."""
    lanes: list[str] = []  # the id that each line of the graph leads to
    for revision in history:
        if revision.id not in lanes:
            lanes.append(revision.id)
        column = lanes.index(revision.id)
        yield " ".join("*" if lane == revision.id else "|" for lane in lanes), revision
        leading = [
            *enumerate(lanes[:column]),
            *((column, parent) for parent in revision.parents),
            *enumerate(lanes[column + 1 :], column + 1),
        ]
        lanes = list(dict.fromkeys(target for _, target in leading))
        yield from ((line, None) for line in _bends({(at, lanes.index(to)) for at, to in leading}))


def _bends(lines: set[tuple[int, int]]) -> Iterator[str]:
    """Moves each line from its column to its target, one column a row."""
    while any(column != target for column, target in lines):
        row = [" "] * (2 * max(map(max, lines)) + 1)
        moved = set()
        for column, target in sorted(lines):
            step = (target > column) - (target < column)
            cell, stroke = 2 * column + step, "|\\/"[step]
            row[cell] = stroke if row[cell] in (" ", stroke) else "X"
            moved.add((column + step, target))
        lines = moved
        yield "".join(row).rstrip()
