"""An instance is a row, with its fields in JSONB."""

import json
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager

from psycopg.types.json import Jsonb

from meshnode.workflows.postgres.connections import Connections
from meshnode.workflows.stored_instance import Fields

_PAGE_ROWS = 256
_LAST_CHARACTER = "\U0010ffff"

# JSONB refuses NUL, makes a whole number of 1e+30, and drops the sign of -0.0. A field that may
# hold one of these is stored as a string of JSON, and so is a field that is itself a string.
_NEEDS_QUOTING = re.compile(r'^"|\\u0000|\de\+|-0\.0\b')

_PUT = """
INSERT INTO instances VALUES (%s, %s)
ON CONFLICT (locator) DO UPDATE SET fields = instances.fields || excluded.fields
"""
_PAGE = """
SELECT locator, fields FROM instances
WHERE locator >= %(prefix)s AND locator > %(after)s AND locator < %(end)s
ORDER BY locator LIMIT %(rows)s
"""


class Rows:
    """The `Storage` in the table `instances`."""

    def __init__(self, database: Connections) -> None:
        self._database = database

    def lock(self, value: str) -> AbstractContextManager[object]:
        return self._database.locked(value)

    def get(self, locator: str) -> Fields | None:
        with self._database.connection() as db:
            found = db.execute("SELECT fields FROM instances WHERE locator = %s", [locator])
            return next((_decoded(fields) for (fields,) in found), None)

    def put(self, locator: str, fields: Fields) -> None:
        with self._database.connection() as db:
            db.execute(_PUT, [locator, Jsonb(_encoded(fields))])

    def delete(self, locator: str) -> None:
        with self._database.connection() as db:
            db.execute("DELETE FROM instances WHERE locator = %s", [locator])

    def scan(self, prefix: str) -> Iterator[tuple[str, Fields]]:
        bounds = {"prefix": prefix, "end": prefix + _LAST_CHARACTER, "rows": _PAGE_ROWS}
        after = ""
        while True:
            with self._database.connection() as db:
                page = db.execute(_PAGE, bounds | {"after": after}).fetchall()
            yield from ((locator, _decoded(fields)) for locator, fields in page)
            if len(page) < _PAGE_ROWS:
                return
            after = page[-1][0]


def _encoded(fields: Fields) -> Fields:
    texts = {name: json.dumps(value) for name, value in fields.items()}
    return {**fields, **{name: text for name, text in texts.items() if _NEEDS_QUOTING.search(text)}}


def _decoded(stored: Fields) -> Fields:
    return {name: json.loads(v) if isinstance(v, str) else v for name, v in stored.items()}
