"""Git repositories that tests make, to stand for a team's host."""

import subprocess


def git(folder, *arguments, input=None):
    identity = ("-c", "user.name=Tester", "-c", "user.email=tester@example.invalid")
    command = ("git", "-C", folder, *identity, *arguments)
    done = subprocess.run(command, input=input, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, f"{command}: {done.stderr}"
    return done.stdout.strip()


def bare_repository(path, *options):
    path.mkdir(parents=True)
    git(path, "init", "--bare", "--template=", *options)
    return path


def script(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def files_under(folder):
    return [path for path in folder.rglob("*") if path.is_file()]
