"""The scale of a network's rewards, on channels that no evaluation meets.

`RewardScale` is that of whole slots. The others are those of what the links on offer would pay.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.features.options import options_of
from relay_env.network.actions import actions_of
from relay_env.sampling.independent import independent_starts
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, Observation

LEAST_SPREAD = 1e-30  # where the link errors underflow
_BATCHES = 16
LINEAR_RANGE = 10.0  # scaled rewards are linear up to this size, and logarithmic beyond
_SLOTS, _MOST_ROWS = 200, 64


class RewardScale(NamedTuple):
    """The mean and the standard deviation of the reward, when the strongest valid link is taken."""

    centre: float
    unit: float

    @classmethod
    def of(cls, config: CoreConfig) -> Self:
        """Measured on channels that no evaluation meets, and cached."""
        network = config.replace(observation="csi")
        return cls(*cached("reward scale", network, lambda: _measure(network)))

    def reward(self, rewards: Any) -> Any:
        """(reward − centre) / unit, compressed beyond `LINEAR_RANGE` so that order is kept."""
        scaled = (rewards - self.centre) / self.unit
        size = np.abs(scaled)
        excess = np.log1p(np.maximum(size - LINEAR_RANGE, 0))
        return np.copysign(np.minimum(size, LINEAR_RANGE) + excess, scaled)


def _measure(config: CoreConfig) -> list[float]:
    rewards = sampled_rewards(config, actions_of(config).strongest)
    centre, spread = float(rewards.mean()), float(rewards.std())
    # A reward that never varied gives no unit. Its size stands in, or else 1.
    return [centre, spread if spread > 1e-9 * abs(centre) else abs(centre) or 1.0]


def sampled_rewards(config: CoreConfig, policy: Callable[[Observation], Array]) -> Array:
    """The rewards [slot, row] of a short run of a batch policy that reads no link feature."""
    rows = max(min(_MOST_ROWS, 12_800 // config.links, 2**28 // config.bytes_per_row), 1)
    simulator, rewards = Simulator(config, rows, reads=(), bits=False), list[Array]()
    batch = simulator.reset(Episode(replica_keys(0, rows), Domain.CALIBRATION, slots=_SLOTS))
    while len(rewards) < _SLOTS and not simulator.exhausted:
        batch, reward, _ = simulator.step(policy(batch))
        rewards.append(reward)
    return np.array(rewards)


def _sampled_links(
    config: CoreConfig, reads: tuple[str, ...] | None, whole_packets: bool = False
) -> Iterator[Observation]:
    starts = independent_starts(config, reads, whole_packets)
    return (batch for batch, _ in itertools.islice(starts, _BATCHES))


def best_links(
    config: CoreConfig,
    quality: Callable[[Observation], FloatArray],
    reads: tuple[str, ...] | None,
    whole_packets: bool = False,
) -> FloatArray:
    """[sample, mode, buffer]: the best `quality`, which is [row, action], of a buffer's links."""
    samples = np.concatenate([*map(quality, _sampled_links(config, reads, whole_packets))])
    return np.asarray(actions_of(config).by_buffer(samples.astype(float)).max(axis=3))


def _unit(config: CoreConfig, spread: float) -> float:
    """How much two choices typically differ: by their links, and by what else the reward holds."""
    return max(spread + config.delay_weight + config.declared.reward_scale, LEAST_SPREAD)


def link_scales(
    config: CoreConfig, key: str, reads: tuple[str, ...], version: int, by_buffer: bool
) -> tuple[list[float], float, float]:
    """For a compact view: each mode's usual value of `key`, its unit, and the best link's mean.

    The usual link is the best of its mode, or with `by_buffer` the best of each buffer.
    """

    def measure() -> list[Any]:
        of_buffers = best_links(config, lambda batch: batch[key], reads, bool(version))
        best = of_buffers.max(axis=2)
        usual = of_buffers.swapaxes(1, 2).reshape(-1, 2) if by_buffer else best
        spread = max(float(usual.std(axis=0).mean()), 0.01 * by_buffer)
        return [usual.mean(axis=0).tolist(), spread, float(best.mean())]

    centres, spread, best = cached(f"compact scales {version}", config, measure)
    return centres, _unit(config, spread), best


def capped_spread(spread: float, median_reward: float) -> float:
    """At most the median error rate, but large enough that a fade in such units fits a float32."""
    return min(spread, max(-median_reward, spread / 1e4))


def quality_scale(config: CoreConfig, key: str, typical: bool = False) -> tuple[float, float]:
    """The mean and the spread of the best link's quality, over both modes.

    At high SNR rare fades make up the spread. `typical` caps it at the worse mode's median error.
    """

    def measure() -> list[float]:
        batches = _sampled_links(links, (key,))
        best = np.concatenate([options_of(links, b, key).quality.max(axis=2) for b in batches])
        spread, median = best.std(axis=0, dtype=float).mean(), np.median(best, axis=0).min()
        return [float(best.mean(dtype=float)), float(spread), float(median)]

    kind = "features" if key == "link_reward" else "full"
    links = config.replace(observation=kind)
    centre, spread, median = cached(f"scale of {key}", links, measure, "links")
    if typical and median < 0:
        spread = capped_spread(spread, median)
    return centre, _unit(config, spread)
