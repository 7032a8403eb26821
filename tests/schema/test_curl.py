"""The `curl` examples in the docs run against a real daemon, and none is refused."""

import os
import re
import subprocess
import sys

import pytest

from tests.test_docs import PAGES

pytestmark = pytest.mark.schema

# A refusal is noted in a file, since a pipe or a $(...) could hide its exit status.
PRELUDE = """
set -euo pipefail
curl() { command curl --fail-with-body --max-time 60 "$@" || echo "curl $*" >> refused; }
meshnode() { "$PYTHON" -m meshnode "$@"; }
"""


def examples(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return "".join(block for block in blocks if "curl " in block and "$URL" in block)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_of_a_page_run_in_order(page, served, node):
    script = examples(page)
    calls = re.findall(r"curl .*", script.replace("\\\n", ""))
    assert [call for call in calls if "$URL" not in call] == []
    variables = {"URL": served.url, "TOKEN": served.token, "MESHNODE_DIR": str(node.path)}
    result = subprocess.run(
        ["bash", "-c", PRELUDE + script + "\ntouch refused && cat refused >&2"],
        env=os.environ | variables | {"PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stderr) == (0, ""), result.stdout
    assert result.stdout
