"""Runs Python on today's meshnode, or on the release, taken from this repository's history."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = "f513b50"
RECORD = Path(__file__).with_name(f"{RELEASE}.txt")
REPOSITORY = Path(__file__).parents[2]


class Version:
    """The meshnode in the folder `root`. It runs on the dependencies that are installed here."""

    def __init__(self, root):
        self.root = root

    @property
    def environment(self):
        return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (self.root, REPOSITORY)))}

    def python(self, *arguments):
        """Returns what it printed."""
        command = [sys.executable, "-P", *map(str, arguments)]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def surface(self, prelude=""):
        """`prelude` is Python that runs first, to plant a change."""
        return self.python("-c", f"{prelude}\nfrom tests.released import surface\nsurface.main()")


TODAY = Version(REPOSITORY)


def unpack_release(folder):
    git = ["git", "-c", f"safe.directory={REPOSITORY}", "-C", REPOSITORY]
    archive = subprocess.run([*git, "archive", RELEASE, "meshnode"], capture_output=True)
    if archive.returncode:
        pytest.fail(
            f"this test needs the commit {RELEASE}, which git cannot read from {REPOSITORY}"
            f" ({archive.stderr.decode().strip()}); use a full clone, or `git fetch --unshallow`",
            pytrace=False,
        )
    folder.mkdir()
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    release = Version(folder)
    imported = release.python("-c", "import meshnode; print(meshnode.__file__)")
    assert Path(imported.strip()) == folder / "meshnode" / "__init__.py"
    return release
