"""Joining with no one online: the newcomer's side, and the members'.

1. An invitation in the log is a recipient of each bundle while it is valid, so its holder reads.
2. The newcomer leaves its application as a letter. Its own events stay pending.
3. Any admin that reads the letter admits it as in a live join, and logs its certificates. Letters
   are read in the chain's order, so all admins give a single use to the same one.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field

from meshnode.errors import InputError, MembershipError
from meshnode.remote import envelope, letters, setting, state, waiting
from meshnode.remote.chain import Chain, Link, RemoteError
from meshnode.remote.envelope import BadBundleError, Kind, NewerBundleError
from meshnode.remote.guests import Guests
from meshnode.remote.state import NOT_FOR_US
from meshnode.team import Member, Role, certificates, enrolment, invitations, shared_invitations
from meshnode.team.enrolment import Application
from meshnode.team.keys import Keys, node_id
from meshnode.team.membership import Team
from meshnode.team.roster import check_name
from meshnode.team.shared_invitations import SharedInvitation, token_keys
from meshnode.team.tokens import Invitation

SPENT = "this invitation has already been used, or its inviter has been revoked"
LEFT = "the mesh no longer uses this invitation's remote"

# Commits a job's writes for an ephemeral member. Returns True if they must be offered again.
OnWrites = Callable[[Member, bytes], bool]


@dataclass(frozen=True, slots=True)
class Answers:
    """Collects what an admin's exchange makes of the requests to join."""

    admitted: list[str] = field(default_factory=list)  # Names, as admitted.
    refusals: list[str] = field(default_factory=list)  # A line for each, with the cause.


class Fetched:
    """A chain whose next `fetch` is already done, and gives `tip`."""

    def __init__(self, chain: Chain, tip: str) -> None:
        self._chain = chain
        self._tips = [tip]

    def fetch(self) -> str:
        return self._tips.pop() if self._tips else self._chain.fetch()

    def links(self, tip: str, after: str = "") -> list[Link]:
        return self._chain.links(tip, after)

    def read(self, link: Link) -> bytes:
        return self._chain.read(link)

    def push(self, bundles: Sequence[bytes], parent: str, expected: str) -> str | None:
        return self._chain.push(bundles, parent, expected)


def is_sealed_to(keys: Sequence[Keys], mesh: bytes, chain: Chain, tip: str) -> bool:
    """Returns whether one of `keys` opens the newest bundle. Raises RemoteError if none is."""
    for link in reversed(chain.links(tip) if tip else []):
        try:
            sealed = envelope.parse(mesh, chain.read(link))
        except NewerBundleError as error:
            raise RemoteError(f"a bundle on the remote {error}") from None
        except BadBundleError:
            continue
        if sealed.kind is Kind.BUNDLE:
            return sealed.unwrap(each.encryption for each in keys) is not None
    raise RemoteError(letters.NOTHING_THERE)


def unanswered(team: Team, chain: Chain) -> Iterator[tuple[SharedInvitation, bytes]]:
    """Fetches, and yields the letters that follow the newest bundle, without acting on them."""
    mesh, known = team.log.mesh, shared_invitations.by_fingerprint(team)
    for link in reversed(chain.links(tip) if (tip := chain.fetch()) else []):
        with suppress(BadBundleError):
            sealed = envelope.parse(mesh, chain.read(link))
            if sealed.kind is Kind.BUNDLE:
                return
            key = sealed.unwrap([team.keys.encryption])
            if opened := key and letters.read(mesh, known, sealed.open(key)):
                yield opened


def apply(team: Team, invitation: Invitation, name: str, chain: Chain) -> Chain:
    """Moves this node to the invitation's mesh as one that waits. Returns the chain to exchange.

    If the invitation cannot read the remote, it raises and changes nothing.
    """
    log, keys = team.log, token_keys(invitation.guest_secret)
    fingerprint = certificates.fingerprint(invitation.guest)
    application = enrolment.apply(team, invitation, name)
    if log.clock() >= invitation.expires_at:
        raise invitations.expired(invitation.expires_at)
    tip = chain.fetch()
    if not is_sealed_to((keys, team.keys), invitation.mesh, chain, tip):
        raise MembershipError(f"{SPENT}; {invitations.ASK_AGAIN}")
    letter = letters.write(invitation.mesh, fingerprint, keys, _encode(application))
    about = (invitation.mesh.hex(), fingerprint.hex(), invitation.guest_secret.hex())
    root = certificates.to_pem((invitation.root,)).decode()
    request = waiting.Request(*about, root, letter.hex(), invitation.expires_at)
    with log.database.writing():
        enrolment.move_in(team, invitation.mesh, application.name)
        waiting.keep(log, request._replace(remote=invitation.remote or ()))
    return Fetched(chain, tip)


