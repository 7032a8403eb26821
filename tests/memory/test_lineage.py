"""Renames and deletions on one branch, as read from the work tree of another."""

from pathlib import Path

import pytest

from meshnode import Node
from tests.memory.projects import commit_change, run_git

NOTE = "Totals are in cents"


@pytest.fixture
def memory(isolated, monkeypatch):
    """The branch `spike` has renamed cart.py, deleted tax.py and added extra.py. We are on it."""
    run_git("init", "-b", "main")
    monkeypatch.setenv("GIT_AUTHOR_DATE", "2020-01-01T00:00:00Z")
    commit_change("cart.py", "tax.py", "shop.py")
    monkeypatch.delenv("GIT_AUTHOR_DATE")
    commit_change("cart.py", "tax.py", "shop.py")
    with Node.init() as node:
        node.memory.learn(NOTE, subject="cart.py")
        run_git("checkout", "-b", "spike")
        run_git("mv", "cart.py", "basket.py")
        run_git("rm", "tax.py")
        commit_change("extra.py", "shop.py")
        node.memory.import_git()
        yield node.memory


def partners(memory):
    in_context = {each.target for each in memory.context("shop.py").relationships}
    assert in_context == set(memory.related("shop.py"))
    assert in_context >= set(memory.hint("shop.py").topics[0].related) > set()
    return in_context


def test_a_file_in_the_tree_keeps_its_name_whatever_a_branch_did(memory):
    run_git("checkout", "main")
    run_git("branch", "-D", "spike")
    hint = str(memory.hint("cart.py"))
    assert hint.startswith("cart.py\n")
    assert NOTE in hint
    assert "basket.py" not in hint + str(memory.briefing())
    assert partners(memory) == {"cart.py", "tax.py"}


def test_forgetting_the_branchs_name_spares_the_file_in_the_tree(memory):
    run_git("checkout", "main")
    memory.forget("basket.py")
    assert NOTE in str(memory.hint("cart.py"))
    assert "cart.py" in partners(memory)


def test_on_the_branch_the_notes_follow_the_rename(memory):
    assert NOTE in str(memory.hint("basket.py"))
    assert memory.context("cart.py").name == "basket.py"
    assert partners(memory) == {"basket.py", "extra.py"}


@pytest.mark.parametrize("later", ["edit", "rename"])
def test_the_branch_keeps_its_name_when_main_moves_on(memory, later):
    run_git("checkout", "main")
    if later == "rename":
        run_git("mv", "cart.py", "trolley.py")
    commit_change("cart.py" if later == "edit" else "shop.py")
    memory.import_git()
    assert NOTE in str(memory.hint("cart.py" if later == "edit" else "trolley.py"))
    run_git("checkout", "spike")
    memory.learn("Rounding is half up", subject="cart.py")
    assert memory.context("cart.py").name == "basket.py"
    assert "Rounding" in str(memory.hint("basket.py"))


def test_with_no_work_tree_the_newest_commit_decides(memory):
    run_git("checkout", "main")
    assert memory.shared().context("cart.py").name == "basket.py"
    assert partners(memory.shared()) == {"basket.py", "extra.py"}


def test_a_process_in_the_nodes_own_folder_reads_the_main_work_tree(memory, monkeypatch):
    top = Path.cwd()
    monkeypatch.chdir(".git/meshnode")
    with Node.open(Path.cwd()) as node:
        assert node.memory.work_tree == top
