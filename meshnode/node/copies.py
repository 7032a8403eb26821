"""Results that quote a record are kept outside the log for a while. A purge erases those too."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import suppress

from meshnode.errors import InputError
from meshnode.heartbeat import operations
from meshnode.local import responses
from meshnode.log.events import decode_payload

_MIN_LENGTH = 6  # a shorter text would match results that have nothing to do with it


def erase(db: sqlite3.Connection, payload: bytes) -> None:
    """Blanks each stored result that has a text of this record edit."""
    with suppress(InputError):
        for text in set(_texts(decode_payload(payload).get("fields"))):
            escaped = json.dumps(text, ensure_ascii=False)[1:-1]
            operations.blank_summaries(db, escaped)
            responses.blank_results(db, escaped)


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)
    elif isinstance(value, str) and len(value) >= _MIN_LENGTH:
        yield value
