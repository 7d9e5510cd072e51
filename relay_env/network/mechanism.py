"""`Mechanism`: one thing that a paper adds to the plain network. See docs/extending.md."""

import enum
import inspect
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, get_origin

import numpy as np
import pydantic

from relay_env.config import Config
from relay_env.support import plugins, tables
from relay_env.support.arrays import Array, FloatArray
from relay_env.support.validation import Settings, choice

if TYPE_CHECKING:
    from relay_env.network.batch import Batch
    from relay_env.network.constants import Network


class Assumption(enum.Enum):
    """What a solver may need of every mechanism. `keeps` takes these, or their names."""

    LEVELS = "the buffer levels are the whole state"
    BUFFERS = "all state lies in the buffers"
    MASKS = "only the buffer levels mask actions"
    HOPS = "a hop counts unless its rate falls short"
    CHANCES = "the chance that a hop counts is known"
    CHARGES = "the reward has no other term than the built-in ones"
    PACKETS = "every packet that is delivered counts"
    CSI = "what is known of the links does not depend on the actions"
    BITS = "bit errors cannot affect the state"
    HINDERS = "it only masks actions or lowers the reward"


ALL = frozenset(Assumption)
_ACTING, _WATCHING = ("observe", "allows", "counts", "chances", "reward"), ("after", "figures")
# What a user's mechanism keeps for certain, unless it defines one of these methods.
_BROKEN_ONLY_BY = {
    Assumption.MASKS: ("allows",),
    Assumption.HOPS: ("counts",),
    Assumption.CHANCES: ("counts",),
    Assumption.CHARGES: ("reward",),
    Assumption.CSI: ("observe",),
    Assumption.BITS: ("counts", "reward", *_WATCHING),
}


class Mechanism:
    """Subclass it, and define the methods that you need. Every array has the row axis first.

    Annotated class attributes are its fields: `Battery(capacity=3)`. Each simulator builds its own
    instance from them, so `reset` may keep state on `self`. `slot` has the fields of `info`.
    """

    # For each key of `observe`, what it has one value for: "link", "buffer", "cluster", "relay" or
    # "row". A tuple such as ("relay", 0, 4) also gives the range, which learners scale by.
    shows: Mapping[str, Any] = {}
    keeps: Collection[Any] = ()  # `Assumption`s

    def __init__(self, **fields: Any) -> None:
        declared: dict[str, Any] = {
            name: (kind, getattr(type(self), name, ...))
            for owner in type(self).__mro__[::-1]
            if owner not in (object, Mechanism, BuiltIn)
            for name, kind in inspect.get_annotations(owner, eval_str=True).items()
            if ClassVar not in (kind, get_origin(kind)) and name not in ("shows", "keeps")
        }
        model = pydantic.create_model(type(self).__name__, __base__=Settings, **declared)
        try:
            vars(self).update(model(**fields))
        except ValueError as error:
            raise ValueError(f"mechanism {self.name}: {error}") from None

    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, config: Config) -> None:
        """Raise `ValueError` if it does not fit this network."""

    def reset(self, network: "Batch") -> None:
        """Make the state that an episode starts with."""

    def observe(self, network: "Batch") -> Mapping[str, Array]:
        """What the scheduler sees of it: [row, value] for each key of `shows`."""
        return {}

    def allows(self, network: "Batch") -> Any:
        """Booleans that broadcast to [row, mode, cluster, relay]. False masks that action."""
        return True

    def counts(self, network: "Batch", slot: Array) -> Any:
        """[row]: whether the hop just sent counts. If not, it is an outage and nothing moves."""
        return True

    def after(self, network: "Batch", slot: Array) -> None:
        """Change the state, once the buffers have changed."""

    def reward(self, network: "Batch", slot: Array) -> Any:
        """[row]: its term of the reward."""
        return 0.0

    def figures(self, network: "Batch", slot: Array) -> Mapping[str, Any]:
        """By name, [row] to average over slots, or a pair of them for the ratio of their sums."""
        return {}

    def state(self, network: "Batch") -> Mapping[str, Array]:
        """By name, the arrays [row, ...] that must settle before a run is measured.

        By default they are all the arrays that it keeps with the row axis first. Define this to
        leave out one that grows for ever and affects nothing, such as a running total.
        """
        return dict(_arrays_in(vars(self), network.rows))

    def chances(self, links: Any) -> Any:
        """[row, sending action]: the chance that `counts` holds, from a `LinkFigures`."""
        return 1.0

    def defines(self, method: str) -> bool:
        return getattr(type(self), method, None) not in (
            getattr(owner, method, None) for owner in (Mechanism, BuiltIn)
        )

    def kept(self) -> set[Assumption]:
        """Those that `keeps` lists, and those that follow from the methods that it defines."""
        names = [self.keeps] if isinstance(self.keeps, str) else self.keeps
        kind = f"assumption of mechanism {self.name}"
        listed = {
            Assumption[choice(kind, getattr(n, "name", n), Assumption.__members__)] for n in names
        }
        return listed | {
            assumption
            for assumption in Assumption
            if not any(map(self.defines, _BROKEN_ONLY_BY.get(assumption, _ACTING)))
        }


