"""Three steps that note each run in the file `runs`. `second` hangs while `hold-PID` exists."""

import os
import time
from pathlib import Path

from meshnode.workflows import DONE, Workflow, step


def noting(name):
    @step(name=name)
    def note(run):
        with open("runs", "a") as runs:
            runs.write(f"{run.value} {name} {os.getpid()}\n")
        hold = Path(f"hold-{os.getpid()}")
        for _ in range(2000):
            if name != "second" or not hold.exists():
                break
            Path("holding").touch()
            time.sleep(0.05)
        return os.getpid()

    return note


first, second, third = map(noting, ("first", "second", "third"))
three = Workflow(
    "three",
    start=first,
    transitions={first: {"done": second}, second: {"done": third}, third: {"done": DONE}},
)
