"""Forks: two histories of one instance by one owner, as when it was restored from a backup.

A *part* is the entries that an owner added to its lane in one write. Both histories number their
parts from the same point on, so the record holds concurrent values for those fields.

1. A part follows the one that a `follows` field names. An owner that knows of the fork writes that
   field. For other parts it is worked out from the edits that their writer had seen.
2. The history that counts is the one that completed first, or else was cancelled first, or else
   has finished the most steps, or else is the older. So going on with it keeps it the one.
3. Values that differ only in their data are one part, so a purge makes no fork.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from hashlib import blake2b
from itertools import chain
from typing import Any, NamedTuple

from meshnode.base import times
from meshnode.records.views import Record, Revision
from meshnode.workflows.instances import Entry, Kind, Phase

FOLLOWS = "follows"


class Part(NamedTuple):
    """The entries that an owner added to its lane in one write."""

    number: int
    entries: Sequence[Entry]

    @property
    def at(self) -> int:
        return self.entries[0].at

    @property
    def id(self) -> str:
        """Tells it from the other history's part of this number. A purge does not change it."""
        outline = [self.number, *((str(each.kind), each.at, each.step) for each in self.entries)]
        return blake2b(repr(outline).encode(), digest_size=8).hexdigest()


def link(part: Part, previous: Part) -> dict[str, str]:
    """Returns the field which says that `part` follows `previous`."""
    return {f"{FOLLOWS}.{part.id}": previous.id}


def choose(parts: Iterable[Part], follows: Mapping[str, str], taken: Collection[str]) -> list[Part]:
    """Returns the history that counts, of a forked lane's parts.

    `taken` has the ids of the parts that an adopter went on from. A history with one comes first.
    """
    by_id = {part.id: part for part in sorted(parts, key=lambda part: part.number)}
    paths: dict[str, list[str]] = {}
    for id_ in by_id:
        paths[id_] = [*paths.get(follows.get(id_, ""), ()), id_]
    followed = {path[-2] for path in paths.values() if len(path) > 1}

    def rank(path: list[str]) -> tuple[object, ...]:
        entries = [entry for id_ in path for entry in by_id[id_].entries]
        endings = {entry.kind: entry.at for entry in entries}
        return (
            not any(id_ in taken for id_ in path),
            endings.get(Kind.COMPLETED, float("inf")),
            endings.get(Kind.CANCELLED, float("inf")),
            -sum(entry.kind == Phase.FINISHED for entry in entries),
            [(by_id[id_].at, id_) for id_ in path],
        )

    best = min((path for id_, path in paths.items() if id_ not in followed), key=rank)
    return [by_id[id_] for id_ in best]


def fields_of(record: Record, revisions: Callable[[], Sequence[Revision]]) -> Mapping[str, Any]:
    """Returns an instance's fields, with any fork spelled out.

    That adds a field `lane.EPOCH.OWNER.NUMBER.ID` for each value that lost, and what each part
    follows. Only then does it call `revisions`, for the record's edits, newest first.
    """
    rivals = {
        f"{name}.{part.id}": value
        for name, losers in record.conflicts.items()
        for _, winner in _parts([(name, record.fields[name])])
        for value in losers
        for _, part in _parts([(name, value)])
        if part.id != winner.id
    }
    if not rivals:
        return record.fields
    lanes: defaultdict[str, list[Part]] = defaultdict(list)
    for lane, part in _parts((record.fields | rivals).items()):
        lanes[lane].append(part)
    return _links(lanes, _seen_by(revisions(), chain(*lanes.values()))) | record.fields | rivals


def _links(lanes: Mapping[str, Sequence[Part]], seen_by: Mapping[str, set[str]]) -> dict[str, str]:
    """Returns a `follows` field for each part but the first, from what its writer had seen."""
    links: dict[str, str] = {}
    for parts in lanes.values():
        for part in parts:
            seen, first = seen_by.get(part.id, set()), part.entries[0]
            earlier = [each for each in parts if each.number < part.number]
            if first.kind == Kind.ADOPTED and isinstance(first.data, list):
                base = ".".join(map(str, first.data[:2]))
                earlier = [each for each in lanes.get(base, ()) if each.id in seen]
            if earlier:
                links |= link(part, _previous(earlier, seen))
    return links


def _previous(earlier: Sequence[Part], seen: Collection[str]) -> Part:
    """Returns the last of these parts that the writer had seen."""
    return max(earlier, key=lambda part: (part.id in seen, part.number, part.at, part.id))


def _seen_by(revisions: Sequence[Revision], parts: Iterable[Part]) -> dict[str, set[str]]:
    """Returns, for each part's id, the ids of the parts that its writer had seen."""
    written = _written_by(revisions, parts)
    through: dict[str, set[str]] = {}  # by revision, with its own parts
    seen_by: dict[str, set[str]] = {}
    for revision in reversed(revisions):
        seen = set[str]().union(*(through.get(parent, ()) for parent in revision.parents))
        through[revision.id] = seen | written[revision.id]
        for id_ in written[revision.id]:
            seen_by.setdefault(id_, seen)
    return seen_by


def _written_by(revisions: Sequence[Revision], parts: Iterable[Part]) -> dict[str, set[str]]:
    """Returns the ids of the parts that each revision wrote.

    A purged one no longer says. A part that no other wrote goes to the first purged one after it.
    """
    written = {}
    for revision in revisions:
        values = ((name, each.get("value")) for name, each in revision.operations.items())
        written[revision.id] = {part.id for _, part in _parts(values)}
    placed = set[str]().union(*written.values())
    purged = sorted((times.from_datetime(each.at), each.id) for each in revisions if each.purged)
    for part in (part for part in parts if part.id not in placed):
        if revision_id := next((id_ for at, id_ in purged if at >= part.at), None):
            written[revision_id].add(part.id)
    return written


def _parts(fields: Iterable[tuple[str, Any]]) -> Iterator[tuple[str, Part]]:
    """Yields the well-formed parts among these fields, each with its lane as `EPOCH.OWNER`."""
    for name, value in fields:
        with suppress(AttributeError, LookupError, TypeError, ValueError):
            kind, epoch, owner, number, *_ = name.split(".")
            entries = [
                Entry(each["kind"], int(each["at"]), each.get("step", ""), data=each.get("data"))
                for each in value
            ]
            if kind == "lane" and entries:
                yield f"{epoch}.{owner}", Part(int(number), entries)
