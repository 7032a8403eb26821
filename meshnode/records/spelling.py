"""Values and conditions as people type them, on a command line or in a URL."""

import json
import re
from typing import Any

from meshnode.errors import InputError
from meshnode.records.queries import Condition
from meshnode.text import describe


def parse_value(text: str) -> Any:
    """JSON if it is spelled as JSON would spell it, so that 1.10 and 007 stay text."""
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        return text
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    is_finite = text[-1] in "0123456789"
    return value if is_finite and json.dumps(value) == text else text


def parse_condition(text: str) -> Condition:
    """Reads `owner=ops`. The other tests are != < <= > >=, and ~ for contains."""
    if match := re.fullmatch("([^=]+?)(!=|<=|>=|<|>|~|=)(.*)", text, re.DOTALL):
        return match[1].strip(), match[2].replace("~", "contains"), parse_value(match[3])
    raise InputError(f"{describe(text)} is not like FIELD=VALUE")
