"""The ways to write occurrences, which durable and ephemeral nodes share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from meshnode.errors import InputError
from meshnode.log.events import Event
from meshnode.memory.names import Root
from meshnode.memory.occurrences import to_event
from meshnode.memory.vocabulary import OccurrenceType
from meshnode.text import describe
from meshnode.times import Clock


@dataclass(frozen=True, slots=True)
class Ingested:
    added: int
    duplicates: int


class Intake(ABC):
    def __init__(self, clock: Clock, root: Root) -> None:
        self._clock = clock
        self._root = root

    @abstractmethod
    def _append(self, events: Sequence[Event]) -> Ingested:
        """Stores all or none, durably."""

    @abstractmethod
    def broken_by(self, tasks: Iterable[str]) -> dict[str, list[str]]:
        """For each of these CI tasks that has a live caution, the files that are blamed."""

    def ingest(
        self, occurrences: Iterable[Mapping[str, object]] | Mapping[str, object]
    ) -> Ingested:
        """Stores occurrences, each `{"type": ..., "at": ..., "data": {...}}`: all or none."""
        if isinstance(occurrences, Mapping):
            return self._ingest([("index 0", occurrences)])
        if isinstance(occurrences, str | bytes) or not isinstance(occurrences, Iterable):
            raise InputError(f"expected a list of occurrences, not {describe(occurrences)}")
        return self._ingest((f"index {index}", each) for index, each in enumerate(occurrences))

    def ingest_bytes(self, content: bytes) -> Ingested:
        """Stores the occurrences in a file's content: a JSON object, an array, or JSON Lines."""
        from meshnode.memory.documents import split_values
        from meshnode.reading import decode_text

        return self._ingest(split_values(decode_text(content)))

    def _ingest(self, placed: Iterable[tuple[str, object]]) -> Ingested:
        now, root = self._clock(), cache(self._root)
        events: list[Event] = []
        for place, occurrence in placed:
            try:
                # Undated occurrences keep their order: a pass after a failure must weaken it.
                events.append(to_event(occurrence, now + len(events), root))
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
        return self._append(events)

    def learn(
        self,
        text: str,
        *,
        subject: str,
        relation: str | None = None,
        target: str | None = None,
        subject_kind: str | None = None,
        target_kind: str | None = None,
        confidence: float | None = None,
        private: bool = False,
    ) -> str:
        """Writes a note down and returns its id. A private one never leaves this machine."""
        data = {"text": text, "subject": subject, "relation": relation, "target": target}
        details = {"subject_kind": subject_kind, "target_kind": target_kind}
        return self._note(
            OccurrenceType.LEARNING, {**data, **details, "confidence": confidence}, private
        )

    def decide(
        self,
        text: str,
        *,
        subject: str,
        target: str | None = None,
        subject_kind: str | None = None,
        confidence: float | None = None,
        private: bool = False,
    ) -> str:
        """Writes a decision down and returns its id."""
        data = {"text": text, "subject": subject, "target": target, "subject_kind": subject_kind}
        return self._note(OccurrenceType.DECISION, {**data, "confidence": confidence}, private)

    def _note(self, type_: OccurrenceType, data: Mapping[str, object], private: bool) -> str:
        try:
            event = to_event({"type": type_, "data": data}, self._clock(), self._root, private)
        except InputError as error:
            raise InputError(str(error).removeprefix("data.")) from None
        return self._append_note(event)

    def _append_note(self, event: Event) -> str:
        self._append([event])
        return event.id.hex()