class BuiltIn(Mechanism):
    """One that `Config`'s own fields switch on. It may use kernels, and change `slot` itself."""

    field: ClassVar[str]  # the one that errors name
    extra_keys: tuple[str, ...] = ()  # link figures that "features" and "full" observations gain

    def __init__(self, config: Config) -> None:
        self.config = config

    @classmethod
    def of(cls, config: Config) -> Self | None:
        """None if the config does not use it."""
        return cls(config) if getattr(config, cls.field) != _default(cls.field) else None

    @classmethod
    def check_fields(cls, config: Config) -> None:
        """Raise `ValueError` if its fields don't fit the others."""

    @property
    def name(self) -> str:
        return self.field

    def kept(self) -> set[Assumption]:
        return set(self.keeps)

    def state(self, network: "Batch") -> Mapping[str, Array]:
        """What is slow in it lies in the queues, which are watched anyway."""
        return {}

    def constants(self, network: "Network") -> "Network":
        """The slot kernels' constants, as it changes them."""
        return network

    def costs(self) -> FloatArray | float:
        """[sending action]: what it always charges for that action."""
        return 0.0

    def mask(self, network: "Batch", valid: Array) -> None:
        """As `allows`, by clearing entries of `valid`, int8 [row, action]."""

    def known(self, estimates: FloatArray) -> FloatArray:
        """What the scheduler knows of the rows of channels that it would otherwise see."""
        return estimates

    def doubt(self) -> str | None:
        """Why the task is probably not the one that was meant."""
        return None


def _arrays_in(
    named: Mapping[Any, Any], rows: int, prefix: str = ""
) -> Iterator[tuple[str, Array]]:
    """The arrays of numbers with the row axis first, also those inside containers and objects."""
    for name, value in named.items():
        label = f"{prefix}{name}"
        if isinstance(value, list) and len(value) == rows and all(map(np.isscalar, value)):
            value = np.array(value)
        if isinstance(value, np.ndarray):
            if value.shape[:1] == (rows,) and value.dtype.kind in "biufc":
                yield label, value
        elif label.count(".") < 2 and not isinstance(value, Settings | type):
            if isinstance(value, list | tuple):
                value = dict(enumerate(value[:16]))
            inner = value if isinstance(value, Mapping) else getattr(value, "__dict__", {})
            if "episode" not in inner:  # the network itself, which has time stamps and no more
                yield from _arrays_in(inner, rows, f"{label}.")


def _default(field: str) -> Any:
    return Config.model_fields[field].default


def refuse_without(config: Config, needed: str, *fields: str) -> None:
    """For fields that mean nothing unless another is set."""
    for field in fields if getattr(config, needed) is None else ():
        if (value := getattr(config, field)) != _default(field):
            raise ValueError(f"{field}={value!r} needs {needed}")


def built_in(config: Config) -> list[BuiltIn]:
    return [found for kind in tables.MECHANISMS if (found := kind.of(config))]


def mechanisms_of(config: Config) -> list[Mechanism]:
    """New instances, in the order in which they act: the built-in ones, and then the user's."""
    return [*built_in(config), *(_own(call, config) for call in config.mechanisms)]


def acting_mechanisms(config: Config) -> tuple[str, ...]:
    """Those of `config.mechanisms` that can affect the network or what the scheduler sees."""
    return _defining(config, _ACTING)


def called_mechanisms(config: Config) -> tuple[str, ...]:
    """Those of `config.mechanisms` that act, or that watch the slots to measure something."""
    return _defining(config, _ACTING + _WATCHING)


def _defining(config: Config, methods: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(
        call for call in config.mechanisms if any(map(_own(call, config).defines, methods))
    )


def without_onlookers(config: Config) -> Config:
    """The same network, less the user's mechanisms that cannot affect it."""
    acting = acting_mechanisms(config)
    return config if acting == config.mechanisms else config.replace(mechanisms=acting)


def _own(call: str, config: Config) -> Mechanism:
    found, fields = plugins.resolve(call), plugins.keywords_of(call)
    if isinstance(found, Mechanism):
        found, fields = type(found), plugins.fields_of(found) | fields
    if not (isinstance(found, type) and issubclass(found, Mechanism)):
        raise ValueError(f"mechanisms: {call} is no subclass of relay_env.Mechanism")
    try:
        mechanism = found(**fields)
    except TypeError as error:
        raise ValueError(
            f"mechanism {call}: {error}. Keep only its arguments in __init__, and state in reset()"
        ) from error
    try:
        mechanism.check(config)
    except ValueError as error:
        raise ValueError(f"mechanism {mechanism.name}: {error}") from error
    return mechanism


def in_the_way(config: Config, needs: Collection[Assumption]) -> str | None:
    """The first mechanism that does not keep all of `needs`, as a reason."""
    for mechanism in mechanisms_of(config):
        for assumption in (a for a in Assumption if a in needs and a not in mechanism.kept()):
            return (
                f"it needs that {assumption.value}, and the mechanism {mechanism.name} does not "
                f"keep that ({assumption.name.lower()})"
            )
    return None


def action_costs(config: Config) -> Any:
    """[sending action], or 0: the charges that `link_reward` includes."""
    return sum(mechanism.costs() for mechanism in built_in(config))


def hops_can_fail(config: Config) -> bool:
    return any(mechanism.defines("counts") for mechanism in mechanisms_of(config))
