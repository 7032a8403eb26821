"""Records: documents that any node edits, also offline, and that merge with no lost write.

edits -> build_event -> event                        what is written
event -> projection -> merge -> replica -> Record    what is read
"""

from typing import TYPE_CHECKING

from meshnode.base import lazy

if TYPE_CHECKING:
    from meshnode.records.api import Records
    from meshnode.records.edits import Add, Discard, Increment, Splice, Text, Unset
    from meshnode.records.views import Record, Revision
else:
    __getattr__ = lazy.exports(
        __name__,
        {
            ".api": "Records",
            ".edits": "Add Discard Increment Splice Text Unset",
            ".views": "Record Revision",
        },
    )

__all__ = [
    "Add",
    "Discard",
    "Increment",
    "Record",
    "Records",
    "Revision",
    "Splice",
    "Text",
    "Unset",
]
