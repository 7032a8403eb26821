"""The Docker command line."""

import json
import subprocess


class CommandError(Exception):
    pass


def run(*command, input=None, seconds=120, **options):
    """Returns what the command printed."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(
            words, input=input or "", capture_output=True, text=True, timeout=seconds, **options
        )
    except FileNotFoundError:
        raise CommandError(f"`{words[0]}` is missing; install it") from None
    except subprocess.TimeoutExpired:
        raise CommandError(f"`{' '.join(words[:3])}` took more than {seconds} s") from None
    if done.returncode:
        output = (done.stdout + done.stderr).strip()[-2000:]
        raise CommandError(f"`{' '.join(words[:3])}` failed: {output}")
    return done.stdout.strip()


def docker(*arguments, **options):
    return run("docker", *arguments, **options)


def works(*arguments):
    try:
        docker(*arguments, seconds=600)
    except CommandError:
        return False
    return True


def inspect(name):
    return json.loads(docker("inspect", name))[0]


def health(container):
    return inspect(container)["State"]["Health"]["Status"]
