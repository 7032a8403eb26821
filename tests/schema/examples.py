"""Finds and runs the `curl` examples in the docs."""

import os
import re
import subprocess
import sys

from tests.test_docs import PAGES

# A refusal is noted in a file, since a pipe or a $(...) could hide its exit status.
PRELUDE = """
set -euo pipefail
: > refused
curl() { command curl --fail-with-body --max-time 60 "$@" || echo "curl $*" >> refused; }
meshnode() { "$PYTHON" -m meshnode "$@"; }
"""


def script_of(page):
    """The blocks that call curl on $URL, and those that call a function of such a block."""
    script = ""
    for block in re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        defined = re.findall(r"^(\w+)\(\)", script, re.MULTILINE)
        is_follow_up = any(re.search(rf"(?m)(^|\$\(){name} ", block) for name in defined)
        script += block * (is_follow_up or ("curl " in block and "$URL" in block))
    return script


SCRIPTS = {page.name: script for page in PAGES if (script := script_of(page))}


def run(script, served, node):
    """Each refusal is a line of the result's stderr."""
    calls = re.findall(r"curl .*", script.replace("\\\n", ""))
    assert [call for call in calls if "$URL" not in call] == []
    variables = {
        "URL": served.url,
        "TOKEN": served.token,
        "RECEIVER": "https://receiver.invalid/events",
        "MESHNODE_DIR": str(node.path),
        "PYTHON": sys.executable,
    }
    command = ["bash", "-c", f"{PRELUDE}{script}\ncat refused >&2"]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