def guests(team: Team, on_writes: OnWrites, answers: Answers | None = None) -> Guests:
    """Returns the hooks for an exchange of this node, be it a member or one that waits."""

    def recipients() -> list[bytes]:
        known = shared_invitations.by_fingerprint(team).values()
        return [each.encryption_key for each in known if not each.refusal(team.log.clock())]

    def on_letter(letter: bytes) -> bool:
        opened = letters.read(team.log.mesh, shared_invitations.by_fingerprint(team), letter)
        if not opened:
            return False
        invitation, body = opened
        if invitation.role is not Role.EPHEMERAL:
            return _answer(team, invitation, body, answers or Answers())
        try:
            member = enrolment.recognise_ephemeral(team, invitation.fingerprint, b"")
        except MembershipError:
            return False
        return on_writes(member, body)

    if not (request := waiting.request(team.log)):
        return Guests((), recipients, on_letter)

    def outbox() -> list[bytes]:
        is_due = not (_take_welcome(team, request) or _refusal(team, request))
        return [bytes.fromhex(request.letter)] if is_due else []

    keys = token_keys(bytes.fromhex(request.secret))
    return Guests((keys.encryption,), recipients, on_letter, outbox)


def settle(team: Team, has_pushed_all: bool) -> None:
    """Notes how our request stands after an exchange. Raises MembershipError if it is refused."""
    if not (request := waiting.request(team.log)) or _take_welcome(team, request):
        return
    with team.log.reading() as db:
        is_shut_out = state.read(db).error == NOT_FOR_US
    refusal = _refusal(team, request) or (SPENT if is_shut_out else "")
    if refusal and team.member(team.node):  # It asked for a role or a certificate, and goes on.
        waiting.keep(team.log, None)
        raise MembershipError(f"{refusal}; {invitations.ASK_AGAIN}")
    is_left = request.is_left or has_pushed_all
    if (updated := request._replace(is_left=is_left, refusal=refusal)) != request:
        waiting.keep(team.log, updated)
    if refusal:
        raise MembershipError(waiting.warning(team.log))


def _take_welcome(team: Team, request: waiting.Request) -> bool:
    """Ends the wait and returns True if the log has our certificates."""
    (root,) = certificates.from_pem(request.root.encode())
    for chains in shared_invitations.certificates_for(team, bytes.fromhex(request.fingerprint)):
        with suppress(InputError), team.log.database.writing():
            enrolment.take_certificates(team, root, *chains)
            waiting.keep(team.log, None)
            return True
    return False


def _refusal(team: Team, request: waiting.Request) -> str:
    """Returns the cause for which the log says that no admin will grant our request, or ""."""
    if request.remote and setting.has_left(team.log, setting.Setting(*request.remote)):
        return LEFT
    invitation = shared_invitations.by_fingerprint(team).get(bytes.fromhex(request.fingerprint))
    error = invitation and invitation.refusal(team.log.clock(), team.keys.public_key)
    return str(error).rpartition("; ")[0] if error else ""


def _answer(team: Team, invitation: SharedInvitation, body: bytes, answers: Answers) -> bool:
    """Grants an application if this node may. Returns True if it is left for an admin."""
    application = _decode(body)
    if not application or application.signing_key in invitation.used_by:
        return False
    we = team.member(team.node)
    if not (we and we.role is Role.ADMIN and enrolment.can_invite(team)):
        return not invitation.refusal(team.log.clock())
    try:
        answers.admitted.append(enrolment.admit(team, invitation.fingerprint, application).name)
    except (InputError, MembershipError) as error:
        member = team.member(node_id(application.signing_key))
        if not member or member.revoked:  # Otherwise another invitation has let it in since.
            cause = str(error).partition("; ")[0]
            answers.refusals.append(
                f"refused the request of {application.name} to join, as {cause}; if you expected"
                " it, send a new token from `meshnode invite`"
            )
    return False


def _encode(application: Application) -> bytes:
    return json.dumps(asdict(application), default=bytes.hex).encode()


def _decode(body: bytes) -> Application | None:
    try:
        fields = json.loads(body)
        keys = ("signing_key", "encryption_key", "tls_key", "authority_key", "proof")
        return Application(check_name(fields["name"]), *(bytes.fromhex(fields[k]) for k in keys))
    except (InputError, LookupError, RecursionError, TypeError, ValueError):
        return None
