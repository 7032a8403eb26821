"""The command line. A command parses, calls `Node` and formats; it holds no rules."""

import os
import sys

from meshnode.cli.app import app

__all__ = ["main"]


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A terminal that cannot show a character gets its escape, not a traceback.
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    # gRPC would print each failed handshake, which we report in our own words.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    app(prog_name="meshnode")
