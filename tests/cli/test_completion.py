"""Completion, in a real bash."""

import subprocess
import sys
from pathlib import Path

import pytest

ASK = """
COMP_WORDS=({words}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
compopt() {{ COMPREPLY=(files); }}
_meshnode_completion ./meshnode; echo "${{COMPREPLY[@]}}"
"""


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("workflow res", "resume"), ("context --bu", "--budget"), ("context sr", "files")],
)
def test_the_script_completes_commands_options_and_files(cli, typed, offered):
    Path("meshnode").write_text(
        f'#!/bin/sh\nexec "{sys.executable}" -P -c "from meshnode.cli import main; main()" "$@"\n'
    )
    Path("meshnode").chmod(0o755)
    script = cli("completion", "bash").stdout + ASK.format(words=f"meshnode {typed}")
    assert subprocess.check_output(["bash", "-c", script], text=True).strip() == offered
