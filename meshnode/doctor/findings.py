"""What a check reports."""

from dataclasses import dataclass
from enum import StrEnum


class Level(StrEnum):
    OK = "ok"
    WARNING = "warning"  # the node works, but something deserves a look
    PROBLEM = "problem"


@dataclass(frozen=True, slots=True)
class Finding:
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
    """Our errors name the cause, and after a semicolon the next step."""
    summary, _, cure = str(error).partition("; ")
    return problem(check, summary, cure or "correct that, and run `meshnode doctor` again")
