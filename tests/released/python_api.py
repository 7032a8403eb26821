"""Describes the public Python names, and the classes that their annotations lead to."""

import ast
import dataclasses
import inspect
import pkgutil
import sys
import textwrap
import typing
from collections import ChainMap, deque
from datetime import timedelta
from enum import Enum
from functools import cache, cached_property
from importlib import import_module

import meshnode

# Users build these, as they do dataclasses, named tuples and errors. The rest are handed to them.
CONSTRUCTED = {"Choice", "EphemeralNode", "Workflow"}

# These members are pinned, but the classes that they lead to are the inner workings.
OPAQUE = {"Call.settings", "Drawing.findings", "Receipts.plan", "User.label", "User.of"}

PROTOCOL_METHODS = {
    f"__{name}__"
    for name in ("bool", "call", "contains", "enter", "exit", "getitem", "iter", "len", "str")
}


def describe():
    """A class is filed under the shortest way in which a user reaches it."""
    things, keys, waiting = {}, {}, deque()

    def linked(fact, path):
        """Replaces the classes in a fact by their keys."""
        for role, suffix in (("gives", ""), ("uses", " argument")):
            classes = fact.get(role, ())
            for cls in classes:
                if cls not in keys:
                    keys[cls] = path + suffix + (f" ({cls.__name__})" if len(classes) > 1 else "")
                    waiting.append(cls)
            fact[role] = [keys[cls] for cls in classes]
        return fact

    for package, name, value in exports():
        if inspect.isclass(value) and value not in keys:
            keys[value] = f"{package}.{name}"
            waiting.append(value)
    for package, name, value in exports():
        fact = linked(_export(value), f"{package}.{name}()")
        things.setdefault("import", {})[f"{package}.{name}"] = fact
    while waiting:
        cls = waiting.popleft()
        things[keys[cls]] = {
            name: linked(fact, f"{keys[cls]}.{name}{'()' if 'takes' in fact else ''}")
            for name, fact in members(cls).items()
        }
    return things


def unexported():
    """A sentence for each listed name, and each returned class, that a user cannot import."""
    for package, name in _listed():
        if not hasattr(package, name):
            yield f"{package.__name__} lists {name}, but does not have it"
    exported = [each for *_, value in exports() for each in typing.get_args(value) or [value]]
    for path, classes in _returned():
        for cls in classes:
            if cls not in exported:
                yield f"{path} returns {cls.__name__}, which no package exports"


def _returned():
    """The classes that each public function, method and property returns."""
    for package, name, value in exports():
        if inspect.isfunction(value):
            yield f"{package}.{name}", _annotated(value, "return")
        elif inspect.isclass(value):
            for member, fact in members(value).items():
                is_property = isinstance(getattr(value, member, None), property | cached_property)
                if is_property or "takes" in fact:
                    yield f"{package}.{name}.{member}", fact.get("gives", ())


def exports():
    """The package, name and value of all that is in an `__all__`."""
    for package, name in _listed():
        if hasattr(package, name):
            yield package.__name__, name, getattr(package, name)


def _listed():
    found = pkgutil.walk_packages(meshnode.__path__, "meshnode.")
    names = ["meshnode", *sorted(each.name for each in found if each.ispkg)]
    for package in map(import_module, names):
        for name in sorted(getattr(package, "__all__", ())):
            yield package, name


def _export(value):
    if inspect.isclass(value):
        return {"is": "class", "gives": [value]}
    if inspect.isfunction(value):
        return _function(value, "function")
    if typing.get_args(value):
        return {"is": "alias", "gives": _classes(value, "meshnode")}
    return {"is": "constant", "value": _spelled(value)}


def members(cls):
    """The facts about a class. They hold classes where the description has keys."""
    facts = {}
    for base in filter(_is_ours, reversed(cls.__mro__)):
        facts |= _own_members(base)
    facts = {
        name: fact
        for name, fact in sorted(facts.items())
        if name in getattr(cls, "model_fields", facts)  # of a pydantic model, only the fields
    }
    for name, fact in facts.items():
        if f"{cls.__name__}.{name}" in OPAQUE:
            fact.update(gives=[], uses=[])
    if issubclass(cls, Enum):
        for name, member in cls.__members__.items():
            facts[name] = {"is": "member", "value": repr(member.value)}
    if issubclass(cls, tuple):
        facts["(tuple)"] = {"fields": list(cls._fields)}
    if issubclass(cls, Exception):
        facts["(bases)"] = {"includes": [base.__name__ for base in cls.__mro__[1:-2]]}
    if constructor := _constructor(cls):
        facts["(constructor)"] = {"takes": _parameters(inspect.signature(constructor))[1:]}
    return facts


def _constructor(cls):
    if issubclass(cls, tuple):
        return cls.__new__
    if dataclasses.is_dataclass(cls):
        is_handle = any(f.init and f.name.startswith("_") for f in dataclasses.fields(cls))
        return None if is_handle else cls.__init__
    if cls.__name__ in CONSTRUCTED or (issubclass(cls, Exception) and _is_ours(cls.__init__)):
        return cls.__init__
    return None


