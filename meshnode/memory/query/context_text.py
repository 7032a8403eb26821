"""Writes a context as text that fits a budget. Teammates' words are quoted and attributed."""

from collections.abc import Callable, Iterable

from meshnode.base.text import count, one_line, quoted
from meshnode.base.times import format_age, format_time
from meshnode.memory.contexts import (
    SHORT_ID_DIGITS,
    Context,
    Relationship,
    Source,
    WeakPair,
    standing_of,
)
from meshnode.memory.names import name_from_text
from meshnode.memory.query.budgets import shortened, tokens, unquoted
from meshnode.memory.query.failure_lines import FailureLine, WeighedFailure
from meshnode.memory.query.repository_lines import RepositoryLine
from meshnode.memory.vocabulary import Relation, Section

# Tokenizers differ. Bytes of UTF-8, unlike characters, stay near the mark in every script.
BYTES_PER_TOKEN = 4

_LEFT_OUT = "(More left out; raise the budget.)"
_MAX_QUOTES = 3
_MAX_WEAK_LINES = 2  # more weak pairs than this are folded into one line
_FOLDED_NAMES = 3
_ENTRIES_PER_BUDGET = 8  # one long note may take about this fraction of a budget
_MIN_QUOTE_BYTES = 40
# In a short line:
_NOTE_TOKENS = 160  # a longer note is not quoted
_ERROR_TOKENS = 60
_NAME_TOKENS = 24
_REPOSITORY_LENGTH = 280  # characters


class Unquoted(Relationship):
    """A note whose line has no room for its text."""


