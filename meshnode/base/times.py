"""Time as the log keeps it: whole microseconds since 1970, in UTC."""

import re
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from meshnode.errors import InputError

Clock = Callable[[], int]

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

# The years 1 to 9999: what a datetime can hold.
EARLIEST = -62_135_596_800 * SECOND
LATEST = 253_402_300_800 * SECOND - 1

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_UNITS = {"y": 365 * DAY, "w": 7 * DAY, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND}


def system_clock() -> int:
    return time.time_ns() // 1_000


def from_datetime(moment: datetime) -> int:
    """Returns a datetime as microseconds. One with no zone is read as UTC, on every machine."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // _MICROSECOND


def to_datetime(at: int) -> datetime:
    return _EPOCH + timedelta(microseconds=at)


def span(duration: object) -> int:
    """Returns a caller's timedelta as microseconds, or raises InputError."""
    if not isinstance(duration, timedelta) or not timedelta() <= duration <= timedelta(36_500):
        raise InputError("a duration is a timedelta from nothing to 100 years")
    return duration // _MICROSECOND


def format_time(at: int) -> str:
    return to_datetime(at).isoformat().replace("+00:00", "Z")


def parse_duration(text: str) -> int:
    """Reads `90s`, `15m`, `24h`, `7d`, `2w` or `1y`."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,6})?) ?([ywdhms])", text.strip().lower())
    duration = round(float(match[1]) * _UNITS[match[2]]) if match else 0
    if not 0 < duration <= 100 * _UNITS["y"]:
        raise InputError(f"{text!r} is not a duration of up to 100 years; write 90s, 15m or 7d")
    return duration


def format_duration(duration: int) -> str:
    """Writes a duration as `parse_duration` reads it."""
    for unit in "dhms":
        if duration % _UNITS[unit] == 0:
            return f"{duration // _UNITS[unit]}{unit}"
    return f"{duration / SECOND:f}s"


def format_age(elapsed: int) -> str:
    """Returns `just now`, `5m ago`, `3d ago` or `2y ago`."""
    for unit in "ydhm":
        if elapsed >= _UNITS[unit]:
            return f"{elapsed // _UNITS[unit]}{unit} ago"
    return "just now"
