"""Only the package that creates a table has SQL on it."""

import ast
import re
from pathlib import Path

import meshnode

SOURCE = Path(meshnode.__file__).parent
CREATES = re.compile(r"CREATE (?:VIRTUAL )?TABLE (?:IF NOT EXISTS )?([a-z_]+)\b")
USES = re.compile(r"\b(?:FROM|JOIN|INTO|UPDATE|ON|IN|TABLE)\s+([a-z_]+)\b")


def strings(source):
    nodes = ast.walk(ast.parse(source))
    return [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]


def trespasses(sources):
    """Each file that names another package's table after an SQL keyword, with that table."""
    texts = {path: "\n;".join(strings(source)) for path, source in sources.items()}
    owners = {}
    for path, text in texts.items():
        for table in CREATES.findall(text):
            owners.setdefault(table, set()).add(path.parts[0])
    assert {table for table in owners if len(owners[table]) > 1} == set()
    return {
        (str(path), table)
        for path, text in texts.items()
        for table in USES.findall(text)
        if table in owners and path.parts[0] not in owners[table]
    }


def all_sources():
    return {path.relative_to(SOURCE): path.read_text() for path in SOURCE.rglob("*.py")}


def test_no_package_has_sql_on_the_tables_of_another():
    assert trespasses(all_sources()) == set()


def test_planted_sql_is_found():
    planted = 'f"SELECT {x} FROM events JOIN operations WHERE id IN purged"; "UPDATE secrets SET"'
    found = trespasses(all_sources() | {Path("web/planted.py"): planted})
    assert found == {("web/planted.py", t) for t in ("events", "operations", "purged", "secrets")}
