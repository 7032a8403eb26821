"""`pyproject.toml` declares what the source imports, even if another dependency brings it along."""

import ast
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

# The modules that are not named after their distribution.
DISTRIBUTIONS = {
    "google": "protobuf",
    "grpc": "grpcio",
    "grpc_health": "grpcio-health-checking",
    "jwt": "pyjwt",
    "markdown_it": "markdown-it-py",
}
# The folders that load only once the user has installed an extra.
EXTRAS = {"meshnode/workflows/postgres/": "postgres"}


def imported(source):
    """The distributions that `source` imports, at its top or in a function."""
    modules = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            modules |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            modules.add(node.module.partition(".")[0])
    modules -= {"meshnode", *sys.stdlib_module_names}
    return {DISTRIBUTIONS.get(module, module.replace("_", "-")) for module in modules}


def undeclared(path, source):
    requirements = list(PROJECT["dependencies"])
    for folder, extra in EXTRAS.items():
        if path.startswith(folder):
            requirements += PROJECT["optional-dependencies"][extra]
    return imported(source) - {re.match(r"[\w-]+", each)[0] for each in requirements}


def test_every_third_party_import_is_declared():
    files = {str(file.relative_to(ROOT)): file for file in (ROOT / "meshnode").rglob("*.py")}
    found = {path: undeclared(path, file.read_text()) for path, file in files.items()}
    assert "meshnode/__init__.py" in found
    assert {path: names for path, names in found.items() if names} == {}


def test_an_undeclared_import_is_found_also_in_a_function():
    source = "import json, trio, idna.core\ndef f():\n    from typing_extensions import Self"
    assert undeclared("meshnode/new.py", source) == {"idna", "typing-extensions"}


def test_an_extra_counts_only_in_the_folder_that_needs_it():
    assert undeclared("meshnode/workflows/postgres/new.py", "import psycopg") == set()
    assert undeclared("meshnode/new.py", "import psycopg") == {"psycopg"}
