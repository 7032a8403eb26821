"""Answers about one work tree, kept on disk so that a hook seldom has to run git."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from meshnode.base.hashes import blake2b

_MAX_ANSWERS = 4096


class AnswerCache:
    """The answers for the tree at `top`, in the folder `cache`. With no folder, none is kept."""

    def __init__(self, top: Path, cache: Path | None) -> None:
        self.top = top
        self.cache = cache

    def remembered(self, compute: Callable[[], Any], *key: object) -> Any:
        """The answer that is cached under `key`, or else a computed one, cached unless None."""
        answer = self.recall(*key)
        if answer is None and (answer := compute()) is not None:
            self.keep(answer, *key)
        return answer

    def recall(self, *key: object) -> Any:
        """What `keep` cached under `key`, or None."""
        if self.cache:
            with suppress(OSError, ValueError, TypeError):
                kept_digest, answer = json.loads(self._slot(self.cache, key).read_bytes())
                if kept_digest == self._digest(key):
                    return answer
        return None

    def keep(self, answer: object, *key: object) -> None:
        """Caches an answer. There is a fixed number of slots, so it may push another out."""
        if self.cache:
            from meshnode.base.files import write_atomically

            slot = self._slot(self.cache, key)
            with suppress(OSError):
                slot.parent.mkdir(0o700, parents=True, exist_ok=True)
                with write_atomically(slot, durable=False) as draft:
                    draft.write(json.dumps([self._digest(key), answer]).encode())

    def _digest(self, key: object) -> str:
        return blake2b(ascii((str(self.top), key)).encode(), digest_size=16).hexdigest()

    def _slot(self, cache: Path, key: object) -> Path:
        return cache / "answers" / str(int(self._digest(key), 16) % _MAX_ANSWERS)
