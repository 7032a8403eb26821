"""The pace, against a ref that only remembers when it moved."""

from itertools import pairwise
from random import Random

import pytest

from meshnode.base.times import HOUR, MINUTE, SECOND
from meshnode.remote import pacing
from meshnode.remote.pacing import Pace


def run(members, writers, every, seed, duration=HOUR):
    """Returns the times of the pushes, and how long each note took to reach the last member."""
    random = Random(seed)
    paces = [Pace(random.randrange(MINUTE), random.randbytes) for _ in range(members)]
    writes = [random.randrange(MINUTE, MINUTE + every) for _ in range(writers)]
    unsent = [[] for _ in range(members)]
    seen, moved_at = [0] * members, [0] * members
    pushes, delays = [], {}
    while (now := min(*writes, *(pace.due_at for pace in paces))) < duration:
        if now in writes:
            who = writes.index(now)
            unsent[who].append(now)
            writes[who] += random.randrange(every // 2, every * 3 // 2)
            paces[who].wrote(now)
            continue
        who, pace = next(each for each in enumerate(paces) if each[1].due_at == now)
        for _, notes in pushes[seen[who] :]:
            moved_at[who] = now
            delays |= {at: now - at for at in notes}
        may = pace.may_push(now) and now - moved_at[who] >= pace.quiet(now)
        if pushed := bool(unsent[who]) and may:
            pushes.append((now, unsent[who]))
            unsent[who], moved_at[who] = [], now
        seen[who] = len(pushes)
        pace.exchanged(now, pushed=pushed, deferred=bool(unsent[who]), moved_at=moved_at[who])
    assert all(now - at < 10 * MINUTE for notes in unsent for at in notes)
    return [at for at, _ in pushes], sorted(delays.values())


@pytest.mark.parametrize(("writers", "every"), [(1, SECOND), (3, 10 * SECOND), (20, 20 * MINUTE)])
def test_a_note_reaches_all_twenty_members_within_two_minutes(writers, every):
    _, delays = run(20, writers, every, seed=1)
    assert delays[-1] <= 2 * MINUTE


def test_twenty_busy_members_push_at_most_six_times_a_minute_and_each_gets_turns():
    pushes, delays = run(20, 20, 20 * SECOND, seed=1)
    assert min(later - earlier for earlier, later in pairwise(pushes)) > MINUTE / 6
    assert delays[-1] <= 7 * MINUTE


def test_errors_double_the_pause_up_to_a_limit_and_a_write_does_not_shorten_it():
    pace, now, pauses = Pace(0, bytes), 0, []
    for _ in range(8):
        pace.failed(now)
        pace.wrote(now)
        pauses.append((pace.due_at - now) // SECOND)
        now = pace.due_at
    assert pauses == [20, 40, 80, 160, 320, 640, 900, 900]
    pace.exchanged(now, pushed=False, deferred=False, moved_at=0)
    assert pace.due_at == now + pacing.POLL


def test_a_node_that_may_not_push_goes_on_reading():
    pace = Pace(0, bytes)
    for _ in range(8):
        pace.failed(0, is_refused=True)
    assert pace.due_at == pacing.POLL
    assert not pace.may_push(pacing.POLL)
    assert pace.may_push(pacing.LONGEST_PAUSE)
