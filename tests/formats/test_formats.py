"""A node folder of each released format still opens, whole."""

import json
import shutil
from pathlib import Path

import pytest

from meshnode import Node
from meshnode.node.core import MIGRATIONS
from tests.formats.contents import contents


@pytest.mark.parametrize("format", range(1, len(MIGRATIONS) + 1))
def test_a_folder_opens_with_its_digests_and_contents_unchanged(tmp_path, format):
    folder = shutil.copytree(Path(__file__).parent / str(format), tmp_path / "node")
    assert sorted(file.name for file in folder.iterdir()) == ["expected.json", "log.db"]
    expected = json.loads((folder / "expected.json").read_text())
    assert b"PRIVATE KEY" not in (folder / "log.db").read_bytes()
    with Node.open(folder, clock=lambda: expected["now"]) as node:
        assert contents(node) == expected["contents"]
