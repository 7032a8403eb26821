"""Who is in the mesh: keys, certificates, invitations and membership."""

from meshnode.team.roster import Member, Role

__all__ = ["Member", "Role"]
