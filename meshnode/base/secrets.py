"""Masks secrets in text that is about to be stored.

1. A secret is known by its form or by its label, never by looks alone, so hashes and UUIDs stay.
2. A mask depends on the kind of secret alone, and masking a masked text changes nothing.
3. Every pattern is tried only where one of its literal cues occurs, and takes linear time.

A peer's payload is never masked: nodes with different patterns must still agree on it.
"""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from meshnode.base import labelled_secrets

_MARK = "[masked "


class _Rule(NamedTuple):
    kind: str
    cues: tuple[str, ...]
    pattern: str  # its first group, if it has one, is the secret's label and stays


def _token(cues: str, pattern: str) -> _Rule:
    return _Rule("token", tuple(cues.split()), pattern)


_START = "(?<![A-Za-z0-9])"
_KEY_LINE = "[A-Z0-9 ]{0,40}PRIVATE KEY(?: BLOCK)?-----"
# These are the first release's rules, and must stay as they are: see `mask_as_released`.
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
# A password with a slash in it runs to the `@` that a host follows, or else to the last one.
_URL_RULE = _Rule(
    "password",
    (":/",),
    r"""((?<=\w\w)://?[^\s/:"<>\[]*+:)(?!\d{1,5}(?![/#](?=\w{0,9}[A-Z])[\w+/]{10,99}+=*@)[/?#,;')]"""
    r"""|\$?\{|\$[A-Z_]++[@/]|%[sd][@/]|\*++@)"""
    r"""(?:(?!:/\S{0,99}:)[^\s"<>])+?"""
    r"""(?=@(?:(?:localhost|[\w-]++[.:][\w.:-]++)[/?]|[^\s@"<>]*+(?!@)))""",
)
_RELEASED_TAG = "(?i)<(?P<closes>/?)private>"
_TAG = (
    r"(?i)(?:<|&lt;)\s{0,9}(?P<closes>/?)\s{0,9}private"
    r"(?:(?P<words>\s{1,9}\w[\w -]{0,40})|\s[^<>]{0,200}?)??\s{0,9}(?<!/)(?:>|&gt;)"
)
_CUES = ("<", "&lt;", *(cue for rule in _RULES for cue in rule.cues))
# A cue's lowest character is seldom a small letter, so few texts have it, and it is quick to find.
_CUES_BY_CHARACTER = [(key, tuple(cues)) for key, cues in groupby(sorted(_CUES, key=min), min)]


def mask(text: str) -> tuple[str, int]:
    """Returns the text with a mark such as `[masked token]` for each secret, and their number."""
    total = 0
    if _has_form_cue(text):
        text, total = _mask_forms(text, _TAG, (_URL_RULE, *_RULES))
    if not _has_label_cue(text):
        return text, total
    parts, start = [], 0
    for found in labelled_secrets.find(text):
        parts += [text[start : found.start], f"{_MARK}{found.kind}]"]
        start, total = found.end, total + 1
    return "".join(parts) + text[start:], total


def mask_as_released(text: str) -> tuple[str, int]:
    """Masks as the first release does, which knows no labels.

    An event's id covers its masked text, so this tells which id that release gives the same input.
    """
    return _mask_forms(text, _RELEASED_TAG, _RULES) if _has_form_cue(text) else (text, 0)


def _mask_forms(text: str, tag: str, rules: Sequence[_Rule]) -> tuple[str, int]:
    text, total = _mask_private(text, tag)
    for kind, cues, pattern in rules:
        if _has_any(text, cues):
            compiled = re.compile(pattern, re.ASCII)
            label = r"\1" if compiled.groups else ""
            text, found = compiled.subn(f"{label}{_MARK}{kind}]", text)
            total += found
    return text, total


def has_cue(text: str) -> bool:
    """A quick test of whether a text may have a secret, as it stands or inside JSON.

    It is False for most texts, and for none that has one.
    """
    return _has_label_cue(text) or _has_form_cue(text)


def _has_form_cue(text: str) -> bool:
    return _has_any(text, [cue for key, cues in _CUES_BY_CHARACTER if key in text for cue in cues])


def _has_label_cue(text: str) -> bool:
    return _has_any(text.lower(), labelled_secrets.CUES)


def _has_any(text: str, cues: Sequence[str]) -> bool:
    for cue in cues:  # noqa: SIM110, since `any` takes twice as long
        if cue in text:
            return True
    return False


def count_marks(text: str) -> int:
    """How many secrets have been masked in a text."""
    return text.count(_MARK)


def mask_json(value: Any) -> tuple[Any, int]:
    """Masks every text in a JSON value, field names too. Returns it, and the number of secrets.

    A field's name is the label of its value, and in a list a flag is that of the next item.
    """
    return _mask_json(value, "")


def _mask_json(value: Any, label: str) -> tuple[Any, int]:
    if isinstance(value, dict):
        name = value.get("name", value.get("Name"))
        named = dict.fromkeys(("value", "Value"), name) if isinstance(name, str) else {}
        keys = [_mask_json(key, "") for key in value]
        items = [_mask_json(item, named.get(key, str(key))) for key, item in value.items()]
        pairs = zip(keys, items, strict=True)
        return {key: item for (key, _), (item, _) in pairs}, sum(n for _, n in keys + items)
    if isinstance(value, list | tuple):
        flags = [_flag(item) or label for item in (None, *value)]
        items = [_mask_json(item, flag) for item, flag in zip(value, flags, strict=False)]
        return [item for item, _ in items], sum(found for _, found in items)
    if isinstance(value, bool) or not isinstance(value, str | int):
        return value, 0
    text, total = mask(value) if isinstance(value, str) else (str(value), 0)
    if label and _has_label_cue(f"{label}:") and not _flag(value):
        if kind := labelled_secrets.kind_in_field(label, text):
            return f"{_MARK}{kind}]", 1
        if label.lower().endswith("authorization"):
            header, found = mask(f"Authorization: {text}")
            text, total = header.partition(" ")[2], total + found
    return (text if total else value), total


def _flag(item: object) -> str:
    """The item if it is a command's long flag with no value, and otherwise nothing."""
    return item if isinstance(item, str) and re.fullmatch(r"--[\w-]+", item) else ""


def mask_json_as_released(value: Any) -> Any:
    """Masks every text in a JSON value as `mask_as_released` does."""
    if isinstance(value, dict):
        return dict(mask_json_as_released([list(pair) for pair in value.items()]))
    if isinstance(value, list):
        return [mask_json_as_released(item) for item in value]
    return mask_as_released(value)[0] if isinstance(value, str) else value


def _mask_private(text: str, pattern: str) -> tuple[str, int]:
    """Masks `<private>` spans. They may nest, and one that is never closed runs to the end."""
    parts, depth, start, total = [], 0, 0, 0
    tags = list(re.finditer(pattern, text))
    last_closing = max((tag.start() for tag in tags if tag["closes"]), default=-1)
    for tag in tags:
        if tag.groupdict().get("words") and tag.start() > last_closing:
            continue  # a placeholder, such as <private key>
        if not tag["closes"]:
            if not depth:
                parts += [text[start : tag.start()], f"{_MARK}private]"]
                total += 1
            depth += 1
        elif depth:
            depth, start = depth - 1, tag.end()
    return "".join(parts) + ("" if depth else text[start:]), total
