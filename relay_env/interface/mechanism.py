"""`Mechanism`: one thing that a paper adds to the plain network. See docs/extending.md."""

import difflib
import functools
import inspect
from collections.abc import Collection, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, cast, get_origin

import numpy as np
import pydantic

from relay_env.interface.declaration import Declaration, Gain
from relay_env.support.arrays import Array
from relay_env.support.captured import functions_of, names_in
from relay_env.support.validation import Settings

if TYPE_CHECKING:
    from relay_env.config import Config
    from relay_env.interface.batch import Batch


class Mechanism:
    """The base class of an addition to the network, such as a deadline, a battery or a power cap.

    Subclass it, and define the methods that you need. Annotated class attributes are its fields:
    `Battery(capacity=3)`. Each simulator builds its own instance from them, so `reset` may keep
    state on `self`.

    The methods get `network`, which is a `Batch`, and `slot`, a read-only record array [row] with
    the keys of a step's `info`. Every array has the row axis first, where a row is one environment
    of a batch. A group is a block of M packets.

    Args:
        fields: The values of its fields. A wrong or unknown one raises a `ValueError`.

    Examples:
        >>> from relay_env import Config, Gain, Mechanism, field
        >>> class Shadowing(Mechanism):
        ...     loss_db: float = field(3.0, "The loss on every link, in dB.", ge=0)
        ...
        ...     def gain(self, network):
        ...         return Gain(path=10 ** (-self.loss_db / 10))
        >>> config = Config(mechanisms=[Shadowing(loss_db=6)])
    """

    shows: Mapping[str, Any] = {}
    """For each key of `observe`, an `Observed`, or for short its scope or (scope, low, high)."""
    keeps: Collection[Any] = ()
    """The `Assumption`s, or their names, that hold although its methods could break them.
    A short trial run refuses a mechanism that it catches breaking one."""

    def __init__(self, **fields: Any) -> None:
        model = fields_model(type(self))
        try:
            vars(self).update(model(**fields))
        except ValueError as error:
            plain = [
                name for name in fields if name not in model.model_fields and hasattr(self, name)
            ]
            hint = (
                f". Only annotated attributes are fields: `{plain[0]}: float = 1`" if plain else ""
            )
            raise ValueError(f"mechanism {self.name}: {error}{hint}") from None

    @property
    def name(self) -> str:
        """The name of the mechanism's class, as in the field name "Battery.capacity"."""
        return type(self).__name__

    def declare(self, config: "Config") -> Declaration:
        """Return what the mechanism adds to the network, for code that must know before a run."""
        return Declaration()

    def check(self, config: "Config") -> None:
        """Raise `ValueError` if the mechanism does not fit this network."""

    def check_reward(self, config: "Config") -> None:
        """Raise `ValueError` if the best policy for the reward would defeat the mechanism's aim.

        Nothing is then tuned, solved or trained on this network. Policies can still be measured.
        """

    def config_warnings(self, config: "Config") -> Collection[str]:
        """Return a warning for each sign that this task is not the one that was meant."""
        return ()

    def reset(self, network: "Batch") -> None:
        """Make the state that an episode starts with."""

    def feedback(self, network: "Batch") -> tuple[Any, Any]:
        """Return the uplink and downlink channels that the scheduler is told in this slot.

        They are shaped as `network.channels` gives them. Here `network.channels(true=False)` gives
        the estimates that the scheduler would otherwise see, which may be outdated. The observation
        is computed from the answer alone, and receivers keep their own estimates.
        """
        return network.channels(true=False)

    def gain(self, network: "Batch") -> Gain:
        """Return the factors on each link's SNR in this slot."""
        return Gain()

    def joint_gain(self, network: "Batch") -> Gain:
        """Return the factors on the SNR of the hops that share a slot, on top of every `gain`.

        Each broadcasts to [row, joint action, hop], for the pairs of `Declaration(joint=...)`. A
        mechanism that declares none gives them for all of the network's. Interference scales
        `noise`, and a split of the sender's power scales `power`.
        """
        return Gain()

    def allows(self, network: "Batch") -> Any:
        """Return booleans that broadcast to [row, mode, cluster, relay]. False masks that link.

        With a direct link the mode axis has length 3 or 1, and mode 2 is read at relay 0.
        """
        return True

    def observe(self, network: "Batch") -> Mapping[str, Array]:
        """Return what the scheduler observes: an array [row, value] for each key of `shows`."""
        return {}

    def chances(self, links: Any) -> Any:
        """Predict what `counts` will return, for each link that the scheduler could choose.

        Args:
            links: The metrics of the links, such as `links.link_rates()`, each
                [row, sending action]. A joint action has a column for each of its hops.
                `links.spread` gives that shape to an array [row, mode, cluster, relay].

        Returns:
            The probability that the hop counts, or the expected number of groups that it can move,
                as [row, sending action].
        """
        return 1.0

    def counts(self, network: "Batch", slot: Array) -> Any:
        """Return, for each row, whether the hop just sent counts, or the most groups it moves.

        A hop with False or 0 is an outage. True sets no limit of its own. On a network with joint
        actions, it is asked about each hop in turn.
        """
        return True

    def arrivals(self, network: "Batch") -> Any:
        """Return the mean number of groups that arrive in this slot, for [row, cluster].

        The result may have any shape that broadcasts to that. The whole part arrives for certain,
        and the rest is the probability of one more.
        """
        return 0.0

    def pilots(self, network: "Batch", slot: Array) -> tuple[Any, Any]:
        """Return the senders whose pilots were heard, as booleans [row, cluster] and [row, relay].

        A cluster's pilot sounds its links to all relays, and a relay's its links to all clusters.
        """
        return True, True

    def after(self, network: "Batch", slot: Array) -> None:
        """Change the state, once the hop has moved its group and the arrivals have come."""

    def reward(self, network: "Batch", slot: Array) -> Any:
        """Return the mechanism's term of this slot's reward, for each row."""
        return 0.0

    def info(self, network: "Batch", slot: Array) -> Mapping[str, Any]:
        """Return an array [row] for each key that `Declaration.info` adds to a step's info."""
        return {}

    def figures(self, network: "Batch", slot: Array) -> Mapping[str, Any]:
        """Return the mechanism's own metrics for this slot, by name.

        Each is an array [row], which is averaged over the slots, or a pair of such arrays, for the
        ratio of their sums.
        """
        return {}

    def state(self, network: "Batch") -> Mapping[str, Array]:
        """Return, by name, the arrays [row, ...] that must settle before a run is measured.

        By default they are all the arrays that the mechanism keeps with the row axis first. Define
        this to leave out one that grows for ever and affects nothing, such as a running total.
        """
        return dict(_arrays_in(vars(self), network.rows))

    def defines(self, method: str) -> bool:
        """Return whether a subclass defines a method of that name. A field is no method."""
        found = getattr(type(self), method, None)
        return callable(found) and found is not getattr(Mechanism, method, None)


