"""What to tell someone who puts a secret in a shared record, which is stored as it is given."""

from collections.abc import Mapping

from meshnode.base.text import describe
from meshnode.records.edits import Add, Splice, Text


def secret_warnings(collection: str, fields: Mapping[str, object]) -> list[str]:
    """One sentence for each field whose edit seems to bring a secret. None quotes a value."""
    from meshnode.base.secrets import mask, mask_json

    return [
        f"The field {describe(mask(field)[0])} of a record in {collection} seems to hold a secret,"
        " which every member can read. `meshnode purge` erases the edit; a private record is safe."
        for field, edit in fields.items()
        if mask_json({field: _brought(edit)})[1]
    ]


def _brought(edit: object) -> object:
    match edit:
        case Text(content) | Splice(content):
            return content
        case Add():
            return edit.members
    return edit
