"""The per-hop rewards, by the name that `Config.reward` takes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.interface.outcome import OUTAGE_ERROR, OUTAGE_PEP, OUTCOME
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.link import phy
from relay_env.network.actions import BC, MA, ActionTable
from relay_env.support import plugins, tables
from relay_env.support.arrays import Array, FloatArray, IntArray

_CALLS = Launcher(1).calls


class LinkFigures(Protocol):
    """What a preview may ask about the links, as [row, hop]: see `LinkMetrics`."""

    chances: Any

    @property
    def config(self) -> CoreConfig: ...
    @property
    def actions(self) -> ActionTable: ...
    def energies(self) -> FloatArray: ...
    def link_errors(self) -> FloatArray: ...
    def link_rates(self, weakest: bool = False) -> FloatArray: ...
    def oldest_intact(self, ranks: int = 1) -> FloatArray: ...
    def clean_chances(self) -> FloatArray: ...
    def packet_chances(self) -> FloatArray: ...


def _no_preview(links: LinkFigures, distance: FloatArray) -> FloatArray:
    """That of a reward which reads more than the link. Only a ranking may rest on it."""
    return _bound_preview(links, distance)


class Reward(NamedTuple):
    """A per-hop reward, and what baselines, agents and metrics must know of it.

    Only `earned` is required. It takes a record array [row] with the keys of a step's `info`, where
    a row is one environment of a batch, and returns each row's reward.
    """

    earned: Callable[[Array], Array]
    """The function from the slot's outcomes to the reward, [row]. It gives 0 for an idle slot."""
    preview: Callable[[Any, FloatArray], FloatArray] = _no_preview
    """[row, hop]: what each hop would earn if it counts, from the links and their
    distances."""
    idle: float = -1.0
    """What a masked action gets instead, which is less than `earned` can be."""
    reads_bits: bool = True
    """Whether `earned` needs counted errors. If not, training sends no bits."""
    from_errors: bool = False
    """Whether `preview` needs nothing of the links but their errors."""
    needs_target_rate: bool = False
    """Whether it means nothing unless a mechanism causes outages."""
    in_outage: float | None = None
    """What `earned` gives for a hop that does not count."""
    by_success: bool = False
    """Whether a link is as good as its `link_success`."""
    takes_info: bool = False
    """Whether `earned` also works on one slot's record. The built-in ones are then compiled."""
    is_error_rate: bool = False
    """Whether it is minus the probability or the share of errors, and so at most 0."""
    is_link_error: bool = False
    """Whether it is minus the hop's BER bound, whose expectation has closed forms."""
    counts_outages: bool = False
    """Whether it is −1 for an outage and otherwise 0."""
    counts_packets: bool = False
    """Whether it is the packets that were delivered right and on time."""
    ranks_by_rate: bool = False
    """Whether a link with a higher rate earns more."""
    holding_cost: float = 0.0
    """What each group costs for every slot from its arrival on. `earned` repays the last one."""
    metric: str = ""
    """The metric of `Result` that it aims at, which tables show."""

    @property
    def rests_on_rare_slots(self) -> bool:
        """Whether deep fades make up the reward's mean at a high SNR."""
        return self.is_error_rate and not self.reads_bits


def _minus_error(outcome: Array) -> Array:
    return -outcome["link_error"]


def _minus_pep(outcome: Array) -> Array:
    return -outcome["pep"]


def _counted_ber(bits: int, users: int, outcome: Array) -> Any:
    """An MA carries `bits` XOR bits, and a BC as many to each user. An outage counts as ½."""
    wrong = outcome["hop_errors"] / (bits * (1 + (users - 1) * outcome["mode"]))
    return 0.0 - wrong - outcome["outage"] * (OUTAGE_ERROR - wrong)


def _bound_preview(links: LinkFigures, distance: FloatArray) -> FloatArray:
    return -links.link_errors()


def _rate(outcome: Array) -> Array:
    return outcome["rate"]


def _goodput(outcome: Array) -> Any:
    wrong_and_on_time = outcome["packet_errors"] * (1 - outcome["late"])
    return outcome["packets"] - outcome["late_packets"] - wrong_and_on_time


