"""The kinds of a record's events. Every node loads this as it opens, so it imports nothing."""

EDIT = "record.edit"
DELETE = "record.delete"
