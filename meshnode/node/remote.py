"""`node.remote`: choosing the git remote through which a mesh syncs, and exchanging with it."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakSet

from meshnode.base import git, times
from meshnode.base.text import count
from meshnode.errors import InputError, MembershipError, MeshnodeError, NotFoundError, PeerError
from meshnode.local import cutoff
from meshnode.local.status import RemoteStatus
from meshnode.node import background
from meshnode.node.core import Core
from meshnode.remote import setting, state, urls, waiting
from meshnode.remote.setting import Setting

if TYPE_CHECKING:
    from meshnode.remote.chain import Chain
    from meshnode.remote.exchange import Exchanged
    from meshnode.remote.git_chain import GitChain
    from meshnode.team import Member

CALL_SECONDS = 40.0  # for each call to the host, while someone waits
UNATTENDED_SECONDS = 120.0  # and while no one does
FRESH = 10 * times.MINUTE  # after a live sync, in which a newcomer does not miss the remote

NO_REMOTE = "this mesh has no remote; an admin runs `meshnode remote add origin`"
HOST_SEES = (
    "The host sees who pushes and fetches, when, and how much. The data is encrypted: it cannot"
    " read notes, paths or members' names."
)
HOST_KEEPS = (
    "`meshnode purge` cannot reach the old copies that the host may keep, which the members of"
    " that time can decrypt."
)


# This process's chains, for `end_calls`.
_chains: "WeakSet[GitChain]" = WeakSet()
_chains_lock = threading.Lock()
_is_ending = threading.Event()


class Remote:
    """The git remote through which the mesh syncs, beside any live streams. It is `node.remote`."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._log, self._team = core.log, core.team

    def status(self) -> RemoteStatus | None:
        """Returns the mesh's remote, or None if it has none. It does not reach the host."""
        if not (shared := setting.shared(self._log)):
            return None
        with self._log.reading() as db:
            last, unsent = state.read(db), state.unsent(db)
        own, error = None, last.error or None
        if error == state.NOT_FOR_US:  # a newcomer knows the exact reason
            error = waiting.warning(self._log) or error
        if error == state.NOT_YET_FOR_US:
            synced_at = cutoff.read(self._core.folder, self._team).synced_at
            error = None if self._log.clock() - synced_at < FRESH else error
        try:
            own = urls.shown(_own_url(self._core, shared))
        except InputError as refusal:
            error = str(refusal)
        error = error and self._core.folder.addressed(error)
        at = times.to_datetime(last.succeeded_at) if last.succeeded_at else None
        return RemoteStatus(urls.shown(shared.url), shared.ref, own, at, unsent, error)

    def add(
        self, name_or_url: str, *, ref: str | None = None, local: bool = False, trusted: bool = True
    ) -> "Exchanged":
        """Makes a remote of the clone, a URL or a path the mesh's remote, and exchanges with it.

        Only an admin may. If the mesh has that repository already, or with `local`, any member may:
        it only sets how this node reaches the remote. A URL that is not `trusted`, since the user
        did not type it, must be https or ssh. If the host fails the probe, nothing is changed.
        """
        folder = self._core.folder
        # Personal notes are not to go to whichever repository the user happens to be in.
        clone = None if folder.is_personal else folder.repository() or git.toplevel(Path.cwd())
        if not (trusted or (clone and name_or_url in git.run(clone, "remote").splitlines())):
            urls.check(name_or_url)
        url, old = urls.resolve(name_or_url, clone), setting.shared(self._log)
        new = Setting(urls.without_credentials(url), ref or (old.ref if old else urls.DEFAULT_REF))
        urls.check_ref(new.ref)
        if local or (old and old.ref == new.ref and urls.is_same_place(old.url, url)):
            return self._reach_by(url, new.ref)
        self._require_admin(old)
        chain = chain_at(self._core, url, new.ref)
        chain.probe()
        read = exchange_through(self._core, chain, may_push=False)  # refuses another mesh's ref
        setting.share(self._team, new)
        untold = self._leave(old) if old else ()
        return self._start(chain, new, url, replace(read, problems=read.problems + untold))

    def remove(self, *, local: bool = False) -> tuple[str, ...]:
        """Ends the mesh's use of its remote, and returns any warnings. Only an admin may.

        The ref stays on the host, where the other members read this news. With `local`, it only
        drops the URL that was accepted or chosen on this node.
        """
        old = _required(self._core)
        warnings: tuple[str, ...] = ()
        if not local:
            setting.share(self._team, None)
            warnings = self._leave(old)
        setting.withdraw(self._log)
        return warnings

    def exchange(self) -> "Exchanged":
        """Reads what is new on the remote, and pushes what it lacks. Raises PeerError."""
        done = exchange_through(self._core, open_chain(self._core))
        with self._log.reading() as db:
            if state.read(db).error == state.NOT_YET_FOR_US:
                return replace(done, problems=(*done.problems, state.NOT_YET_FOR_US))
        if (status := self.status()) and status.error:  # it was reached, but not all was for us
            return replace(done, problems=(*done.problems, state.attributed(status.error)))
        return done

    def dropped_writes(self, name: str) -> int:
        """Returns how many jobs' writes wait on the remote that revoking `name` drops.

        Those are a token's own, or those of the tokens that an admin made. It takes none of them
        in, and raises PeerError if the remote cannot be read.
        """
        from meshnode.node.guest_writes import is_committed
        from meshnode.remote import joining

        key = self._team.named(name).signing_key
        held = [m for m in self._team.ephemerals() if key in (m.signing_key, m.admitted_by)]
        if not (held and setting.shared(self._log)):
            return 0
        fingerprints = {each.signing_key for each in held}
        letters = joining.unanswered(self._team, open_chain(self._core))
        writes = {body for invitation, body in letters if invitation.fingerprint in fingerprints}
        return sum(not is_committed(self._log, each) for each in writes)

    def hosts(self) -> list[str]:
        """Returns each remote that the mesh has or has had. Their hosts may keep purged data."""
        return [urls.shown(each) for each in setting.ever_shared(self._log)]

    @contextmanager
    def sending_writes(self) -> Iterator[None]:
        """Has a process in the background push what the block writes, if no daemon will.

        The command line and the MCP server write in such a block.
        """
        try:
            heads = self._log.heads()
        except MeshnodeError:  # the block may be about to report that, or to mend it
            heads = None
        try:
            yield
        finally:
            with suppress(MeshnodeError):
                if heads is not None and heads != self._log.heads():
                    background.request(self._core, background.Occasion.WRITE)

    def _require_admin(self, old: Setting | None) -> None:
        try:
            self._team.require_admin("change the mesh's remote" if old else "add a remote")
        except MembershipError as error:
            other_way = ", or pass --local if that is your way to the same repository"
            raise MembershipError(f"{error}{other_way if old else ''}") from None

    def _reach_by(self, url: str, ref: str) -> "Exchanged":
        shared = _required(self._core)
        if ref != shared.ref:
            raise InputError("the ref is the same for all members; leave out --ref or --local")
        chain = chain_at(self._core, url, ref)
        if not chain.fetch() and not urls.is_same_repository(url, shared.url):
            raise InputError(
                f"{urls.shown(url)} has no {ref}, so it is not the mesh's remote; give your URL"
                f" for {urls.shown(shared.url)}"
            )
        return self._start(chain, shared, url, exchange_through(self._core, chain, may_push=False))

    def _start(
        self, chain: "GitChain", shared: Setting, url: str, read: "Exchanged"
    ) -> "Exchanged":
        """Reaches the remote by `url` from now on, and pushes. If that fails, it goes later."""
        setting.accept(self._log, shared.url)
        # A URL that the clone has is not copied, so that a change to it there counts here too.
        if not urls.is_same_repository(url, shared.url) or _own_url(self._core, shared) != url:
            setting.accept(self._log, shared.url, own=url)
        try:
            done = exchange_through(self._core, chain)
        except PeerError as error:
            return replace(read, problems=(*read.problems, f"nothing was pushed: {error}"))
        problems = read.problems + done.problems
        return replace(done, received=read.received + done.received, problems=problems)

    def _leave(self, old: Setting) -> tuple[str, ...]:
        """Takes in what waits on the former remote, and leaves the news there. Returns warnings.

        One exchange does both, so a letter is either taken in or written by one who has the news.
        """
        try:
            chain = chain_at(self._core, _own_url(self._core, old), old.ref)
            warnings = exchange_through(self._core, chain).problems
        except MeshnodeError as error:
            warnings = (
                f"members who sync only through {urls.shown(old.url)} have not heard of this, and"
                " need a live sync or a new invitation; nor have jobs and newcomers, and what they"
                f" leave there reaches no one: {error}",
            )
        if stranded := self._open_tokens():
            warnings += (
                "these tokens name the former remote, and no longer work through it:"
                f" {', '.join(stranded)}; replace them with new ones from `meshnode invite`",
            )
        return warnings

    def _open_tokens(self) -> list[str]:
        """Returns the names of the valid job tokens that name a remote, and a count of the rest."""
        from meshnode.team import shared_invitations

        known = shared_invitations.by_fingerprint(self._team)
        valid = {key for key, each in known.items() if not each.refusal(self._log.clock())}
        jobs = [each.name for each in self._team.ephemerals() if each.signing_key in valid]
        others = len(valid) - len(jobs)
        return [*jobs, count(others, "open invitation")] if others else jobs