_CALLED = [
    name
    for name, member in vars(Mechanism).items()
    if inspect.isfunction(member) and name not in ("__init__", "defines")
]


def check_methods(mechanism: Mechanism, said: Declaration) -> None:
    """Refuse a method that is written for the simulator to call, if nothing would call it."""
    kind = type(mechanism)
    functions = [each for each in functions_of(kind) if each.__module__ != __name__]
    helpers = set[str]().union(*(names_in(each.__code__) for each in functions))
    needs = {
        "arrivals": ("Declaration(source_queue_size=...)", said.source_queue_size),
        "pilots": ("Declaration(hears_pilots=True)", said.hears_pilots),
        "info": ("Declaration(info=...)", said.info),
        "chances": ("a counts() to predict", mechanism.defines("counts")),
    }
    undefined = [name for name in _CALLED if not mechanism.defines(name)]
    for function in functions:
        name, code = function.__name__, function.__code__
        if name in helpers or name.startswith(("_", "<")) or code.co_argcount < 2:
            continue
        if name in needs and not needs[name][1]:
            raise ValueError(f"{name}() has no effect without {needs[name][0]}")
        if name in _CALLED:
            continue
        near = difflib.get_close_matches(name, undefined, 1, 0.75)
        near += [each for each in undefined if each in name.split("_")]
        if near or (code.co_varnames[1] == "network" and name in vars(kind)):
            meant = f"Is it {near[0]}()?" if near else f"It calls {', '.join(_CALLED)}."
            raise ValueError(
                f"the simulator never calls {name}(). {meant} Name a helper of yours _{name}"
            )


def fields_model(kind: type[Mechanism]) -> type[Settings]:
    """The pydantic model that checks the annotated attributes of a mechanism's class."""
    fields = [
        (name, annotation, getattr(kind, name, ...))
        for owner in kind.__mro__[::-1]
        if owner not in (object, Mechanism)
        for name, annotation in inspect.get_annotations(owner, eval_str=True).items()
        if ClassVar not in (annotation, get_origin(annotation)) and name not in ("shows", "keeps")
    ]
    try:
        return _model(cast(Hashable, kind), tuple(fields))
    except TypeError:  # a default that cannot be hashed
        return _model.__wrapped__(kind, tuple(fields))


@functools.lru_cache(maxsize=256)
def _model(kind: Any, fields: tuple[tuple[str, Any, Any], ...]) -> type[Settings]:
    definitions: dict[str, Any] = {name: tuple(rest) for name, *rest in fields}
    return pydantic.create_model(kind.__name__, __base__=Settings, **definitions)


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
