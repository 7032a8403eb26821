"""How a node reacts: signals set off enzymes, one beat at a time.

A signal is a path that says what happened, and a target one that says where. Together they are an
impulse. An enzyme is a quick function that runs on the impulses it has asked for. A beat takes all
waiting impulses, runs their enzymes, and stores what those staged in one transaction. Slow work is
an operation, which a worker carries out on a thread of its own.
"""

from typing import TYPE_CHECKING

from meshnode.base import lazy

if TYPE_CHECKING:
    from meshnode.heartbeat.beat import (
        Beat,
        StagedMail,
        StagedMemory,
        StagedOperations,
        StagedRecords,
    )
    from meshnode.heartbeat.engine import Difference, Heartbeat
    from meshnode.heartbeat.enzymes import Enzyme, Retry, Worker, enzyme, worker
    from meshnode.heartbeat.ledger import BeatRecord
    from meshnode.heartbeat.operations import Operation, Operations
    from meshnode.heartbeat.paths import Impulse
    from meshnode.mail.api import Mail, Message
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            ".beat": "Beat StagedMail StagedMemory StagedOperations StagedRecords",
            ".engine": "Difference Heartbeat",
            ".enzymes": "Enzyme Retry Worker enzyme worker",
            ".ledger": "BeatRecord",
            ".operations": "Operation Operations",
            ".paths": "Impulse",
            "meshnode.mail.api": "Mail Message",
        },
    )

__all__ = [
    "Beat",
    "BeatRecord",
    "Difference",
    "Enzyme",
    "Heartbeat",
    "Impulse",
    "Mail",
    "Message",
    "Operation",
    "Operations",
    "Retry",
    "StagedMail",
    "StagedMemory",
    "StagedOperations",
    "StagedRecords",
    "Worker",
    "enzyme",
    "worker",
]
