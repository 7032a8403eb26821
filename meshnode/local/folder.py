"""A node's folder: where it is, and the files in it."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from meshnode.base import git, system
from meshnode.base.lean_typing import NamedTuple
from meshnode.base.text import for_personal_node
from meshnode.errors import InputError, NotFoundError, StorageError

WAKE = b"w"  # anything may have changed
LOGGED = b"l"  # only the log has
STOP = b"s"

_OUTSIDE_GIT = ".meshnode"
_PERSONAL = ("meshnode", "personal-node")  # in the user's data folder


class Folder(NamedTuple):
    """The folder that holds one node. It need not exist yet."""

    path: Path

    @classmethod
    def find(
        cls, chosen: str | os.PathLike[str] | None = None, here: Path | None = None
    ) -> "Folder":
        """Returns the folder of the node that is meant here, or else the place for a new one.

        That is `chosen`, or MESHNODE_DIR, or `meshnode` in the repository's git directory, or the
        nearest `.meshnode` at or above the current folder.
        """
        if chosen := chosen or os.environ.get("MESHNODE_DIR"):
            return cls(Path(chosen).expanduser().absolute())
        here = here or current_folder()
        common = git.common_directory(here)
        preferred = cls(common / git.NODE_FOLDER if common else here / _OUTSIDE_GIT)
        if preferred.has_node:
            return preferred
        # A repository never borrows the node of a folder above it.
        top = common and (git.toplevel(here) or common)
        for parent in (here, *here.parents):
            if top and not parent.is_relative_to(top):
                break
            if cls(parent / _OUTSIDE_GIT).has_node:
                return cls(parent / _OUTSIDE_GIT)
        return preferred

    @classmethod
    def personal(cls) -> "Folder":
        """Returns the folder of the user's personal node, without looking at the disk."""
        data = os.environ.get("XDG_DATA_HOME", "")
        if not os.path.isabs(data):
            usual = "Library/Application Support" if sys.platform == "darwin" else ".local/share"
            data = os.path.expanduser(f"~/{usual}")
        if not os.path.isabs(data):  # with no home, it must not be a place that a clone can fill
            data = "/nonexistent"
        return cls(Path(data, *_PERSONAL))

    @property
    def is_personal(self) -> bool:
        """Whether it is a personal node's. The name decides, so a service needs no variable."""
        return self.path.parts[-2:] == _PERSONAL

    def addressed(self, advice: str) -> str:
        """Returns advice whose commands act on this node, and not on the team's."""
        return for_personal_node(advice) if self.is_personal else advice

    def personal_beside(self) -> "Folder | None":
        """Returns the personal node whose notes join this one's answers, if the user has one."""
        personal = Folder.personal()
        return personal if not self.is_personal and personal.has_node else None

    @classmethod
    def of_file(cls, path: Path, chosen: str | None = None) -> "tuple[Folder, Path] | None":
        """Returns the node and the top of the work tree that an absolute path belongs to, or None.

        The path may be a folder, and need not exist. A submodule that has no node belongs to its
        superproject. The node in `chosen`, or in MESHNODE_DIR, serves the current repository and
        its own. The top is above `path`, or else above `path` with its links resolved.
        """
        chosen = chosen or os.environ.get("MESHNODE_DIR")
        named = cls.find(chosen) if chosen else None
        if named and (named.is_personal or not named.has_node):
            return None

        def owner(path: Path) -> tuple[Folder, Path] | None:
            if named is None:
                return _owner(path)
            top = _served_top(named, path)
            return (named, top) if top else None

        path = Path(os.path.normpath(path))
        real = Path(os.path.realpath(path))
        if found := owner(path) or owner(real):
            return found
        # A clone inside the current project is a part of it, for as long as it has no node.
        found = owner(current_folder())
        return found if found and real.is_relative_to(found[1]) else None

    @property
    def database(self) -> Path:
        """The SQLite file with the log and its projections."""
        return self.path / "log.db"

    @property
    def wal(self) -> Path:
        """SQLite's write-ahead log, which has the database's newest pages."""
        return self.path / "log.db-wal"

    @property
    def presence(self) -> Path:
        """The SQLite file with the edits of the last minutes. It may be deleted at any time."""
        return self.path / "presence.db"

    @property
    def config(self) -> Path:
        """The file of local settings."""
        return self.path / "config.toml"

    @property
    def key(self) -> Path:
        """The file with the secret from which all the node's keys derive."""
        return self.path / "identity.key"

    @property
    def daemon_log(self) -> Path:
        """The text file in which the daemon says what it does."""
        return self.path / "daemon.log"

    def daemon_logs(self) -> list[Path]:
        """Returns the daemon's log and the older one that it has rotated, if they exist."""
        return sorted(self.path.glob(f"{self.daemon_log.name}*"))

    @property
    def lock(self) -> Path:
        """The file that the running daemon keeps locked, with its PID."""
        return self.path / "daemon.lock"

    @property
    def received(self) -> Path:
        """An empty file, dated when an exchange in the background last brought commits."""
        return self.path / "background-received"

    @property
    def has_node(self) -> bool:
        """Whether a node has been created here."""
        return os.path.isfile(self.database)

    def require_content(self) -> None:
        """Raises StorageError if the database is an empty file, which would pass for a new node."""
        if not os.path.getsize(self.database):
            raise StorageError(
                f"{self.database} is empty; move it away and `meshnode restore FILE`, or start anew"
                " with `meshnode init` or `meshnode join TOKEN`"
            )

    def repository(self) -> Path | None:
        """Returns a folder in which to run git, or None if the node is in no repository.

        Of several worktrees, it is in the current one.
        """
        if self.path.name not in (git.NODE_FOLDER, _OUTSIDE_GIT):
            return None
        common = git.common_directory(self.path.parent)
        if common is None or (
            self.path.name == git.NODE_FOLDER and not common.samefile(self.path.parent)
        ):
            return None
        here = current_folder()
        # A detached daemon runs in the node's folder, which is in no work tree.
        if git.common_directory(here) == common and here.resolve() != self.path.resolve():
            return here
        return common.parent if common.name == ".git" else self.path.parent

    def work_tree(self) -> Path | None:
        """Returns the folder that file names are relative to, if there is one."""
        if self.is_personal:
            return None
        beside = self.path.parent if self.path.name == _OUTSIDE_GIT else None
        return git.toplevel(self.repository() or current_folder()) or beside

    def prepare(self) -> None:
        """Makes the folder, unless it exists."""
        if os.path.exists(self.path / ".git") and not self.has_node:
            raise InputError(
                f"{self.path} is a git work tree, which must not hold a node's key; run meshnode"
                " inside it without --dir, or name another folder"
            )
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if not any(self.path.iterdir()):  # a repository may be around it, now or later
                (self.path / ".gitignore").write_text("*\n")
        except OSError as error:
            raise StorageError(f"cannot create a node in {self.path}: {error.strerror}") from error

    def create(self, secret: bytes) -> None:
        """Makes the folder and its key, unless they exist. Of two racing keys, one wins whole."""
        from meshnode.base.files import write_atomically

        self.prepare()
        try:
            if not (self.key.exists() or self.has_node):
                with suppress(FileExistsError), write_atomically(self.key, overwrite=False) as file:
                    file.write(f"{secret.hex()}\n".encode())
        except OSError as error:
            raise StorageError(f"cannot create a node in {self.path}: {error.strerror}") from error

    @contextmanager
    def founding(self) -> Iterator[None]:
        """Locks the key file while a node is being made, so that no one opens half of one."""
        with ExitStack() as held:
            with suppress(OSError):  # with no key, nothing is being made
                system.try_lock(held.enter_context(self.key.open("rb")).fileno(), waits=True)
            yield

    def read_secret(self) -> bytes:
        """Returns the secret in the key file. Raises StorageError if it is missing or damaged."""
        from meshnode.team.keys import SECRET_BYTES

        try:
            secret = bytes.fromhex(self.key.read_text())
        except OSError as error:
            raise StorageError(f"cannot read {self.key}: {error.strerror}; restore it") from error
        except ValueError:
            secret = b""
        if len(secret) != SECRET_BYTES:
            raise StorageError(f"{self.key} is damaged; restore it from a backup")
        return secret

    def context_file(self) -> Path:
        """Returns the path of CONTEXT.md: in the work tree's `.meshnode`, or else in here."""
        top = self.repository() and self.work_tree()
        return (top / _OUTSIDE_GIT if top else self.path) / "CONTEXT.md"

    def write_context(self, text: str) -> None:
        """Writes CONTEXT.md if its text has changed.

        It follows no link, since a cloned repository could have put one there.
        """
        from meshnode.base.files import write_atomically

        file = self.context_file()
        if file.parent != self.path:
            if file.parent.is_symlink():
                raise StorageError(f"{file.parent} is a link; remove it to get a {file.name}")
            file.parent.mkdir(exist_ok=True)
            (self.path / file.name).unlink(missing_ok=True)
            with suppress(FileExistsError), (file.parent / ".gitignore").open("x") as ignore:
                ignore.write("*\n")
        content = text.encode()
        if file.is_symlink() or not file.is_file() or file.read_bytes() != content:
            with write_atomically(file, durable=False) as draft:
                draft.write(content)

    def remove_context(self) -> None:
        """Deletes CONTEXT.md if it can, but not through a linked folder.

        A daemon that knew no work tree has left one in the node's folder, which goes too.
        """
        for file in {self.context_file(), self.path / "CONTEXT.md"}:
            with suppress(OSError):
                if not file.parent.is_symlink() or file.parent == self.path:
                    file.unlink()

    @property
    def doorbell(self) -> Path:
        return self.path / "doorbell"

    def ring(self, message: bytes = WAKE) -> None:
        """Sends the daemon, if one runs, a message through its doorbell, a named pipe.

        The daemon also polls the log, so a lost ring only delays it.
        """
        with suppress(OSError):
            system.write_to_named_pipe(self.doorbell, message)

    def open_doorbell(self) -> int:
        """Returns the daemon's end of `ring`, on which a read waits for the next message."""
        return system.create_named_pipe(self.doorbell)

    @contextmanager
    def daemon_lock(self) -> Iterator[bool]:
        """Tries for the lock that makes a process the node's one daemon, and says if it got it.

        The OS frees the lock when its holder dies. The PID in the file means something only while
        the lock is held.
        """
        lock = os.open(self.lock, os.O_RDWR | os.O_CREAT, 0o600)
        try:
            if is_ours := _take_daemon_lock(lock):
                with suppress(OSError):  # a node with a full disk still serves what it has
                    os.write(lock, b"%10d\n" % os.getpid())
            yield is_ours
        finally:
            os.close(lock)

    def daemon_pid(self) -> int | None:
        """Returns the running daemon's PID, None if none runs, or 0 if it is yet to write it.

        The PID is as the daemon sees it, which differs if it is in a container.
        """
        try:
            lock = os.open(self.lock, os.O_RDONLY)
        except (FileNotFoundError, NotADirectoryError):
            return None
        try:
            if system.try_lock(lock, shared=True):
                return None
            pid = os.read(lock, 10).strip()
            return int(pid) if pid.isdigit() else 0
        finally:
            os.close(lock)


