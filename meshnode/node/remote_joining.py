"""The steps of `invite` and `join` that reach the remote. `remote/joining.py` has the rules."""

from contextlib import suppress

from meshnode.errors import InputError, MeshnodeError
from meshnode.mesh import Progress, peers
from meshnode.node import remote
from meshnode.node.core import Core
from meshnode.remote import joining, setting, urls, waiting
from meshnode.remote.chain import RemoteError
from meshnode.team import certificates, shared_invitations, tokens
from meshnode.team.keys import node_id
from meshnode.team.tokens import Invitation

_HURRIED_SECONDS = 3.0  # for each call to the host, while a newcomer waits for the inviter
_COURTESY_SECONDS = 10.0  # for each call to the host, once a live join has succeeded


def check(invitation: Invitation) -> None:
    """Raises InputError if an invitation names a remote that git must not be given."""
    if invitation.remote:
        urls.check(invitation.remote[0], accepted=True)
        urls.check_ref(invitation.remote[1])


def publish(core: Core, token: str) -> None:
    """Pushes, so that a new token can read the remote. Raises if that fails and it has no address.

    One that has an address works live meanwhile, and through the remote after the next push.
    """
    invitation = tokens.decode(token)
    try:
        remote.exchange_through(core, remote.open_chain(core))
    except MeshnodeError as error:
        if invitation.addresses:
            return
        if invitation.is_ephemeral:
            core.team.revoke(node_id(certificates.fingerprint(invitation.guest)).hex())
        raise type(error)(f"no token was made, as the remote did not get it: {error}") from None


def join(core: Core, invitation: Invitation, name: str) -> Progress:
    """Reads the mesh from the invitation's remote, and leaves a request there."""
    assert invitation.remote
    log, (url, ref) = core.log, invitation.remote
    own = url
    with suppress(InputError):  # It is yet to be accepted.
        own = setting.own_url(log, url, core.folder.repository())
    former = log.mesh
    chain = joining.apply(core.team, invitation, name, remote.chain_at(core, own, ref))
    with log.database.writing() as db:
        if former != invitation.mesh:
            peers.forget_all(db)
        _accept(core, url)
    try:
        done = remote.exchange_through(core, chain)
    except RemoteError as error:
        if not (log.heads() and waiting.request(log)):
            raise
        raise type(error)(
            "this node has read the mesh, but is not in it yet, as it could not push its request"
            f" to join (`meshnode sync` tries again): {error}"
        ) from None
    return Progress(done.sent, done.received, 0)


def before_live_join(core: Core, fingerprint: bytes) -> None:
    """Lets the inviter hear of an invitation's uses through the remote, before it spends one."""
    invitation = shared_invitations.by_fingerprint(core.team).get(fingerprint)
    if invitation and not invitation.refusal(core.log.clock()):
        with suppress(MeshnodeError):
            chain = remote.open_chain(core, _HURRIED_SECONDS)
            remote.exchange_through(core, chain, may_push=False, patience_seconds=_HURRIED_SECONDS)


def after_live_join(core: Core, invitation: Invitation) -> None:
    """Accepts the invitation's remote, and tells it at once that a use is spent."""
    waiting.keep(core.log, None)
    if invitation.remote:
        _accept(core, invitation.remote[0])
        with suppress(MeshnodeError):  # The inviter's next push tells it too.
            remote.exchange_through(core, remote.open_chain(core, _COURTESY_SECONDS))


def _accept(core: Core, url: str) -> None:
    """Accepts `url`, unless this node may use it already, maybe by a URL that its user chose."""
    try:
        setting.own_url(core.log, url, None)
    except InputError:
        setting.accept(core.log, url)
