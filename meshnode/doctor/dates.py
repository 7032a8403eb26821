"""Checks the log for events that are dated far in the future."""

from collections.abc import Iterator

from meshnode.base.text import count
from meshnode.doctor.findings import Finding, warning
from meshnode.feed import activity
from meshnode.log import stamps
from meshnode.memory.timeline import MAX_SKEW
from meshnode.team.membership import Team


def future(team: Team) -> Iterator[Finding]:
    """Warns of them, with their authors. It says nothing if there are none."""
    with team.log.reading() as db:
        claims = stamps.later_than(db, team.log.clock() + MAX_SKEW)
    ahead = activity.at(team, list(claims))
    if ahead := [each for each in ahead if not each.purged]:
        last = max(ahead, key=lambda each: each.at)
        yield warning(
            "dates",
            f"{count(len(ahead), 'event')} dated in the future, by"
            f" {', '.join(sorted({each.author for each in ahead}))}; the furthest is"
            f" {last.id[:12]}, on {last.at:%Y-%m-%d}",
            "check the clock of this machine and of the author's; in the memory, such an event"
            " counts as of when it was written",
        )
