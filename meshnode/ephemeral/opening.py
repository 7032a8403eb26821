"""Opens the node of a place, or an ephemeral one where MESHNODE_INVITE asks for that."""

import os

from meshnode.ephemeral.node import EphemeralNode
from meshnode.errors import InputError
from meshnode.local.places import Place
from meshnode.node.api import Node
from meshnode.team import tokens


def open_invited(place: Place, *, is_chosen: bool) -> Node | EphemeralNode:
    """Opens an ephemeral node with the token in MESHNODE_INVITE.

    The place's own node wins if `--dir` chose it, or if the token is one for joining. The
    personal node always does, so that its notes are never sent to a team.
    """
    if place.folder.is_personal:
        return Node.open(place.folder.path)
    token = os.environ["MESHNODE_INVITE"]
    try:
        if not (place.folder.has_node and (is_chosen or not tokens.decode(token).is_ephemeral)):
            return EphemeralNode(token, work_tree=place.work_tree)
    except InputError as error:
        raise InputError(f"MESHNODE_INVITE: {error}") from None
    return Node.open(place.folder.path, work_tree=place.work_tree)
