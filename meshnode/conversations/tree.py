"""All that follows from a conversation's alternatives and its focus. Nothing here is stored.

1. Selecting an alternative stamps it and makes it the focus, which is one last-writer-wins value.
2. A turn's active alternative is the one on the way to the focus, or else the one with the newest
   stamp at or below it. That is what a cascade up from each selection, in turn, would leave.
3. The path runs from a root through the focus, and on through active alternatives that follow it.
   It is a chain of parents, so it is coherent whatever was merged.
"""

from collections import defaultdict
from collections.abc import Iterable

from meshnode.conversations.model import Alternative


class Tree:
    """A snapshot of a conversation's turns and alternatives, and of which are selected.

    `alternatives` has each by its id, and `turns` those of each turn. `active` has each turn's
    selected alternative, and `path` the chain of those from a root to the tip. `now` is when it was
    taken, in microseconds since 1970.
    """

    def __init__(self, alternatives: Iterable[Alternative], focus: str, now: int) -> None:
        """Builds the tree. An alternative whose parent is missing is left out."""
        self.now = now
        self.alternatives: dict[str, Alternative] = {}  # parents first
        self.turns: dict[str, list[Alternative]] = {}  # each oldest first
        self._children: defaultdict[str, list[Alternative]] = defaultdict(list)
        for each in sorted(alternatives, key=lambda a: (a.depth, a.created_at, a.id)):
            if self._fits(each):
                self.alternatives[each.id] = each
                self.turns.setdefault(each.turn, []).append(each)
                self._children[each.parent].append(each)
        self._ranks = self._rank(focus)
        self.active = {turn: max(each, key=self._rank_of) for turn, each in self.turns.items()}
        self._attached: set[str] = set()  # those whose ancestors are all active
        for each in self.alternatives.values():
            parent = self.alternatives.get(each.parent)
            if parent is None or (parent.id in self._attached and self.is_active(parent)):
                self._attached.add(each.id)
        self.path: list[Alternative] = []
        while following := [*filter(self.is_active, self._children[self.tip])]:
            self.path.append(max(following, key=self._rank_of))

    @property
    def tip(self) -> str:
        """The id of the path's last alternative. Empty if nothing has been said."""
        return self.path[-1].id if self.path else ""

    def is_active(self, alternative: Alternative) -> bool:
        """Whether an alternative is the selected one of its turn."""
        return self.active[alternative.turn].id == alternative.id

    def follows_selection(self, alternative: Alternative) -> bool:
        """Whether every alternative that this one follows is active."""
        return alternative.id in self._attached

    def status(self, alternative: Alternative) -> str:
        """`generating`, `failed`, `valid` or `stale`.

        What a user wrote is always valid. A reply is stale once anything before it changes.
        """
        if alternative.is_generating(self.now):
            return "generating"
        if alternative.problem(self.now):
            return "failed"
        is_valid = alternative.speaker == "user" or self.follows_selection(alternative)
        return "valid" if is_valid else "stale"

    def parent_turn(self, turn: str) -> str:
        """The id of the turn before this one. Empty at a root."""
        parent = self.turns[turn][0].parent
        return parent and self.alternatives[parent].turn

    def child_turns(self, turn: str) -> list[str]:
        """The ids of the turns that follow any alternative of this one."""
        below = (child for each in self.turns[turn] for child in self._children[each.id])
        return list(dict.fromkeys(child.turn for child in below))

    def on_screen(self) -> list[Alternative]:
        """The path, and after it what used to follow, which may be regenerated."""
        shown = list(self.path)
        while shown and (turns := self.child_turns(shown[-1].turn)):
            shown.append(max(map(self.active.__getitem__, turns), key=self._rank_of))
        return shown

    def _fits(self, alternative: Alternative) -> bool:
        """Whether an alternative's parent is here, and in the turn that its siblings follow."""
        if not alternative.parent:
            return True
        parent = self.alternatives.get(alternative.parent)
        is_new = alternative.turn not in self.turns
        return parent is not None and (is_new or self.parent_turn(alternative.turn) == parent.turn)

    def _rank(self, focus: str) -> dict[str, tuple[bool, int, str]]:
        """Ranks each alternative by the best at or below it: the focus, or the newest stamp."""
        ranks = {id_: (id_ == focus, a.stamp, id_) for id_, a in self.alternatives.items()}
        for each in reversed(self.alternatives.values()):
            if each.parent:
                ranks[each.parent] = max(ranks[each.parent], ranks[each.id])
        return ranks

    def _rank_of(self, alternative: Alternative) -> tuple[bool, int, str]:
        return self._ranks[alternative.id]
