"""Finds the secrets that are known by their label, as in `DB_PASSWORD=x` or `--token x`.

A *label* is a name whose last word says that a secret follows. Code and prose use such names too,
so a value counts only if the label, the place and the value's looks together make it likely:

1. A variable, a placeholder, a literal such as `None`, and a call are never secrets.
2. A *setting* is a place where no code stands: quotes, a `.env` line, a flag, a query or a
   connection string. There a *firm* label, such as `password` or `api_key`, takes any other value.
3. Elsewhere, and after a loose label such as `token`, the value must not read as a word or a name.

Each label costs a bounded look around it, and a secret is read once, so time is linear.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

# One of these is in the lower case of every text in which something is found.
CUES = (
    *("pass", "pw", "secret", "token", "key", "credential", "authorization", "bearer"),
    *("cookie", "sig=", "signature=", "mysql", "maria", "mongo", "curl", "redis-cli", "sqlcmd"),
    *("_auth", 'auth"', "auth'", "auth\\", "auth:", "auth="),
    *(" login ", "machine ", "identified by", "@tcp(", "jdbc:oracle"),
)

_REACH = 200  # how many characters around a label are looked at


class Found(NamedTuple):
    """Where a secret is in a text."""

    start: int
    end: int
    kind: str  # password or token


class _Label(NamedTuple):
    kind: str
    is_firm: bool


_ENDING = r"(?i:[_.-]?(?:\d{1,3}|prod(?:uction)?|staging|dev|test|live|old|new|base|value))?"
_LABEL_END = (
    r"(?i:pass(?:word|wd|phrase|code)?|pwd?|secret|token|key|credentials?|auth|cookie"
    rf"|sig(?:nature)?){_ENDING}(?:_[A-Z]{{1,12}}){{0,3}}"
)
_ASSIGNMENT = (
    rf"{_LABEL_END}(?P<sign>"
    r"""\\?["']?,?\s{1,40}\\?["']?value\\?["']?: ?"""  # a name and a value, as Kubernetes has them
    r"""|: ?&?(?:str|[Ss]tring) ?= ?"""
    r"""|(?:\\{0,3}["']|\*\*|`)?\]?[ \t]{0,40}+(?::=|=>|=(?![=~])|:(?!:)(?:\*\* )?)[ \t]{0,40}+"""
    r"""(?:\n[ \t]{1,40}(?=["'][^\n:]{1,200}$|["'][^\n:]{1,200}\n))?"""
    r"""|\\?["'], ?(?=\\?["'])|>|[ \t]{1,9}+)"""
)
_LABELS = (
    (
        r".*\b(?:no|ask|prompt|has|is|use|show|hide|require|page|next|continuation|sync|cursor"
        r"|idempotency|cancellation|public|publishable|primary|foreign|sort|partition|cache"
        r"|[be]os|pad|unk|max|min|num) (?:pass\w*|token|key|secret)",
        None,
    ),
    (r".*(?:password|passwd|passphrase|passcode|\bpwd)", _Label("password", True)),
    (
        r".*\b(?:db|pg|sql|mysql|redis|smtp|mail|ftp|admin|root|user|key|store) ?(?:pass|pw)",
        _Label("password", True),
    ),
    (r".*\b(?:pass|pw|sshpass)", _Label("password", False)),
    (
        r".*\w ?secret|.*(?:api|auth|access|refresh|bearer|session|private|bot) ?token"
        r"|.*(?:api|secret|private|access|auth|signing|encryption|master|license|account) ?key",
        _Label("token", True),
    ),
    (r"secret|.*token|.*\b(?:credentials?|cookie|auth)", _Label("token", False)),
)
_QUOTED = (
    r'''[bru]?(?:"""(?P<a>[^"]*+)"""|"(?P<b>(?:[^"\\\n]|\\.)*+)"|'(?P<c>(?:[^'\n]|'')*+)'(?!\w)'''
    r"""|\\{1,3}"(?P<d>(?:[^"\\\n]|\\++[^"\\\n])*+)\\++"|`(?P<e>[^`\n]*+)`)"""
)
# It ends before a space, a closing quote, an escaped line break, or the next `name=` of a list.
_BARE = r"""(?:(?![;&,][\w .-]{1,30}=|\\[nr"]|["'`](?!\w)|</)\S)++"""
_BLOCK = r"[|>][+-]?\r?\n([ \t]++)(?P<text>.++(?:\n\1.++)*+)"

_NO_SECRET = (
    r"(?i:none|null|nil|undefined|true|false|yes|no|on|off|empty|unset|required|optional|redacted"
    r"|hidden|password|secret|token|str|string|bytes|int|bool|boolean|any|text|object|todo|x+"
    r"|(?:your|insert)[_ -].*|.*[_-]here)|\W*|.*\[masked.*|.*(?:\$\{|\$\(|\{\{|#\{).*"
    r"|\$(?:[A-Z_][A-Z_\d]*|[a-zA-Z_:]+|\d)(?:\W.*)?|\{[\w.\[\]'\"!:()]*\}?"
    r"|<(?:[\w -]*>|[A-Za-z_-]*)|%\w+%"
    r"|%(?:\(\w+\)?)?[svqr]?|(?:~|\.\.?|/[a-z]{3,12}|/Users)(?:/[\w.@-]+)+/?|/[a-z]+"
    r"|\w+://.*"
    r"|![A-Za-z]+|\*[a-z_-]+|&[a-z_]+|.{0,8}(?:\.\.\.|…|\*\*\*)"
)
_PROSE = (
    r"(?i)\b(?:an?|the|is|are|was|be|to|of|in|on|or|and|not|for|from|with|as|if|it|by|when|that"
    r"|this|must|should|can|cannot|will|now|your|only|instead|too|has|does|takes|needs|works|via"
    r"|options?|flags?|arguments?|args?|param(?:eter)?s?|switch|support|values?|headers?|handling"
    r"|tokens?|auth(?:entication)?|scheme|credentials|invalid|missing|required|incorrect|wrong"
    r"|expired|failed|enter|reset|fix|add|explicitly|directly|again)\b"
)
_WORD_OR_METAVARIABLE = f"{_PROSE}|(?-i:[A-Z_]+)"

_AUTHORIZATION = (
    r"""(?i:authorization(?:[_-]?header)?(?:\\{0,3}["'])?\]?[ \t]{0,9}(?::=|=>|[:=,]|%3[AD]"""
    r"""|(?=["']))"""
    r"""(?:[ \t]|%20){0,9}(?:\[\]string\{|\[)?(?:[bf]?\\{0,3}["'`])?|\b(?=bearer ))"""
)
_SCHEME = (
    r"(?i:(?P<known>bearer|basic|token|api-?key|key|bot|jwt|negotiate|ntlm|ssws|oauth2?)"
    r"""|[a-z][a-z\d-]{1,19})(?: ["'] ?\+ ?["']|["']?[ \t]{1,9}["']?|\r?\n[ \t]{1,9}|%20)"""
)
_PARAMETERS = r"""\w{1,30}=(?:\\?"[^"\n]*+"|[^\s,"'=]++)"""

# Programs, and the flag of each that takes a password. Other programs use it for other things.
_PASSWORD_FLAGS = (
    (r"mysql\w{0,9}|mariadb(?:-\w{1,9})?", "-p"),
    (r"sshpass(?= -p| -v)", "-p ?"),
    (r"(?:docker|podman|registry|az|oc) login|mongo(?:sh|dump|restore|export|import)?", "-p[ =]?"),
    (r"redis-cli", "-a "),
    (r"sqlcmd", "-P ?"),
    (r"curl", r"""(?:-[a-zA-Z]{0,5}[uU] ?|--(?:proxy-)?user[ =])(?P<quote>["']?)[^\s:"']{0,99}:"""),
)
_STATEMENT = (
    r"(?:(?i:identified by|(?:with|encrypted|login) password)|\bPASSWORD) (?=')"
    r"|\bmachine \S{1,99}\s{1,9}login \S{1,99}\s{1,9}password "
)
# Go's MySQL driver and Oracle's JDBC driver take a password in what is not quite a URL.
_DRIVER_ADDRESS = (
    r"(?:(?P<oracle>jdbc:oracle:\w{1,9}:\w{1,40}/)|(?<=\w):)"
    r"""(?P<password>[^\s:@"']{1,99}+)@(?(oracle)|tcp\()"""
)


@lru_cache(None)
def _pattern(source: str) -> re.Pattern[str]:
    """Compiles on first use, since most commands never meet a label."""
    return re.compile(source, re.ASCII)


def find(text: str) -> list[Found]:
    """Returns the labelled secrets in a text, in order. They do not overlap."""
    lower, found = text.lower(), [*_assigned(text)]
    if "authorization" in lower or "bearer" in lower:
        found += _authorizations(text)
    found += _arguments(text)
    for match in _pattern(_DRIVER_ADDRESS).finditer(text):
        if not _is_placeholder(match["password"]):
            found.append(Found(*match.span("password"), "password"))
    merged: list[Found] = []
    for each in sorted(found):
        if merged and each.start < merged[-1].end:
            merged[-1] = merged[-1]._replace(end=max(each.end, merged[-1].end))
        else:
            merged.append(each)
    return merged


def kind_in_field(name: str, value: str) -> str | None:
    """The kind of secret that a field of structured data holds, or None if it holds none."""
    name = name[-_REACH:]
    if name.lower().endswith("authorization"):
        return "token" if " " not in value and _is_random(value) else None
    label = _label(name, is_setting=name.isupper() or name.startswith("-"))
    return label.kind if label and _is_secret_setting(label, value) else None


@lru_cache(1024)
def _label(name: str, is_setting: bool) -> _Label | None:
    """Reads a name as a label. As the name of a setting, a loose one is firm."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).lower().strip()
    words = re.sub(_ENDING.replace("[_.-]", " ") + "$", "", spaced, count=1)
    last = words.rpartition(" ")[2]
    is_vague = words == "pass" or last in ("auth", "cookie", "credentials")
    for pattern, label in _LABELS:
        if _pattern(pattern).fullmatch(words):
            return label and _Label(label.kind, label.is_firm or (is_setting and not is_vague))
    is_key = last in ("key", "sig", "signature")
    is_prefix = name.isupper() and re.search(r"PASSWORD_|SECRET_|TOKEN_|API_KEY_", name)
    is_about = last in ("id", "file", "path", "url", "uri", "name", "arn", "hash", "version")
    if (is_key and (is_setting or name.isupper())) or (is_prefix and not is_about):
        return _Label("token", False)
    return None


def _assigned(text: str) -> Iterator[Found]:
    position = 0
    while match := _pattern(_ASSIGNMENT).search(text, position):
        position = match.end()
        if found := _after_label(text, match):
            position = found.end
            yield found


def _after_label(text: str, match: re.Match[str]) -> Found | None:
    """The secret that follows a label and its sign, if one does."""
    sign, start = match["sign"], match.end()
    line = text[max(match.start("sign") - _REACH, 0) : match.start("sign")].rpartition("\n")[2]
    before = line.rstrip("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-")
    name = line[len(before) :]
    is_flag, in_query = name.startswith("-"), sign == "=" and before.endswith(("?", "&", "&amp;"))
    is_apart = sign.isspace() or (sign.rstrip().endswith(",") and is_flag)
    is_setting = is_flag or in_query or ((sign == "=" or is_apart) and name.isupper())
    if is_apart and not (is_flag or before.strip() in ("ENV", "setenv", "aws configure set")):
        return None
    if sign == ">" and not before.endswith("<"):
        return None
    if sign.rstrip().endswith(",") and not is_flag and not re.search(r"(?i)set\w*\(.$", before):
        return None
    if sign == ":" and before.endswith("/"):  # a file, and a line of it
        return None
    if name == "PASS" and sign != "=":  # a test's verdict
        return None
    if not (label := _label(name, is_setting or ("value" in sign and name.isupper()))):
        return None
    if quoted := _pattern(_QUOTED).match(text, start):
        span = quoted.span(quoted.lastgroup or 0)
        is_secret = _is_secret_setting(label, text[slice(*span)])
        return Found(*span, label.kind) if is_secret else None
    if label.is_firm and (head := _pattern(_BLOCK).match(text, start, start + _REACH)):
        block = not _is_placeholder(head["text"]) and _pattern(_BLOCK).match(text, start)
        return Found(*block.span("text"), label.kind) if block else None
    ahead = text[start : start + _REACH].partition("\n")[0]
    if sign == "=" and _is_in_connection_string(before, ahead):
        is_setting = True
        whole = re.match(r"\{[^}]*[;\d][^}]*\}|[^\s;\"'][^;\"'=]*(?=;)", ahead)
        if whole and ";" in before + ahead and not _is_placeholder(whole[0]):
            return Found(start, start + whole.end(), label.kind)
    if not (value := _bare(ahead, in_query)) or _is_placeholder(value):
        return None
    if _is_code(value) and not (is_setting and re.fullmatch(r"[A-Z][a-z]+\.[\w.]+", value)):
        return None
    if is_apart and (value.startswith("-") or re.fullmatch(_WORD_OR_METAVARIABLE, value)):
        return None
    rest = re.sub(r"\s#.*", "", ahead).rstrip()
    is_line = before.strip() in ("", "-") and label.is_firm
    if is_line and ":" in sign and before and label.kind == "password" and _is_phrase(rest):
        value = rest
    elif not (
        _is_secret_setting(label, value)
        if is_setting or sign == ">" or "value" in sign
        else _is_unlike_a_name(label, value)
        or (is_line and rest == value and _is_lone_word(value, sign, before))
    ):
        return None
    if len(value) > _REACH // 2:
        value = max(value, _bare(text, in_query, start), key=len)
    return Found(start, start + len(value), label.kind)


def _bare(text: str, in_query: bool = False, start: int = 0) -> str:
    """The unquoted value at `start`, without the punctuation of what surrounds it."""
    match = _pattern(r"""[^\s&#"'<>`]++""" if in_query else _BARE).match(text, start)
    return match[0].rstrip(",;.:)]}") if match else ""


def _is_in_connection_string(before: str, ahead: str) -> bool:
    part = r"(?i)\b(?:host|server|dbname|database|source|user|user id|uid|dsn|driver)=[^,(]*"
    is_call = re.match(r"\w*[,)]", ahead)
    return not is_call and bool(re.search(f"{part}[; ]$", before) or re.match(r"[^;]+;\w+=", ahead))


def _is_placeholder(value: str) -> bool:
    return _pattern(_NO_SECRET).fullmatch(value[:_REACH].partition("\n")[0].strip()) is not None


def _is_code(value: str) -> bool:
    """Whether an unquoted value is a call, an index, a generic type or an attribute."""
    pattern = r"[&*!(\[{]*([A-Za-z_$][\w$]*(?:(?:\??\.|::|->)[A-Za-z_]\w*)*)(!?[(\[<{].*|[!?]?)"
    match = _pattern(pattern).fullmatch(value)
    if not match or len(re.findall(r"\d+", match[1])) > 1:
        return False
    if re.fullmatch(r".(?:[A-Za-z]*+\d++){3,}[A-Za-z]*", match[2][:40]):  # no argument looks so
        return False
    return len(match[2]) > 1 or match[2] in ("(", "[", "{") or bool(re.search("[.:>]", match[1]))


def _is_random(value: str) -> bool:
    """Whether a value looks made by a machine: its digits or capitals fall all over it."""
    value = value[:_REACH]
    if len(value) < 8 or _is_placeholder(value) or _is_code(value):
        return False
    turns = len(re.findall(r"[A-Za-z](?=\d)|\d(?=[A-Za-z])", value))
    stray = len(re.findall(r"[A-Z](?![a-z]{2})(?=[A-Z]?[a-z])|[a-z][A-Z](?![a-z]{2})", value))
    return (
        turns > 1 or stray > 2 or bool(re.search(r"[A-Za-z][_-]?\d{4}|\d{12}|[a-z]{6}\d{3}", value))
    )


def _is_secret_setting(label: _Label, value: str) -> bool:
    """Whether a value that cannot be code is a secret."""
    value = value[:_REACH]
    if _is_placeholder(value) or re.match(r"\s|[,;)+.]\s|\)", value):  # the quote was a closing one
        return False
    if re.fullmatch(r"[A-Z_]+_(?:PASSWORD|TOKEN|KEY|SECRET)", value):  # a variable's name
        return False
    if " " in value:
        is_prose = _pattern(_PROSE).search(value) and not any(map(_is_random, value.split()))
        return label.is_firm and not is_prose
    return len(value) > 2 if label.is_firm else _is_random(value)


def _is_unlike_a_name(label: _Label, value: str) -> bool:
    """Whether an unquoted value cannot well be a variable, or the start of a sentence."""
    if _is_random(value):
        return True
    if not label.is_firm or len(value) < 4:
        return False
    is_name = re.fullmatch(r"(?i)[\w-]*(?:pass(?:word)?|pwd?|token|key|secret)_?\d?|\w+_\d", value)
    is_type = re.fullmatch(r"(?i)(?:[uif]|u?int|float|sha|utf-?|base|md|bytes)\d+", value)
    return bool(re.search(r"\d|\w[!@#$%^&*+]", value)) and not is_name and not is_type


def _is_lone_word(value: str, sign: str, indent: str) -> bool:
    """Whether a word that ends its label's line is a value of YAML or INI, rather than of code."""
    if re.fullmatch(_PROSE, value) or len(value) < 4:
        return False
    if ":" in sign:
        return not re.fullmatch(r"(?:[A-Z][a-z]+)*(?:Str|String|Type|Key|Token|Password)", value)
    is_name = re.search(r"(?i)_|^(?:\w*(?:pass(?:word)?|pwd|token|key)|value|data|input)$", value)
    return not indent and not is_name


def _is_phrase(value: str) -> bool:
    return bool(re.fullmatch(r"[\w!-]+(?: [\w!-]+)+", value)) and not re.search(_PROSE, value)


def _authorizations(text: str) -> Iterator[Found]:
    position = 0
    header = _pattern(f"{_AUTHORIZATION}(?P<scheme>{_SCHEME})?(?=\\S)")
    while match := header.search(text, position):
        start = match.end()
        position = max(start, match.start() + 1)
        value = _bare(text[start : start + _REACH])
        is_header = match[0].startswith(("a", "A"))
        if not value or _is_placeholder(value):
            continue
        if match["scheme"] and is_header and re.match(_PARAMETERS, text[start : start + _REACH]):
            listed = _pattern(f"{_PARAMETERS}(?:, ?{_PARAMETERS})*+").match(text, start)
            position = listed.end() if listed else start
        elif _is_random(value) or (
            match["known"]
            and is_header
            and len(value) > 5
            and not _is_code(value)
            and not re.fullmatch(_WORD_OR_METAVARIABLE, value)
        ):
            position = start + len(_bare(text, start=start))
        elif match["scheme"] and _is_random(word := match["scheme"].strip()):
            start = match.start("scheme")  # what passed for a scheme is the token
            position = start + len(word)
        else:
            continue
        yield Found(start, position, "token")


def _arguments(text: str) -> Iterator[Found]:
    """The passwords that a program's short flag, an SQL statement or a `.netrc` gives."""
    between = r"(?: \S{1,200}+\n?)??(?: {1,9}-(?:\\\n|[^\n|;&]){0,400}?)?? {0,9}"
    commands = [rf"\b(?:{program}){between} {flag}" for program, flag in _PASSWORD_FLAGS]
    for source in (*commands, _STATEMENT):
        position = 0
        while match := _pattern(source).search(text, position):
            start = position = match.end()
            if quote := match.groupdict().get("quote"):
                end = max(text.find(quote, start, start + _REACH), start)
            elif quoted := _pattern(_QUOTED).match(text, start):
                start, end = quoted.span(quoted.lastgroup or 0)
            else:
                position = end = start + len(_bare(text, start=start))
            value = text[start:end]
            if not (_is_placeholder(value) or value[0] == "-" or re.fullmatch(_PROSE, value)):
                yield Found(start, end, "password")
