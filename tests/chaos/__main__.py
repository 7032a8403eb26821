"""Puts a mesh of containers through faults while it is written to, and checks that all is kept."""

import argparse
import itertools
import signal
import sys
import time
from contextlib import ExitStack, suppress
from random import Random
from statistics import median

from tests.chaos import faults, remote
from tests.chaos.cluster import Cluster, StuckError
from tests.deploy.docker import CommandError

LOG_LINES = 25
MIN_HOLD_SECONDS = 1.0


def _between(low, high):
    def parse(text):
        if not text.isdecimal() or not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"give a whole number from {low} to {high}")
        return int(text)

    return parse


def _options():
    parser = argparse.ArgumentParser("python -m tests.chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=Random().randrange(10**6))
    parser.add_argument("--nodes", type=_between(3, 12), default=5)
    parser.add_argument("--duration", type=_between(10, 900), default=90, help="seconds of faults")
    return parser.parse_args()


def _torment(cluster, random, duration):
    states = itertools.cycle(random.sample(remote.STATES, len(remote.STATES)))
    for fault, seconds in faults.plan(random, duration):
        cluster.remote.become(next(states))
        cluster.say(f"the remote is {cluster.remote.state}")
        hosts = random.sample(cluster.hosts, len(cluster.hosts))
        began = time.monotonic()
        with fault(cluster, hosts, random) as what:
            cluster.say(what)
            time.sleep(max(MIN_HOLD_SECONDS, began + seconds - time.monotonic()))
        recovery = cluster.converge(f"after {fault.__name__.replace('_', ' ')}")
        cluster.say(f"  healed, and converged in {recovery:.1f} s")
        if cluster.unseen_edits:
            cluster.await_presence()


def _run(cluster, options):
    try:
        cluster.start()
        _torment(cluster, Random(options.seed), options.duration)
        problems = cluster.judge()
    except (StuckError, CommandError) as error:
        problems = [str(error)]
    for host in cluster.hosts if problems else ():
        with suppress(CommandError):
            lines = host.log().splitlines()[-LOG_LINES:]
            print(f"\nThe end of {host.name}'s log:", *lines, sep="\n")
    return problems


def main():
    options = _options()
    again = f"make chaos SEED={options.seed} NODES={options.nodes} DURATION={options.duration}"
    print(f"{again}\nBuilding the image. The first time, that takes a few minutes.", flush=True)
    with ExitStack() as cleanup:
        cluster = Cluster(options.nodes, cleanup)
        problems = _run(cluster, options)
    if problems:
        print("", *problems, f"FAILED. For the same faults again: {again}", sep="\n")
        return 1
    outcomes = list(cluster.outcomes().values())
    typical = median(seconds for _, seconds in cluster.recoveries)
    fault, seconds = max(cluster.recoveries, key=lambda recovery: recovery[1])
    print(
        f"PASSED. All {outcomes.count('acknowledged'):,} acknowledged writes are on all"
        f" {options.nodes} nodes ({outcomes.count('refused')} refused,"
        f" {outcomes.count('unknown')} cut short).\n"
        f"Converging took {typical:.1f} s at the median, and {seconds:.1f} s at most ({fault})."
    )
    return 0


signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up
try:
    sys.exit(main())
except CommandError as failure:
    sys.exit(f"chaos could not run: {failure}")
except KeyboardInterrupt:
    sys.exit("interrupted")