def fill(
    empty: Context, by_priority: Iterable[Relationship], now: int, budget: int | None
) -> Context:
    """Adds relationships to an empty context until the next one does not fit.

    With a budget, the name's weak pairs share one line of the text.
    """
    limit = None if budget is None else budget * BYTES_PER_TOKEN - 1  # printing adds a line end
    quote_bytes = limit and max(limit // _ENTRIES_PER_BUDGET, 4 * _MIN_QUOTE_BYTES)
    title = _title(empty)
    chosen: list[tuple[Relationship, str]] = []
    size, is_truncated = _size(title), empty.is_truncated
    for relationship in by_priority:
        entry = _entry(relationship, empty.name, now, quote_bytes)
        chosen.append((relationship, entry))
        size += 0 if _is_foldable(relationship) else 1 + _size(entry)
        if limit is not None and size > limit:
            break
    if limit is not None:
        while chosen and _size(_page(title, _folded(chosen), is_truncated)) > limit:
            is_truncated = True
            last, entry = chosen.pop()
            brief = _entry(last, empty.name, now, _MIN_QUOTE_BYTES, max_quotes=1)
            if brief != entry:
                chosen.append((last, brief))
    text = _page(title, chosen if limit is None else _folded(chosen), is_truncated)
    if limit is not None and _size(text) > limit:
        text = _clip(_LEFT_OUT if is_truncated else text, limit)
    shown = sorted((relationship for relationship, _ in chosen), key=lambda each: each.section)
    return empty._replace(relationships=tuple(shown), is_truncated=is_truncated, text=text)


def line(relationship: Relationship, focus: str, now: int | None) -> str:
    """One short line, with the newest evidence alone. With no `now`, it has a date for an age."""
    if isinstance(relationship, FailureLine):
        return relationship.short_line(focus, now)
    if isinstance(relationship, RepositoryLine):
        return relationship.line(focus, now, _REPOSITORY_LENGTH)
    newest = relationship.sources[0]
    if not is_statement(relationship):
        said = quoted(shortened(one_line(newest.text), _ERROR_TOKENS))
    elif is_quoted(relationship):
        said = quoted(newest.text)
    else:
        said = unquoted(newest.text, "notes")
    claim = _claim(relationship, focus, lambda name: shortened(name, _NAME_TOKENS, keep_end=True))
    details = [_credit(newest, now)]
    if relationship.observations > 1 and not standing_of(newest):
        details.append(f"seen {count(relationship.observations, 'time')}")
    if relationship.is_pinned:
        details.append("pinned")
    return f"- {claim}: {said} ({'; '.join(details)})"


def is_quoted(note: Relationship) -> bool:
    """Whether a note's short line has its text. That of a long one only says where to read it."""
    return not isinstance(note, Unquoted) and tokens(quoted(note.sources[0].text)) <= _NOTE_TOKENS


def is_statement(relationship: Relationship) -> bool:
    """Whether someone wrote its text, which then cannot be cut as an error's can."""
    if isinstance(relationship, FailureLine | RepositoryLine):
        return False
    return bool(standing_of(relationship.sources[0])) or relationship.section is Section.KNOWLEDGE


def _title(context: Context) -> str:
    name = one_line(context.name)
    if not context.is_known:
        guesses = " or ".join(map(one_line, context.suggestions))
        return f"Nothing is known about {name}." + (f" Did you mean {guesses}?" if guesses else "")
    relevance = f"relevance {context.relevance:.2f}" if context.relevance else "faded"
    return f"{name} ({context.kind}, {relevance}{', pinned' if context.is_pinned else ''})"


def _is_foldable(relationship: Relationship) -> bool:
    return isinstance(relationship, WeakPair) and relationship.distance == 1


def _folded(chosen: list[tuple[Relationship, str]]) -> list[tuple[Relationship, str]]:
    """The entries, with one line at the end in place of the weak pairs, if there are many."""
    weak = [each for each, _ in chosen if _is_foldable(each)]
    if len(weak) <= _MAX_WEAK_LINES:
        return chosen
    named = (one_line(each.target) for each in weak[:_FOLDED_NAMES])
    names = ", ".join(shortened(each, _NAME_TOKENS, keep_end=True) for each in named)
    rest = f" and {len(weak) - _FOLDED_NAMES:,} more" if weak[_FOLDED_NAMES:] else ""
    entry = f"- changed only once or in sweeping commits with {names}{rest}"
    return [*(each for each in chosen if not _is_foldable(each[0])), (weak[0], entry)]


def _page(title: str, chosen: list[tuple[Relationship, str]], is_truncated: bool) -> str:
    parts = [title]
    for section in Section:
        if entries := [entry for each, entry in chosen if each.section is section]:
            parts.append("\n".join([section.name.title(), *entries]))
    return "\n\n".join([*parts, _LEFT_OUT] if is_truncated else parts)


def _entry(
    relationship: Relationship,
    focus: str,
    now: int | None,
    quote_bytes: int | None,
    max_quotes: int = _MAX_QUOTES,
) -> str:
    if isinstance(relationship, FailureLine | RepositoryLine):
        return relationship.line(focus, now, quote_bytes)
    newest, *older = relationship.sources
    claim = _claim(relationship, focus, lambda name: _clip(name, quote_bytes))
    figures = [f"weight {relationship.weight:.2f}" if relationship.weight else "faded"]
    if relationship.observations > 1:
        figures.append(f"seen {count(relationship.observations, 'time')}")
    if isinstance(relationship, WeighedFailure) and relationship.state != "open":
        figures.append(relationship.state)
    if relationship.is_pinned:
        figures.append("pinned")
    if relationship.section is Section.STRUCTURE:
        older = []  # the count says enough
    cited = older if quote_bytes is None else older[: max_quotes - 1]
    if len(cited) < len(older):
        figures.append(f"{len(older) - len(cited)} more not quoted")
    details = "; ".join(filter(None, [_credit(newest, now), ", ".join(figures)]))
    lines = [f"- {claim}: {_quote(newest, quote_bytes)} ({details})"]
    lines += [f"  also {_quote(each, quote_bytes)} ({_credit(each, now)})" for each in cited]
    return "\n".join(lines)


def _claim(relationship: Relationship, focus: str, clip: Callable[[str], str]) -> str:
    """What a relationship says, without the name that was asked about."""
    newest = relationship.sources[0]
    standing = standing_of(newest)
    claim = [relationship.relation.replace("_", " ")]
    is_pair = relationship.relation is Relation.OFTEN_CHANGES_WITH and not standing
    if is_pair and relationship.observations == 1:
        claim = ["changed once with"]
    elif isinstance(relationship, WeakPair):
        claim = ["changed in sweeping commits with"]
    place = [relationship.source] if relationship.source != focus else []
    if standing and standing.symbol:
        place.append(standing.symbol)
    elif standing and focus.startswith(f"{relationship.source}/"):
        place = [f"{relationship.source}/"]
    if place and "::".join(place) != focus:
        claim.insert(0, clip(one_line("::".join(place))))
    if relationship.target != name_from_text(newest.text):
        claim.append(clip(one_line(relationship.target)))
    return " ".join(claim)


def _quote(source: Source, limit: int | None) -> str:
    return quoted(_clip(one_line(source.text), limit))


def _credit(source: Source, now: int | None) -> str:
    when = format_time(source.at)[:10] if now is None else format_age(now - source.at)
    credit = f"{one_line(source.author)}, {when}{', private' if source.private else ''}"
    if standing := standing_of(source):
        return "; ".join([f"{credit}, {source.id[:SHORT_ID_DIGITS]}", *standing.doubts()])
    return credit


def _size(text: str) -> int:
    return len(text.encode())


def _clip(text: str, limit: int | None) -> str:
    if limit is None or _size(text) <= limit:
        return text
    return text.encode()[: limit - _size("…")].decode(errors="ignore") + "…"