def _tops(path: Path) -> list[Path]:
    """Returns the top of the work tree around a path, and then those of its superprojects."""
    tops, top = [], git.nearest_top(path)
    while top:
        tops.append(top)
        top = git.superproject(top)
    return tops


def _owner(path: Path) -> tuple[Folder, Path] | None:
    """Returns the nearest node that serves a path, and the top of that node's work tree."""
    tops = _tops(path)
    for top in tops:
        common = git.named_common_directory(top)
        # The second test runs git only for another user's repository, which git may distrust.
        if (folder := Folder(common / git.NODE_FOLDER)).has_node and git.common_directory(top):
            return folder, top
        for parent in (path, *path.parents):
            if parent.is_relative_to(top) and (folder := Folder(parent / _OUTSIDE_GIT)).has_node:
                return folder, top
    for parent in () if tops else (path, *path.parents):
        if (folder := Folder(parent / _OUTSIDE_GIT)).has_node:
            return folder, parent
    return None


def _served_top(named: Folder, path: Path) -> Path | None:
    """Returns the top of the work tree around a path, if a node that was named serves that tree."""
    here, beside = current_folder(), named.path.parent
    if named.path.name == git.NODE_FOLDER:
        for top in _tops(path):
            if git.named_common_directory(top) == beside.resolve():
                return top
    is_beside = named.path.name == _OUTSIDE_GIT
    current = _tops(here) or (_tops(beside)[:1] if is_beside else [])
    served = {git.named_common_directory(top) for top in current}
    for top in reversed(_tops(path)):
        if git.named_common_directory(top) in served:
            return top
    top = beside if is_beside else here
    return top if not served and path.is_relative_to(top) else None


def _take_daemon_lock(lock: int) -> bool:
    """Tries for long enough to outlast the instant for which `daemon_pid` holds the lock."""
    for _ in range(20):
        if system.try_lock(lock):
            return True
        time.sleep(0.01)
    return False


def current_folder() -> Path:
    """Returns the current folder, or raises NotFoundError if it has been deleted."""
    try:
        return Path.cwd()
    except FileNotFoundError:
        raise NotFoundError("the current folder has been deleted; change to another") from None
