"""One sync by both routes, the git remote and the live peers, of which either may fail."""

from collections.abc import Callable

from meshnode.errors import InputError, MembershipError, MeshnodeError, PeerError
from meshnode.mesh import Progress
from meshnode.node.remote import Remote
from meshnode.remote import state

_ROUTE_ERRORS = (PeerError, MembershipError, InputError)


def sync(
    remote: Remote,
    live: Callable[[], Progress] | None,
    on_problem: Callable[[str], None],
    on_admitted: Callable[[str], None],
) -> Progress:
    """Returns the sum of what both routes did. Raises only if neither worked, with both causes."""
    results: list[Progress] = []
    failures: list[tuple[str, MeshnodeError]] = []
    is_new = False  # whether the remote has yet to be sealed to this node

    def attempt(action: Callable[[], Progress]) -> Progress | None:
        try:
            results.append(action())
        except _ROUTE_ERRORS as error:
            line = state.attributed(str(error)) if action is exchange else f"live peers: {error}"
            failures.append((line, error))
            return None
        return results[-1]

    def exchange() -> Progress:
        nonlocal is_new
        done = remote.exchange()
        is_new = state.NOT_YET_FOR_US in done.problems
        for name in done.admitted:
            on_admitted(name)
        for problem in done.problems:
            if problem.startswith(state.NOT_FOR_US.partition("; ")[0]):
                raise MembershipError(problem)
            if problem != state.NOT_YET_FOR_US:
                on_problem(problem)
        return Progress(done.sent, done.received, done.unsent)

    exchanged = attempt(exchange)
    streamed = attempt(live) if live else None
    if exchanged and streamed and streamed.received and remote.status():
        attempt(exchange)  # for the members that those peers cannot reach
    if not results:
        kind = MembershipError if isinstance(failures[0][1], MembershipError) else PeerError
        raise kind("; and ".join(line for line, _ in failures))
    if is_new and not streamed:
        on_problem(state.NOT_YET_FOR_US)
    for line in dict(failures):
        on_problem(line)
    sent, received = sum(each.sent for each in results), sum(each.received for each in results)
    return Progress(sent, received, results[-1].remaining)
