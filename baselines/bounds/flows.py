"""Bounds that hold whatever masks the actions or makes hops fail, for any scheduler's knowledge."""

from collections.abc import Iterator

import numpy as np

from baselines.bounds.records import episode_of, mean_of
from relay_env import Config, Estimate
from relay_env.mechanisms.traffic import arrival_rates
from relay_env.network.actions import Actions
from relay_env.network.draws.hindsight import Hindsight
from relay_env.network.rewards import REWARDS
from relay_env.network.simulator import network_of
from relay_env.support.arrays import FloatArray

_COUNTED_LINKS = 2**20


def fits(config: Config) -> bool:
    """Whether the reward is just the groups that get through."""
    return config.reward == "goodput" and network_of(config).clean


def _hindsight(config: Config, most_slots: int) -> Hindsight:
    episode = episode_of(config.replace(reward="ber"))
    links_alone = config.replace(mechanisms=(), retransmit=False)
    return Hindsight(links_alone, episode._replace(slots=min(episode.slots, most_slots)), ())


def chances(config: Config) -> FloatArray:
    """[row, slot, sending action]: that a hop counts, given the true channels.

    Errors are counted, since a union bound on them would understate the chance.
    """
    slots = 2**11 if not config.retransmit else min(_COUNTED_LINKS // 64 // config.actions + 1, 160)
    hindsight = _hindsight(config, slots)
    words = (
        config.packet_symbols // np.array([1, network_of(config).span])[Actions(config).parts()[1]]
    )

    def each() -> Iterator[FloatArray]:
        for _ in hindsight:
            chance = np.float32(~hindsight.stuck())
            if config.retransmit:
                right = (1 - hindsight.counted_errors(whole_words=True)[..., 0]) ** words[:, None]
                in_bc = Actions(config).parts()[1] == 1
                chance = chance * np.where(in_bc, right.prod(axis=2), right[..., 0])
            yield np.asarray(chance, np.float32)

    return np.stack([*each()], axis=1)


def bound(config: Config) -> Estimate:
    return _deliveries(config) if config.reward == "goodput" else _best_terms(config)


def _deliveries(config: Config) -> Estimate:
    """No more groups leave than enter, so a delivery may be credited to its hops in any shares."""
    best = Actions(config).by_buffer((found := chances(config)).reshape(-1, found.shape[2]))
    ma, bc = best.max(axis=(2, 3)).reshape(len(found), -1, 2).transpose(2, 0, 1)
    packets = config.users * config.antennas
    credits = (np.maximum(share * ma, (1 - share) * bc) for share in np.linspace(0, 1, 41))
    least = min(mean_of(packets * credit.mean(axis=1, dtype=float)) for credit in credits)
    offered = np.inf if config.arrival_rate is None else packets * arrival_rates(config).sum()
    return min(least, Estimate(*[float(offered)] * 3))


def _best_terms(config: Config) -> Estimate:
    """The best link of every slot, as if the buffers never stood in the way."""
    hindsight, lost = _hindsight(config, 2**11), REWARDS[config.reward].in_outage or 0
    least = 0 if config.offers_idle else lost
    best = [np.maximum(hindsight.earned().max(axis=1), least) for _ in hindsight]
    return mean_of(np.mean(best, axis=0, dtype=float))
