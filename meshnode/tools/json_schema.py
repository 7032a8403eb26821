"""JSON Schema for inputs and outputs. Nothing is fetched, and no schema can keep a node busy."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from itertools import islice
from typing import Any
from urllib.parse import urlsplit

import pydantic_core
from jsonschema import Draft202012Validator, SchemaError, ValidationError, validators
from jsonschema.exceptions import best_match
from referencing import Registry
from referencing.exceptions import Unresolvable
from referencing.jsonschema import specification_with

from meshnode.base.text import clip, describe, one_line
from meshnode.errors import InputError

MAX_DEPTH = 100  # of keywords within keywords, through references too
MAX_CHECKS = 500_000

_MAX_NESTING = 64
_MAX_LINE = 300
_ERRORS_KEPT = 8
_REFERENCES = ("$ref", "$dynamicRef", "$recursiveRef")

Keyword = Callable[[Any, Any, Any, Any], Iterable[ValidationError] | None]


def check(schema: Any, what: str) -> None:
    """Raises InputError unless `schema` is valid and safe to use. `what` names it."""
    try:
        _check(schema)
    except SchemaError as error:
        raise InputError(f"{what} is not a valid JSON Schema: {_line(error)}") from None
    except InputError as error:
        raise InputError(f"{what} is not a usable JSON Schema: {error}") from None


def validate(schema: Any, value: Any, what: str) -> None:
    """Raises InputError unless `value` fits `schema`, if there is one. `what` names the value."""
    if schema is not None and (found := problem(schema, value)):
        raise InputError(f"{what} does not fit its schema at {found}")


def problem(schema: Any, value: Any) -> str | None:
    """Says where and how `value` breaks `schema`, or returns None. It never quotes a value."""
    try:
        dialect = _dialect(schema)
        if isinstance(schema, dict):  # or a reference to the top would shed our keywords
            schema = {key: each for key, each in schema.items() if key != "$schema"}
        keywords = _bounded(dialect.VALIDATORS | _LINEAR)
        extended = validators.extend(dialect, keywords)  # type: ignore[no-untyped-call]
        errors = extended(schema, registry=Registry()).iter_errors(value)
        error = best_match(islice(errors, _ERRORS_KEPT))
    except InputError as refusal:
        return f"$: {refusal}"
    except Unresolvable:
        return "$: the schema refers to something that is not in it"
    except (RecursionError, OverflowError):
        return "$: it is too deep or too large to check"
    return None if error is None else _line(error)


def _line(error: ValidationError | SchemaError) -> str:
    message = error.message
    if str(error.validator) in ("items", "additionalItems", "unevaluatedItems"):
        message = "the value has more items than are allowed"
    elif error.validator not in ("required", "additionalProperties", "const"):
        message = message.replace(repr(error.instance), "the value", 1)
    return clip(one_line(f"{error.json_path}: {message}"), _MAX_LINE)


def _dialect(schema: Any) -> Any:
    if not isinstance(schema, dict) or "$schema" not in schema:
        return Draft202012Validator
    for dialect in _DIALECTS:
        names = (str(schema["$schema"]), dialect.META_SCHEMA["$schema"])
        if len({name.partition("://")[2].rstrip("#") for name in names}) == 1:
            return dialect
    raise InputError(f"$schema names no draft from 4 to 2020-12, but {describe(schema['$schema'])}")


def _check(schema: Any) -> None:
    _check_nesting(schema, 0)
    dialect = _dialect(schema)
    dialect.check_schema(schema, format_checker=None)
    specification = specification_with(dialect.META_SCHEMA["$schema"])
    registry: Registry[Any] = Registry()
    pending = [(schema, registry.resolver_with_root(_resource(specification, schema)))]
    same_value: dict[int, list[int]] = {}  # each part, and the parts that apply along with it
    words: set[str] = set()
    while pending:
        part, resolver = pending.pop()
        if not isinstance(part, dict) or id(part) in same_value:
            continue
        if "$schema" in part and part is not schema:
            raise InputError("$schema belongs at the top only")
        words.update(part)
        for pattern in (part.get("pattern", ""), *part.get("patternProperties", ())):
            _matcher(pattern)
        targets = [_target(resolver, part[word]) for word in _REFERENCES if word in part]
        same_value[id(part)] = [*map(id, _alongside(part)), *(id(e.contents) for e in targets)]
        for target in targets:
            if id(target.contents) not in same_value:
                dialect.check_schema(target.contents, format_checker=None)
                pending.append((target.contents, target.resolver))
        for child in specification.subresources_of(part):
            if isinstance(child, dict):
                pending.append((child, resolver.in_subresource(_resource(specification, child))))
    if {"patternProperties", "unevaluatedProperties"} <= words:
        raise InputError("beside patternProperties, use additionalProperties for the other keys")
    # A schema may not come back to itself for the same value. A tree's schema may refer to itself,
    # since each round is about a smaller value.
    try:
        TopologicalSorter(same_value).prepare()
    except CycleError:
        raise InputError("it refers to itself without end") from None


def _check_nesting(value: Any, depth: int) -> None:
    if depth > _MAX_NESTING:
        raise InputError(f"it is nested more than {_MAX_NESTING} deep")
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _check_nesting(each, depth + 1)


def _resource(specification: Any, part: Any) -> Any:
    resource = specification.create_resource(part)
    try:
        urlsplit(resource.id() or "")
    except ValueError:
        raise InputError(f"{describe(resource.id())} is not a URI") from None
    return resource


def _target(resolver: Any, reference: Any) -> Any:
    if not isinstance(reference, str) or not reference.startswith("#"):
        raise InputError(f"the reference {describe(reference)} is not local; start it with #")
    try:
        return resolver.lookup(reference)
    except (Unresolvable, ValueError, TypeError, AttributeError):
        raise InputError(f"the reference {describe(reference)} leads nowhere") from None


def _alongside(part: dict[str, Any]) -> Iterator[Any]:
    """Yields the subschemas that apply to the same value as `part`."""
    for word in ("allOf", "anyOf", "oneOf"):
        yield from part.get(word, ())
    yield from (part[word] for word in ("not", "if", "then", "else") if word in part)
    for word in ("dependentSchemas", "dependencies"):
        if isinstance(part.get(word), dict):
            yield from part[word].values()


def _bounded(keywords: dict[str, Keyword]) -> dict[str, Keyword]:
    """Wraps the validator's keywords, to limit how deep they go and how often they run."""
    depth = checks = 0

    def counted(keyword: Keyword) -> Keyword:
        def apply(*arguments: Any) -> list[ValidationError]:
            nonlocal depth, checks
            depth, checks = depth + 1, checks + 1
            if depth > MAX_DEPTH:
                raise InputError("the value is nested too deeply, or the schema refers to itself")
            if checks > MAX_CHECKS:
                raise InputError(f"it takes more than {MAX_CHECKS:,} checks")
            errors = list(islice(keyword(*arguments) or (), _ERRORS_KEPT))
            depth -= 1
            return errors

        return apply

    return {name: counted(keyword) for name, keyword in keywords.items()}


