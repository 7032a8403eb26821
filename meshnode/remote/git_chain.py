"""A chain on a custom ref of a git remote, reached with the user's own git and credentials."""

import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TypeVar

from meshnode.base import system
from meshnode.base.text import one_line
from meshnode.remote import git_errors, urls
from meshnode.remote.chain import MAX_BUNDLE_BYTES, Link, RefusedError, RemoteError, TimeLimitError
from meshnode.remote.git_runner import GitRunner, Outcome
from meshnode.remote.git_store import DRAFT, TIP, DamagedError, GitStore, is_id

T = TypeVar("T")

_READ_AHEAD_BYTES = 8_000_000
_READ_AHEAD_LINKS = 2_000
_OTHER_HASH = r"mismatched algorithms|support this repository's hash algorithm"
_FETCH = ("fetch", "--no-tags", "--no-recurse-submodules", "--no-write-fetch-head")
_PUSH = ("push", "--porcelain", "--progress", "--no-verify", "--no-signed")


class GitChain:
    """The `Chain` at `ref` of `url`. The caller has checked that the user accepts that URL.

    `folder` is a private bare repository, made when needed. `clone` lends its configuration, and
    is never written to. Each call to the host ends within `seconds`, or up to ten times that while
    data keeps moving.
    """

    def __init__(
        self, url: str, ref: str, folder: Path, clone: Path | None = None, seconds: float = 60
    ) -> None:
        urls.check(url, accepted=True)
        urls.check_ref(ref)
        self._url, self._ref, self._seconds = url, ref, seconds
        self._folder = folder.absolute()
        self._git = GitRunner(url, self._folder, clone, seconds)
        self._store = GitStore(self._folder, self._git)
        self._listed: list[Link] = []  # by the last call of `links`
        self._read_ahead: dict[str, bytes] = {}

    def fetch(self) -> str:
        """Fetches the ref. Returns the id of its newest link, or "" if there is no ref."""
        with self._locked():
            self._git.read_configuration()
            return self._fetch()

    def links(self, tip: str, after: str = "") -> list[Link]:
        """Lists the links after `after` up to `tip`, oldest first, or else the whole chain."""
        if not is_id(tip) or tip == after:
            return []
        with self._locked():
            self._listed = self._healing(lambda: self._store.links(tip, after))
        return list(self._listed)

    def read(self, link: Link) -> bytes:
        """Returns a link's bundle, or b"" if it holds none or one that is too large."""
        if not _holds_bundle(link):
            return b""
        if link.id not in self._read_ahead:
            with self._locked():
                self._read_ahead = self._healing(lambda: self._store.bundles(self._batch(link)))
        return self._read_ahead[link.id]

    def push(self, bundles: Sequence[bytes], parent: str, expected: str) -> str | None:
        """Adds a link for each bundle after `parent`, all or none. Returns the newest one's id.

        A `parent` of "" starts a new chain. Returns None if the ref was not at `expected`.
        """
        with self._locked():
            held = self._store.tip()
            lease = f"--force-with-lease={self._ref}:{expected}"
            try:
                tip, outcome = self._push(bundles, parent, lease, self._ref)
            except _GoneError:
                if self._store.tip() == expected:
                    raise
                return None
            if outcome.ok:
                self._store.keep_draft()
                self._store.tidy(was_replaced=parent != held)
                return tip
            verdict = _verdict(outcome)
            # A race that is lost on the host looks like a refusal, but for where the ref now is.
            if "stale info" in verdict or (verdict and self._fetch() != expected):
                return None
            raise git_errors.push_error(self._url, self._ref, verdict, outcome.messages)

    def probe(self) -> None:
        """Raises RemoteError unless the host lets us write, replace and read a ref beside ours.

        The chain is left alone. The other ref is deleted again, if the host allows that.
        """
        ref = f"{self._ref}-probe-{os.urandom(4).hex()}"
        with self._locked():
            self._git.read_configuration()
            was_written = False
            try:
                for content in (b"first", b"second"):
                    tip, outcome = self._push([content], "", "--force", ref)
                    if not outcome.ok:
                        verdict, said = _verdict(outcome), outcome.messages.replace(ref, self._ref)
                        raise git_errors.push_error(self._url, self._ref, verdict, said)
                    was_written = True
                listed = self._git.call_host(["ls-remote"], ref)
                if not listed.ok:
                    cause = git_errors.known_cause(self._url, listed.messages)
                    raise cause or git_errors.fetch_error(self._url, listed.messages)
                if tip.encode() not in listed.output:
                    raise RefusedError(
                        f"{urls.shown(self._url)} takes the ref {self._ref} but does not show it;"
                        " use another ref or repository"
                    )
            except TimeLimitError:
                was_written = False  # one more call would double the wait
                raise
            finally:
                if was_written:
                    self._git.call_host(_PUSH, f":{ref}")

    def cancel(self) -> None:
        """Makes the running call, and each later one, raise RemoteError. For any thread."""
        self._git.cancel()

    def _fetch(self) -> str:
        held = self._store.tip()
        for is_last_try in (False, False, True):
            outcome = self._git.call_host(_FETCH, f"+{self._ref}:{TIP}")
            if outcome.ok or "couldn't find remote ref" in outcome.messages:
                break
            if cause := git_errors.known_cause(self._url, outcome.messages):
                raise cause
            other_hash = bool(re.search(_OTHER_HASH, outcome.messages))
            if is_last_try or (not other_hash and self._store.is_sound()):
                raise git_errors.fetch_error(self._url, outcome.messages)
            self._store.empty(other_hash=other_hash)
        if not outcome.ok:
            self._store.drop_tip()
        tip = self._store.tip()
        if tip != held:
            self._store.tidy(was_replaced=not tip or "forced update" in outcome.messages)
        return tip

    def _push(
        self, bundles: Sequence[bytes], parent: str, force: str, ref: str
    ) -> tuple[str, Outcome]:
        if not bundles or (parent and not is_id(parent)):
            raise ValueError("a push needs a bundle, and the id of a link or none as its parent")
        for is_last_try in (False, True):
            tip = self._healing(lambda: self._store.write_draft(bundles, parent))
            outcome = self._git.call_host((*_PUSH, force), f"{DRAFT}:{ref}")
            if outcome.ok or is_last_try or "stale info" in _verdict(outcome):
                break
            if re.search(_OTHER_HASH, outcome.messages):
                self._store.empty(other_hash=True)
            elif _is_the_hosts_doing(self._url, outcome) or self._store.is_sound():
                break
            else:
                self._store.empty()
        return tip, outcome

    def _healing(self, action: Callable[[], T]) -> T:
        """Runs `action`. If the repository fails it, fetches that anew and tries once more."""
        try:
            return action()
        except DamagedError:
            self._store.empty()
            self._fetch()
        try:
            return action()
        except DamagedError:
            raise _GoneError(
                f"the ref at {urls.shown(self._url)} changed while it was read, or this disk is"
                " full; try again"
            ) from None

    def _batch(self, link: Link) -> list[Link]:
        """The link and some that follow it, so that a long chain takes few runs of git."""
        start = self._listed.index(link) + 1 if link in self._listed else len(self._listed)
        batch, size = [link], link.size
        for following in islice(filter(_holds_bundle, self._listed[start:]), _READ_AHEAD_LINKS):
            if (size := size + following.size) > _READ_AHEAD_BYTES:
                break
            batch.append(following)
        return batch

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Keeps other processes out of the repository, and has it ready for use."""
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor = system.open_folder(self._folder)
            try:
                deadline = time.monotonic() + self._seconds
                while not system.try_lock(descriptor):
                    if time.monotonic() > deadline:
                        raise TimeLimitError("another exchange is still running; try later")
                    time.sleep(0.02)
                self._store.prepare()
                yield
            finally:
                os.close(descriptor)
        except OSError as error:
            raise RemoteError(
                f"cannot use {one_line(str(self._folder))}: {error.strerror}; check the disk, or"
                " delete that, which is only a copy"
            ) from None


class _GoneError(RemoteError):
    """A link is neither here nor on the host any more."""


def _holds_bundle(link: Link) -> bool:
    return is_id(link.id) and 0 < link.size <= MAX_BUNDLE_BYTES


def _is_the_hosts_doing(url: str, outcome: Outcome) -> bool:
    """Whether a push failed for a reason that damage to our repository cannot explain."""
    is_race = re.search(
        r"cannot lock ref|incorrect old value", outcome.messages + _verdict(outcome)
    )
    return bool(
        is_race
        or git_errors.is_denial(outcome.messages)
        or git_errors.known_cause(url, outcome.messages)
    )


def _verdict(outcome: Outcome) -> str:
    """Why the ref was rejected, from the output of `push --porcelain`, or ""."""
    found = re.search(rb"^!\t.*\t\[(?:remote )?rejected\] \((.*)\)$", outcome.output, re.MULTILINE)
    return found[1].decode(errors="replace") if found else ""
