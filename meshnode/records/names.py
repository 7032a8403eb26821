"""What a record and its fields may be called. A peer's names are held to the same rules."""

import json
import re
import unicodedata
from hashlib import blake2b, sha256
from typing import NamedTuple

from meshnode.base.text import describe
from meshnode.errors import InputError

MAX_KEY_BYTES = 512
MAX_FIELD_LENGTH = 128


_COLLECTION = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}")
_LABEL = re.compile("(?! )[^\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+(?<! )")


class Name(NamedTuple):
    """A record's name, which is written COLLECTION/KEY."""

    collection: str
    key: str

    def __str__(self) -> str:
        return f"{self.collection}/{self.key}"

    @property
    def genesis(self) -> bytes:
        """The root of the record's DAG. Nodes that create a record while apart share it."""
        return sha256(f"meshnode record\0{self}".encode()).digest()

    @classmethod
    def parse(cls, subject: str) -> "Name":
        """Reads COLLECTION/KEY, as it is in an event's subject."""
        collection, slash, key = subject.partition("/")
        if not slash:
            raise InputError(f"{describe(subject)} is not a record's name; write COLLECTION/KEY")
        return cls(check_collection(collection), _check_key(key))

    @classmethod
    def typed(cls, collection: str, key: str) -> "Name":
        """Checks a name that a caller gave. Keyboards differ on accents, so the key is composed."""
        return cls(check_collection(collection), _check_key(composed(key)))


def composed(label: str) -> str:
    """Returns text in Unicode's composed form (NFC), and anything else as it is."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def check_collection(collection: object) -> str:
    if not isinstance(collection, str) or not _COLLECTION.fullmatch(collection):
        raise InputError(
            f"{describe(collection)} is not a collection's name; use up to 64 of A-Z, a-z, 0-9"
            " and _.-, starting with a letter or a digit"
        )
    return collection


def _check_key(key: object) -> str:
    if not isinstance(key, str) or not _LABEL.fullmatch(key) or len(key.encode()) > MAX_KEY_BYTES:
        raise InputError(
            f"{describe(key)} is not a key; use 1 to {MAX_KEY_BYTES} bytes of text on one line,"
            " with no space at either end"
        )
    return key


def check_field(field: object) -> str:
    if not isinstance(field, str) or len(field) > MAX_FIELD_LENGTH or not _LABEL.fullmatch(field):
        raise InputError(
            f"{describe(field)} is not a field's name; use 1 to {MAX_FIELD_LENGTH} characters on"
            " one line, with no space at either end"
        )
    return field


def number_for(*values: object) -> int:
    """Returns a hash of some JSON values, in 63 bits."""
    spelled = json.dumps(values, default=repr).encode()
    return int.from_bytes(blake2b(spelled, digest_size=8).digest()) >> 1
