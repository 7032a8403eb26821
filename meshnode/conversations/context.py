"""What every part of one user's conversations works with."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from meshnode.base.text import describe
from meshnode.conversations import store
from meshnode.conversations.model import Header
from meshnode.conversations.retrieval import Knowledge
from meshnode.conversations.store import ChatStore
from meshnode.errors import NotFoundError
from meshnode.feed import notices
from meshnode.heartbeat import Operations
from meshnode.team.users import current_trace
from meshnode.tools import Tools
from meshnode.tools.runner import Runner


class Desk:
    """The node's parts, as one user may use them for conversations."""

    def __init__(self, runner: Runner, user: str) -> None:
        self.runner = runner
        self.team = runner.site.team
        self.log = self.team.log
        self.records = runner.site.records
        self.tools = Tools(runner, user)
        self.user = self.tools.user

    def may_see(self, header: Header) -> bool:
        """Whether the conversation is shared, or is the user's own."""
        return header.is_shared or header.owner == self.user.id

    def open(self, id: str) -> ChatStore:
        """A conversation's records. Raises NotFoundError if the user may not see it."""
        header = store.header(self.records, id)
        if header is None or not self.may_see(header):
            raise NotFoundError(
                f"you have no conversation {describe(id)}; `meshnode chat list` shows yours"
            )
        return ChatStore(self.records, header)

    @contextmanager
    def changing(self, id: str) -> Iterator[ChatStore]:
        """Opens a conversation inside a write transaction."""
        with self.log.transaction():
            yield self.open(id)

    def knowledge(self, header: Header | None = None) -> Knowledge:
        """What the user knows, or what may inform the conversation with this header.

        What is said in a shared conversation is shared, so nothing private informs it.
        """
        owner = "" if header and header.is_shared else self.user.name
        return Knowledge(self.log, self.runner.site.memory, owner)

    def tell(self, what: str, about: Mapping[str, object]) -> None:
        """Adds the notice `conversation.WHAT` to this user's events."""
        notices.add(self.log, self.user.name, f"conversation.{what}", about)

    def later(self, verb: str, conversation: str, **details: object) -> str:
        """Starts an operation for `background`, and returns its id.

        The user sees it among their operations only if they asked for it.
        """
        who = {"user" if details.get("is_forced") else "for": self.user.name}
        payload = {**who, **current_trace().to_json(), **details}
        return Operations(self.log).start(verb, f"/conversations/{conversation}", payload=payload)
