"""`node.webhooks`: one user's webhooks."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from meshnode.base.text import describe
from meshnode.errors import InputError, NotFoundError
from meshnode.log.database import Window
from meshnode.team.membership import Team
from meshnode.team.users import DEFAULT_USER, check_user
from meshnode.webhooks.deliveries import Delivery, Outbox, Status
from meshnode.webhooks.hooks import Webhook

MAX_URL_LENGTH = 2048


@dataclass(frozen=True, slots=True)
class DeliveryPage:
    """Some of a webhook's deliveries, and how many there are in all."""

    deliveries: tuple[Delivery, ...]
    total: int


class Webhooks:
    """URLs to which the daemon posts each event that one user may see.

    The id of another user's webhook raises NotFoundError.
    """

    def __init__(self, team: Team, user: str = DEFAULT_USER) -> None:
        self._team = team
        self._user = check_user(user)
        self._outbox = Outbox(team)

    def as_user(self, name: str) -> "Webhooks":
        """Returns the webhooks of another of this node's users."""
        return Webhooks(self._team, name)

    def create(self, url: str, types: Collection[str] = ()) -> Webhook:
        """Adds a webhook for the events that arrive from now on, of these `types` or of all."""
        from meshnode.tools import egress

        if len(url) > MAX_URL_LENGTH:
            raise InputError(f"a webhook's URL has up to {MAX_URL_LENGTH:,} characters")
        egress.check_url(url)
        with self._team.log.transaction() as db:
            hook = self._outbox.hooks.add(self._user, url, types)
            self._outbox.follow(db, hook.id)
            return hook

    def list(self) -> Sequence[Webhook]:
        """Returns this user's webhooks, oldest first."""
        return self._outbox.hooks.of(self._user)

    def get(self, id: str) -> Webhook:
        """Returns a webhook, or raises NotFoundError."""
        if (hook := self._outbox.hooks.find(id)) is None or hook.user != self._user:
            raise NotFoundError(f"you have no webhook {describe(id)}; list yours for their ids")
        return hook

    def secret(self, id: str) -> str:
        """Returns the secret with which a receiver checks the signatures of deliveries."""
        return self._outbox.hooks.secret(self.get(id).id)

    def delete(self, id: str) -> None:
        """Removes a webhook, and cancels its pending deliveries."""
        with self._team.log.transaction() as db:
            self._outbox.hooks.remove(self.get(id))
            self._outbox.unfollow(db, id)

    def deliveries(
        self,
        id: str,
        *,
        status: Status | None = None,
        limit: int = 50,
        offset: int = 0,
        newest_first: bool = True,
    ) -> DeliveryPage:
        """Returns one page of a webhook's deliveries. One that has ended is kept for a week."""
        window = Window(max(limit, 0), offset, newest_first)
        found, total = self._outbox.page(self.get(id).id, status, window)
        return DeliveryPage(tuple(found), total)

    def retry(self, id: str, delivery: str) -> Delivery:
        """Has a delivery's event sent again at once, and returns the delivery that does so."""
        return self._outbox.retry(self.get(id), delivery)
