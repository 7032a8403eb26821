"""The release shows a new note on its file, and hides one that was replaced."""

from pathlib import Path

from meshnode import Node
from tests.memory.projects import run_git
from tests.released.test_masking import on

EVIDENCE = "[t for r in node.memory.context('cart.py').relationships for t in r.evidence]"


def test_the_release_shows_notes_on_their_file_and_hides_the_replaced(release):
    run_git("init", "-b", "main")
    Path("cart.py").write_text("def sum_up(items):\n    return sum(items)\n")
    with Node.init(name="ana") as node:
        memory, folder = node.memory, node.path
        first = memory.learn("Use floats", subject="cart.py::sum_up")
        memory.confirm(first)
        memory.learn("Use cents", subject="sum_up", replaces=first)
        kept = memory.decide("Round late", subject="cart.py:2")
        memory.decide("Round late", subject="cart.py", replaces=kept)
    assert sorted(on(release, str(folder), EVIDENCE)) == ["Round late", "Use cents"]
