"""Writing, replacing, confirming and listing notes, in a real repository."""

import json
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.agents import mcp_tools
from meshnode.base import times
from meshnode.errors import InputError, NotFoundError
from meshnode.memory import likeness
from meshnode.memory.occurrences import to_event
from tests.memory.projects import run_git
from tests.support.nodes import exchange

CART = "src/cart.py"
TOTAL = f"{CART}::total"
OLD = "def total(items):\n    return sum(item.price for item in items)\n"
NEW = "def total(items):\n    return round(sum(item.net for item in items), 2)\n"


def commit(files):
    for name, content in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(content)
    run_git("add", "--", *files)
    run_git("commit", "-m", "Change")


@pytest.fixture(autouse=True)
def project(isolated):
    run_git("init", "-b", "main")
    twice = "def load_rows():\n    return open(__file__).read()\n"
    commit(
        {CART: OLD, "src/a.py": twice, "src/b.py": twice, "src/kv.py": "class Redis:\n  n = 1\n"}
    )


@pytest.fixture
def pair(new_mesh):
    nodes = new_mesh("ana", "bo")
    for each in nodes:
        each.memory._root = Path.cwd
    return nodes


@pytest.fixture
def memory(pair):
    return pair[0].memory


@pytest.fixture
def learn(memory, clock):
    def write(text, subject=CART, by=memory, **more):
        clock.now += times.SECOND
        return by.learn(text, subject=subject, **more)

    return write


def states(memory):
    return {each.text: each.state for each in memory.notes(all=True)}


def texts(memory, **wanted):
    return [each.text for each in memory.notes(**wanted)]


def test_the_answer_names_the_symbol_and_the_similar_notes(memory, learn):
    similar = learn("Prices are summed in cents")
    learn("Ask finance before a release")
    saved = memory.save_note("Sum prices in euros", subject=f"{CART}:2")
    assert (saved.subject, saved.symbol) == (CART, "total")
    assert [each.id for each in saved.similar] == [similar]
    assert "does not exist" in memory.save_note("Lost", subject="src/carts.py").warning


def test_an_ambiguous_subject_is_refused_but_not_by_learn(memory):
    with pytest.raises(InputError, match=r"src/a\.py::load_rows or src/b\.py::load_rows"):
        memory.save_note("Slow", subject="load_rows")
    memory.learn("Slow", subject="load_rows")
    assert [each.subject for each in memory.notes()] == ["load_rows"]


def test_a_word_that_was_attached_to_code_still_finds_its_note(memory, learn):
    learn("Keys expire", "Redis")
    assert [each.subject for each in memory.notes("redis")] == ["src/kv.py"]
    assert "Keys expire" in str(memory.context("Redis"))
    memory.forget("Redis")
    assert texts(memory) == []
    memory.unforget("Redis")
    assert texts(memory) == ["Keys expire"]


def test_concepts_ignore_letter_case_in_questions_and_in_marks(memory):
    memory.ingest(
        {"type": "context.learning", "data": {"subject": subject, "text": text}}
        for subject, text in (("Kafka", "first fact"), ("kafka", "second fact"))
    )
    assert len(memory.context("KAFKA").relationships) == 2
    memory.forget("kafka")
    assert set(states(memory).values()) == {"forgotten"}
    memory.unforget("Kafka")
    assert texts(memory, subject="KAFKA") == ["second fact", "first fact"]


def test_a_confirmed_note_is_current_with_the_old_code_and_with_the_new(memory, learn):
    note = learn("Never negative", TOTAL)
    commit({CART: NEW})
    assert states(memory) == {"Never negative": "changed"}
    assert [(each.id, each.state) for each in memory.confirm(note[:8])] == [(note, "current")]
    commit({CART: NEW.replace("2", "3")})
    assert states(memory) == {"Never negative": "changed"}
    run_git("checkout", "HEAD~2")
    assert [(each.id, each.state) for each in memory.notes(all=True)] == [(note, "current")]


def test_a_confirmation_refreshes_a_faded_note(memory, learn, clock):
    note = learn("Never negative")
    clock.now += 3000 * times.DAY
    assert "Never negative" not in str(memory.hint(CART))
    memory.confirm(note)
    assert "Never negative" in str(memory.hint(CART))


