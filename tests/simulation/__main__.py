"""`python -m tests.simulation`: runs a range of seeds, and exits with 1 if any of them fails."""

import argparse
import sys
import time
import traceback
from collections import Counter

from tests.simulation.runs import TROUBLES, simulate

PROGRESS_SEEDS = 500


def survey(seeds, narrate, troubles, remote):
    """Returns the seeds that failed."""
    failed, faults, writes, sizes = [], Counter(), Counter(), Counter()
    for done, seed in enumerate(seeds, 1):
        try:
            outcome = simulate(seed, print if narrate else None, troubles=troubles, remote=remote)
        except Exception as error:
            failed.append(seed)
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
            if narrate:
                traceback.print_exc()
        else:
            faults += outcome.faults
            writes += outcome.writes
            sizes[outcome.hosts] += 1
            if narrate:
                print("trace", outcome.trace)
        if done % PROGRESS_SEEDS == 0 and done < len(seeds):
            print(f"{done:,} seeds so far", flush=True)
    for title, counts in (("Faults", faults), ("Writes", writes), ("Runs by nodes", sizes)):
        print(title, *(f"{n:9,}  {what}" for what, n in sorted(counts.items())), sep="\n")
    print(f"{len(seeds):,} seeds, {len(failed):,} failed, {time.process_time():.0f} s of CPU")
    return failed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation")
    parser.add_argument("--first", type=int, default=0, help="the seed to start from")
    parser.add_argument("--seeds", type=int, default=5000, help="how many to run")
    parser.add_argument("--narrate", action="store_true", help="print every step")
    parser.add_argument("--only", nargs="+", choices=TROUBLES, help="leave out other troubles")
    parser.add_argument("--remote", action="store_true", help="give every mesh a remote")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error("--seeds must be at least 1")
    seeds = range(options.first, options.first + options.seeds)
    if failed := survey(seeds, options.narrate, options.only, options.remote):
        only = f" --only {' '.join(options.only)}" if options.only else ""
        only += " --remote" if options.remote else ""
        sys.exit(f"To watch one: {parser.prog} --first {failed[0]} --seeds 1 --narrate{only}")


if __name__ == "__main__":
    main()
