"""The errors that a caller can cause or meet. Each message names the cause and the next step."""


class MeshnodeError(Exception):
    """The base of every error that meshnode raises on purpose."""


class InputError(MeshnodeError, ValueError):
    """The caller's input is malformed or past a limit. Nothing of it was stored."""


class NotFoundError(MeshnodeError, LookupError):
    """The node, member, event or entity that the caller named does not exist."""


class ForbiddenError(MeshnodeError):
    """The item belongs to another user."""


class ConflictError(InputError):
    """The request is well formed, but what exists stands against it."""


class StorageError(MeshnodeError):
    """The node's folder cannot be read or written: a full disk, damage, or a newer format."""


class MembershipError(MeshnodeError):
    """The node may not do this in its mesh, or its invitation is no good."""


class PeerError(MeshnodeError):
    """A peer could not be reached, refused us, or broke the protocol."""


class SecretWarning(UserWarning):
    """A shared record seems to hold a secret, or one was masked in a workflow's input."""
