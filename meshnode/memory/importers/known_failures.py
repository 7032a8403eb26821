"""Finds the earlier failures that a run inherits: those still open in its work tree's history.

A failure is *known* if its test failed there with the same error, and has not passed there since.
"""

import re
from collections.abc import Iterable, Iterator
from hashlib import blake2b

from meshnode.memory.importers.runners import is_same_test
from meshnode.memory.lines_of_work import Checkout
from meshnode.memory.outcomes import EarlierFailure, LaterPass, Unresolved

# What differs between two runs that fail alike: addresses, ids, times, folders and line numbers.
_VOLATILE = re.compile(
    r"\b0x[0-9a-fA-F]+|\b[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}|\bid='\d+'"
    r"|\b\d{4}-\d\d-\d\d[T ][\d:.]+|\b\d+(?:\.\d+)? ?(?:ms|s|seconds)\b"
    r"|(?:/tmp|/var/folders)/[^\s'\"]+|(?<=File \")[^\"]*[/\\]"
    r"|(?<=\.)([A-Za-z]\w*)(?::\d+)+|\bline \d+|(?<=') \(\d+\)(?= panicked)"
)


def fingerprint(error: str) -> str:
    """A short hash that is equal for two runs' accounts of the same error."""
    steady = " ".join(_VOLATILE.sub(r"\1", error).split())
    return blake2b(steady.encode(errors="replace"), digest_size=6).hexdigest()


class KnownFailures:
    """The failures in the history of one work tree."""

    def __init__(self, unresolved: Iterable[Unresolved], checkout: Checkout) -> None:
        self._checkout = checkout
        failures = (failure for each in unresolved for failure in each.failures)
        self._failures = sorted(failures, key=lambda failure: -failure.at)

    def find(self, test: str, error: str) -> EarlierFailure | None:
        """The newest failure of this test with this error that is still open here."""
        return next(self._matches(test, fingerprint(error)), None)

    def _matches(self, test: str, error: str) -> Iterator[EarlierFailure]:
        # Of a mass failure only a sample is stored, which speaks for the rest that fail alike.
        for is_exact in (True, False):
            for failure in self._failures:
                for name, earlier in failure.errors.items():
                    is_match = is_same_test(name, test) if is_exact else failure.is_sample
                    if is_match and earlier == error and self._is_open(failure, name):
                        yield failure

    def descends_from(self, failure: EarlierFailure) -> bool:
        """Whether this tree is a later state of the one in which a test failed."""
        checkout = self._checkout
        code = checkout.committed(failure.work, failure.contents)
        return checkout.has(code, failure.contents) if code.dirty else checkout.contains(code)

    def _is_open(self, failure: EarlierFailure, test: str) -> bool:
        """Whether this tree has the code that failed, and no pass of the test since."""
        passes = (each for each in failure.passes if not each.tests or test in each.tests)
        has_code = self._checkout.has(failure.work, failure.contents) or self.descends_from(failure)
        return has_code and not any(self._has_fix(each, failure) for each in passes)

    def _has_fix(self, passed: LaterPass, failure: EarlierFailure) -> bool:
        before = {file: failure.contents.get(file, "") for file in passed.contents}
        if before != passed.contents and self._checkout.holds(before):
            return False  # the fix is missing here, or has been undone
        return passed.work is None or self._checkout.contains(passed.work)