def open_chain(core: Core, seconds: float = CALL_SECONDS) -> "GitChain":
    """Returns the mesh's chain as this node reaches it. Raises NotFoundError or InputError."""
    shared = _required(core)
    return chain_at(core, _own_url(core, shared), shared.ref, seconds)


def exchange_through(
    core: Core,
    chain: "Chain",
    *,
    may_push: bool = True,
    quiet: int = 0,
    patience_seconds: float = CALL_SECONDS,
) -> "Exchanged":
    """Runs one exchange. Every exchange of a node goes through here."""
    from meshnode.remote import joining
    from meshnode.remote.exchange import exchange

    def deliver(member: "Member", request: bytes) -> bool:
        from meshnode.node.guest_writes import GuestWrites

        return GuestWrites(core.team).deliver(member, request)

    answers = joining.Answers()
    done = exchange(
        core.team,
        chain,
        random=os.urandom,
        may_push=may_push,
        quiet=quiet,
        guests=joining.guests(core.team, deliver, answers),
        patience_seconds=patience_seconds,
    )
    joining.settle(core.team, has_pushed_all=not done.deferred)
    problems = (*done.problems, *dict.fromkeys(answers.refusals))
    done = replace(done, problems=problems, admitted=tuple(answers.admitted))
    with core.log.reading() as db:
        if state.read(db).is_shut_out:  # members drop a revoked node's push, so it does not count
            return replace(done, sent=0, unsent=state.unsent(db))
    return done


def _required(core: Core) -> Setting:
    if not (shared := setting.shared(core.log)):
        raise NotFoundError(NO_REMOTE)
    return shared


def _own_url(core: Core, shared: Setting) -> str:
    urls.check_ref(shared.ref)
    return setting.own_url(core.log, shared.url, core.folder.repository())


def chain_at(core: Core, url: str, ref: str, seconds: float = CALL_SECONDS) -> "GitChain":
    """Returns the chain at a URL that this node's user has accepted."""
    from meshnode.remote.git_chain import GitChain

    chain = GitChain(url, ref, core.folder.path / "remote.git", core.folder.repository(), seconds)
    with _chains_lock:
        _chains.add(chain)
        if _is_ending.is_set():
            chain.cancel()
    return chain


def end_calls() -> None:
    """Makes this process's calls to any host fail, now and later. For a daemon that stops."""
    with _chains_lock:
        _is_ending.set()
        for chain in _chains:
            chain.cancel()
