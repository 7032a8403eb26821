"""Records: documents that any node edits, also offline, and that merge with no lost write.

edits -> drafting -> event                             what is written
event -> projection -> merging -> replica -> Record    what is read
"""

from meshnode.records.api import Records
from meshnode.records.edits import Add, Discard, Increment, Splice, Text, Unset
from meshnode.records.views import Record, Revision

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