def _pep_preview(links: LinkFigures, distance: FloatArray) -> FloatArray:
    if not links.config.declared.sends_bits:
        return np.zeros_like(distance)
    energies = links.actions.energy.astype(np.float32)
    return -phy.worst_case_pep(distance * energies, links.config.energy_per_antenna)


def _rate_preview(links: LinkFigures, distance: FloatArray) -> FloatArray:
    return links.link_rates()


def _goodput_preview(links: LinkFigures, distance: FloatArray) -> FloatArray:
    """0 for MA. Else the packets expected to have survived any relay, and to survive this hop."""
    out, packets = np.empty(distance.shape, np.float32), links.config.users * links.config.antennas
    chances, table = np.ascontiguousarray(links.packet_chances(), np.float32), links.actions
    _CALLS[_expected_packets](
        table.rows, table.ways, table.relayed, packets, chances, links.oldest_intact(), out
    )
    if table.joint:  # of two broadcasts from one buffer, the second may send its second group
        first = table.hops_of[table.joint, 0]
        is_alike = table.buffer[first] == table.buffer[first + 1]
        first = first[is_alike & (table.mode[first] == BC) & (table.mode[first + 1] == BC)]
        if len(first) and links.config.depth > 1:
            following = packets * links.oldest_intact(2)[:, 1::2][:, table.buffer[first]]
            has_left = np.broadcast_to(links.chances, out.shape)[:, first]
            out[:, first + 1] += has_left * (following - out[:, first + 1])
    return out


@BriefKernel
def _expected_packets(
    _start: int,
    _stop: int,
    table: Array,
    ways: IntArray,
    relayed: int,
    packets: int,
    chances: FloatArray,
    intact: FloatArray,
    out: FloatArray,
) -> None:
    for row in range(len(out)):
        first = row * out.shape[1]
        for buffer in range(ways.shape[1]):
            stored = packets * intact[row, buffer]
            for way in range(ways.shape[2]):
                into, out_of = first + ways[MA, buffer, way], first + ways[BC, buffer, way]
                put(out, into, 0)
                put(out, out_of, item(chances, out_of) * stored)
        for hop in range(relayed, out.shape[1]):  # a direct one, or one of a joint action
            right = (
                intact[row, table[hop].buffer] if table[hop].mode == BC else table[hop].mode != MA
            )
            out[row, hop] = chances[row, hop] * packets * right


def _missed(outcome: Array) -> Any:
    return 0.0 - outcome["outage"]


def _delivered(outcome: Array) -> Any:
    return outcome["groups"] * (outcome["mode"] != MA) * 1.0


def _delivery_preview(links: LinkFigures, distance: FloatArray) -> FloatArray:
    return np.broadcast_to(links.actions.mode != MA, distance.shape).astype(np.float32)


def _nothing(links: LinkFigures, distance: FloatArray) -> FloatArray:
    return np.zeros(distance.shape, np.float32)


REWARDS: dict[str, Reward] = tables.REWARDS
_built_in = partial(Reward, takes_info=True)
REWARDS["ber"] = _built_in(
    _minus_error,
    _bound_preview,
    reads_bits=False,
    from_errors=True,
    in_outage=-OUTAGE_ERROR,
    is_error_rate=True,
    is_link_error=True,
    metric="ber",
)
REWARDS["counted_ber"] = Reward(
    partial(_counted_ber, 1, 1),  # `reward_of` gives it the network's sizes
    _bound_preview,
    idle=-2.0,  # every bit can be wrong
    from_errors=True,
    in_outage=-OUTAGE_ERROR,
    is_error_rate=True,
    metric="ber",
)
REWARDS["pep"] = _built_in(
    _minus_pep,
    _pep_preview,
    reads_bits=False,
    in_outage=-OUTAGE_PEP,
    is_error_rate=True,
    metric="pep",
)
REWARDS["sum_rate"] = _built_in(
    _rate, _rate_preview, reads_bits=False, in_outage=0.0, ranks_by_rate=True, metric="sum_rate"
)
REWARDS["goodput"] = _built_in(
    _goodput,
    _goodput_preview,
    from_errors=True,
    in_outage=0.0,
    by_success=True,
    counts_packets=True,
    metric="throughput",
)
REWARDS["outage"] = _built_in(
    _missed,
    _nothing,
    idle=-2.0,
    reads_bits=False,
    needs_target_rate=True,
    in_outage=-1.0,
    is_error_rate=True,
    counts_outages=True,
    metric="outage",
)
REWARDS["backlog"] = _built_in(
    _delivered,
    _delivery_preview,
    reads_bits=False,
    in_outage=0.0,
    by_success=True,
    holding_cost=1.0,
    metric="latency",
)
# The fields of an outcome that follow from the link alone.
_OF_THE_LINK = "link_error pep rate weakest_rate mode cluster relay level energy outage moved"
_FORESEEN = np.dtype([(n, OUTCOME[n]) for n in (*_OF_THE_LINK.split(), "invalid_action", "idle")])


