"""The reward of a slot: its hops' terms, less its costs, plus the terms of the mechanisms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import BriefKernel, by_address, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import MA, actions_of
from relay_env.network.hop_rewards import REWARDS, Reward
from relay_env.support.arrays import Array, FloatArray

_OF_THE_QUEUES = "stored", "preloaded", "queued", "arrived", "lost", "dropped"


@by_address
class _Prices(NamedTuple):
    masked: float  # what a masked action loses in place of a per-hop reward
    delay: float  # for each stored group
    holding: float  # for each group that waits, at the users or at the relays
    energy: float
    costs: FloatArray  # [level]: those of the axes, without the price of energy
    energies: FloatArray  # [level]
    power: FloatArray  # [row, column]: the mechanisms' factor on energy. It may have no row


@inlined
def _hop_cost(prices: _Prices, hop: Any) -> float:
    cost = prices.costs[hop.level] + prices.energy * hop.energy if hop.sent else 0.0
    delivered = 0 if hop.mode == MA else hop.groups  # the per-hop reward repays their last slot
    return float(cost + prices.holding * delivered)


@inlined
def _masked_cost(prices: _Prices, row: int) -> float:
    """A masked action never pays: it bears the most that any valid hop could cost."""
    cost, power = 0.0, 0.0 if len(prices.power) else 1.0
    for column in range(prices.power.shape[1]):
        power = max(power, prices.power[row, column])
    for level in range(len(prices.costs)):
        cost = max(cost, prices.costs[level] + prices.energy * prices.energies[level] * power)
    return float(cost + prices.delay + prices.masked)


def _compiled(name: str, earned: Callable[[Any], Any]) -> BriefKernel:
    """The reward with one per-hop term. On a batch of one, NumPy would take a third of a step."""
    per_hop = inlined(earned)

    def rewards(
        start: int,
        stop: int,
        prices: _Prices,
        terms: FloatArray,
        of_hops: Array,
        outcomes: Array,
        out: FloatArray,
    ) -> None:
        count = len(of_hops) // len(outcomes)
        for row in range(start, stop):
            slot, earnings = outcomes[row], 0.0
            cost = count * _masked_cost(prices, row) if slot.invalid_action else 0.0
            for at in range(row * count, (row + 1) * count):
                earnings += per_hop(of_hops[at])
                cost += _hop_cost(prices, of_hops[at])
            cost += prices.delay * slot.stored + prices.holding * (slot.queued + slot.stored)
            slot.penalty = cost - terms[row]
            out[row] = earnings - slot.penalty

    rewards.__qualname__ = f"rewards of {name}"  # which names its place in the cache
    return BriefKernel(rewards)


_KERNELS = {name: _compiled(name, each.earned) for name, each in REWARDS.items() if each.takes_info}
_KERNELS[""] = _compiled("no per-hop term", lambda outcome: 0.0)


class SlotReward:
    """The reward function of one network. `per_hop` is its per-hop reward."""

    def __init__(self, config: CoreConfig, per_hop: Reward, power: FloatArray, rows: int) -> None:
        said, self._rows, self._calls = actions_of(config).levels, rows, Launcher(rows).calls
        prices = -per_hop.idle, config.delay_weight, per_hop.holding_cost, said.energy_price
        of_levels = np.array(said.costs), np.array(said.energies)
        self._prices = _Prices._make([*map(float, prices), *of_levels, power])
        self._name = config.reward if config.reward in _KERNELS else ""
        self._in_python = None if self._name else per_hop.earned

    def of(self, of_hops: Array, outcomes: Array, terms: FloatArray) -> FloatArray:
        """[row], from the records of a slot's hops and of the slot, and the mechanisms' terms.

        It also fills in the slot's `penalty`.
        """
        rewards = np.empty(self._rows)
        self._calls[_KERNELS[self._name]](self._prices, terms, of_hops, outcomes, rewards)
        if self._in_python is None:
            return rewards
        for key in _OF_THE_QUEUES if of_hops is not outcomes else ():  # a user's may read them
            of_hops[key] = outcomes[key].repeat(2)
        return np.asarray(rewards + self._in_python(of_hops).reshape(self._rows, -1).sum(axis=1))
