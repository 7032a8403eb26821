"""A ref of the remote, seen as a chain of links that each hold one opaque bundle."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from meshnode.errors import PeerError

MAX_BUNDLE_BYTES = 1_000_000


class Link(NamedTuple):
    """One link of a chain."""

    id: str  # Stands for its bundle and for all the links before it.
    size: int  # Of its bundle in bytes, known without reading it. 0 if it holds none.


class Chain(Protocol):
    """One ref of one remote. Only `fetch` and `push` reach the host."""

    def fetch(self) -> str:
        """Fetches the ref. Returns the id of its newest link, or "" if there is no ref."""

    def links(self, tip: str, after: str = "") -> list[Link]:
        """Lists the links after `after` up to `tip`, oldest first.

        Lists the whole chain if `after` is not in it.
        """

    def read(self, link: Link) -> bytes:
        """Returns the bundle of a link that was fetched or pushed, or b"" if it holds none."""

    def push(self, bundles: Sequence[bytes], parent: str, expected: str) -> str | None:
        """Adds a link for each bundle after `parent`, all or none. Returns the newest one's id.

        A `parent` of "" starts a new chain. Returns None if the ref was not at `expected`, where
        "" means that there is no ref.
        """


class RemoteError(PeerError):
    """An exchange with the remote failed. What was written here stays, and goes later."""


class CredentialsError(RemoteError):
    """The host asked for credentials that git does not have, or did not accept them."""


class RefusedError(RemoteError):
    """The host refused a push: it does not take the ref, or we may only read."""


class TimeLimitError(RemoteError):
    """The host did not answer within the time limit."""


class UnreachableError(RemoteError):
    """The host, or the repository on it, could not be found or reached."""
