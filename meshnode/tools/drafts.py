"""What a user writes to define a secret, a service, a tool or a template of one."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, Field

from meshnode.tools.clients.fields import Fields

TypeName = Literal["http", "mcp", "llm", "memory"]
Object = dict[str, Any]
Id = Annotated[str, Field(min_length=1, max_length=64)]

DERIVED: Any = {"readOnly": True}  # the catalogue sets it, whatever a user writes


def _schema(schema: Object) -> Object:
    from meshnode.tools import json_schema

    json_schema.check(schema, "it")
    return schema


Schema = Annotated[Object, AfterValidator(_schema)]


class Draft(Fields):
    """The fields that every item has."""

    WITHHELD: ClassVar[frozenset[str]] = frozenset()  # what only its owner sees

    name: Annotated[str, Field(min_length=1, max_length=200, pattern=r"\S")]
    description: Annotated[str, Field(max_length=4000)] = ""
    shared: bool = False

    def public(self) -> Object:
        """Returns the fields that users other than the owner may see."""
        return self.model_dump(by_alias=True, exclude_none=True, exclude=set(self.WITHHELD))


class Secret(Draft):
    """A key or a token for a service. Its value can be set, and is never shown."""

    value: str | None = Field(
        None, pattern=r"\S", max_length=16_384, repr=False, json_schema_extra={"writeOnly": True}
    )


class ServiceTemplate(Draft):
    """Settings to copy into a new service."""

    type: TypeName
    config: Object = Field(default_factory=dict)


class Service(ServiceTemplate):
    """Something that tools call, and the secret to call it with."""

    WITHHELD = frozenset(("config", "secret_id"))

    secret_id: Id | None = None
    service_template_id: Id | None = None
    template_name: str | None = Field(None, json_schema_extra=DERIVED)


class ToolTemplate(Draft):
    """An operation and schemas to copy into a new tool."""

    type: TypeName
    operation: Object = Field(default_factory=dict)
    input_schema: Schema | None = None
    output_schema: Schema | None = None


class Tool(ToolTemplate):
    """One operation on a service."""

    WITHHELD = frozenset(("operation",))

    type: TypeName = Field("http", json_schema_extra=DERIVED)
    service_id: Id
    tool_template_id: Id | None = None
    template_name: str | None = Field(None, json_schema_extra=DERIVED)