def _own_preview(earned: Any, links: LinkFigures, distance: FloatArray) -> FloatArray:
    """A user's function, on the outcome that each action would have."""
    outcome = np.zeros(distance.shape, _FORESEEN)
    for name in ("level", "mode", "cluster", "relay"):
        outcome[name] = getattr(links.actions, name)
    outcome["energy"], outcome["moved"] = links.energies(), True
    outcome["link_error"], outcome["pep"] = links.link_errors(), -_pep_preview(links, distance)
    outcome["rate"], outcome["weakest_rate"] = links.link_rates(), links.link_rates(weakest=True)
    return np.asarray(earned(outcome.ravel()), np.float32).reshape(distance.shape)


def _with_preview(reward: Reward) -> Reward:
    """If it reads nothing but what follows from the link. Otherwise it keeps `_no_preview`."""
    outage = np.zeros(1, _FORESEEN)
    outage["link_error"], outage["pep"] = OUTAGE_ERROR, OUTAGE_PEP
    outage["outage"] = outage["energy"] = 1
    try:
        with np.errstate(all="ignore"):
            (lost,) = np.asarray(reward.earned(outage), float)
    except (ValueError, KeyError, TypeError):
        return reward
    return reward._replace(preview=partial(_own_preview, reward.earned), in_outage=float(lost))


def lacks_preview(reward: Reward) -> bool:
    return reward.preview is _no_preview


def check_link_reward(config: CoreConfig) -> None:
    """Refuse to show `link_reward` where it would be minus the BER bound, and not the reward."""
    if lacks_preview(reward_of(config)):
        raise ValueError(
            f"the reward {config.reward} reads more than the link, so link_reward cannot predict "
            'it. Use observation="csi", or name a relay_env.Reward(function, preview)'
        )


def reward_of(config: CoreConfig) -> Reward:
    """The per-hop reward of a network."""
    reward = reward_named(config.reward)
    if getattr(reward.earned, "func", None) is _counted_ber:
        bits = config.antennas * config.packet_bits
        return reward._replace(earned=partial(_counted_ber, bits, config.users))
    return reward


def reward_named(name: str) -> Reward:
    """A built-in reward, or a user's `Reward` or plain function of the outcomes."""
    own = REWARDS.get(name) or plugins.resolve(name)
    reward = own if isinstance(own, Reward) else Reward(own)
    reward = _with_preview(reward) if lacks_preview(reward) else reward
    if name in REWARDS:
        return reward
    return reward._replace(earned=partial(_checked, name, reward), takes_info=False)


def _checked(name: str, reward: Reward, outcome: Array) -> Array:
    value = np.asarray(reward.earned(outcome), np.float64)
    if value.shape != outcome.shape:
        raise ValueError(f"reward {name} must return shape {outcome.shape}, found {value.shape}")
    valid = ~(outcome["invalid_action"] | outcome["idle"])
    if not (np.isfinite(value[valid]) & (value[valid] > reward.idle)).all():
        raise ValueError(
            f"reward {name} must be finite and above the {reward.idle:g} that a masked action "
            "gets. For a lower range, name a relay_env.Reward(function, idle=...) instead"
        )
    return np.where(valid, value, 0.0)
