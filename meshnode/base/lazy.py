"""Lets a package list its public names without importing them, so that commands start quickly."""

from collections.abc import Callable, Mapping


def exports(package: str, names: Mapping[str, str]) -> Callable[[str], object]:
    """Returns the package's `__getattr__`. `names` has each module's names, with spaces between."""

    def find(name: str) -> object:
        from importlib import import_module

        for module, exported in names.items():
            if name in exported.split():
                return getattr(import_module(module, package), name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
