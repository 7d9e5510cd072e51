"""What a mechanism says about itself. Baselines, agents, views, metrics and plots read this."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pydantic

from relay_env.support.validation import choice

UNBOUNDED = 1e15  # the bound of the observation space, where the model has none
ASPECTS = "channels", "links", "queues", "reward"


def field(default: Any = ..., description: str = "", *, affects: str = "", **limits: Any) -> Any:
    """A field of a mechanism: `capacity: int = field(3, "In broadcasts.", ge=1)`.

    Args:
        default: Its value if none is given. With `...` it is required.
        description: What it means, with its unit.
        affects: The earliest part of a slot that it changes: "channels", "links" (what a hop
            earns, and whether it counts), "queues" or "reward". What was computed from earlier
            parts alone is then reused when it changes. By default it may affect anything.
        limits: Pydantic's constraints, such as `ge=0` and `le=1`.
    """
    aspect = choice("value of affects", affects or ASPECTS[0], ASPECTS)
    return pydantic.Field(
        default, description=description, json_schema_extra={"affects": aspect}, **limits
    )


class Gain(NamedTuple):
    """The linear factors on power that `Mechanism.gain` returns for one slot.

    A link's SNR is multiplied by power·path/noise. Each factor broadcasts to
    [row, mode, cluster, relay], where a row is one environment of a batch. With a direct
    link the mode axis has length 3 or 1, and mode 2 is read at relay 0. Those that
    `Mechanism.joint_gain` returns broadcast to [row, joint action, hop].
    """

    power: Any = 1
    """The factor on the sender's power. It also counts in `energy`."""
    path: Any = 1
    """The factor on the power of the channel H. The estimation error stays as it is."""
    noise: Any = 1
    """The factor on the noise and interference at the receiver."""


class Observed(NamedTuple):
    """The description of a key that a mechanism adds to the observation.

    It gives the key's `scope` and its range from `low` to `high`. Learners read the key as
    (value − centre) / scale.
    """

    scope: str
    """What it has one value for: "link" (2ZN), "buffer", "cluster", "relay" or "row"."""
    low: float = -UNBOUNDED
    """The lowest value that the key can take."""
    high: float = UNBOUNDED
    """The highest value that the key can take."""
    centre: float | None = None
    """A typical value, by default the middle of the range."""
    scale: float | None = None
    """A typical distance from the centre, by default half the range. With neither a scale nor a
    range, learners read logarithms."""


class Metric(NamedTuple):
    """How tables and plots show one of the metrics that `Mechanism.figures` returns.

    Attributes:
        label: Its name in tables and plots.
        unit: Its unit.
        low: The lowest value that it can take. Its interval is cut there.
        high: The highest value that it can take. Its interval is cut there.
    """

    label: str = ""
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf


class Axis(NamedTuple):
    """One more choice that a mechanism adds to every action, such as a power level or a rate.

    Each link then has one action for each of the `values`. Pass it as `Declaration(axis=...)`.
    """

    name: str
    """The name by which `Batch.chosen` finds it."""
    values: Sequence[float]
    """The values among which the scheduler chooses."""
    power: Sequence[float] | None = None
    """For each value, a linear factor on the sender's power. It counts in `energy`."""
    cost: Sequence[float] | None = None
    """For each value, what the reward loses when a hop is sent with it."""
    default: int = 0
    """The index of the value that schemes use which do not choose one, such as MW-Max-Link."""
    unit: str = ""
    """The unit of the values, such as "dB"."""


class Declaration(NamedTuple):
    """What a mechanism adds to the network, as `Mechanism.declare` returns it.

    Baselines, agents, compact views, metrics and plots read it. Give only the entries that apply,
    by keyword.
    """

    shows: Mapping[str, Any] = {}
    """Keys of `observe`, beside those of the attribute `shows`, each with its `Observed`."""
    info: Mapping[str, type] = {}
    """The keys that the method `info` adds to a step's info, each with bool, int or float."""
    metrics: Mapping[str, Metric] = {}
    """The labels, units and ranges of its `figures`."""
    headline: Sequence[str] = ()
    """The metrics of `Result`, such as "fairness", that tables should show under it."""
    axis: Axis | None = None
    """An axis that it adds to the action."""
    energy_price: float = 0.0
    """What the reward loses for each unit of `energy`."""
    reward_scale: float = 0.0
    """How much its `reward` typically differs between two choices."""
    only_charges: bool = False
    """Whether its `reward` is never above 0, so that the interval of a cost ends there."""
    memory: int = 0
    """The slots that its state needs to forget its start. They lengthen the first warm-up."""
    source_queue_size: int | None = None
    """Gives each cluster a queue of that many groups, which the method `arrivals` fills."""
    drops: bool = False
    """Whether it drops groups from a queue."""
    marks_late: bool = False
    """Whether it calls `network.mark_late`."""
    age_limit: int | None = None
    """The age in slots past which it drops every group, or marks it late. Learners and baselines
    see each group's urgency as its age over this."""
    least_rate: float | None = None
    """The rate below which its `counts` fails every hop. Predictions then rank links by rate."""
    detects_errors: bool = False
    """Whether its `counts` fails every hop with a wrong bit, as under ARQ."""
    sends_bits: bool = True
    """False gives the outage model: no bits are sent, and a hop that counts has no errors."""
    hears_pilots: bool = False
    """Whether the scheduler learns a link only when the method `pilots` sounds it."""
    link_features: Sequence[str] = ("link_success",)
    """What the "features" observation should show of every link, out of "link_success" and
    "expected_reward". The first is shown only where a hop can fail with a known probability."""
    joint: Any = ()
    """Pairs of hops, each hop as (mode, cluster, relay). Every pair becomes a *joint action*, which
    sends both in one slot. The method `joint_gain` says what they do to each other. It needs
    `packets="ideal"`, perfect CSI and one power level, and the limit is 100,000 pairs."""
    states: Mapping[str, tuple[str, int]] = {}
    """All that it remembers, as in `{"charge": ("relay", 3)}`: for each name a scope, as in
    `Observed`, and the largest value. The simulator makes `self.charge`, whole numbers
    [row, place], as zeros before `reset`, checks its range, and shows it under that key. `Optimal`
    then solves over these states too."""
