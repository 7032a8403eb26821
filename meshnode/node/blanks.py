"""What stays of a purged edit in each of meshnode's own collections: structure, and no content.

In a collection that is not listed, a purged value gives way to the one before it.
"""

from collections.abc import Mapping
from typing import Any

from meshnode.presence import claims
from meshnode.records.tables import CLAIMS, RESERVED
from meshnode.records.twins import Blanker
from meshnode.workflows import blanks as workflows


def _run(values: Mapping[str, Any]) -> Mapping[str, Any]:
    from meshnode.tools import plans

    return workflows.blanked(values, plans.blank_plan, plans.blank_job_data)


def _conversation(values: Mapping[str, Any]) -> Mapping[str, Any]:
    from meshnode.conversations import model

    return model.blanked(values)


def _webhook(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """A webhook that was turned off stays off."""
    return {"active": False} if values.get("active") is False else {}


BLANKERS: dict[str, Blanker] = {
    f"{RESERVED}workflows": workflows.blanked,
    f"{RESERVED}runs": _run,
    f"{RESERVED}turns": _conversation,
    f"{RESERVED}summaries": _conversation,
    f"{RESERVED}webhooks": _webhook,
    CLAIMS: claims.blanked,
}
