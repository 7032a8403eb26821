"""Loro, a CRDT library in Rust, as a far limit: it imports the notes in memory, in this process.

Each note is one commit that adds to its file's list. The time covers importing all the updates and
reading one list. There is no disk, network, signature or full-text index.
"""

from collections.abc import Callable, Sequence
from importlib.util import find_spec

from benchmarks.notes import Note
from benchmarks.peers import Peer
from benchmarks.timing import seconds

PEER = Peer("Loro", lambda: find_spec("loro"), "run `pip install -e '.[bench]'`")


def importer(notes: Sequence[Note]) -> Callable[[], float]:
    from loro import ExportMode, LoroDoc, VersionVector

    def list_of(document: LoroDoc, note: Note):
        return document.get_list(note.subject.replace("/", ":"))  # a name may have no slash

    source = LoroDoc()
    for note in notes:
        list_of(source, note).push(note.text)
        source.commit()
    updates = source.export(ExportMode.Updates(VersionVector()))

    def catch_up(document: LoroDoc) -> None:
        document.import_(updates)
        assert notes[-1].text in list_of(document, notes[-1]).to_vec()

    def sample() -> float:
        document = LoroDoc()
        return seconds(lambda: catch_up(document))

    return sample
