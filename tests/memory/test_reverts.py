from pathlib import Path

import pytest

from meshnode import Node
from meshnode.base import times
from meshnode.memory.query import reverted
from tests.memory.projects import run_git

POOL = "src/pool.py"
TRIED = "Share one connection"
WHY = "Workers deadlock under load."


@pytest.fixture
def memory():
    run_git("init", "-b", "main")
    commit("Start", {POOL: "size = 8\n", "src/other.py": "x = 1\n"})
    with Node.init(name="ann") as node:
        yield node.memory


def commit(message, files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    run_git("add", "-A")
    run_git("commit", "-m", message)
    return run_git("rev-parse", "HEAD")


def try_and_undo(message='Revert "{0}"\n\nThis reverts commit {1}.\n\n{2}', files=(POOL,)):
    tried = commit(f"{TRIED} (#41)", dict.fromkeys(files, "size = 1\n"))
    return commit(message.format(TRIED, tried, WHY), dict.fromkeys(files, "size = 8\n"))


def told(memory, file=POOL, **options):
    memory.import_git()
    lines = [
        [line for line in str(answer).splitlines() if "tried and reverted" in line]
        for answer in (memory.hint(file, **options), memory.context(file, **options))
    ]
    assert lines[0] == lines[1]
    return lines[0]


@pytest.mark.parametrize(
    "message",
    [
        'Revert "{0}"\n\nThis reverts commit {1}.\n\n{2}\n\nSigned-off-by: A <a@example.com>',
        'Revert "{0} (#41)" (#42)\n\nReverts acme/shop#41\n\n{2}',
        "Go back to a pool\n\nReverts acme/shop#41\n\n{2}",
        "revert: {0}\n\n{2}\n\nRefs: 676104e",
        "Use a pool again\n\n{2}\n\nThis reverts commit {1}.",
        'Revert "{0}"\n\nThis reverts commit {1}.\n\nReason for revert: {2}\n\n> {0}',
    ],
)
def test_a_revert_shows_on_its_file_with_its_reason(memory, message):
    undoing = try_and_undo(message)
    (line,) = told(memory)
    assert f'"{TRIED}"; reason: "{WHY}" (git commit {undoing[:8]}, ' in line
    assert told(memory, "src/other.py") == []
    assert memory.count() == 3


def test_no_reason_is_made_up_and_a_secret_in_one_is_masked(memory):
    try_and_undo('Revert "{0}"\n\nThis reverts commit {1}.')
    assert f'"{TRIED}" (git commit' in told(memory)[0]
    try_and_undo('Revert "{0}"\n\nIt logged ghp_' + "a1B2" * 9)
    (line,) = told(memory)
    assert "It logged [masked" in line


@pytest.mark.parametrize(
    "message",
    [
        "Revert button resets the form",
        'Tidy up (#50)\n\n* Try it\n\n* Revert "Try it"\n\nThis reverts commit {1}.',
    ],
)
def test_other_mentions_of_reverting_do_not_count(memory, message):
    try_and_undo(message)
    assert told(memory) == []


@pytest.mark.parametrize(
    ("message", "text"),
    [
        (f'Revert "Revert "{TRIED}""', "size = 2\n"),
        (f'Reapply "{TRIED} (#41)"', "size = 2\n"),
        (f"Reland: {TRIED}", "size = 2\n"),
        (f"{TRIED} (#77)", "size = 2\n"),
        ("Reland #41 with a lock", "size = 2\n"),
        ("Second attempt", "lock = True\nsize = 1\n"),
    ],
)
def test_landing_the_change_again_cancels_its_revert(memory, message, text):
    try_and_undo()
    assert told(memory)
    commit(message, {POOL: text})
    assert told(memory) == []


def test_each_revert_of_a_revert_turns_it_over(memory):
    try_and_undo()
    for expected in (0, 1, 0):
        run_git("revert", "--no-edit", "HEAD")
        assert len(told(memory)) == expected


def test_it_is_told_to_whoever_is_trying_the_same_again(memory):
    try_and_undo()
    commit("Comment", {POOL: "# The pool.\nsize = 8\n"})
    Path(POOL).write_text("size = 1\n")
    assert told(memory)


def test_it_shows_only_in_a_history_that_has_it_and_follows_a_rename(memory):
    run_git("switch", "-c", "side")
    try_and_undo()
    assert told(memory)
    run_git("switch", "main")
    assert told(memory) == []
    run_git("merge", "side")
    run_git("mv", POOL, "src/connections.py")
    commit("Rename", {})
    assert told(memory, "src/connections.py")


def test_it_ends_with_age_and_is_then_shown_on_request(memory):
    try_and_undo()
    late = times.format_time(times.system_clock() + reverted.LASTS + times.DAY)
    assert told(memory)
    assert told(memory, at=late) == []
    assert WHY in str(memory.context(POOL, at=late, all=True))


def test_it_ends_once_the_file_has_moved_on(memory, monkeypatch):
    monkeypatch.setattr(reverted, "MAX_LATER_COMMITS", 2)  # the first commit is dated later too
    monkeypatch.setenv("GIT_AUTHOR_DATE", f"@{times.system_clock() // times.SECOND - 600} +0000")
    try_and_undo()
    monkeypatch.delenv("GIT_AUTHOR_DATE")
    for size, expected in ((16, 1), (32, 0)):
        commit(f"Grow to {size}", {POOL: f"size = {size}\n"})
        assert ["; 2 later commits here)" in each for each in told(memory)] == [True] * expected


def test_a_sweeping_revert_is_not_told(memory):
    try_and_undo(files=[POOL, *(f"src/m{n}.py" for n in range(20))])
    assert told(memory) == []


@pytest.mark.parametrize("remove", [lambda node: node.memory.forget, lambda node: node.purge])
def test_forgetting_or_purging_its_commit_hides_it(memory, remove):
    try_and_undo()
    assert told(memory)
    (line,) = memory.hint(POOL).topics[0].relationships
    with Node.open() as node:
        remove(node)(line.sources[0].id)
    assert told(memory) == []


def test_it_has_one_fingerprint_on_all_its_files(memory):
    try_and_undo(files=[POOL, "src/other.py"])
    assert told(memory, "src/other.py")
    assert WHY not in str(memory.hint("src/other.py", without=memory.hint(POOL).ids))