def test_a_forget_and_a_purge_take_the_confirmations_along(pair, memory, learn):
    note = learn("Never negative", TOTAL)
    memory.confirm(note)
    memory.forget(note)
    assert not memory.search("negative")
    memory.unforget(note)
    assert texts(memory) == ["Never negative"]
    pair[0].purge(note)
    assert "negative" not in json.dumps(list(pair[0].export()))
    assert pair[0].verify().problems == ()


def test_a_gone_note_shows_on_request_and_cannot_be_confirmed(memory, learn):
    note = learn("Never negative", TOTAL)
    commit({CART: "VAT = 1\n"})
    assert texts(memory) == []
    assert texts(memory, state="gone", subject=TOTAL) == ["Never negative"]
    with pytest.raises(InputError, match="--replaces"):
        memory.confirm(note)


def test_a_note_is_listed_on_the_file_that_its_symbol_has_moved_to(memory, learn):
    learn("Never negative", TOTAL)
    commit({CART: "VAT = 1\n", "src/sums.py": OLD})
    assert texts(memory, subject="src/sums.py") == ["Never negative"]


def test_concurrent_replacements_conflict_until_one_is_replaced(pair, memory, learn):
    first = learn("Use floats")
    exchange(*pair)
    ours = learn("Use decimals", replaces=first)
    theirs = learn("Use cents", by=pair[1].memory, replaces=first)
    exchange(*pair)
    for node in pair:
        assert {e.id: e.conflicts for e in node.memory.notes()} == {
            ours: (theirs,),
            theirs: (ours,),
        }
    last = learn("Use whole cents", replaces=theirs)
    assert {e.id: e.conflicts for e in memory.notes()} == {ours: (last,), last: (ours,)}
    memory.forget(ours)
    assert {e.id: e.conflicts for e in memory.notes()} == {last: ()}


@pytest.mark.parametrize("action", ["forget", "purge"])
def test_a_chain_outlasts_a_link_and_the_first_note_returns_with_none(action, pair, memory, learn):
    remove = memory.forget if action == "forget" else pair[0].purge
    second = learn("Use decimals", replaces=learn("Use floats"))
    third = learn("Use cents", replaces=second)
    remove(second)
    assert texts(memory) == ["Use cents"]
    remove(third)
    assert texts(memory) == ["Use floats"]
    assert "Use floats" in str(memory.hint(CART))


def test_a_private_replacement_changes_nothing_for_the_team(pair, memory, learn):
    first = learn("Use floats")
    exchange(*pair)
    heads = pair[0].heads()
    learn("Use cents", replaces=first, private=True)
    assert texts(memory) == ["Use cents"]
    assert states(memory.shared()) == {"Use floats": "current"}
    assert pair[0].heads() == heads


def test_a_replacement_hides_a_note_only_where_its_code_has_arrived(memory, learn):
    first = learn("Sums gross prices", TOTAL)
    run_git("checkout", "-b", "spike")
    commit({CART: NEW})
    learn("Sums net prices", TOTAL, replaces=first)
    run_git("checkout", "main")
    assert states(memory) == {"Sums gross prices": "current", "Sums net prices": "unmerged"}
    commit({CART: NEW})
    assert states(memory) == {"Sums gross prices": "replaced", "Sums net prices": "current"}


def test_near_duplicates_show_once_and_are_replaced_together(memory, learn):
    first, second = learn("Use the cache."), learn("use cache")
    assert [(each.id, each.duplicates) for each in memory.notes()] == [(second, (first,))]
    learn("Never use the cache", replaces=second)
    assert texts(memory) == ["Never use the cache"]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Use locks", "Never use locks"),
        ("It can retry", "It can't retry"),
        ("Wait 1.5 s", "Wait 15 s"),
        ("Call open before bind", "Call bind before open"),
        ("Keep n > 0", "Keep n < 0"),
        ("It is not safe", "It is not always safe"),
        ("Check x = y", "Check x != y"),
    ],
)
def test_texts_that_say_something_else_are_no_duplicates(one, other):
    assert likeness.gist(one) != likeness.gist(other)


