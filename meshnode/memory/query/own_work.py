"""Finds the notes that bear on the reader's own work: its changed files, and its branch."""

from collections.abc import Iterator
from itertools import chain, islice

from meshnode.code.tree import WorkTree
from meshnode.memory import note_tables
from meshnode.memory.graph import Graph
from meshnode.memory.lines_of_work import TRUNKS
from meshnode.memory.names import Edge
from meshnode.memory.notes import Judged, Notes

_MAX_FILES = 200


def edges(graph: Graph, notes: Notes, limit: int) -> Iterator[Edge]:
    """The edges of up to `limit` such notes, the closest first. With no notes, git is not run."""
    tree = graph.tree
    if tree and note_tables.has_notes(graph.db) and tree.head:
        for note in islice(_closest_first(tree, notes), limit):
            if "markdown" not in note.versions[0].data:  # its agent may load that itself
                yield note.edge


def _closest_first(tree: WorkTree, notes: Notes) -> Iterator[Judged]:
    """The notes on uncommitted files, on the branch's files, from the branch, and on folders."""
    from meshnode.code import subjects

    edited, committed = tree.edited[:_MAX_FILES], tree.changed_on_branch[:_MAX_FILES]
    yield from chain(notes.about(edited), notes.about(committed))
    if tree.branch and tree.branch not in TRUNKS and tree.is_on_side_branch:
        yield from notes.written_on(tree.branch)
    if files := {*edited, *committed}:
        folders = {file[:end] for file in files for end, mark in enumerate(file) if mark == "/"}
        wider = (
            name
            for name in notes.subjects()
            if name.rstrip("/") in folders
            or (subjects.is_pattern(name) and any(subjects.covers(None, name, f) for f in files))
        )
        yield from notes.about(wider)
