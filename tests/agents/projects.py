"""A project's files, as setup must leave or restore them."""

import os
import subprocess
from pathlib import Path


def git(*arguments, folder="."):
    identity = ["-c", "user.name=Dev", "-c", "user.email=dev@example.invalid"]
    command = ["git", "-C", str(folder), *identity, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def write(name, content, mode=0o644):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    path.chmod(mode)
    return path


def snapshot(top="."):
    """Every folder, link and file with its mode, but for the node's own."""
    found = {}
    for path in Path(top).rglob("*"):
        if {"meshnode", ".meshnode"} & set(path.parts):
            continue
        if path.is_symlink():
            found[str(path)] = os.readlink(path)
        else:
            found[str(path)] = (path.stat().st_mode, path.is_file() and path.read_bytes())
    return found
