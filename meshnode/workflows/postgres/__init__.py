"""Workflows in PostgreSQL, run by Procrastinate. The `postgres` extra loads on first use.

database                 connections, transactions and tables
storage, runner          the two adapters, which share each transaction
worker -> facade         what a worker process runs, and what `connect` returns
"""

from typing import TYPE_CHECKING

from meshnode.base import lazy
from meshnode.errors import NotFoundError
from meshnode.workflows.definitions import Workflow

if TYPE_CHECKING:
    from meshnode.workflows.postgres.facade import PostgresWorkflows
else:
    __getattr__ = lazy.exports(__name__, {".facade": "PostgresWorkflows"})

__all__ = ["PostgresWorkflows", "connect"]


def connect(dsn: str, *workflows: Workflow) -> "PostgresWorkflows":
    """Returns `Workflows` that keep their instances in PostgreSQL. Close it when done.

    `dsn` is a URL or a libpq connection string. The first call creates the tables.
    """
    try:
        from meshnode.workflows.postgres.facade import PostgresWorkflows
    except ImportError as error:
        raise NotFoundError(
            f"workflows in PostgreSQL need the package {error.name or 'psycopg-binary'};"
            " install meshnode with its `postgres` extra"
        ) from error
    return PostgresWorkflows(dsn, *workflows)
