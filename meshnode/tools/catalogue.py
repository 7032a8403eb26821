"""One user's view of one kind of item.

1. A user sees and uses their own items and the shared ones. Any other does not exist for them.
2. Only the owner changes, shares or deletes an item.
3. What an item refers to must be visible to its owner, when it is saved and whenever it runs.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic

from meshnode import notices
from meshnode.errors import ForbiddenError, InputError, NotFoundError
from meshnode.records.drafting import checked
from meshnode.text import describe
from meshnode.tools import references
from meshnode.tools.drafts import Secret
from meshnode.tools.items import KINDS, D, Item, noun
from meshnode.tools.shelf import ItemStore
from meshnode.tools.site import Site
from meshnode.users import User

MAX_ITEM_BYTES = 64 << 10

_DEPTH_IN_A_RUN = 8


class Catalogue(Generic[D]):
    """Fields have the names that they have in the HTTP API."""

    def __init__(self, site: Site, user: User, model: type[D]) -> None:
        self._site = site
        self._user = user
        self._model = model
        self._store = ItemStore(site)
        self._log = site.team.log

    def create(self, fields: Mapping[str, object]) -> Item[D]:
        with self._log.transaction():
            draft = self._parse(
                references.from_template(self._store, self._user, self._model, fields)
            )
            if isinstance(draft, Secret) and draft.value is None:
                raise InputError("secret.value: it is required")
            now = self._log.clock()
            return self._save(Item(self._store.new_id(), self._user, now, now, draft), "created")

    def get(self, id: str) -> Item[D]:
        if item := self._store.visible(self._user, self._model, id):
            return item
        raise NotFoundError(f"you have no {noun(self._model)} {describe(id)}, and none is shared")

    def list(self, *, owned: bool | None = None, shared: bool | None = None) -> Sequence[Item[D]]:
        """Newest first."""
        found = [
            item
            for item in self._store.all(self._model)
            if item.draft.shared or item.owner == self._user
            if owned in (None, item.owner == self._user) and shared in (None, item.draft.shared)
        ]
        return sorted(found, key=lambda item: (item.created_at, item.id), reverse=True)

    def update(self, id: str, fields: Mapping[str, object], *, force: bool = False) -> Item[D]:
        """Replaces the fields that are named. With `force`, it unshares what others still use."""
        with self._log.transaction():
            before = self._owned(id, "change")
            references.check_fixed(before.draft, fields)
            draft = self._parse(before.draft.written() | references.writable(self._model, fields))
            if before.draft.shared and not draft.shared and not force:
                references.check_unused(self._store, before, "unshare", but_by=self._user)
            after = replace(before, updated_at=self._log.clock(), draft=draft)
            return self._save(after, "updated", before.draft)

    def delete(self, id: str, *, force: bool = False) -> None:
        """With `force`, also one that is in use. What was made from a template never needs it."""
        with self._log.transaction():
            item = self._owned(id, "delete")
            if not force:
                references.check_unused(self._store, item, "delete")
            self._store.delete(item)
            if self._model is Secret:
                self._store.erase_secret(id)
            self._tell(item, "deleted")

    def show(self, item: Item[D]) -> dict[str, Any]:
        """As JSON, with no more than this user may see."""
        owner = item.owner.label(self._site.team)
        shown = item.to_json(self._user) | {"owner": owner, "attribution": f"{owner}'s {item.name}"}
        return shown | references.provenance(self._store, self._user, item.draft)

    def _owned(self, id: str, action: str) -> Item[D]:
        """That another's secret exists is itself withheld."""
        item = None if self._model is Secret else self._store.get(self._model, id)
        if (item := item or self.get(id)).owner != self._user:
            raise ForbiddenError(f"only its owner may {action} the {noun(self._model)} {id}")
        return item

    def _parse(self, fields: Mapping[str, object]) -> D:
        given = {name: value for name, value in fields.items() if value is not None}
        if len(json.dumps(checked(given, _DEPTH_IN_A_RUN))) > MAX_ITEM_BYTES:
            raise InputError(f"a {noun(self._model)} takes at most {MAX_ITEM_BYTES:,} bytes")
        return self._model.parse(given, noun(self._model))

    def _save(self, item: Item[D], verb: str, before: D | None = None) -> Item[D]:
        draft = references.resolved(self._site, self._store, self._user, item.draft, before)
        if isinstance(draft, Secret) and draft.value is not None:
            self._store.put_secret(item.id, draft.value.strip())
            draft = draft.model_copy(update={"value": None})
        self._store.put(item := replace(item, draft=draft))
        self._tell(item, verb)
        return item

    def _tell(self, item: Item[D], verb: str) -> None:
        about = {"id": item.id, "name": item.name, "shared": item.draft.shared}
        notices.add(self._log, self._user.name, f"{KINDS[self._model]}.{verb}", about)
