"""`Config`: the plain network, and the fields that are shorthand for built-in mechanisms."""

import inspect
import textwrap
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, WrapValidator

from relay_env.core_config import CoreConfig, one_of
from relay_env.interface.installed import MAX_AXIS_VALUES, Recipe
from relay_env.support import plugins
from relay_env.support.tables import MECHANISMS
from relay_env.support.validation import Real, UnknownFieldError, Whole, unknown

_Chance = Annotated[Real, Field(ge=0, le=1)]


def _arrival_rate(value: Any, check: Any) -> Any:
    try:
        return check(value.tolist() if isinstance(value, np.ndarray) else value)
    except ValueError:
        raise ValueError(f"needs a probability, or one per cluster, not {value!r}") from None


class _Shorthand(NamedTuple):
    """The fields of `Config` that stand for one mechanism."""

    switches: tuple[str, ...]  # it is on if one of these is not at its default
    options: tuple[str, ...] = ()
    value: Any = None  # for a mechanism without fields, that of its one switch

    @property
    def fields(self) -> tuple[str, ...]:
        return *self.switches, *self.options


# In the order in which they act. Newer mechanisms have no shorthand.
SHORTHANDS = {
    "Outage": _Shorthand(("target_rate",)),
    "IdealPackets": _Shorthand(("packets",), value="ideal"),
    "Retransmission": _Shorthand(("retransmit",), value=True),
    "OverheardPilots": _Shorthand(("pilots",), value="overheard"),
    "Traffic": _Shorthand(("arrival_rate",), ("queue_size", "loss_weight")),
    "Deadline": _Shorthand(("deadline",), ("late",)),
    "Fairness": _Shorthand(("fairness_weight",), ("fairness_window",)),
    "PowerLevels": _Shorthand(("power_levels_db", "energy_weight")),
}


class Config(CoreConfig):
    """A relay network and a task on it. Every field is also a keyword of `gym.make`.

    The defaults are the network of MWMaxLink-v0. A config is frozen, and `config.replace(snr_db=8)`
    gives a changed copy. A wrong or unknown field raises a `ValueError` that names it. A group is a
    block of M packets, where M is `antennas`.

    The fields from `deadline` on are shorthand for built-in mechanisms: `Config(deadline=8)` equals
    `Config(mechanisms=[Deadline(deadline=8)])`. A field of any listed mechanism has the name
    "Battery.capacity", as in `config.replace(**{"Battery.capacity": 5})`.

    Examples:
        >>> config = relay_env.Config(relays=4, snr_db=8)
        >>> config.replace(relays=6).relays
        6
        >>> result = relay_env.evaluate(baselines.MWMaxLink(config), config)
    """

    deadline: Annotated[Whole, Field(ge=1, le=1_000_000)] | None = Field(
        default=None,
        description="The slots within which a group must be delivered, or None for no deadline. "
        "See `late`.",
    )
    late: Annotated[str, one_of(["drop", "keep"])] = Field(
        default="drop",
        description="Past its deadline a group is dropped ('drop'), or must still be sent and "
        "earns nothing ('keep').",
    )
    fairness_weight: Real = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="The reward loses this times 1 − Jain's index of the clusters' recent "
        "deliveries.",
    )
    fairness_window: Whole = Field(
        default=100,
        ge=2,
        le=1_000_000,
        description="The slots over which those deliveries are averaged, exponentially.",
    )
    target_rate: Annotated[Real, Field(gt=0, le=100)] | None = Field(
        default=None,
        description="The rate in bits per channel use below which a hop is an outage and moves "
        "nothing, or None.",
    )
    power_levels_db: tuple[Annotated[Real, Field(ge=-30, le=30)], ...] = Field(
        default=(0.0,),
        min_length=1,
        max_length=MAX_AXIS_VALUES,
        description="The transmit powers among which the scheduler chooses, in dB relative to "
        "`snr_db`.",
    )
    energy_weight: Real = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="What the reward loses for each unit of energy, where a slot at `snr_db` uses "
        "1.",
    )
    arrival_rate: Annotated[_Chance | tuple[_Chance, ...] | None, WrapValidator(_arrival_rate)] = (
        Field(
            default=None,
            description="The probability that a group arrives at a cluster in a slot, or one "
            "for each cluster. With None, users always have data.",
        )
    )
    queue_size: Whole = Field(
        default=8,
        ge=1,
        le=10_000,
        description="The groups that can wait at each cluster's users. Further arrivals are lost.",
    )
    loss_weight: Real = Field(
        default=0.0,
        ge=0,
        le=1e6,
        description="What the reward loses for each group that meets a full queue or is dropped.",
    )
    retransmit: bool = Field(
        default=False,
        description="ARQ: whether a hop with any wrong bit moves nothing, so that its group is "
        "sent again.",
    )
    packets: Annotated[str, one_of(["bits", "ideal"])] = Field(
        default="bits",
        description="'bits' sends and detects real bits. 'ideal' is the outage model, in which a "
        "hop that reaches `target_rate` has no errors.",
    )
    pilots: Annotated[str, one_of(["all", "overheard"])] = Field(
        default="all",
        description="'all': the scheduler knows every link in every slot. 'overheard': it knows "
        "each link as it was when it last carried a pilot.",
    )

    def __init__(self, /, **fields: Any) -> None:
        if fields.get("mechanisms") is not None or any("." in name for name in fields):
            fields = _in_standard_form(fields)
        super().__init__(**fields)

    @classmethod
    def takes(cls, name: str) -> bool:
        """Whether that keyword is a field, or has the form of a mechanism's: "Battery.capacity"."""
        return name in cls.model_fields or "." in name

    def shorthand_recipes(self) -> list[Recipe]:
        recipes = []
        for name, shorthand in SHORTHANDS.items():
            if any(_is_set(self, field) for field in shorthand.switches):
                values = {field: getattr(self, field) for field in shorthand.fields}
                fields = values if shorthand.value is None else {}
                recipes.append(Recipe(MECHANISMS[name], fields, None, shorthand.fields))
            elif getattr(self, switch := shorthand.switches[0]) is None:
                for field in shorthand.options:
                    if _is_set(self, field):
                        raise ValueError(f"{field}={getattr(self, field)!r} needs {switch}")
        return recipes

    def value_of(self, field: str) -> Any:
        """Return the value of a field, such as "snr_db" or a mechanism's "Battery.capacity"."""
        if "." not in field:
            return getattr(self, field)
        owner, _, name = field.partition(".")
        for each in self.declared.installed:
            if owner in (each.mechanism.name, plugins.short_name(each.recipe.call or "")):
                if name not in (fields := vars(each.mechanism)):
                    raise ValueError(unknown(f"field of {owner}", name, fields))
                return fields[name]
        raise ValueError(f"{field}: this network has no mechanism {owner}")


