"""Masks secrets in text that is about to be stored.

1. A secret is known by its form, never by how random it looks, so hashes and UUIDs stay.
2. A mask depends on the kind of secret alone, and masking a masked text changes nothing.
3. Every pattern is tried only where one of its literal cues occurs, and takes linear time.

A peer's payload is never masked: nodes with different patterns must still agree on it.
"""

import re
from itertools import groupby
from typing import Any, NamedTuple

_MARK = "[masked "


class _Rule(NamedTuple):
    kind: str
    cues: tuple[str, ...]
    pattern: str  # its first group, if it has one, is the secret's label and stays


def _token(cues: str, pattern: str) -> _Rule:
    return _Rule("token", tuple(cues.split()), pattern)


_START = "(?<![A-Za-z0-9])"
_KEY_LINE = "[A-Z0-9 ]{0,40}PRIVATE KEY(?: BLOCK)?-----"
_RULES = (
    # A header that no key follows is code. A key that was cut short has no last line.
    _Rule(
        "key",
        ("-----BEGIN",),
        rf"(?s)-----BEGIN{_KEY_LINE}(?=.{{0,200}}?(?:[A-Za-z0-9+/]{{20}}|-----END))"
        rf".*?(?:-----END{_KEY_LINE}|\Z)",
    ),
    _Rule("key", ("AGE-SECRET",), "AGE-SECRET-KEY-1[A-Z0-9]{50,}"),
    # A file's name has lost one of its two slashes. A port, a variable or stars are no password.
    _Rule(
        "password",
        (":/",),
        r"""((?<=\w\w)://?[^\s/:"<>\[]*+:)(?!\d+[?#,;']|(?:\$?\{[^\s/{}]*+\}|\$[A-Z_]++|%s|\*++)@)"""
        r"""[^\s/"<>]+(?=@)""",
    ),
    _token("ghp_ gho_ ghu_ ghs_ ghr_", "gh[pousr]_[A-Za-z0-9]{30,}"),
    _token("github_pat_", r"github_pat_[A-Za-z0-9]{20}\w{10,}"),
    _token("glpat- glrt- gldt-", r"gl(?:pat|rt|dt)-[\w-]{20,}(?:\.\w\w\.\w{9})?"),
    _token("AKIA ASIA", f"{_START}A[KS]IA[A-Z0-9]{{16}}(?![A-Za-z0-9])"),
    _token(
        "ccess_key CCESS_KEY ccessKey",
        r"""(?i)(secret_?access_?key["']?\s{0,9}[:=]\s{0,9}["']?)[a-z0-9/+]{40,}""",
    ),
    _token("AccountKey=", "(AccountKey=)[A-Za-z0-9/+]{40,}=*"),
    _token("AIza ya29. GOCSPX-", r"AIza[\w-]{35,}|ya29\.[\w.-]{30,}|GOCSPX-[\w-]{24,}"),
    _token("xox xapp-", r"(?:xox[abeprs]|xapp)-\d[A-Za-z0-9-]{10,}"),
    _token("hooks.slack", r"(hooks\.slack\.com/services/)[A-Za-z0-9/]{30,}"),
    _token(
        "sk-", rf"{_START}sk-(?:(?:ant|proj|svcacct|admin|or-v1)-[\w-]{{20,}}|[A-Za-z0-9]{{32,}})"
    ),
    _token("k_live_ k_test_ whsec_", f"{_START}(?:[sr]k_(?:live|test)|whsec)_[A-Za-z0-9]{{20,}}"),
    _token("npm_ hf_", f"{_START}(?:npm|hf)_[A-Za-z0-9]{{34,}}"),
    _token("pypi-Ag", r"pypi-Ag[\w-]{50,}"),
    _token("SG.", r"SG\.[\w-]{22}\.[\w-]{43,}"),
    _token("meshnode1_", "meshnode1_[A-Za-z0-9]{40,}"),
    _token("eyJ", r"(?<![\w-])eyJ[\w-]{8,}+\.[\w-]{8,}+\.[\w-]*"),
    _token(
        "earer asic",
        r"""((?i:authorization)["']?\s{0,9}[:=]\s{0,9}["']?(?:[Bb]earer|[Bb]asic) )"""
        r"(?![A-Z_]++\b)[\w.~+/-]{16,}=*",
    ),
)
_PRIVATE_CUES = ("<p", "<P")
_CUES = (*_PRIVATE_CUES, *(cue for rule in _RULES for cue in rule.cues))
# A cue's lowest character is seldom a small letter, so few texts have it, and it is quick to find.
_CUES_BY_CHARACTER = [(key, tuple(cues)) for key, cues in groupby(sorted(_CUES, key=min), min)]


def mask(text: str) -> tuple[str, int]:
    """Returns the text with a mark such as `[masked token]` for each secret, and their number."""
    if not has_cue(text):
        return text, 0
    text, total = _mask_private(text)
    for kind, cues, pattern in _RULES:
        if any(cue in text for cue in cues):
            compiled = re.compile(pattern, re.ASCII)
            label = r"\1" if compiled.groups else ""
            text, found = compiled.subn(f"{label}{_MARK}{kind}]", text)
            total += found
    return text, total


def has_cue(text: str) -> bool:
    """A quick test of whether a text may have a secret, as it stands or inside JSON.

    It is False for most texts, and for none that has one.
    """
    return any(
        cue in text for character, cues in _CUES_BY_CHARACTER if character in text for cue in cues
    )


def count_marks(text: str) -> int:
    """How many secrets have been masked in a text."""
    return text.count(_MARK)


def mask_json(value: Any) -> tuple[Any, int]:
    """Masks every text in a JSON value, field names too. Returns it, and the number of secrets."""
    if isinstance(value, str):
        return mask(value)
    if isinstance(value, dict):
        pairs, total = mask_json([list(pair) for pair in value.items()])
        return dict(pairs), total
    if isinstance(value, list):
        items = [mask_json(item) for item in value]
        return [item for item, _ in items], sum(found for _, found in items)
    return value, 0


def _mask_private(text: str) -> tuple[str, int]:
    """Masks `<private>` spans. They may nest, and one that is never closed runs to the end."""
    parts, depth, start, total = [], 0, 0, 0
    for tag in re.finditer("(?i)<(/?)private>", text):
        if not tag[1]:
            if not depth:
                parts += [text[start : tag.start()], f"{_MARK}private]"]
                total += 1
            depth += 1
        elif depth:
            depth, start = depth - 1, tag.end()
    return "".join(parts) + ("" if depth else text[start:]), total
