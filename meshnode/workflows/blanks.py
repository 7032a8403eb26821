"""What stays of an instance's fields once they are purged: all that happened, without its data."""

from collections.abc import Callable, Mapping
from typing import Any

from meshnode.workflows import forks
from meshnode.workflows.instances import Kind, Phase
from meshnode.workflows.stored_instance import Fields

PURGED = "(purged)"  # in place of an error

_Blank = Callable[[Any], Any]


def blanked(
    fields: Fields, blank_input: _Blank = lambda _: {}, blank_data: _Blank = lambda _: None
) -> Fields:
    """Returns stored fields without their input, results, metadata, configuration and errors.

    The two functions give what stands for an input, and for a step's or a resume's data.
    """
    kept: dict[str, Any] = {}
    for name, value in fields.items():
        match name.partition(".")[0]:
            case "start":
                kept[name] = value | {"initial": blank_input(value["initial"])}
            case "request":
                kept[name] = value | {"data": blank_data(value.get("data"))}
            case "lane":
                kept[name] = [_entry(each, blank_input, blank_data) for each in value]
            case forks.FOLLOWS:
                kept[name] = value
            case "deleted":
                kept[name] = True
    return kept


def _entry(stored: Mapping[str, Any], blank_input: _Blank, blank_data: _Blank) -> dict[str, Any]:
    entry = {name: value for name, value in stored.items() if name not in ("data", "metadata")}
    data = stored.get("data")
    match stored["kind"]:
        case Kind.BEGAN:
            entry["data"] = stored["data"] | {"initial": blank_input(stored["data"]["initial"])}
        case Kind.ADOPTED:
            entry["data"] = data
        case Phase.RETRYING | Phase.DEAD:
            entry["note"] = PURGED
        case Phase.FINISHED | Phase.WAITING if data is not None:
            entry["data"] = blank_data(data)
    return entry
