"""One seeded run: a mesh lives through writes and faults, heals, falls silent and is judged."""

import os
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import lru_cache
from random import Random
from unittest.mock import patch

from meshnode.base import times
from meshnode.daemon import hold
from meshnode.log import codec, projections, signatures, staging
from meshnode.mesh.sync import send_window
from tests.simulation import remote_scenario
from tests.simulation.daemons import DaemonNetwork
from tests.simulation.remote_faults import RemoteNetwork
from tests.simulation.remote_scenario import REMOTE_TROUBLES, RemoteScenario
from tests.simulation.scenario import CHEAP, DEAR, Scenario

TROUBLES = CHEAP + DEAR + REMOTE_TROUBLES
DEAR_SHARE = 0.25  # of the seeds have each of those
REMOTE_EVERY = 4  # One seed in so many has a remote.
SIZES = {3: 50, 4: 26, 5: 12, 6: 5, 7: 2, 8: 2, 9: 1, 10: 1, 11: 0.5, 12: 0.5}  # and their weights

# Both are pure, and every node asks them the same questions.
_parse, _is_signed_by = map(lru_cache(4096), (codec.parse, signatures.is_signed_by))


@dataclass(frozen=True)
class Outcome:
    trace: str  # a hash of every frame, fault and write, with its time, and of the final state
    hosts: int
    faults: Counter
    writes: Counter  # acknowledged


def simulate(seed, narrate=None, *, size=None, troubles=None, remote=False):
    """Raises ViolationError, or whatever the product raised that it should not have.

    Unless they are given, the seed also picks the number of founders and some of the `TROUBLES`.
    The mesh has a remote if that is asked for, or if the seed or one of the troubles calls for it.
    """
    random = Random(seed)
    size = size or random.choices(list(SIZES), SIZES.values())[0]
    if not troubles:
        remote = remote or seed % REMOTE_EVERY == 2
        troubles = _some_troubles(random, remote)
    remote = remote or not set(troubles).isdisjoint(REMOTE_TROUBLES)
    with ExitStack() as stack:
        stack.enter_context(patch.object(codec, "parse", _parse))
        stack.enter_context(patch.object(signatures, "is_signed_by", _is_signed_by))
        kind = RemoteNetwork if remote else DaemonNetwork
        network = stack.enter_context(closing(kind(size, random, narrate)))
        stack.enter_context(patch.object(os, "urandom", Random(seed).randbytes))
        stack.enter_context(patch.object(hold, "_monotonic", lambda: network.now * times.SECOND))
        # Small limits put a short run in the states that take a long history to reach.
        for module, limit in (
            (send_window, "BATCH_COMMITS"),
            (staging, "MAX_STAGED_COMMITS"),
            (projections, "STEP_EVENTS"),
        ):
            value = random.choice((1, 2, getattr(module, limit), getattr(module, limit)))
            stack.enter_context(patch.object(module, limit, value))
        for limit in remote_scenario.small_limits(random) if remote else ():
            stack.enter_context(patch.object(*limit))
        scenario = RemoteScenario(network) if remote else Scenario(network)
        scenario.live(troubles)
        scenario.heal()
        network.note(scenario.judge())
        return Outcome(
            network.trace.hexdigest(), len(network.hosts), network.faults, scenario.writes
        )


def _some_troubles(random, remote):
    """Leaving out some kinds of trouble makes the others go deeper."""
    troubles = random.sample(CHEAP, random.randint(2, len(CHEAP)))
    troubles += [each for each in DEAR if random.random() < DEAR_SHARE]
    if remote:
        troubles += random.sample(REMOTE_TROUBLES, random.randint(2, len(REMOTE_TROUBLES)))
    return troubles
