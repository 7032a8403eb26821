"""The bases of requests and responses. Fields are snake_case here, and camelCase in JSON."""

from collections.abc import Callable, Collection
from typing import Any, get_type_hints

from pydantic import BaseModel, ConfigDict, create_model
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


def fields_of(source: type, *, without: Collection[str] = ()) -> Callable[[type], Any]:
    """Gives a response the fields of a dataclass or named tuple, except those in `without`.

    The decorated class holds only its docstring, and the fields whose type differs in JSON.
    """

    def build(view: type) -> type[Model]:
        types = get_type_hints(source) | view.__annotations__
        fields = {name: each for name, each in types.items() if name not in without}
        return create_model(view.__name__, __base__=Model, __doc__=view.__doc__, **fields)

    return build
