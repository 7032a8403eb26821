"""What the URL and the ref of a remote may be, and how a URL is shared without its credentials.

A URL from a peer or a token is data. Only the forms below reach git, so none can name a command,
a remote helper or an option of ssh.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from meshnode.base import git
from meshnode.base.text import clip, one_line
from meshnode.errors import InputError

DEFAULT_REF = "refs/meshnode/log"

_MAX_LENGTH = 2_000
_HOST = r"(?P<host>\w[\w.-]*|\[[0-9A-Fa-f:.]+\])"
_PORT = r"(?P<port>:\d{1,5})?"
_USER = r"\w[\w.+@-]*"
_FORMS = (
    rf"(?P<scheme>https?)://(?:[^/\s?#\\]*@)?{_HOST}{_PORT}(?P<path>/.*|)",
    rf"(?P<scheme>ssh)://(?:{_USER}(?::[\w.+~=-]*)?@)?{_HOST}{_PORT}(?P<path>/.+)",
    rf"(?P<scheme>git)://{_HOST}{_PORT}(?P<path>/.+)",
    rf"(?:{_USER}@)?{_HOST}:(?P<path>(?!//|:).+)",  # ssh, written as scp does
)
_PATH = r"(?!/*-)[\w .~/+%=,:()-]*"
_RISKS = {
    "http": "plain http, which is not encrypted",
    "git": "git's own protocol, which is not encrypted",
    "file": "a path on this machine",
}
# Git or a host gives these a meaning, and a push could start a build or overwrite someone's data.
_TAKEN_NAMESPACES = (
    "bisect|changes|drafts|environments|for|heads|keep-around|merge-requests|meta|namespaces|notes"
    "|pipelines|pull|pull-requests|remotes|replace|rewritten|stash|tags|users|worktree"
)


class _Parts(NamedTuple):
    transport: str
    host: str
    path: str


def check(url: str, *, accepted: bool = False) -> None:
    """Raises InputError unless git may be given `url`.

    Https and ssh need no consent. Plain http, git:// and a local path must have been `accepted` by
    this user, who did so by typing the URL or by joining with it.
    """
    if (risk := _RISKS.get(transport(url))) and not accepted:
        raise InputError(
            f"the remote {shown(url)} is {risk}; to use it, run `meshnode remote add {shown(url)}`"
        )


def needs_acceptance(url: str) -> bool:
    """Returns whether `url` is plain http, git:// or a local path. Raises as `transport` does."""
    return transport(url) in _RISKS


def transport(url: str) -> str:
    """Returns https, ssh, http, git or file. Raises InputError for a URL of any other form."""
    if parts := _parse(url):
        return parts.transport
    raise InputError(
        f"'{shown(url)}' is not a URL that a remote may have; use https://HOST/PATH, USER@HOST:PATH"
        " or an absolute path"
    )


def check_ref(ref: str) -> None:
    """Raises InputError unless `ref` is a custom ref: no branch, tag or other with a meaning."""
    form = rf"refs/(?!(?i:{_TAKEN_NAMESPACES})/)\w[\w-]{{0,60}}(/\w[\w-]{{0,60}}){{1,4}}"
    if not re.fullmatch(form, ref, re.ASCII):
        raise InputError(
            f"'{clip(one_line(ref), 80)}' is not a custom ref; use one like {DEFAULT_REF}"
        )


def without_credentials(url: str) -> str:
    """Returns `url` as it may be shared or stored.

    Only ssh keeps its user's name: over http, that is often a token.
    """
    if url.startswith("ssh://"):
        return re.sub(r"^(ssh://[^/:\[]*):[^/]*@", r"\1@", url)
    return re.sub(r"^([A-Za-z][\w+.-]*://)[^/]*@", r"\1", url)


def shown(url: str) -> str:
    """Returns any text that was given as a URL on one line, less what could be a credential."""
    if _parse(url):
        return without_credentials(url)
    return clip(one_line(re.split(r"[?#]", url.rpartition("@")[2])[0]), 80)


def redact(text: str) -> str:
    """Returns `text` without the credentials of the URLs in it."""
    return re.sub(r"[^\s:/@]+:[^\s/@]+@", "", re.sub(r"://\S*@", "://", text))


def is_same_repository(one: str, other: str) -> bool:
    """Returns whether two URLs name one path on one host, by whatever transport and user."""
    places = [
        (parts.host.lower(), parts.path.strip("/").removesuffix(".git"))
        for parts in (_parse(one), _parse(other))
        if parts
    ]
    return len(places) == 2 and places[0] == places[1]


def resolve(name_or_url: str, clone: Path | None) -> str:
    """Returns the URL that a user means by a remote's name, a URL or a path. It is checked.

    A path is made absolute. The result may hold credentials: see `without_credentials`.
    """
    url, base = name_or_url, Path.cwd()
    if clone and name_or_url in git.run(clone, "remote").splitlines():
        url, base = git.run(clone, "remote", "get-url", "--", name_or_url), clone
    if url and ":" not in url.partition("/")[0] and url.isprintable():
        url = os.path.abspath(base / os.path.expanduser(url))
        if not os.path.exists(url) and not os.path.exists(f"{url}.git"):
            raise InputError(
                f"'{shown(name_or_url)}' is no git remote, URL or folder; see `git remote -v`"
            )
    check(url, accepted=True)
    return url


def _parse(url: str) -> _Parts | None:
    if len(url) <= _MAX_LENGTH and url.isprintable() and unquote(url).isprintable():
        if url.startswith(("/", "file:///")):
            return _Parts("file", "", url.removeprefix("file://"))
        for form in _FORMS:
            match = re.fullmatch(form, url, re.ASCII)
            if match and _is_plain_path(match["path"]):
                return _Parts(match.groupdict().get("scheme", "ssh"), match["host"], match["path"])
    return None


def _is_plain_path(path: str) -> bool:
    """An `@` may end a misplaced password, and `..` may leave a folder that `insteadOf` names."""
    decoded = unquote(path)
    return bool(re.fullmatch(_PATH, decoded)) and ".." not in decoded.split("/")


def is_same_place(one: str, other: str) -> bool:
    """Returns whether two URLs lead to one repository. Another port is another place."""
    if not is_same_repository(one, other):
        return False
    return transport(one) != transport(other) or _port(one) == _port(other)


def _port(url: str) -> str:
    """The port that a URL with a scheme names, or ""."""
    authority = without_credentials(url).partition("://")[2].partition("/")[0]
    return authority.rpartition("]")[2].partition(":")[2]
