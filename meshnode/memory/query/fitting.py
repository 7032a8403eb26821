"""Chooses the lines of a hint or a briefing that fit its budget.

A note is quoted whole or not at all, since its last words may reverse its first. Notes in conflict
come together.
"""

from collections.abc import Iterable, Sequence
from itertools import zip_longest

from meshnode.memory.contexts import Relationship, standing_of
from meshnode.memory.query import context_text
from meshnode.memory.query.budgets import tokens

Group = list[Relationship]  # lines that are told together


def grouped(lines: Iterable[Relationship]) -> list[Group]:
    """Each line alone, but for notes in conflict, which share a group. Those groups come first."""
    groups: list[Group] = []
    for line in lines:
        if groups and any(line.sources[0].id in _rivals(each) for each in groups[-1]):
            groups[-1].append(line)
        else:
            groups.append([line])
    return sorted(groups, key=lambda group: not _rivals(group[0]))


def in_turns(*lanes: Sequence[Group]) -> list[Group]:
    """The first of each lane, then the second of each, and so on: none crowds out another."""
    return [group for turn in zip_longest(*lanes) for group in turn if group]


def fit(
    groups: Iterable[Group], focus: str, now: int, room: int, most: int
) -> dict[str, Relationship]:
    """About `most` lines that fit in `room` tokens, by fingerprint. The groups come by priority.

    One that does not fit is passed over. The first, and a conflict, lose their quotes instead.
    """

    def cost(*lines: Relationship) -> int:
        return sum(tokens(context_text.line(each, focus, now) + "\n") for each in lines)

    chosen: dict[str, Relationship] = {}
    for whole in groups:
        if len(chosen) >= most:
            break
        group = [each for each in whole if each.fingerprint not in chosen]
        if not chosen or _rivals(whole[0]):
            for index in sorted(range(len(group)), key=lambda index: -cost(group[index])):
                if cost(*group) > room and context_text.is_statement(group[index]):
                    group[index] = min(group[index], context_text.Unquoted(*group[index]), key=cost)
            while not chosen and len(group) > 1 and cost(*group) > room:
                group.pop()  # those that stay still say that they are in conflict
        if (needed := cost(*group)) <= room:
            room -= needed
            chosen |= {each.fingerprint: each for each in group}
    return chosen


def _rivals(line: Relationship) -> Sequence[str]:
    standing = standing_of(line.sources[0])
    return standing.conflicts if standing else ()