@lru_cache(maxsize=256)
def _matcher(pattern: str) -> Callable[[str], bool]:
    """Returns a test for a pattern that takes linear time.

    Python's own engine backtracks without bound, and holds up every thread meanwhile.
    """
    try:
        text = pydantic_core.core_schema.str_schema(pattern=pattern, regex_engine="rust-regex")
        return pydantic_core.SchemaValidator(text).isinstance_python
    except (pydantic_core.SchemaError, ValueError):
        raise InputError(
            f"the pattern {describe(pattern)} is invalid, or has look-around or a back-reference"
        ) from None


def _pattern(validator: Any, pattern: str, value: Any, schema: Any) -> Iterator[ValidationError]:
    if isinstance(value, str) and not _matcher(pattern)(value):
        yield ValidationError(f"the value does not match {pattern!r}")


def _by_pattern(validator: Any, parts: Any, value: Any, schema: Any) -> Iterator[ValidationError]:
    for pattern, part in parts.items() if isinstance(value, dict) else ():
        for key in filter(_matcher(pattern), value):
            yield from validator.descend(value[key], part, path=key)


def _additional(validator: Any, part: Any, value: Any, schema: Any) -> Iterator[ValidationError]:
    matchers = [_matcher(pattern) for pattern in schema.get("patternProperties", ())]
    for key in value if isinstance(value, dict) else ():
        if key in schema.get("properties", ()) or any(matches(key) for matches in matchers):
            continue
        if part is False:
            yield ValidationError(f"the key {key!r} is not allowed")
        else:
            yield from validator.descend(value[key], part, path=key)


def _unique(validator: Any, is_on: bool, value: Any, schema: Any) -> Iterator[ValidationError]:
    if is_on and isinstance(value, list):
        items = json.loads(json.dumps(value), parse_float=_whole_if_it_is)
        if len({json.dumps(each, sort_keys=True) for each in items}) < len(items):
            yield ValidationError("the value has an item twice")


def _whole_if_it_is(text: str) -> int | float:
    return int(number) if (number := float(text)).is_integer() else number


_LINEAR: dict[str, Keyword] = {
    "pattern": _pattern,
    "patternProperties": _by_pattern,
    "additionalProperties": _additional,
    "uniqueItems": _unique,
}
_DIALECTS = (
    validators.Draft4Validator,
    validators.Draft6Validator,
    validators.Draft7Validator,
    validators.Draft201909Validator,
    Draft202012Validator,
)
