"""`node.workflows`: starting instances, asking things of their owners, and reading them."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from weakref import WeakSet

from meshnode.base.secrets import mask_json
from meshnode.base.text import count, describe
from meshnode.errors import ConflictError, InputError, MeshnodeError, NotFoundError, SecretWarning
from meshnode.log import waiting
from meshnode.log.database import Window
from meshnode.workflows import pages, stored_instance
from meshnode.workflows.definitions import Workflow
from meshnode.workflows.driver import MAX_INSTANCE_BYTES, Driver
from meshnode.workflows.execution import storable
from meshnode.workflows.instances import Instance, Request, Status
from meshnode.workflows.pages import Page
from meshnode.workflows.steps import check_name
from meshnode.workflows.stored_instance import Start, StoredInstance

_AT_REST = (Status.COMPLETED, Status.CANCELLED, Status.FAILED, Status.BLOCKED, Status.WAITING)

Named = Workflow | str


class AlreadyRunningError(ConflictError):
    """An instance cannot start, because an open one already has its value."""


class Workflows:
    """Registers workflows, and starts, steers and reads their instances.

    An instance is named by its workflow and its value, such as an order's number. Of several with
    one value, that means the last open one. Its owner is the node that runs its steps.

    Each change is durable when it returns, and works offline: the owner acts on it when it hears.
    """

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        self._sharers: WeakSet[Workflows] = WeakSet()

    def register(self, *workflows: Workflow) -> None:
        """Makes workflows known. Raises InputError if a version is defined twice."""
        for each in workflows:
            versions = self._driver.definitions.setdefault(each.name, {})
            if versions.setdefault(each.version, each) is not each:
                raise InputError(f"version {each.version} of {each.name} is defined twice")
            for other in self._sharers:
                other.register(each)

    def definition(self, name: str, version: int | None = None) -> Workflow:
        """Returns a registered workflow, by default its newest version, or raises NotFoundError."""
        if found := self._driver.definition(name, version):
            return found
        known = ", ".join(sorted(self._driver.definitions))
        advice = f"there are {known}" if known else "name its file in the `plugins` setting"
        which = "" if version is None else f"version {version} of the "
        raise NotFoundError(f"this node has no {which}workflow {describe(name)}; {advice}")

    def definitions(self) -> Sequence[Workflow]:
        """Lists the newest version of each registered workflow."""
        return [self.definition(name) for name in list(self._driver.definitions)]

    def share_definitions(self, other: "Workflows") -> None:
        """Registers each workflow with `other` too, both now and whenever one is added here.

        This is for a program that opens one node several times, such as a server.
        """
        self._sharers.add(other)
        for versions in list(self._driver.definitions.values()):
            other.register(*versions.values())

    def start(
        self,
        workflow: Named,
        value: str,
        initial: Mapping[str, object] | None = None,
        *,
        on: str | None = None,
        version: int | None = None,
    ) -> Instance:
        """Starts an instance with the input `initial`, and returns it.

        `on` names the member that runs it. Only then may this node lack the definition. If an
        instance with this value is still running, it raises ConflictError. One that has failed is
        cancelled.
        """
        driver, name = self._driver, check_name(_name(workflow), "a workflow")
        if not isinstance(initial, Mapping | None):
            raise InputError(f"an instance's input is an object, not {describe(initial)}")
        owner = driver.crew.own if on is None else driver.crew.find(on)
        known = workflow if isinstance(workflow, Workflow) else driver.definition(name, version)
        if known is None and owner == driver.crew.own:
            self.definition(name, version)
        key, scope = (known.key, known.scope) if known else ("id", "workflow")
        version = known.version if known else version
        given = self._storable(initial or {}, "the input")
        start = Start(driver.clock(), os.urandom(6).hex(), name, key, version, given, owner)
        with driver.storage.lock(check_name(value, "an instance")):
            locator = self._place(value, start, scope)
            driver.create(locator, start)
        return self._fresh(locator)

    def _storable(self, value: object, what: str) -> Any:
        """Returns a caller's value as it is stored, and warns if a secret in it is masked."""
        plain = storable(value, what)
        plain, found = mask_json(plain) if self._driver.masks_secrets else (plain, 0)
        if found:
            message = (
                f"Masked {count(found, 'secret')} in {what}, since every member can read it."
                " Steps get the mask too; have them read secrets from their environment."
            )
            warnings.warn(message, SecretWarning, stacklevel=3)
        return plain

    def _place(self, value: str, start: Start, scope: str) -> str:
        """Returns the locator for a new instance, having checked that its value is free.

        Nodes that are apart choose the same locator, and so their instances become one.
        """
        slots = {"global": f"@{start.key}", "version": f"{start.workflow}@{start.version}"}
        prefix = f"{value}/{slots.get(scope, start.workflow)}/"
        if scope == "none":
            return f"{prefix}0-{start.id}"
        held = list(self._driver.storage.scan(f"{value}/"))
        for stored, other in self._driver.parsed(held):
            is_rival = stored.locator.startswith(prefix) or (
                scope == "global" and stored.start.key == start.key
            )
            if is_rival and not other.is_closed and other.status is not Status.FAILED:
                raise AlreadyRunningError(
                    f"{other.workflow} {value} is already running ({other.id}, {other.status});"
                    " let it finish, cancel it, or choose another value"
                )
            if is_rival and not other.is_closed:
                self._request(other, "cancel")
        taken = [locator for locator, _ in held if locator.startswith(prefix)]
        numbers = [int(each) for last in taken if (each := last[len(prefix) :]).isdecimal()]
        return f"{prefix}{max(numbers, default=0) + 1}"

    def resume(self, workflow: Named, value: str, event: str, data: object = None) -> Instance:
        """Sends an event that ends a wait, now or when the instance gets there.

        `data` becomes that step's part of the context.
        """
        return self._ask(workflow, value, "resume", event, self._storable(data, "the data"))

    def retry(self, workflow: Named, value: str) -> Instance:
        """Runs a failed instance's dead letters again: the steps that have failed for good."""
        return self._ask(workflow, value, "retry")

    def cancel(self, workflow: Named, value: str) -> Instance:
        """Cancels an instance. A step that is under way runs on, and its result is dropped."""
        return self._ask(workflow, value, "cancel")

    def _ask(
        self, workflow: Named, value: str, verb: str, event: str = "", data: object = None
    ) -> Instance:
        """Checks a request to an instance's owner, stores it, and returns the instance."""
        driver = self._driver
        with driver.storage.lock(_plain(value)):
            stored, instance = self._find(workflow, value)
            if not (verb == "cancel" and instance.status is Status.CANCELLED):
                self._check(instance, verb, event)
                if data is not None and stored.size_with(instance, data, data) > MAX_INSTANCE_BYTES:
                    raise InputError(
                        f"the data takes the instance past {MAX_INSTANCE_BYTES:,} bytes;"
                        " pass a reference"
                    )
                self._request(instance, verb, event, data)
        return self._fresh(instance.locator)

    def _request(self, instance: Instance, verb: str, event: str = "", data: object = None) -> None:
        driver = self._driver
        answered = {each.step for each in instance.requests}
        waits = [name for name, state in instance.steps.items() if event in state.awaits]
        step = next((name for name in waits if name not in answered), waits[0] if waits else "")
        by = driver.crew.name_of(driver.crew.own)
        request = Request(driver.clock(), os.urandom(6).hex(), verb, by, event, data, step)
        driver.storage.put(instance.locator, stored_instance.field_of(request))
        (driver.drive if verb == "cancel" else driver.runner.wake)(instance.locator)

    def _check(self, instance: Instance, verb: str, event: str) -> None:
        """Raises if the instance cannot take this request."""
        named = f"{instance.workflow} {instance.value}"
        if instance.is_closed:
            raise ConflictError(f"{named} is {instance.status}, so there is nothing to {verb}")
        if verb == "retry" and instance.status is not Status.FAILED:
            raise ConflictError(f"{named} is {instance.status}; only a failed one can be retried")
        known = self._driver.definition(instance.workflow, instance.version)
        events = known.resumable if known and instance.resumable is None else instance.resumable
        if verb != "resume":
            return
        check_name(event, "an event")
        if events is not None and event not in events:
            there_are = f"it takes {', '.join(events)}" if events else "it never waits"
            raise InputError(f"{named} waits for no event {describe(event)}; {there_are}")

    def adopt(self, workflow: Named, value: str) -> Instance:
        """Makes this node the owner, from what it knows so far. Steps that were open run again."""
        driver = self._driver
        with driver.storage.lock(_plain(value)):
            stored, instance = self._find(workflow, value)
            self._check(instance, "adopt", "")
            if stored.lane.owner != driver.crew.own:
                adoption = stored.adoption(driver.crew.own, driver.clock())
                driver.storage.put(instance.locator, adoption)
                driver.runner.wake(instance.locator)
        return self._fresh(instance.locator)

    def delete(self, workflow: Named, value: str) -> None:
        """Removes an instance that is completed or cancelled from the lists."""
        with self._driver.storage.lock(_plain(value)):
            _, instance = self._find(workflow, value)
            if not instance.is_closed:
                raise ConflictError(
                    f"{instance.workflow} {value} is {instance.status}; cancel it first"
                )
            self._driver.storage.delete(instance.locator)
            self._driver.storage.put(instance.locator, stored_instance.DELETED)

    def get(self, workflow: Named, value: str) -> Instance | None:
        """Returns the instance with this value or id, or None if there is none."""
        try:
            return self._find(workflow, value)[1]
        except NotFoundError:
            return None

    def list(
        self, workflow: Named | None = None, *, status: str | None = None, tag: str | None = None
    ) -> Sequence[Instance]:
        """Lists the instances that match all the given filters, newest first."""
        return [*self.page(workflow, status=status, tag=tag, limit=pages.MAX_ITEMS).items]

    def page(
        self,
        workflow: Named | None = None,
        *,
        status: str | None = None,
        tag: str | None = None,
        limit: int = 20,
        offset: int = 0,
        newest_first: bool = True,
    ) -> Page[Instance]:
        """Returns one page of what `list` gives. On a node, it reads only those instances."""
        if status not in (None, *Status):
            raise InputError(f"{describe(status)} is not one of {', '.join(Status)}")
        name = None if workflow is None else _name(workflow)
        return self._page(name, status, tag, pages.window(limit, offset, not newest_first))

    def _page(
        self, name: str | None, status: str | None, tag: str | None, window: Window
    ) -> Page[Instance]:
        """Returns a page of the matching instances, sorted by their age."""
        found = [
            each
            for _, each in self._driver.scan()
            if name in (None, each.workflow)
            if status in (None, each.status) and tag in (None, *each.tags)
        ]
        found.sort(key=lambda each: (-each.started_at, each.locator), reverse=window.descending)
        return Page(tuple(found[window.offset :][: window.limit]), len(found))

    def wait(
        self, workflow: Named, value: str, timeout: float | None = None, *, to_end: bool = False
    ) -> Instance:
        """Blocks until the instance ends, fails, is blocked or waits, and then returns it.

        With `to_end`, it also sits out the instance's waits. After `timeout` seconds it raises
        MeshnodeError.
        """
        instance = self._find(workflow, value)[1]
        if instance.is_closed:
            return instance
        for _ in self._changes(timeout):
            instance = self._fresh(instance.locator)
            is_waiting = instance.status is Status.WAITING
            if instance.is_closed or (
                instance.status in _AT_REST
                and not _is_answerable(instance)
                and not (to_end and is_waiting)
            ):
                return instance
        raise MeshnodeError(f"{instance.workflow} {value} is still {instance.status}")

    def _changes(self, timeout: float | None) -> Iterator[object]:
        return waiting.changes(timeout)

    def _fresh(self, locator: str) -> Instance:
        """Reads an instance again, after letting the runner do what is due."""
        self._driver.runner.catch_up()
        if found := self._driver.load(locator):
            return found[1]
        raise NotFoundError(f"the instance {locator} has been deleted")

    def _find(self, workflow: Named, value: str) -> tuple[StoredInstance, Instance]:
        """Finds an instance by its value, or by its whole id, which the scope `none` needs."""
        name, plain = _name(workflow), _plain(value)
        found = [
            (stored, each)
            for stored, each in self._driver.scan(f"{plain}/")
            if each.workflow == name and value in (plain, each.id)
        ]
        if not found:
            raise missing(name, value)
        if value == plain and sum(each.id.count("::") > 1 for _, each in found) > 1:
            raise InputError(
                f"several {name} have the value {value}; give an id, as {found[0][1].id}"
            )
        return max(found, key=lambda pair: _precedence(pair[1]))


def missing(workflow: str, value: str) -> NotFoundError:
    return NotFoundError(
        f"{describe(workflow)} has no instance {describe(value)}; see `meshnode workflow list`"
    )


def _precedence(instance: Instance) -> tuple[bool, int, int]:
    """Ranks instances with one value: a live one is greatest, and then the latest."""
    number = instance.locator.rpartition("/")[2]
    is_live = not instance.is_closed and instance.status is not Status.FAILED
    return is_live, int(number) if number.isdecimal() else 0, instance.started_at


def _is_answerable(instance: Instance) -> bool:
    """Whether the owner has a request that it can meet now. An early resume does not count."""
    awaited = {event for state in instance.steps.values() for event in state.awaits}
    return any(each.verb != "resume" or each.event in awaited for each in instance.requests)


def _plain(value: str) -> str:
    """Returns the value, given either that or an instance's id."""
    is_id = isinstance(value, str) and "::" in value
    return check_name(value.split("::")[1] if is_id else value, "an instance")


def _name(workflow: Named) -> str:
    return workflow.name if isinstance(workflow, Workflow) else workflow
