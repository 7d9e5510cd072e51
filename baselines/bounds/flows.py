"""Bounds that hold whatever masks the actions or makes hops fail, for any scheduler's knowledge."""

import math

import numpy as np

from baselines.bounds.chains import traffic_of
from baselines.bounds.records import episode_of, mean_of
from relay_env import Config, Estimate
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.protocols import BROADCASTS
from relay_env.sampling.channel_samples import ChannelSamples
from relay_env.support.arrays import FloatArray

_COUNTED_LINKS = 2**20


def fits(config: Config) -> bool:
    """Whether the reward is just the groups that get through."""
    return reward_of(config).counts_packets and config.declared.is_error_free


def _samples(config: Config, most_slots: int, rows: int | None = None) -> ChannelSamples:
    episode = episode_of(config.replace(reward="ber"))
    episode = episode.rows(0, rows or len(episode.keys))
    samples = ChannelSamples(config, episode._replace(slots=min(episode.slots, most_slots)), ())
    samples.ignore_other_failures()
    return samples


def chances(config: Config, share: float = 1, rows: int | None = None) -> FloatArray:
    """[row, slot, sending action]: that a hop counts, given the true channels.

    Errors are counted, since a union bound on them would understate the chance. `share` scales the
    usual number of slots in a row, and `rows` limits the rows.
    """
    has_arq, in_bc = config.declared.detects_errors, actions_of(config).mode == 1
    slots = min(_COUNTED_LINKS // 64 // config.actions + 1, 160) if has_arq else 2**11
    samples, by_slot = _samples(config, math.ceil(share * slots), rows), []
    words = config.packet_symbols // np.where(in_bc, BROADCASTS[config.broadcast].relays, 1)
    for _ in samples:
        chance = samples.chances()
        if has_arq:
            right = (1 - samples.counted_errors(whole_words=True)[..., 0]) ** words[:, None]
            chance = chance * np.where(in_bc, right.prod(axis=2), right[..., 0])
        by_slot.append(np.asarray(chance, np.float32))
    return np.stack(by_slot, axis=1)


def bound(config: Config) -> Estimate:
    return _deliveries(config) if reward_of(config).counts_packets else _best_terms(config)


def _deliveries(config: Config) -> Estimate:
    """No more groups leave than enter, so a delivery may be credited to its hops in any shares."""
    successes = chances(config)
    best = actions_of(config).by_buffer(successes.reshape(-1, successes.shape[2]))
    ma, bc = best.max(axis=(2, 3)).reshape(len(successes), -1, 2).transpose(2, 0, 1)
    packets = config.users * config.antennas
    credits = (np.maximum(share * ma, (1 - share) * bc) for share in np.linspace(0, 1, 41))
    least = min(mean_of(packets * credit.mean(axis=1, dtype=float)) for credit in credits)
    offered = packets * traffic_of(config)[0].sum() if config.declared.source_queue_size else np.inf
    return min(least, Estimate(*[float(offered)] * 3))


def _best_terms(config: Config) -> Estimate:
    """The best link of every slot, as if the buffers never stood in the way."""
    samples, lost = _samples(config, 2**11), reward_of(config).in_outage or 0
    least = 0 if config.offers_idle else lost
    best = [np.maximum(samples.earned().max(axis=1), least) for _ in samples]
    return mean_of(np.mean(best, axis=0, dtype=float))