def _own_members(cls):
    facts = {}
    for name, value in vars(cls).items():
        if name.startswith("_") and name not in PROTOCOL_METHODS:
            continue
        if isinstance(value, property | cached_property):
            getter = value.fget if isinstance(value, property) else value.func
            facts[name] = {"is": "attribute", "gives": _annotated(getter, "return")}
        elif isinstance(value, classmethod):
            facts[name] = _function(value.__func__, "class method", bound=True)
        elif isinstance(value, staticmethod):
            facts[name] = _function(value.__func__, "class method")
        elif not inspect.isfunction(value):
            facts[name] = {"is": "attribute"}
        elif name in PROTOCOL_METHODS - {"__call__"}:
            facts[name] = {"is": "method"}
        else:
            facts[name] = _function(value, "method", bound=True)
    for name, classes in _attributes(cls):
        facts[name] = {"is": "attribute", "gives": classes}
    return facts


def _attributes(cls):
    """The public attributes that a class annotates or its `__init__` sets, with their classes."""
    for name, annotation in inspect.get_annotations(cls).items():
        if not name.startswith("_"):
            yield name, _classes(annotation, cls.__module__)
    init = vars(cls).get("__init__")
    if not inspect.isfunction(init) or init.__code__.co_filename.startswith("<"):
        return
    for name, value in _assignments(ast.parse(textwrap.dedent(inspect.getsource(init)))):
        if not name.startswith("_") and name not in inspect.get_annotations(cls):
            yield name, _assigned(value, init)


def _assignments(tree):
    """Each name that is set on `self`, with its annotation as text, or else its expression."""
    for node in ast.walk(tree):
        match node:
            case ast.AnnAssign(target, annotation):
                pairs = [(target, ast.unparse(annotation))]
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                pairs = zip(targets, values, strict=True)
            case ast.Assign([ast.Tuple(targets)]) | ast.Assign(targets):
                pairs = [(target, node.value) for target in targets]
            case _:
                pairs = []
        for target, value in pairs:
            match target:
                case ast.Attribute(ast.Name("self"), name):
                    yield name, value


def _assigned(value, init):
    match value:
        case str():
            return _classes(value, init.__module__)
        case ast.Name(parameter):
            return _annotated(init, parameter)
        case ast.Call(ast.Name(name)) if name in (names := _names(init.__module__)):
            maker = names[name]
            if inspect.isfunction(maker):
                return _annotated(maker, "return")
            return _classes(maker, init.__module__)
    return []


def _function(function, kind, bound=False):
    signature = inspect.signature(function)
    return {
        "is": f"async {kind}" if inspect.iscoroutinefunction(function) else kind,
        "takes": _parameters(signature)[1 if bound else 0 :],
        "gives": _annotated(function, "return"),
        "uses": _annotated(function, *signature.parameters),
    }


def _parameters(signature):
    """As in a `def`, without annotations: ["self", "text", "*", "limit=10"]."""
    spelled = []
    for each in signature.parameters.values():
        default = "" if each.default is each.empty else f"={_spelled(each.default)}"
        match each.kind:
            case each.POSITIONAL_ONLY:
                spelled = [*spelled[:-1], each.name + default, "/"]
            case each.VAR_POSITIONAL:
                spelled.append(f"*{each.name}")
            case each.VAR_KEYWORD:
                spelled.append(f"**{each.name}")
            case each.KEYWORD_ONLY if not any(word.startswith("*") for word in spelled):
                spelled += ["*", each.name + default]
            case _:
                spelled.append(each.name + default)
    return spelled


def _spelled(value):
    """A value that has no lasting spelling, such as a function, is "..."."""
    if isinstance(value, Enum):
        return repr(value.value)
    is_plain = isinstance(value, str | bytes | int | float | timedelta | None) or value == ()
    return repr(value) if is_plain else "..."


def _annotated(function, *names):
    if not _is_ours(function := inspect.unwrap(function)):
        return []
    annotations = [function.__annotations__.get(name) for name in names]
    return _classes(annotations, function.__module__)


def _classes(annotation, module):
    """The classes of meshnode's that an annotation mentions."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        return _classes(eval(annotation, {}, _names(module)), module)
    if (origin := typing.get_origin(annotation)) is typing.Literal:
        return []
    if origin or isinstance(annotation, list):
        parts = [origin, *typing.get_args(annotation)] if origin else annotation
        return list(dict.fromkeys(cls for part in parts for cls in _classes(part, module)))
    return [annotation] if inspect.isclass(annotation) and _is_ours(annotation) else []


@cache
def _names(module):
    """A module's globals, with what it imports only for the type checker."""
    imported = {}
    for node in ast.parse(inspect.getsource(sys.modules[module])).body:
        match node:
            case ast.If(ast.Name("TYPE_CHECKING"), body):
                exec(ast.unparse(body), dict(vars(sys.modules[module])), imported)
    return ChainMap(imported, vars(sys.modules[module]))


def _is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == "meshnode"
