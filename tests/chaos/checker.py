"""Compares what writers were told with what each node holds. It imports nothing of meshnode.

A write is acknowledged, refused, or unknown because its writer was killed. An acknowledged write
must be on every node and a refused one on none. An unknown one may be on all or on none.
"""

from collections import Counter

TARGET_SECONDS = 15.0


def check(outcomes, holdings, recoveries):
    """Returns the problems, each as a line.

    `outcomes` is by write, `holdings` by node, and `recoveries` lists (fault, seconds).
    """
    problems = []
    kinds = {key.split("-")[0] for key, outcome in outcomes.items() if outcome == "acknowledged"}
    if kinds != {"note", "count"}:
        problems.append("too few writes were acknowledged to tell anything")
    for name, held in holdings.items():
        problems += [f"{name} {problem}" for problem in _problems_of(held, outcomes)]
    if len({held["digest"] for held in holdings.values()}) > 1:
        digests = ", ".join(f"{name} {held['digest'][:8]}" for name, held in holdings.items())
        problems.append(f"the digests differ: {digests}")
    problems += [
        f"converging took {seconds:.1f} s, more than {TARGET_SECONDS:.0f} s: {fault}"
        for fault, seconds in recoveries
        if seconds > TARGET_SECONDS
    ]
    return problems


def _problems_of(held, outcomes):
    present = Counter([*held["notes"], *held["receipts"]])
    acknowledged = [key for key, outcome in outcomes.items() if outcome == "acknowledged"]
    wrong = {
        "lacks acknowledged writes": [key for key in acknowledged if key not in present],
        "holds refused writes": [key for key in present if outcomes.get(key) == "refused"],
        "holds writes that nobody made": [key for key in present if key not in outcomes],
        "holds writes twice": [key for key, copies in present.items() if copies > 1],
    }
    for what, keys in wrong.items():
        if keys:
            yield f"{what} ({len(keys)}), such as {keys[0]}"
    expected = Counter(held["receipts"].values()) + Counter(total=len(held["receipts"]))
    if held["counters"] != dict(expected):
        yield f"counts {held['counters']}, and its receipts make {dict(expected)}"
    for problem in held["problems"]:
        yield f"fails verify: {problem}"
