"""The bases of requests and responses. Fields are snake_case here, and camelCase in JSON."""

from typing import Any

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel


class Model(BaseModel):
    """A response. A route may return it, a dict, or any object with these attributes."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        serialize_by_alias=True,
        from_attributes=True,
    )


class Input(BaseModel):
    """A request's body. A misspelt key is an error."""

    model_config = ConfigDict(alias_generator=to_camel, extra="forbid")


class Accepted(Model):
    """The change is durable. If it started some work, `statusUrl` tells how that goes."""

    model_config = ConfigDict(extra="allow")

    operation_id: str
    status_url: str
    result: Any = None
