from itertools import pairwise

import pytest
import trio

from meshnode import MeshnodeError
from meshnode.daemon.supervisor import supervise


async def pauses_between(run_seconds, error=RuntimeError):
    """Supervises a task that fails after each of `run_seconds`, and then succeeds."""
    moments, runs = [], list(run_seconds)

    async def task():
        moments.append(trio.current_time())
        if runs:
            await trio.sleep(runs.pop(0))
            raise error("boom")

    await supervise("the task", task)
    gaps = [later - earlier for earlier, later in pairwise(moments)]
    return [gap - ran for gap, ran in zip(gaps, run_seconds, strict=True)]


async def test_the_pause_before_a_restart_doubles_up_to_a_limit(autojump_clock):
    expected = [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 12.8, 25.6, 30, 30]
    assert await pauses_between([0] * 11) == pytest.approx(expected)


async def test_a_long_run_starts_the_back_off_afresh(autojump_clock):
    assert await pauses_between([0, 0, 59, 61, 0]) == pytest.approx([0.1, 0.2, 0.4, 0.1, 0.2])


@pytest.mark.parametrize(("error", "is_bug"), [(KeyError, True), (MeshnodeError, False)])
async def test_only_a_bug_is_logged_with_a_traceback(autojump_clock, caplog, error, is_bug):
    await pauses_between([0], error)
    assert "the task failed; again in 0.1 s" in caplog.text
    assert ("Traceback" in caplog.text) == is_bug


async def test_a_cancelled_task_is_not_restarted(autojump_clock, caplog):
    with trio.move_on_after(5) as scope:
        await supervise("the task", trio.sleep_forever)
    assert scope.cancelled_caught
    assert not caplog.records
