"""The reward of a slot: its hop's term, less its costs, plus the terms of the mechanisms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import BriefKernel, by_address, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.network.actions import MA, actions_of
from relay_env.network.hop_rewards import REWARDS, Reward
from relay_env.support.arrays import Array, FloatArray


@by_address
class _Prices(NamedTuple):
    masked: float  # what a masked action loses in place of a per-hop reward
    delay: float  # for each stored group
    holding: float  # for each group that waits, at the users or at the relays
    energy: float
    costs: FloatArray  # [level]: those of the axes, without the price of energy
    energies: FloatArray  # [level]
    power: FloatArray  # [row, link]: the mechanisms' factor on energy. It may have no row


@inlined
def _costs(prices: _Prices, row: int, outcome: Any) -> float:
    """A masked action never pays: it bears the most that any valid action could cost."""
    cost = 0.0
    if outcome.invalid_action:
        power = 0.0 if len(prices.power) else 1.0
        for link in range(prices.power.shape[1]):
            power = max(power, prices.power[row, link])
        for level in range(len(prices.costs)):
            cost = max(cost, prices.costs[level] + prices.energy * prices.energies[level] * power)
        cost += prices.delay + prices.masked
    elif not outcome.idle:
        cost = prices.costs[outcome.level] + prices.energy * outcome.energy
    delivered = 0 if outcome.mode == MA else outcome.groups  # the per-hop reward repays these
    waiting = outcome.queued + outcome.stored + delivered
    return float(cost + prices.delay * outcome.stored + prices.holding * waiting)


def _compiled(name: str, earned: Callable[[Any], Any]) -> BriefKernel:
    """The reward with one per-hop term. On a batch of one, NumPy would take a third of a step."""
    per_hop = inlined(earned)

    def rewards(
        start: int, stop: int, prices: _Prices, terms: FloatArray, outcomes: Array, out: FloatArray
    ) -> None:
        for row in range(start, stop):
            outcome = outcomes[row]
            outcome.penalty = _costs(prices, row, outcome) - terms[row]
            out[row] = per_hop(outcome) - outcome.penalty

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

    def of(self, outcomes: Array, terms: FloatArray) -> FloatArray:
        """[row], from a slot's outcomes and the mechanisms' terms. It also fills in `penalty`."""
        rewards = np.empty(self._rows)
        self._calls[_KERNELS[self._name]](self._prices, terms, outcomes, rewards)
        return rewards + self._in_python(outcomes) if self._in_python else rewards
