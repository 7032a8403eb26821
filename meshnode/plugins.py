"""Loads the modules that a node's own settings name. Nothing else can make it import code."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from hashlib import blake2b
from pathlib import Path
from types import ModuleType

from meshnode.heartbeat import housekeeping
from meshnode.heartbeat.agenda import explain
from meshnode.heartbeat.enzymes import Enzyme, Worker
from meshnode.heartbeat.registry import Registry
from meshnode.node import Node
from meshnode.text import one_line


def install(node: Node, names: Iterable[str]) -> list[str]:
    """Registers the built-in enzymes and each plugin's. Returns a line for each that fails."""
    node.heartbeat.register(*housekeeping.enzymes(node._folder.write_context))
    return _load(names, node.heartbeat.register)


def check(names: Iterable[str]) -> list[str]:
    """As `install`, but into no node."""
    registry = Registry()

    def register(*declared: Enzyme | Worker) -> None:
        nonlocal registry
        enzymes = [each for each in declared if isinstance(each, Enzyme)]
        registry = Registry([*registry.enzymes.values(), *enzymes])

    with redirect_stdout(sys.stderr):
        return _load(names, register)


def _load(names: Iterable[str], register: Callable[..., None]) -> list[str]:
    problems = []
    for name in dict.fromkeys(names):
        try:
            values = vars(_import(name)).values()
            register(*(each for each in values if isinstance(each, Enzyme | Worker)))
        except (Exception, SystemExit) as error:
            problems.append(one_line(f"the plugin {name} did not load: {explain(error)}"))
    return problems


def _import(name: str) -> ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    # Its own name could be that of a module that is in use, such as `json`.
    digest = blake2b(name.encode(errors="replace"), digest_size=4).hexdigest()
    spec = importlib.util.spec_from_file_location(f"{Path(name).stem}_{digest}", name)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
