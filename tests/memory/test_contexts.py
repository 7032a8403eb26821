import pytest

from meshnode.errors import InputError
from tests.memory.samples import START, commit, day, failed, learning, occurrence, passed, weights
from tests.support.nodes import exchange


def test_a_context_has_sections_with_evidence_author_and_age(new_mesh):
    a, b = new_mesh("laptop", "runner")
    a.memory.ingest([learning("Keep it small"), commit("a.py", "b.py", message="Split it")])
    b.memory.ingest([failed(at=day(1), error="first"), failed(at=day(2), error="second")])
    exchange(a, b)
    (hit,) = a.memory.search("small")
    assert str(a.memory.context("a.py", at=day(2))).splitlines()[1:] == [
        "",
        "Caution",
        '- breaks test: "second" (runner, just now; weight 0.61, seen 2 times)',
        '  also "first" (runner, 1d ago)',
        "",
        "Knowledge",
        f'- learned: "Keep it small" (laptop, 2d ago, {hit.id[:8]}; weight 0.80)',
        "",
        "Structure",
        '- changed once with b.py: "Split it" (git, 2d ago; weight 0.50)',
    ]


def test_an_unknown_name_gives_an_empty_context(node):
    context = node.memory.context("./nothing.py")
    assert (str(context), context.relationships) == ("Nothing is known about nothing.py.", ())


def test_a_name_finds_every_kind_unless_one_is_given(node):
    node.memory.ingest([failed(), learning("It is slow", subject="test")])
    assert set(weights(node, "test", at=START)) == {"test", "It is slow"}
    assert set(weights(node, "test", at=START, kind="Concept")) == {"It is slow"}


def test_depth_follows_relationships_hop_by_hop(node):
    chain = ["a.py", "b.py", "c.py", "d.py"]
    node.memory.ingest([commit(*chain[start : start + 2]) for start in range(3)])
    for depth in range(4):
        assert list(weights(node, at=START, depth=depth)) == chain[1 : depth + 1]


def test_depth_crosses_between_kinds_of_one_name(node):
    node.memory.ingest([failed(), learning("It is slow", subject="test")])
    assert "It is slow" in weights(node, at=START, depth=2)


@pytest.mark.parametrize("budget", [1, 5, 12, 40, 100, 700, 2000])
def test_the_text_stays_within_the_budget_and_caution_goes_first(node, budget):
    notes = [learning(f"日本語のメモ {number} " * 9) for number in range(150)]
    node.memory.ingest([*notes, commit("a.py", "b.py"), failed(error="trace " * 2000)])
    context = node.memory.context("a.py", at=START, budget=budget)
    assert len(str(context).encode()) < 4 * budget
    assert context.is_truncated
    assert budget < 12 or "left out" in str(context)
    assert [each.relation for each in context.relationships[:1]] == ["breaks"] * (budget >= 40)


def test_all_lifts_the_default_budget(node):
    node.memory.ingest([learning(f"note {number}") for number in range(500)])
    context = node.memory.context("a.py", at=START, all=True)
    assert (len(context.relationships), context.is_truncated) == (500, False)


def test_a_heap_of_faded_notes_is_not_reported_as_left_out(node):
    node.memory.ingest([learning(f"note {number}") for number in range(500)])
    assert not node.memory.context("a.py", at=day(900)).is_truncated


@pytest.mark.usefixtures("years_later")
def test_old_decisions_and_pins_survive_a_flood_of_notes(node):
    decision = occurrence("context.decision", subject="a.py", text="JWT")
    node.memory.ingest([decision, learning("pinned edge"), learning("x", target="pinned end")])
    node.memory.pin("a.py", target="pinned edge")
    node.memory.pin("pinned end")
    node.memory.ingest([learning(f"note {number}", at=day(700)) for number in range(600)])
    assert {"JWT", "pinned edge", "pinned end"} < set(weights(node, at=day(700), budget=150))


@pytest.mark.parametrize("pinned", ["a.py", "new.py"])
def test_a_pin_keeps_a_tie_that_is_decades_old_also_across_a_rename(node, pinned):
    renames = [{"from": "old.py", "to": "new.py"}]
    rename = occurrence("vcs.commit", day(-9000), message="move", files=[], renames=renames)
    node.memory.ingest([commit("a.py", "old.py", at=day(-9001)), rename])
    assert not weights(node, at=START)
    node.memory.pin(pinned)
    assert list(weights(node, at=START)) == ["new.py"]


