"""The command line. A command parses, calls `Node` and formats; it holds no rules."""

import gc
import os
import sys

__all__ = ["main"]

# At the default of 700, a catch-up spends a seventh of its time looking for cycles.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main() -> None:
    """Runs the `meshnode` command with the arguments in `sys.argv`."""
    for stream in (sys.stdout, sys.stderr):
        # A terminal that cannot show a character gets its escape, not a traceback.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    if _is_done_quickly():
        os._exit(0)  # the node is closed, and taking the interpreter apart would only add time
    from meshnode.cli.app import app

    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

    # gRPC would print each failed handshake, which we report in our own words.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    try:
        app(prog_name="meshnode")
    finally:
        gc.freeze()  # the collection on the way out would find nothing that matters


def _is_done_quickly() -> bool:
    """Runs the command without click if it is one of `quick`'s, and returns whether it did."""
    gc.disable()  # importing makes many objects and no garbage
    from meshnode.cli import quick

    try:
        if is_done := quick.run(sys.argv[1:]):
            print(end="", flush=True)
    except BrokenPipeError:  # a pager or `head` has read enough
        return True
    finally:
        gc.enable()
    return is_done
