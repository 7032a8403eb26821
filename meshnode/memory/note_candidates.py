"""Finds the note events that may cover a file, before any is judged. `notes.py` judges them."""

import os
import sqlite3
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from meshnode.code import subjects
from meshnode.code.tree import WorkTree, is_inside
from meshnode.memory import note_tables
from meshnode.memory.note_tables import BY_SUBJECT, ID, WITH_SUBJECT, Row

_LATEST_NOTES = 256  # whose files may have been renamed since the last import
_MAX_UNCOMMITTED_RENAMES = 4  # that are tried for one file


class Candidates(NamedTuple):
    """What may cover one file."""

    events: set[Row]
    wider: set[str]  # the folders, globs and other subjects that have the file


def of_file(
    db: sqlite3.Connection,
    tree: WorkTree | None,
    file: str,
    earlier: Iterable[str],
    with_private: bool = True,
    limit: int | None = None,
) -> Candidates:
    """The candidates for a file, which had the `earlier` names: `limit` for each name."""
    names = {file, *earlier}
    wider = {*_stored(db, subjects.keys_for(tree, file)), *_patterns(db)} - names
    wider = {each for each in wider if subjects.covers(tree, each, file)}
    moved: set[Row] = set()
    if tree:
        names |= _maybe_renamed_to(db, tree, file)
        moved = _maybe_moved_to(db, tree, file, limit)
    query = f"""
        SELECT at, position FROM {BY_SUBJECT} WHERE subject = ? AND local <= ?
        ORDER BY at DESC, {ID} LIMIT coalesce(?, -1)
    """
    named = {
        row for name in names | wider for row in db.execute(query, (name, with_private, limit))
    }
    return Candidates(named | moved, wider)


def _stored(db: sqlite3.Connection, names: Iterable[str]) -> list[str]:
    query = "SELECT 1 FROM notes_subjects WHERE subject = ?"
    return [name for name in names if db.execute(query, (name,)).fetchone()]


def _patterns(db: sqlite3.Connection) -> list[str]:
    query = f"SELECT subject FROM notes_subjects WHERE {note_tables.IS_PATTERN}"
    return [name for (name,) in db.execute(query)]


def _maybe_renamed_to(db: sqlite3.Connection, tree: WorkTree, file: str) -> set[str]:
    """The lately noted paths that a rename, not yet imported, may have turned into a file's.

    Git is asked only if one of those paths is missing.
    """
    query = f"SELECT subject FROM {WITH_SUBJECT} ORDER BY at DESC LIMIT ?"
    noted = dict.fromkeys(name for (name,) in db.execute(query, (_LATEST_NOTES,)))
    ending = Path(file).suffix or "/"
    paths = (name for name in noted if ("/" in name or name.endswith(ending)) and is_inside(name))
    absent = (name for name in paths if not os.path.exists(f"{tree.top}/{name}"))
    missing = [name for name in absent if not subjects.is_pattern(name)]
    if not missing or not tree.has(file):
        return set()
    if not (commits := tree.commits_of(file)):
        return set(missing[:_MAX_UNCOMMITTED_RENAMES])
    earlier = [old for old, new in tree.renames_in(commits[-1]).items() if new == file]
    return {each for each in missing for old in earlier if subjects.covers(None, each, old)}


def _maybe_moved_to(
    db: sqlite3.Connection, tree: WorkTree, file: str, limit: int | None
) -> set[Row]:
    """The newest events anchored to a symbol with the name or the body of one in a file."""
    query = f"SELECT 1 FROM {WITH_SUBJECT} WHERE symbol IS NOT NULL AND subject != ?"
    if not db.execute(query, (file,)).fetchone():
        return set()
    outline = tree.outline(file)
    symbols = outline.symbols if outline else ()
    query = "SELECT at, position FROM notes_events WHERE {} = ? ORDER BY at DESC LIMIT ?"
    wanted = {pair for each in symbols for pair in (("symbol", each.name), ("body", each.body))}
    found = (db.execute(query.format(column), (value, limit or -1)) for column, value in wanted)
    return {row for rows in found for row in rows}
