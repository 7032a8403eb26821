"""Hooks while the projections are built anew, as after an upgrade."""

import json
import os

import pytest

from meshnode import Node
from meshnode.agents import hooks
from meshnode.log import projections, store
from meshnode.node import core, sketch
from tests.agents.projects import git, write
from tests.memory.samples import failed, learning, passed


@pytest.fixture
def node(monkeypatch):
    """A node with tables of an older version, on which a hook has time for one small step."""
    git("init")
    with Node.init(name="ours") as node:
        now = node.now()
        node.memory.learn("Oldest and still true", subject="a.py")
        withdrawn = node.memory.learn("Withdrawn", subject="a.py")
        node.memory.ingest(failed("a.py", at=now, error="Mended since"))
        node.memory.ingest([learning(f"Filler {n}", f"f{n}.py", at=now) for n in range(40)])
        node.memory.forget(withdrawn)
        for _ in range(9):
            node.memory.ingest(passed("a.py", at=node.now()))
        node.memory.decide("Newest decision", subject="b.py")
        node.memory.learn("Invoice numbers come from the gapless sequence", subject="c.py")
        node.mail.send("ours", "A letter")
        with node._log.database.writing() as db:
            db.execute("UPDATE cursors SET version = 0")
            db.execute("UPDATE events SET unit = position")
        monkeypatch.setattr(projections, "STEP_EVENTS", 8)
        monkeypatch.setattr(store, "_STEP_SECONDS", 0)
        monkeypatch.setattr(core, "_HURRIED_SECONDS", 0)
        monkeypatch.setattr(sketch, "_MAX_EVENTS", 20)
        yield node


def told(**event):
    return hooks.answer(json.dumps(event | {"cwd": os.getcwd()}).encode(), None)


def hint(conversation):
    read = {"tool_name": "Read", "tool_input": {"file_path": os.path.abspath("a.py")}}
    return told(hook_event_name="PostToolUse", session_id=conversation, **read)


def test_a_hook_tells_the_truth_at_each_step_of_a_rebuild(node):
    hints, memory = [], [each for each in node._log.projections if each.name == "memory"]
    for step in range(20):
        hints.append(hint(str(step)))
        with node._log.database.writing() as db:
            if projections.advance(db, *memory):
                break
    assert len(hints) > 4
    assert set(hints) == {hint("afterwards")}
    assert "Oldest and still true" in hints[0]
    assert "Withdrawn" not in hints[0]
    assert "Mended since" not in hints[0]


def test_a_prompt_gets_its_note_and_no_withdrawn_one_during_a_rebuild(node):
    def at(prompt):
        return told(hook_event_name="UserPromptSubmit", session_id=prompt, prompt=prompt)

    assert "gapless sequence" in at("Why are invoice numbers gapless?")
    assert "Withdrawn" not in at("withdrawn")


def test_a_briefing_is_given_during_a_rebuild(node):
    briefing = told(hook_event_name="SessionStart")
    assert ("Newest decision" in briefing, "A letter" in briefing) == (True, True)
    assert ("Withdrawn" in briefing, "Mended since" in briefing) == (False, False)
    assert node.verify().ok


def test_a_rebuild_that_is_cut_off_keeps_its_finished_steps(node, monkeypatch):
    steps, advance = [], projections.advance

    def cut_off(db, *wanted):
        steps.append(wanted)
        if len(steps) > 3:
            raise KeyboardInterrupt
        return advance(db, *wanted)

    monkeypatch.setattr(projections, "advance", cut_off)
    with pytest.raises(KeyboardInterrupt):
        node.memory.count()
    with node._log.reading() as db:
        assert projections.progress(db)[1][steps[0][0].key] == 3 * 8


def test_a_prompt_and_an_edit_are_answered_during_a_rebuild(node):
    prompt = "See @./a.py, and make invoice numbers use the gapless sequence"
    write("a.py", "")
    answer = told(hook_event_name="UserPromptSubmit", prompt=prompt)
    assert all(each in answer for each in ("A letter", "still true", "gapless"))
    edit = {"tool_name": "Edit", "tool_input": {"file_path": "a.py"}, "session_id": "other"}
    answer += (after_edit := told(hook_event_name="PostToolUse", **edit))
    assert ("still true" in after_edit, "Withdrawn" in answer) == (True, False)
    assert node.verify().ok
