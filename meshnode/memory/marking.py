"""The methods that pin, weaken, forget and bring back what the memory holds."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from meshnode.base.text import describe
from meshnode.errors import InputError
from meshnode.log import entries
from meshnode.memory.marks import Marked, MarkType, check_factor
from meshnode.memory.names import readings
from meshnode.memory.store import LogMemory
from meshnode.memory.vocabulary import Relation, parse_word

if TYPE_CHECKING:
    pass


class Marking(LogMemory):
    """The part of `Memory` that writes marks."""

    def pin(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Keeps something from fading. `name` is an entity's name or an event's id.

        `kind` picks one of several entities with that name. `relation` and `target` narrow the pin
        to the relationships that have them.
        """
        return self._mark(MarkType.PIN, name, kind, relation, target)

    def unpin(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Undoes a pin. The weight is then as if there had never been one."""
        return self._mark(MarkType.UNPIN, name, kind, relation, target)

    def weaken(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
        factor: float = 0.5,
    ) -> Marked:
        """Multiplies weights by `factor`, from 0 to below 1. The rest is as in `pin`."""
        return self._mark(MarkType.WEAKEN, name, kind, relation, target, check_factor(factor))

    def forget(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Hides the event with an id, or all that has been observed so far of a name.

        The arguments are as in `pin`. Later observations show again. The text stays in the log
        until it is purged.
        """
        return self.forget_all([name], kind=kind, relation=relation, target=target)

    def forget_all(
        self,
        names: Iterable[str],
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
        dry_run: bool = False,
    ) -> Marked:
        """Forgets several names or ids, all or none. A `dry_run` counts, and writes nothing."""
        return self._amend(MarkType.FORGET, names, kind, relation, target, dry_run)

    def unforget(
        self,
        name: str,
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
    ) -> Marked:
        """Undoes a forget. `name` is the name or the id that was forgotten, or the forget's id."""
        return self.unforget_all([name], kind=kind, relation=relation, target=target)

    def unforget_all(
        self,
        names: Iterable[str],
        *,
        kind: str | None = None,
        relation: str | None = None,
        target: str | None = None,
        dry_run: bool = False,
    ) -> Marked:
        """Undoes several forgets, all or none. A `dry_run` counts, and writes nothing."""
        return self._amend(MarkType.UNFORGET, names, kind, relation, target, dry_run)

    def forgotten(self, ids: Iterable[str]) -> set[str]:
        """Of these ids of occurrences, those that are hidden: by their id, or by a name."""
        from meshnode.memory.mark_targets import effect_in

        with self._reading(None) as graph:
            found = {each: entries.find(graph.db, each) for each in ids}
            return {id_ for id_, e in found.items() if graph.is_forgotten(e, effect_in(e))}

    def _amend(
        self,
        type_: MarkType,
        names: Iterable[str],
        kind: str | None,
        relation: str | None,
        target: str | None,
        dry_run: bool,
    ) -> Marked:
        from meshnode.memory import forgetting

        if isinstance(names, str):
            raise InputError(f"expected a list of names or ids, not {describe(names)}")
        targets = None if target is None else readings(target, None, self._root)
        wanted = None if relation is None else parse_word(Relation, relation)
        plan = forgetting.forget if type_ is MarkType.FORGET else forgetting.unforget
        named = {name: readings(name, kind, self._root) for name in names}
        with self._reading(None) as graph:
            plans = [plan(graph, *each, wanted, targets) for each in named.items()]
        events = list({event.id: event for _, made in plans for event in made}.values())
        if events and not dry_run:
            self._log.append(events)
        return Marked(
            () if dry_run else tuple(event.id.hex() for event in events),
            len({key for aim, _ in plans for key in aim.entities}),
            len({edge for aim, _ in plans for edge in aim.edges}),
            all(each.local for each in events),
        )

    def _mark(
        self,
        type_: MarkType,
        name: str,
        kind: str | None,
        relation: str | None,
        target: str | None,
        factor: float = 1.0,
    ) -> Marked:
        from meshnode.memory import mark_targets

        entities = readings(name, kind, self._root)
        targets = None if target is None else readings(target, None, self._root)
        wanted = None if relation is None else parse_word(Relation, relation)
        with self._reading(None) as graph:
            aim = mark_targets.aim_at(graph, name, entities, wanted, targets)
            if type_ is MarkType.WEAKEN:
                aim = mark_targets.widened(graph, aim)
            events = mark_targets.events_for(graph, type_, aim, factor)
        self._log.append(events)
        ids = tuple(event.id.hex() for event in events)
        return Marked(ids, len(aim.entities), len(aim.edges), all(each.local for each in events))