def test_only_a_note_can_be_replaced_and_a_refusal_writes_nothing(memory, learn):
    with pytest.raises(NotFoundError, match="no note has the id"):
        learn("Use cents", replaces="abcdef12")
    with pytest.raises(InputError, match="not a note's id"):
        learn("Use cents", replaces=[7])
    assert texts(memory) == []


def test_malformed_links_in_a_note_are_ignored(memory):
    data = {"subject": CART, "text": "Odd", "replaces": [1, "x"], "confirms": {}, "anchor": [2]}
    memory.ingest({"type": "context.learning", "data": data})
    assert states(memory) == {"Odd": "current"}


def test_the_list_is_narrowed_by_subject_author_and_time(pair, memory, learn, clock):
    learn("On the folder", "src/")
    learn("On a glob", "*.md")
    clock.now += times.DAY
    learn("On the symbol", TOTAL, by=pair[1].memory)
    exchange(*pair)
    for subject in (CART, "src/"):
        assert texts(memory, subject=subject) == ["On the symbol", "On the folder"]
    for wanted in ({"author": "bo"}, {"since": "2h"}, {"subject": TOTAL}):
        assert texts(memory, **wanted) == ["On the symbol"]


def test_an_export_keeps_anchors_replacements_and_confirmations(pair, memory, learn):
    note = learn("Use cents", TOTAL, replaces=learn("Use floats", TOTAL))
    learn("Never negative", TOTAL)
    commit({CART: NEW})
    memory.confirm(note)
    pair[1].memory.ingest(pair[0].export())
    expected = {"Use floats": "replaced", "Use cents": "current", "Never negative": "changed"}
    assert states(pair[1].memory) == expected


def test_the_commands_read_stdin_and_print_the_id_alone(cli):
    cli("init")
    written = cli("learn", "-", "--subject", TOTAL, input="Use floats\n")
    assert f"Attached to {TOTAL}." in written.stderr
    first = written.stdout.strip()
    saved = json.loads(
        cli("decide", "Use cents", "--subject", TOTAL, "--replaces", first, "--json").stdout
    )
    assert (saved["subject"], saved["symbol"]) == (CART, "total")
    assert "[current]" in cli("confirm", saved["id"]).stdout
    listed = json.loads(cli("notes", "--all", "--json").stdout)
    assert [(each["text"], each["state"]) for each in listed] == [
        ("Use cents", "current"),
        ("Use floats", "replaced"),
    ]


def test_an_agent_replaces_lists_and_confirms_through_its_tools():
    with Node.init(name="ana") as node:
        first = node.memory.decide("Use floats", subject=TOTAL)

    def call(tool, **arguments):
        return mcp_tools.call(None, tool, arguments)

    assert f"- {first[:12]}" in call("decide", text="Round late", subject=TOTAL)
    assert f"replaces {first[:12]}" in call("learn", text="Cents", subject=TOTAL, replaces=first)
    Path(CART).write_text(NEW)
    newest = call("notes", state="changed").split()[0]
    assert "[current]" in call("notes", confirm=newest)
    assert "floats" not in call("notes")


def test_a_confirmation_that_crossed_a_purge_is_hidden(pair, memory, learn):
    note = learn("Never negative")
    exchange(*pair)
    pair[1].memory.confirm(note)
    pair[0].purge(note)
    exchange(*pair)
    assert states(memory) == {"Never negative": "forgotten"}


def test_a_replacement_follows_a_note_whose_id_is_changed_by_masking(memory, clock):
    data = {"subject": CART, "text": "Log in with DB_PASSWORD=" + "w9Xk2Lm4Qp7z"}
    old = {"type": "context.learning", "at": times.format_time(clock.now), "data": data}
    links = {"text": "Log in with a token", "replaces": [to_event(old, 0).id.hex()]}
    assert memory.ingest([old, old | {"data": data | links}]).masked == 1
    assert texts(memory) == ["Log in with a token"]


@pytest.mark.parametrize("subject", [CART, TOTAL])
@pytest.mark.parametrize("is_committed", [False, True])
def test_a_note_follows_a_rename_that_was_not_imported(subject, is_committed, memory, learn):
    learn("Never negative", subject)
    run_git("mv", CART, "src/basket.py")
    if is_committed:
        run_git("commit", "-m", "Rename")
    assert texts(memory, subject="src/basket.py") == ["Never negative"]
