"""What the clients' configurations, operations and inputs have in common."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue, ValidationError
from pydantic.alias_generators import to_camel

from meshnode.base.text import clip, describe, one_line
from meshnode.errors import InputError
from meshnode.tools import egress, expressions

_Value = TypeVar("_Value")


class Fields(BaseModel):
    """The base of the tools' models: strict, frozen, and with fields in camelCase."""

    model_config = ConfigDict(
        alias_generator=to_camel, extra="forbid", frozen=True, strict=True, allow_inf_nan=False
    )

    @classmethod
    def parse(cls, values: object, what: str) -> Self:
        """Checks values and returns the model. Raises InputError, which calls the values `what`."""
        if not isinstance(values, Mapping):
            raise InputError(f"{what} must be an object, not {describe(values)}")
        try:
            return cls.model_validate(dict(values))
        except ValidationError as invalid:
            error = min(invalid.errors(), key=lambda each: each["type"] != "extra_forbidden")
            place = clip(".".join(map(str, (what, *error["loc"]))), 120)
            problem = error["msg"].removeprefix("Value error, ").replace("Input should", "should")
            if error["type"] == "extra_forbidden":
                problem = "there is no such field"
                if len(error["loc"]) == 1:
                    problem += f"; there are {', '.join(map(to_camel, cls.model_fields)) or 'none'}"
            elif error["type"] == "missing":
                problem = "it is required"
            raise InputError(one_line(f"{place}: {problem}")) from None

    def written(self) -> dict[str, Any]:
        """Returns the fields as a user would write them: in camelCase, and without nulls."""
        return self.model_dump(by_alias=True, exclude_none=True)


def _template(value: _Value) -> _Value:
    for name, _ in expressions.roots(value):
        if name != "input":
            raise InputError(f"an operation can read only `input`, not {describe(name)}")
    return value


def _url(url: str) -> str:
    egress.check_url(url.strip())
    if "{{" in url:
        raise InputError("a service's URL takes no expression")
    return url.strip()


Name = Annotated[str, Field(min_length=1, max_length=1000)]
Url = Annotated[str, AfterValidator(_url)]
TextTemplate = Annotated[str, AfterValidator(_template)]
JsonTemplate = Annotated[JsonValue, AfterValidator(_template)]
