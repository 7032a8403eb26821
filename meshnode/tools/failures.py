"""Why a step failed, in a form that survives as one line of an instance's history."""

from enum import StrEnum

from meshnode.base.text import clip, one_line
from meshnode.errors import MeshnodeError

_MAX_REASON_LENGTH = 280
_MAX_ADVICE_LENGTH = 190


class Cause(StrEnum):
    """Why a call failed. It is shown as `errorType`."""

    INVALID_INPUT = "InvalidInput"
    INVALID_OUTPUT = "InvalidOutput"
    INVALID_EXPRESSION = "InvalidExpression"
    TOOL_INACCESSIBLE = "ToolInaccessible"
    OWNER_OFFLINE = "OwnerOffline"
    NOT_ALLOWED = "NotAllowed"  # by this node's settings
    UNAUTHORIZED = "Unauthorized"  # the service refused the secret
    REJECTED = "Rejected"  # the service refused the request
    RATE_LIMITED = "RateLimited"
    UNAVAILABLE = "ServiceUnavailable"
    TIMEOUT = "Timeout"
    INTERNAL = "InternalError"


_TRANSIENT = (Cause.RATE_LIMITED, Cause.UNAVAILABLE, Cause.TIMEOUT)


class ToolError(MeshnodeError):
    """A step's failure. `reason` may hold anything that a service said, and `advice` is ours."""

    def __init__(self, cause: Cause, reason: str, advice: str, retry_after: float = 0) -> None:
        self.cause = cause
        self.reason = reason
        self.advice = clip(one_line(advice), _MAX_ADVICE_LENGTH).replace("; ", ", ")
        self.retry_after = retry_after  # seconds

    def __str__(self) -> str:
        return f"{self.cause}: {clip(one_line(self.reason), _MAX_REASON_LENGTH)}; {self.advice}"

    @property
    def is_transient(self) -> bool:
        """Whether another attempt may succeed."""
        return self.cause in _TRANSIENT

    @classmethod
    def parse(cls, line: str) -> "ToolError":
        """Reads an error back from the line that `str` made of it."""
        cause, _, rest = line.partition(": ")
        reason, _, advice = rest.rpartition("; ")
        if cause in tuple(Cause) and reason:
            return cls(Cause(cause), reason, advice)
        return cls(Cause.INTERNAL, line, "retry it")