def _with_fields(docstring: str) -> str:
    """`help(Config)` shows only the docstring, so that lists the fields."""
    lines = [inspect.cleandoc(docstring), "", "Attributes:"]
    for name, field in Config.model_fields.items():
        indents: Any = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
        lines += textwrap.wrap(f"{name}: {field.description}", 92, **indents)
    return "\n".join(lines)


Config.__doc__ = _with_fields(Config.__doc__ or "")


def _is_set(config: Config, field: str) -> bool:
    return bool(getattr(config, field) != Config.model_fields[field].default)


def _in_standard_form(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Built-in mechanisms become their shorthand, and "Name.field" goes into its mechanism."""
    given = fields.get("mechanisms", ())
    try:
        calls = [*map(plugins.call_of, given if isinstance(given, list | tuple) else [given])]
    except ValueError as error:
        raise ValueError(f"mechanisms: {error}") from None
    plain = {name: value for name, value in fields.items() if "." not in name}
    listed, folded = [], set()
    for call in calls:
        name = plugins.short_name(call)
        if not (name in SHORTHANDS and call.startswith("relay_env.mechanisms")):
            listed.append(call)
        elif name in folded:
            raise ValueError(f"mechanisms: {name} is listed twice")
        else:
            folded.add(name)
            _fold(name, call, plain)
    for key in fields:
        owner, dot, field = key.partition(".")
        if not Config.takes(key):
            _refuse_bare_field(key, listed)
        if dot:
            _set_field(owner, field, fields[key], listed, plain)
    return plain | {"mechanisms": listed}


def _refuse_bare_field(key: str, listed: list[str]) -> None:
    for call in listed:
        name = plugins.short_name(call)
        if key in plugins.keywords_of(call):
            raise UnknownFieldError(f"{key} is a field of the mechanism {name}: write {name}.{key}")


def _fold(name: str, call: str, fields: dict[str, Any]) -> None:
    shorthand, mechanism = SHORTHANDS[name], Recipe.of(call).build()
    if shorthand.value is None:
        values = {field: getattr(mechanism, field) for field in shorthand.fields}
    else:
        values = {shorthand.switches[0]: shorthand.value}
    for field, value in values.items():
        default = Config.model_fields[field].default
        flat = fields.get(field, default)
        if value != default:
            if not (np.array_equal(flat, default) or np.array_equal(flat, value)):
                raise ValueError(
                    f"{field} is {flat!r}, and the listed {name} has {value!r}: set it once, as "
                    f"{field}={value!r}"
                )
            fields[field] = value


def _set_field(
    owner: str, field: str, value: Any, listed: list[str], fields: dict[str, Any]
) -> None:
    places = [index for index, call in enumerate(listed) if plugins.short_name(call) == owner]
    if len(places) > 1:
        raise ValueError(f"{owner}.{field}: two mechanisms are called {owner}")
    if places:
        listed[places[0]] = changed = plugins.with_keyword(listed[places[0]], field, value)
        Recipe.of(changed).build()  # refuses a wrong name or value at once
    elif owner in SHORTHANDS:
        known = SHORTHANDS[owner].fields if SHORTHANDS[owner].value is None else ()
        if field not in known:
            raise ValueError(unknown(f"field of {owner}", field, known))
        fields[field] = value
    else:
        if owner in MECHANISMS:
            raise ValueError(
                f"{owner}.{field}: this network has no {owner}. Add mechanisms={owner}"
            )
        names = [*map(plugins.short_name, listed), *SHORTHANDS]
        problem = unknown("mechanism", owner, names)
        raise ValueError(f"{owner}.{field}: {problem}. Any other must also be in mechanisms=")
