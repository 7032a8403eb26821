"""Users' text, made safe to show. A teammate's note must not be able to drive a terminal."""

import re

# C0 and C1 controls, line and paragraph separators, bidirectional overrides and lone surrogates.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def one_line(text: str) -> str:
    """Returns `text` on one line, with each control character spelled as its escape."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], " ".join(text.split()))


def count(number: int, noun: str, plural: str = "") -> str:
    """Returns `1 commit` or `1,200 commits`."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"
