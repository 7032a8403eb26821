"""Makes a sound node out of the bytes of a damaged one. It needs no files and no network."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from meshnode.base.text import count
from meshnode.errors import PeerError, StorageError
from meshnode.heartbeat import log_signals, operations
from meshnode.local import api_tokens
from meshnode.log import history, repair
from meshnode.log.pages import Image
from meshnode.log.salvage import Salvage
from meshnode.log.schema import last_commit
from meshnode.mesh import peers
from meshnode.node import refounding
from meshnode.node.absences import mark_restored
from meshnode.node.api import Node
from meshnode.node.core import Core
from meshnode.remote import waiting
from meshnode.team import Role, enrolment, invitations, renewal
from meshnode.team.keys import node_id
from meshnode.team.membership import Team

# Brings commits and payloads from peers, signs nothing, and returns the ids of those who answered.
Fetch = Callable[[Team], Collection[bytes]]

_IDS_SHOWN = 20
_REFOUND = "`meshnode refound`"


@dataclass(frozen=True, slots=True)
class Repair:
    """What `repair` did, and what it could not recover. Each entry is a sentence."""

    rebuilt: bool  # False if the file was sound, and is still in use
    fetched: int = 0  # commits and payloads that came from peers
    lost: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # what may be lost: the damage has left no way to tell
    kept: Path | None = None  # the damaged file, if there is a loss or a doubt


def mend(core: Core, damaged: Image, fetch: Fetch, *, accept_loss: bool = False) -> Repair:
    """Fills `core`, which has the node's keys and an empty database, from the image and the peers.

    Raises PeerError if commits are missing that an absent member may hold, unless `accept_loss`.
    Going on without them would sign other commits under their sequence numbers.
    """
    log, team = core.log, core.team
    with log.reading() as db:
        salvage = Salvage(damaged, db)
    _check_key(team, salvage)
    repair.copy_tables(log, salvage)
    repair.store_commits(log, salvage)
    _mend_credentials(team)
    fetched = _fetch_missing(team, salvage, fetch, accept_loss)
    absent_commits = repair.count_absent_commits(log, salvage)
    is_alone = not _others(team, salvage)
    repair.store_events(log, salvage)
    repair.restore_positions(log, salvage)
    _mend_own_tables(core, salvage)
    _mend_credentials(team)
    lost, doubts = [], list(_doubts(salvage, absent_commits, is_alone))
    if not log.heads() or (is_alone and not enrolment.can_invite(team)):
        refounding.refound(team, Node(core).settings)
        if is_alone:
            doubts.append("tokens for this mesh of one, which was founded anew; make new ones")
        else:
            lost.append(
                "the mesh's first commit, so this node is now a mesh of its own; `meshnode join"
                " --leave TOKEN` takes it back"
            )
    repair.commit_leftovers(log, salvage, team.names())
    with log.database.writing() as db:
        log_signals.clamp_cursors(db)
    lost += _losses(team, salvage)
    if lost or doubts:
        mark_restored(core)
    return Repair(True, fetched, tuple(lost), tuple(doubts))


def missing_payloads(team: Team) -> list[str]:
    """Returns a sentence on the payloads that are missing and were not purged, if there are any."""
    with team.log.reading() as db:
        ids = history.unexplained_erasures(db)
    cure = "a sync or another repair fetches any that a peer has"
    return [f"the content of {count(len(ids), 'event')} ({_some(ids)}); {cure}"] if ids else []


def _mend_credentials(team: Team) -> None:
    """Mends the certificates. A node that waits to be let in keeps those of its former mesh."""
    if not (waiting.request(team.log) and enrolment.has_credentials(team)):
        enrolment.mend_credentials(team)


def _check_key(team: Team, salvage: Salvage) -> None:
    stated = salvage.fact("signing key")
    known = {row["key"] for row in salvage.tables["authors"].rows}
    named = b"".join(
        each.payload or b"" for each in salvage.events.values() if each.subject[:1] == "@"
    )
    if stated != team.keys.public_key and (
        stated in known or (stated and stated.hex().encode() in named)
    ):
        raise StorageError(
            "the key file belongs to another node than the database beside it; put this node's"
            " identity.key back from a backup"
        )


def _fetch_missing(team: Team, salvage: Salvage, fetch: Fetch, accept_loss: bool) -> int:
    """Asks the peers if anything is missing, and returns how many commits and payloads came."""
    log = team.log
    with log.reading() as db:
        erased = set(history.unexplained_erasures(db))
    is_whole = salvage.is_end_known and not repair.count_absent_commits(log, salvage)
    if is_whole and not erased:
        return 0
    answered = set(fetch(team) if log.mesh and enrolment.has_credentials(team) else ())
    if answered and repair.store_commits(log, salvage):  # these may lack payloads too
        answered |= set(fetch(team))
    absent = repair.count_absent_commits(log, salvage)
    silent = [name for node, name in _others(team, salvage).items() if node not in answered]
    if silent and not accept_loss and (absent or not (answered or salvage.is_end_known)):
        what = f"{count(absent, 'commit')}" if absent else "the newest commits"
        cure = "start a peer, or name one in MESHNODE_PEERS, and repeat this"
        if not enrolment.has_credentials(team):
            cure = "this node has lost the certificate to ask with, so restore a backup"
        raise PeerError(
            f"{what} could not be recovered, and {', '.join(sorted(silent))} did not answer;"
            f" nothing was changed: {cure}, or go on without them by adding --accept-loss"
        )
    with log.reading() as db:
        stored = len(history.places(db, (commit.id for commit in salvage.commits.values())))
        return last_commit(db) - stored + len(erased.difference(history.unexplained_erasures(db)))


def _others(team: Team, salvage: Salvage) -> dict[bytes, str]:
    """Returns the name of each other node that may hold commits, by its id."""
    with team.log.reading() as db:
        nodes = {row["node"] for row in salvage.tables["peer_sightings"].rows}
        nodes |= set(peers.addresses(db).values())
    authors = {commit.author for commit in salvage.commits.values()}
    if salvage.tables["commits"].is_broken:
        authors |= {row["key"] for row in salvage.tables["authors"].rows}
    nodes |= set(map(node_id, authors))
    nodes |= {node_id(key) for key in enrolment.admitted_keys(salvage.events.values())}
    names = {node: node.hex()[:12] for node in nodes}
    names |= {node_id(each.signing_key): each.name for each in team.members()}
    if not team.log.heads() and salvage.tables["authors"].is_broken:
        names[b"unknown"] = "any teammates whose names are lost"
    gone = {b"", team.node, *map(node_id, team.revoked_keys())}
    return {node: name for node, name in names.items() if node not in gone}


def _mend_own_tables(core: Core, salvage: Salvage) -> None:
    """Makes the node's own tables agree with each other. No lost row may widen anyone's access."""
    with core.log.database.writing() as db:
        operations.drop_incomplete(db)
        if salvage.tables["invitation_uses"].is_broken:
            invitations.forget_all(db)
        if salvage.tables["facts"].is_broken and not salvage.fact(api_tokens.GENERATION):
            api_tokens.Tokens(core.team).void_all()


def _losses(team: Team, salvage: Salvage) -> Iterator[str]:
    with team.log.reading() as db:
        events = repair.absent(db, "events", salvage.missing_events)
    if events:
        yield f"{count(len(events), 'event')} that no peer sent ({_some(events)})"
    yield from missing_payloads(team)
    member = team.member(team.node)
    is_admin = member is not None and member.role is Role.ADMIN
    if not (enrolment.can_invite(team) if is_admin else enrolment.has_credentials(team)):
        yield f"this node's certificate; {renewal.REJOIN}, or with no admin left, {_REFOUND}"


def _doubts(salvage: Salvage, absent_commits: int, is_alone: bool) -> Iterator[str]:
    if absent_commits and not is_alone:
        yield f"{count(absent_commits, 'commit')}, whose readable events were signed again"
    if untraced := sum(trace is None for trace in salvage.missing_events.values()):
        yield f"any private or unsent ones among {count(untraced, 'event')} that left no trace"
    elif all(salvage.tables[each].is_broken for each in ("events", "cursors")):
        yield "private or unsent events at the end of the log"
    for name in repair.own_tables(salvage):
        if (table := salvage.tables[name]).is_broken:
            yield f"rows of the table {name}, of which {len(table.rows):,} could be read"
    if salvage.tables["invitation_uses"].is_broken:
        yield "open invitations, which were ended; `meshnode invite` makes new ones"
    if salvage.tables["facts"].is_broken:
        yield "API tokens and the webhooks' progress; `meshnode token` makes a new token"


def _some(ids: list[bytes]) -> str:
    shown = ", ".join(each.hex()[:12] for each in ids[:_IDS_SHOWN])
    return shown if len(ids) <= _IDS_SHOWN else f"{shown} and {len(ids) - _IDS_SHOWN:,} more"
