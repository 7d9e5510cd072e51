"""One-line errors for bad settings, shared by everything that users type."""

import difflib
import inspect
import numbers
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from relay_env.support.table import Table

# What the paper or another library calls a thing, and our name for it.
_USUAL_NAMES = {
    "Z": "clusters",
    "N": "relays",
    "M": "antennas",
    "J": "buffer_size",
    "env": "config",
}


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among `known`, with the nearest one."""
    known, text = list(known), str(name).lower()
    lowered = {option.lower(): option for option in known}
    close = [option for option in lowered if text and option.startswith(text)]
    if _USUAL_NAMES.get(str(name)) in lowered:
        close = [_USUAL_NAMES[str(name)]]
    close = close or difflib.get_close_matches(text, lowered, n=1)
    hint = f"did you mean {lowered[close[0]]!r}? " if close else ""
    return f"unknown {kind} {name!r}: {hint}Allowed: {', '.join(known) or 'none'}"


def choice(kind: str, value: object, known: Iterable[str]) -> str:
    """`value` as one of `known`, ignoring case and surrounding space."""
    known = list(known)
    for option in known:
        if isinstance(value, str) and option.lower() == value.strip().lower():
            return option
    raise ValueError(unknown(kind, value, known))


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """`value` as an int in [low, high]. A float such as 1e6 will do."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number: Any = value
    if not (is_number and low <= number <= high and number == int(number)):
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}")
    return int(number)


def _plain_number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"must be a number, not {value}")
    return value.item() if isinstance(value, np.generic) else value


Whole = Annotated[int, BeforeValidator(_plain_number)]
Real = Annotated[float, BeforeValidator(_plain_number)]


class UnknownFieldError(ValueError, TypeError):
    """Also a TypeError, in Python's own words: libraries such as TorchRL probe for keywords."""


class Settings(BaseModel):
    """Frozen fields that refuse unknown names and non-finite numbers with a plain ValueError."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **fields: Any) -> None:
        for name in fields.keys() - type(self).model_fields.keys():
            problem = unknown("field", name, type(self).model_fields)
            raise UnknownFieldError(f"{problem} (unexpected keyword argument {name!r})")
        try:
            super().__init__(**fields)
        except ValidationError as error:
            problems = [p for p in error.errors() if p["type"] != "default_factory_not_called"]
            raise ValueError("; ".join(map(self._describe, problems[:3]))) from None

    @classmethod
    def __pydantic_on_complete__(cls) -> None:
        """`help()` would open with pages of validators, so the signature keeps no annotations."""
        parameters = inspect.signature(cls).parameters.values()
        plain = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        cls.__signature__ = inspect.Signature(plain)

    @classmethod
    def _describe(cls, problem: Mapping[str, Any]) -> str:
        place = ".".join(map(str, problem["loc"]))
        if problem["type"] == "value_error":
            return f"{place}: {problem['ctx']['error']}".removeprefix(": ")
        if problem["type"] == "missing":
            return f"{place}: this field is required"
        limits = cls.model_fields[problem["loc"][0]].metadata
        ends = [f"{getattr(m, end):g}" for end in ("ge", "le") for m in limits if hasattr(m, end)]
        allowed = f" (allowed: {ends[0]} to {ends[1]})" if len(ends) == 2 else ""
        return f"{place}={repr(problem['input'])[:60]}: {problem['msg']}{allowed}"

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle of an earlier release lacks the fields added since. They get their defaults."""
        stored = state["__dict__"]
        fields = {
            name: stored[name]
            if name in stored
            else field.get_default(call_default_factory=True, validated_data=stored)
            for name, field in type(self).model_fields.items()
        }
        super().__setstate__({**state, "__dict__": fields})

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """As `replace`. Pydantic's own would skip validation, and kernels trust these values."""
        return self.replace(**(update or {}))

    def changes(self) -> dict[str, Any]:
        """The fields that differ from their defaults, as JSON values."""
        return self.model_dump(mode="json", exclude_defaults=True)

    def _repr_html_(self) -> str:
        rows = [[name, str(value)] for name, value in self.changes().items()]
        caption = f"{type(self).__name__}: the fields that differ from their defaults"
        return Table(["field", "value"], rows, caption).html()
