"""What a check reports."""

from dataclasses import dataclass
from enum import StrEnum


class Level(StrEnum):
    """How serious a finding is."""

    OK = "ok"
    WARNING = "warning"  # the node works, but something deserves a look
    PROBLEM = "problem"


@dataclass(frozen=True, slots=True)
class Finding:
    """One thing that a check found, and what to do about it."""

    check: str
    level: Level
    summary: str
    cure: str = ""  # for anything but OK


def ok(check: str, summary: str) -> Finding:
    return Finding(check, Level.OK, summary)


def warning(check: str, summary: str, cure: str) -> Finding:
    return Finding(check, Level.WARNING, summary, cure)


def problem(check: str, summary: str, cure: str) -> Finding:
    return Finding(check, Level.PROBLEM, summary, cure)


def from_error(check: str, error: Exception) -> Finding:
    """Turns one of our errors into a finding. Each names its cause, a semicolon and its cure."""
    summary, _, cure = str(error).partition("; ")
    return problem(check, summary, cure or "correct that, and run `meshnode doctor` again")