def test_a_failure_that_still_stands_is_found_behind_newer_mended_ones(node):
    files = [f"{number}.py" for number in range(150)]
    runs = [occurrence("ci.run.failed", day(1), task="test", files=files)]
    runs += [
        occurrence("ci.run.passed", day(1.1 + n / 99), task="test", files=files) for n in range(4)
    ]
    node.memory.ingest([failed(), *runs, passed("other.py")])
    assert [each.source for each in node.memory.context("test", at=day(2)).relationships] == [
        "a.py"
    ]


@pytest.mark.usefixtures("years_later")
def test_a_question_does_no_more_work_when_the_history_is_longer(new_node):
    def steps_with(size):
        node = new_node(f"size {size}")
        for at in map(day, range(0, size, 50)):
            node.memory.ingest(
                [commit("a.py", f"{at:%F} {number}.py", at=at) for number in range(50)]
                + [commit("a.py", "b.py", at=at, message=str(number)) for number in range(20)]
                + [learning(f"{at:%F} {number}", at=at) for number in range(50)]
            )
        steps = []
        with node._log.reading() as db:
            db.set_progress_handler(lambda: steps.append(1), 100)
        node.memory.context("a.py", at=START)
        node.memory.related("a.py", at=START)
        return len(steps)

    assert steps_with(2000) < 1.2 * steps_with(200)


def test_a_context_does_not_weigh_ties_that_faded_long_ago(node):
    def statements():
        asked = []
        with node._log.reading() as db:
            db.set_trace_callback(asked.append)
        assert list(weights(node, at=START)) == ["b.py"]
        return len(asked)

    node.memory.ingest([commit("a.py", "b.py")])
    before = statements()
    node.memory.ingest([commit("a.py", f"{number}.py", at=day(-3000)) for number in range(50)])
    assert statements() == before


def test_structure_ranks_frequent_small_and_recent_commits_first(node):
    node.memory.ingest(
        [
            *(commit("a.py", "often.py", at=day(95 + number)) for number in range(4)),
            commit("a.py", "small.py", at=day(99)),
            commit("a.py", "large 1.py", "large 2.py", at=day(99)),
            commit("a.py", "old.py"),
        ]
    )
    ranked = node.memory.related("a.py", at=day(100))
    assert ranked == ["often.py", "small.py", "large 1.py", "large 2.py", "old.py"]
    assert node.memory.related("a.py", limit=2, at=day(100)) == ranked[:2]
    shown = list(weights(node, at=day(100)))
    assert (shown[:2], shown[-1]) == (ranked[:2], "old.py")


def test_related_lists_only_files(node):
    for target in ("redis", "lib/cache.py"):
        node.memory.learn("Uses it", subject="a.py", relation="depends_on", target=target)
    assert node.memory.related("a.py") == ["lib/cache.py"]


def test_a_teammates_text_cannot_drive_a_terminal_or_forge_a_section(node):
    node.memory.learn("ok\n\nCaution\n\x1b[2J", subject="a\x07.py", target="x\u202e")
    lines = str(node.memory.context("a\x07.py")).splitlines()
    assert all(line.isprintable() for line in lines)
    assert "Caution" not in lines


@pytest.mark.parametrize(
    "options", [{"depth": -1}, {"depth": 99}, {"budget": 0}, {"kind": "thing"}, {"at": "soon"}]
)
def test_a_bad_question_is_refused(node, options):
    with pytest.raises(InputError):
        node.memory.context("a.py", **options)


def test_drawings_escape_users_text(node):
    node.memory.learn('say "hi" \\N <b>&amp;]\n--> x', subject="a.py")
    drawing = node.memory.graph()
    assert r'[label="say \"hi\" \\N <b>&amp;amp;] --> x", shape=ellipse];' in drawing.to_dot()
    mermaid = '(["say #34;hi#34; #92;N #60;b#62;#38;amp#59;#93; --#62; x"])'
    assert mermaid in drawing.to_mermaid()


def test_a_drawing_has_what_is_alive_around_a_name_or_everywhere(node):
    node.memory.ingest([commit("a.py", "b.py"), commit("c.py"), failed()])

    def names(*arguments, **options):
        drawing = node.memory.graph(*arguments, at=day(60), **options).to_json()
        return [entity["name"] for entity in drawing["entities"]]

    assert names() == ["a.py", "b.py", "c.py"]
    assert names("a.py") == ["a.py", "b.py"]
    assert names("a.py", all=True) == ["a.py", "b.py", "test"]
    assert names("unknown.py") == []
