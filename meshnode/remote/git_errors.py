"""Turns what git said about a host into one line, with the cause and the next step."""

import re

from meshnode.base import secrets
from meshnode.base.text import clip, one_line
from meshnode.remote import urls
from meshnode.remote.chain import (
    CredentialsError,
    RefusedError,
    RemoteError,
    TimeLimitError,
    UnreachableError,
)

# The first row whose pattern occurs in git's messages applies.
_CAUSES: tuple[tuple[str, type[RemoteError], str], ...] = (
    (
        r"host key verification failed",
        CredentialsError,
        "ssh does not trust the host key of {url}; check it by running `git ls-remote {url}`",
    ),
    (
        r"could not read (username|password)|unable to get password",
        CredentialsError,
        "{url} asks for credentials, and git has none stored; set up a credential helper, then"
        " sign in by running `git ls-remote {url}`",
    ),
    (
        r"authentication failed|returned error: 401",
        CredentialsError,
        "{url} did not accept git's credentials; renew them, and check with `git ls-remote {url}`",
    ),
    (
        r"permission denied \(|too many authentication failures",
        CredentialsError,
        "{url} did not accept your ssh credentials; load your key with `ssh-add`, and check with"
        " `git ls-remote {url}`",
    ),
    (
        r"resolve proxy|connect tunnel failed|from proxy|returned error: 407",
        UnreachableError,
        "the proxy did not let git reach {url} ({reason}); check http.proxy and https_proxy",
    ),
    (
        r"could not resolve host|unable to look up",
        UnreachableError,
        "the host of {url} is unknown; check its name and the network",
    ),
    (
        r"timed out|operation too slow",
        TimeLimitError,
        "{url} did not answer in time; check the network and any proxy, or try later",
    ),
    (
        r"(failed|unable|couldn't|could not) (to )?connect|connection refused|no route to host"
        r"|network is unreachable",
        UnreachableError,
        "cannot connect to {url}; check the network, or try later",
    ),
    (
        r"ssl certificate|certificate verif|certificate subject name",
        UnreachableError,
        "git does not trust the certificate of {url}; check the URL and http.sslCAInfo",
    ),
    (
        r"returned error: (429|5\d\d)",
        UnreachableError,
        "{url} is busy or down ({reason}); try later",
    ),
    (
        r"transport '\S+' not allowed|protocol \S+ (not supported or |is )?disabled",
        UnreachableError,
        "{url} leads to a transport that is not allowed ({reason}); use another URL",
    ),
    (
        r"repository.* not found|not appear to be a git repository|returned error: 404"
        r"|project .* could not be found",
        UnreachableError,
        "there is no repository at {url}, or you may not see it; check the URL and your access",
    ),
)
WRITES_STAY = "writes stay on this node until you have write access"

_DENIED = (
    r"returned error: 403|permission.* denied|access denied|read.only|not allowed to (push|upload)"
    r"|write access|(insufficient|denied) permission|unable to create temporary object directory"
    r"|service not enabled"
)
_PROGRESS = r"(objects|deltas|connectivity): +\d|^(remote: )?(Total \d|Delta compression)"


def known_cause(url: str, messages: str) -> RemoteError | None:
    """Returns the error for a failure to reach the host or to sign in, if git reported one."""
    for pattern, kind, text in _CAUSES:
        if re.search(pattern, messages, re.IGNORECASE):
            return kind(text.format(url=urls.shown(url), reason=_reason(messages)))
    return None


def is_denial(messages: str) -> bool:
    """Returns whether the host said that this user lacks a permission."""
    return bool(re.search(_DENIED, messages, re.IGNORECASE))


def fetch_error(url: str, messages: str) -> RemoteError:
    """Returns the error for a fetch that failed for no `known_cause`."""
    url = urls.shown(url)
    if is_denial(messages):
        return CredentialsError(
            f"your credentials may not read {url} ({_reason(messages)}); ask for access"
        )
    return UnreachableError(
        f"git could not fetch from {url} ({_reason(messages)}); check with `git ls-remote {url}`"
    )


def push_error(url: str, ref: str, verdict: str, messages: str) -> RemoteError:
    """Returns the error for a failed push. `verdict` is the host's answer on `ref`, if any."""
    if not verdict and (error := known_cause(url, messages)):
        return error
    url, reason = urls.shown(url), _reason(messages, verdict)
    if is_denial(f"{messages}\n{verdict}"):
        return RefusedError(
            f"{url} is read-only for you, at least on {ref} ({reason}); {WRITES_STAY}"
        )
    if verdict:
        return RefusedError(
            f"{url} refused the ref {ref} ({reason}); allow that ref on the host, or use another"
            " ref or repository"
        )
    return UnreachableError(f"git could not push to {url} ({reason}); try later")


def _reason(messages: str, verdict: str = "") -> str:
    """The host's own first words if it said any, or else its verdict, or git's first complaint."""
    lines = [line.strip() for line in messages.splitlines() if re.search(r"\w", line)]
    lines = [line for line in lines if not re.search(_PROGRESS, line)]
    hosts = [line for line in lines if re.match(r"remote: .*\w", line)]
    complaints = [line for line in lines if not re.match(r"(?i)warning|hint|remote:", line)]
    line = next(filter(None, (*hosts, verdict, *complaints)), "it gave no reason")
    line = re.sub(r"(?i)^((remote|fatal|error): |unable to access '.*?': )+", "", line)
    return clip(one_line(secrets.mask(urls.redact(line))[0]), 160).rstrip(".")
