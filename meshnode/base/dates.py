"""Times as people and programs write them. A time with no zone is in UTC."""

import re
from contextlib import suppress
from datetime import datetime

from meshnode.base import times
from meshnode.base.text import describe
from meshnode.errors import InputError

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b"
_CLOCK = r"t?(\d{1,2})(:\d\d(?::\d\d(?:[.,]\d+)?)?)(?: ?([ap])\.?m\b\.?)?"
_ZONE = r" ?(?:z|utc|gmt)? ?([+-]\d\d(?::?\d\d)?)?"
_LATE_ZONE = r" (?:utc|gmt|([+-]\d\d:?\d\d))$"  # git puts the year between the clock and the zone

# Unix time from 1973 on. A smaller number may as well be 20260301 or a spreadsheet's day.
_UNIX_SECONDS = (10**8, 10**11)


def parse_time(value: object) -> int:
    """Reads a datetime, Unix seconds or milliseconds, or any spelling with only one meaning."""
    at = None
    if isinstance(value, datetime):
        at = times.from_datetime(value)
    elif isinstance(value, str) and len(value) <= 100:
        at = _from_text(value.strip())
    elif isinstance(value, int | float):
        at = _from_number(value)
    if at is None or not times.EARLIEST <= at <= times.LATEST:
        raise InputError(
            f"{describe(value)} is not a time with one clear meaning; write 2026-03-01T09:30:00Z"
        )
    return at


def _from_number(number: float) -> int | None:
    low, high = _UNIX_SECONDS
    if low <= number < high:
        return round(number * times.SECOND)
    if high <= number < high * 1000:
        return round(number * 1000)
    return None


def _from_text(text: str) -> int | None:
    if len(text) > 8 and text.replace(".", "", 1).isdecimal():
        # Twelve or fourteen digits could be a date and a clock run together.
        return None if len(text) in (12, 14) and text.isdecimal() else _from_number(float(text))
    with suppress(ValueError):
        return times.from_datetime(datetime.fromisoformat(text))
    with suppress(ValueError):
        return times.from_datetime(datetime.fromisoformat(_as_iso(text)))
    return None


def _as_iso(text: str) -> str:
    text = re.sub(_WEEKDAY, "", " ".join(text.lower().split()))
    clock = re.search(_CLOCK + _ZONE, text)
    if clock is None:
        return _date(text)
    hour, minutes, half, zone = clock.groups()
    if half:
        if not 1 <= int(hour) <= 12:
            raise ValueError(text)
        hour = int(hour) % 12 + (12 if half == "p" else 0)
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    if not zone and (late := re.search(_LATE_ZONE, rest)):
        rest, zone = rest[: late.start()], late[1]
    return f"{_date(rest)}T{int(hour):02}{minutes}{zone or ''}"


def _date(text: str) -> str:
    parts = re.findall(r"[^\W\d]+|\d+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\bat\b", "", text))
    years = [part for part in parts if len(part) == 4 and part.isdecimal()]
    if len(parts) != 3 or len(years) != 1:
        raise ValueError(text)
    first, second = (part for part in parts if part != years[0])
    if first.isalpha():
        month, day = _month(first), int(second)
    elif second.isalpha():
        month, day = _month(second), int(first)
    elif parts[0] == years[0]:
        month, day = int(first), int(second)
    else:
        month, day = sorted((int(first), int(second)))
        if month != day <= 12:  # 01/02/2026 is in January or in February
            raise ValueError(text)
    return f"{years[0]}-{month:02}-{day:02}"


def _month(word: str) -> int:
    for number, name in enumerate(_MONTHS.split(), 1):
        if len(word) >= 3 and name.startswith(word):
            return number
    raise ValueError(word)


def parse_since(since: datetime | str | None, now: int) -> int:
    """Reads the start of a span that ends now: a time, or a duration such as `2h`."""
    if isinstance(since, str):
        with suppress(InputError):
            return now - times.parse_duration(since)
    return times.EARLIEST if since is None else parse_time(since)
