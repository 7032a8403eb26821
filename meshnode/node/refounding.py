"""Founds a new mesh with all the data of the present one, for a team that has lost its admins.

The node signs every shared event again, and credits each to its author. Then it admits the former
members, so that their names stay. Their admissions come last: a member who joins has received all
else by then, and so commits only what it alone had. None can connect before it has joined, since
the new mesh has a root certificate of its own.
"""

import os

from meshnode.errors import ConflictError
from meshnode.heartbeat import log_signals
from meshnode.log import entries
from meshnode.mesh import peers
from meshnode.node.settings import MeshSettings
from meshnode.team import Role, enrolment, invitations
from meshnode.team.membership import Team


def refound_without_admins(team: Team, settings: MeshSettings) -> None:
    """Refounds, or raises ConflictError if this node is an admin that can still invite."""
    member = team.member(team.node)
    if member and member.role is Role.ADMIN and not member.revoked and enrolment.can_invite(team):
        raise ConflictError(
            "this node is an admin, so its mesh can go on; `meshnode invite --admin` adds another"
        )
    refound(team, settings)


def refound(team: Team, settings: MeshSettings) -> None:
    """Makes this node the founder of a new mesh, in one transaction."""
    log = team.log
    with log.database.writing() as db:
        name, chosen = team.name or "node", settings.values()
        admissions = enrolment.readmissions(team)
        credits = entries.credits(db)
        invitations.forget_all(db)
        peers.forget_all(db)
        log.move_to(b"")
        log_signals.clamp_cursors(db)
        enrolment.found(team, name, os.urandom)
        log.commit_pending(credits)
        for setting, default in settings.values().items():
            if chosen[setting] != default:
                settings.set(setting, chosen[setting])
        log.append(admissions, whole=True)
