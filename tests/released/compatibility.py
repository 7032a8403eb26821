"""Finds the changes of the public surface that could break someone who uses the release.

The parts of a fact, and how each may change:

    is, value, fields   a member's kind, its default or value, a tuple's fields   never
    takes               a signature                                 gains optional parameters
    required            the caller must give it                     may become optional
    always              a response always has it                    never
    includes            an error's bases; "many", if repeatable     may grow
    accepts, choices    the types and the values of an input        may grow, or be lifted
    most, least         the limits of an input                      may widen, or be lifted
    yields              the types of an output                      may shrink
    gives, uses         the things that it returns, and is passed   are compared in their turn

Things are paired by following members from the roots, so it does not matter where they are defined.
"""

import json
import operator
from collections import deque
from typing import NamedTuple

ROOTS = ("import", "$ meshnode", "HTTP", "MCP", "settings")


def parse(text):
    """Reads what `surface.py` prints, as {thing: {member: fact}}."""
    things = {}
    for line in text.splitlines():
        if line.startswith("["):
            members = things[line[1:-1]] = {}
        else:
            name, _, fact = line.partition(" = ")
            members[name] = json.loads(fact)
    return things


def breaks(released, today):
    """One sentence for each break."""
    found, waiting, seen = [], deque((root, root) for root in ROOTS), set()
    while waiting:
        if (pair := waiting.popleft()) in seen:
            continue
        seen.add(pair)
        key, old, new = pair[0], released[pair[0]], today[pair[1]]
        for name in old:
            if name not in new:
                found.append(f"{key}: {name} is gone")
                continue
            found += [f"{key}: {name} {change}" for change in _changes(old[name], new[name])]
            for role in ("gives", "uses"):
                for thing in old[name].get(role, ()):
                    if match := _closest(released[thing], new[name].get(role, ()), today):
                        waiting.append((thing, match))
                    else:
                        found.append(f"{key}: {name} no longer {role} [{thing}]")
        added = [name for name in new if name not in old and new[name].get("required")]
        found += [f"{key}: {name} is new and required" for name in added]
    return list(dict.fromkeys(found))


def _closest(members, keys, today):
    """Of the alternatives of a union, the one that is most like `members`."""

    def likeness(key):
        same = sum(today[key].get(name) == fact for name, fact in members.items())
        return len(members.keys() & today[key].keys()), same, -len(today[key])

    return max(keys, key=likeness, default=None)


def _changes(old, new):
    for part in ("is", "value", "fields"):
        if old.get(part) != new.get(part):
            yield f"has changed from {old.get(part)} to {new.get(part)}"
    if "takes" in old and "takes" in new:
        yield from _signature_changes(_parameters(old["takes"]), _parameters(new["takes"]))
    if new.get("required") and not old.get("required"):
        yield "has become required"
    if old.get("always") and not new.get("always"):
        yield "may now be missing"
    if lost := _lacking(old, new, "includes"):
        yield f"no longer includes {lost}"
    for part in ("accepts", "choices"):
        if part in new and (part not in old or _lacking(old, new, part)):
            yield f"now accepts only {new[part]}"
    for part, is_tighter in (("most", operator.lt), ("least", operator.gt)):
        for word, limit in new.get(part, {}).items():
            if word not in old.get(part, {}) or is_tighter(limit, old[part][word]):
                yield f"now has the {word} {limit}"
    if "yields" in old and ("yields" not in new or _lacking(new, old, "yields")):
        yield f"may now be {new.get('yields', 'anything')}"


def _lacking(one, other, part):
    return [each for each in one.get(part, ()) if each not in other.get(part, ())]


class Parameter(NamedTuple):
    position: int | None  # None if it can only be named
    default: str  # empty if it is required


def _parameters(words):
    """By name. One whose name a caller never writes is "*", "**" or "#" and its position."""
    parameters, is_positional = {}, True
    unnamed = words.index("/") if "/" in words else 0
    for position, word in enumerate(word for word in words if word != "/"):
        name, _, default = word.partition("=")
        if word.startswith("**"):
            parameters["**"] = Parameter(None, "nothing")
        elif word.startswith("*"):
            is_positional = False
            if word != "*":
                parameters["*"] = Parameter(position, "nothing")
        else:
            name = f"#{position}" if position < unnamed else name
            parameters[name] = Parameter(position if is_positional else None, default)
    return parameters


def _signature_changes(old, new):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"no longer takes `{name}`"
        elif was.position not in (None, now.position):
            yield f"no longer takes `{name}` at position {was.position}"
        elif was.default and not now.default:
            yield f"now requires `{name}`"
        elif was.default and was.default != now.default:
            yield f"has changed the default of `{name}` from {was.default} to {now.default}"
    for name, now in new.items():
        if name not in old and not now.default:
            yield f"now requires `{name}`"
