"""Loads the modules that a node's own settings name. Nothing else can make it import code."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import redirect_stdout
from hashlib import blake2b
from pathlib import Path
from types import ModuleType

from meshnode.base.text import one_line
from meshnode.heartbeat.enzymes import Enzyme, Worker
from meshnode.heartbeat.registry import Registry
from meshnode.heartbeat.run_beat import explain
from meshnode.node.api import Node
from meshnode.workflows import Workflow


def install(node: Node, names: Iterable[str], pools: Mapping[str, int] = {}) -> list[str]:
    """Makes the node's heartbeat run the built-ins and each plugin. Returns the failures."""

    def register(declared: Collection[object]) -> None:
        node.heartbeat.register(*(each for each in declared if isinstance(each, Enzyme | Worker)))
        node.workflows.register(*(each for each in declared if isinstance(each, Workflow)))

    node.register_built_ins(pools)
    problems = load(names, register)
    node.workflows.run_on(node.heartbeat)
    return problems


def define(node: Node, names: Iterable[str]) -> list[str]:
    """Loads each plugin's workflows, and checks its enzymes but runs none. Returns the failures."""
    enzymes: list[Enzyme] = []

    def register(declared: Collection[object]) -> None:
        new = [each for each in declared if isinstance(each, Enzyme)]
        enzymes[:] = Registry([*enzymes, *new]).enzymes.values()
        node.workflows.register(*(each for each in declared if isinstance(each, Workflow)))

    with redirect_stdout(sys.stderr):
        return load(names, register)


def load(names: Iterable[str], register: Callable[[Collection[object]], None]) -> list[str]:
    """Gives `register` all that each plugin declares. Returns the failures."""
    problems = []
    for name in dict.fromkeys(names):
        try:
            register(list(vars(_import(name)).values()))
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            problems.append(one_line(f"the plugin {name} did not load: {explain(error)}"))
    return problems


def is_loaded(name: str) -> bool:
    return _module_name(name) in sys.modules


def _module_name(name: str) -> str:
    """Returns a plugin's name in `sys.modules`. A file's own could be in use, as `json` is."""
    digest = blake2b(name.encode(errors="replace"), digest_size=4).hexdigest()
    return f"{Path(name).stem}_{digest}" if name.endswith(".py") else name


def _import(name: str) -> ModuleType:
    if not name.endswith(".py"):
        return importlib.import_module(name)
    spec = importlib.util.spec_from_file_location(_module_name(name), name)
    assert spec is not None
    assert spec.loader is not None
    if spec.name in sys.modules:
        return sys.modules[spec.name]
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[spec.name]
        raise
    return module
