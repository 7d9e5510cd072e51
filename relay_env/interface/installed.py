"""One mechanism of a network: how it is built from its text, and what it declares there."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from relay_env.interface.declaration import ASPECTS, Axis, Declaration, Metric
from relay_env.interface.joint import checked_pairs
from relay_env.interface.mechanism import Mechanism, check_methods, fields_model
from relay_env.support import plugins
from relay_env.support.validation import choice, whole_number

MAX_AXIS_VALUES = 16
MAX_QUEUE_SIZE = 10_000
MAX_STATE = 1_000_000


class Recipe(NamedTuple):
    """How to build a mechanism, and how the config switches it on."""

    kind: type[Mechanism]
    fields: Mapping[str, Any]
    call: str | None = None  # its entry in `config.mechanisms`
    shorthand: tuple[str, ...] = ()  # or else the config's own fields that stand for it

    @classmethod
    def of(cls, call: str) -> "Recipe":
        """For text such as "module:Battery(capacity=3)". This imports the module."""
        found, fields = plugins.resolve(call), plugins.keywords_of(call)
        if isinstance(found, Mechanism):
            found, fields = type(found), plugins.fields_of(found) | fields
        if not (isinstance(found, type) and issubclass(found, Mechanism)):
            raise ValueError(f"mechanisms: {call} is no subclass of relay_env.Mechanism")
        return cls(found, fields, call)

    def build(self) -> Mechanism:
        try:
            return self.kind(**self.fields)
        except TypeError as error:
            raise ValueError(
                f"mechanism {self.call}: {error}. Keep only its arguments in __init__, and state "
                "in reset()"
            ) from error

    def build_checked(self, config: Any) -> Mechanism:
        mechanism = self.build()
        try:
            mechanism.check(config)
        except ValueError as error:
            raise ValueError(f"mechanism {mechanism.name}: {error}") from error
        return mechanism

    def fields_affecting(self, aspects: tuple[str, ...]) -> Mapping[str, Any] | None:
        """Those that may affect any of these aspects. None if it has fields, and none does."""
        described = fields_model(self.kind).model_fields

        def aspect_of(name: str) -> str:
            extra: Any = described[name].json_schema_extra if name in described else None
            return str((extra or {}).get("affects", ASPECTS[0]))

        if described and not any(aspect_of(name) in aspects for name in described):
            return None
        return {name: value for name, value in self.fields.items() if aspect_of(name) in aspects}


class Installed(NamedTuple):
    recipe: Recipe
    mechanism: Mechanism  # an instance to ask, which plays in no simulator
    declaration: Declaration

    @classmethod
    def of(cls, recipe: Recipe, config: Any) -> "Installed":
        mechanism = recipe.build()
        try:
            declaration = mechanism.declare(config)
            _check_declaration(mechanism, declaration)
            check_methods(mechanism, declaration)
            declaration = declaration._replace(joint=checked_pairs(declaration.joint, config))
        except (ValueError, TypeError) as error:  # the latter for an unknown entry
            raise ValueError(f"mechanism {mechanism.name}: {error}") from error
        return cls(recipe, mechanism, declaration)


def _check_declaration(mechanism: Mechanism, said: Declaration) -> None:
    if not isinstance(said, Declaration):
        raise ValueError(f"declare() must return a relay_env.Declaration, not {said!r}")
    whole_number("memory", said.memory, 0, 10**8)
    if said.source_queue_size is not None:
        whole_number("source_queue_size", said.source_queue_size, 1, MAX_QUEUE_SIZE)
    if said.age_limit is not None:
        whole_number("age_limit", said.age_limit, 1, 10**8)
        if not (said.drops or said.marks_late):
            raise ValueError("age_limit needs drops=True or marks_late=True")
    for name in ("energy_price", "reward_scale", "least_rate"):
        if not 0 <= (getattr(said, name) or 0) < np.inf:
            raise ValueError(f"{name} must be finite and not negative")
    needed = {
        "source_queue_size": "arrivals",
        "hears_pilots": "pilots",
        "info": "info",
        "metrics": "figures",
        "least_rate": "counts",
        "detects_errors": "counts",
    }
    for entry, method in needed.items():
        if getattr(said, entry) and not mechanism.defines(method):
            raise ValueError(f"it declares {entry}, which needs the method {method}()")
    for name, kind in said.info.items():
        if kind not in (bool, int, float):
            raise ValueError(f"info[{name!r}] must be bool, int or float, not {kind!r}")
    for name, metric in said.metrics.items():
        if not (isinstance(metric, Metric) and metric.low < metric.high):
            raise ValueError(f"metrics[{name!r}] must be a relay_env.Metric, with low below high")
    for key in said.link_features:
        choice("link feature", key, ["link_success", "expected_reward"])
    for name, state in said.states.items():
        if not (isinstance(state, tuple | list) and len(state) == 2):
            raise ValueError(f"states[{name!r}] must be (scope, largest), such as ('relay', 3)")
        whole_number(f"the largest value of states[{name!r}]", state[1], 1, MAX_STATE)
        if (
            not str(name).isidentifier()
            or hasattr(type(mechanism), name)
            or name in vars(mechanism)
        ):
            raise ValueError(f"states[{name!r}] becomes an attribute, so it needs a free name")
    if said.axis is not None:
        _check_axis(said.axis)


def _check_axis(axis: Axis) -> None:
    if not isinstance(axis, Axis):
        raise ValueError(f"axis must be a relay_env.Axis, not {axis!r}")
    count = whole_number(f"the size of axis {axis.name}", np.size(axis.values), 1, MAX_AXIS_VALUES)
    whole_number(f"the default of axis {axis.name}", axis.default, 0, count - 1)
    for name in ("values", "power", "cost"):
        if (given := getattr(axis, name)) is not None:
            numbers = np.asarray(given, float)
            if numbers.shape != (count,) or not np.isfinite(numbers).all():
                raise ValueError(f"axis {axis.name}: {name} must be {count} finite numbers")
    if axis.power is not None and not 1e-6 <= min(axis.power) <= max(axis.power) <= 1e6:
        raise ValueError(f"axis {axis.name}: power is linear, from 1e-6 to 1e6")
