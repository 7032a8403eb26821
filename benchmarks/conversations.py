"""Adding a turn and assembling working memory, deep in a conversation and near its start.

Each conversation has a node of its own, with its episodes and summaries made. After each sample the
work that follows a turn is done, untimed, as the daemon would.
"""

from collections.abc import Iterator
from functools import partial
from itertools import cycle

from benchmarks.notes import notes
from benchmarks.timing import Row, in_turns, repeats, scaled, scratch, seconds
from meshnode import Node
from meshnode.conversations import Chat

SHALLOW, DEEP = 50, 5000
AT_ONCE = 50


def rows() -> Iterator[Row]:
    known = list(notes(200))
    texts = cycle(f"What about {note.subject}? {note.text}" for note in notes(DEEP, seed=1))

    def grown(node: Node, turns: int) -> Chat:
        chat = node.conversations.create(f"{turns} turns")
        for start in range(0, turns, AT_ONCE):
            with node._log.database.writing():  # one flush to disk, to set up sooner
                for _ in range(min(AT_ONCE, turns - start)):
                    chat.say(next(texts))
                node.conversations.catch_up()
        return chat

    def add_turn(chat: Chat) -> None:
        chat.say(next(texts))
        memory = chat.working_memory()
        assert memory.tokens <= memory.budget

    def sample(node: Node, chat: Chat) -> float:
        elapsed = seconds(partial(add_turn, chat))
        node.conversations.catch_up()
        return elapsed

    with scratch() as top, Node.init(top / "deep") as node, Node.init(top / "shallow") as other:
        for each in (node, other):
            for note in known:
                each.memory.learn(note.text, subject=note.subject)
        deep, shallow = grown(node, scaled(DEEP)), grown(other, SHALLOW)
        samples = in_turns(
            repeats(21), partial(sample, node, deep), partial(sample, other, shallow)
        )
        assert len(deep.tree().path) == scaled(DEEP) + repeats(21)
    measure = f"A turn and its working memory, {scaled(DEEP):,} deep"
    yield Row(measure, samples[0], f"{SHALLOW} deep", samples[1], 2)
