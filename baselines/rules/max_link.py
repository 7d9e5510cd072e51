"""The paper's three rules."""

import warnings

import numpy as np

from baselines.rules.balance import balance_constant, cluster_constants, what_decides_balance
from baselines.scheduler import Scheduler
from relay_env.core_config import CoreConfig
from relay_env.network.argmax import best_valid
from relay_env.network.trial_runs.config_warnings import warn_if_built_for_another
from relay_env.scenarios import ConfigLike, core_config, differing_fields
from relay_env.support.arrays import FloatArray, IntArray, Observation


class _Balanced(Scheduler):
    """A scheme with a constant C that balances the two modes on its own network."""

    fixed_power = True

    def warn_if_unsuited(self, config: CoreConfig) -> None:
        if differing_fields(self.config, config):
            networks = what_decides_balance(self.config), what_decides_balance(config)
            remedy = "Build it for this one, where its constant C may differ"
            warn_if_built_for_another(type(self).__name__, *networks, remedy)


class MWMaxLink(_Balanced):
    """MW-Max-Link, the paper's scheme: the strongest valid link of all clusters and relays.

    It takes the best uplink if max B_MA / max B_BC ≥ C, and otherwise the best downlink. B_MA and
    B_BC are the minimum distances of the valid uplinks and downlinks. The constant C, which
    balances the two modes, is in the attribute `balance`.

    Args:
        config: The network: a `Config`, an id or an environment.

    Examples:
        >>> env = gym.make("MWMaxLink-v0")
        >>> policy = baselines.MWMaxLink(env)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(policy(observation))
    """

    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        super().__init__(config)
        self.balance = balance_constant(config)
        self._weights = np.repeat([1 / self.balance, 1], config.links).astype(np.float32)

    def scores(self, observation: Observation) -> FloatArray:
        return observation["distance"] * self._weights


class TWMaxLink(_Balanced):
    """TW-Max-Link, the two-way scheme: the strongest valid link of one cluster.

    Clusters take turns of one slot. An uplink's minimum distance is divided by that cluster's
    constant C, which balances the two modes.

    Args:
        config: The network: a `Config`, an id or an environment.
    """

    def __init__(self, config: ConfigLike) -> None:
        config = core_config(config)
        super().__init__(config)
        self._weights = np.ones((2, config.clusters, 1), np.float32)
        self._weights[0, :, 0] /= cluster_constants(config)

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        cluster = memory[:, 0] % self.config.clusters
        memory[:, 0] += 1
        distance, valid = _links_of(self.config, observation, cluster)
        scores = distance * self._weights[:, cluster].swapaxes(0, 1)
        best = best_valid(scores.reshape(len(cluster), -1), valid.reshape(len(cluster), -1))
        mode, relay = np.divmod(best, self.config.relays)
        return _action(self.config, mode, cluster, relay)


class TWMaxMin(Scheduler):
    """TW-Max-Min, the two-way scheme without buffering: one relay serves both hops.

    The relay whose weaker hop has the largest minimum distance receives, and broadcasts in the next
    slot. Clusters take turns.

    Args:
        config: The network: a `Config`, an id or an environment. Its channels must last two slots,
            as on TWMaxMin-v0. Otherwise the scheme warns.
    """

    fixed_power = True

    def __init__(self, config: ConfigLike) -> None:
        super().__init__(config)
        self.warn_if_unsuited(self.config)

    def warn_if_unsuited(self, config: CoreConfig) -> None:
        if broadcasts_blind(config):
            warnings.warn(
                "TW-Max-Min picks one relay for two slots, but with "
                f"coherence_slots={config.coherence_slots} the channels change in between. Its "
                "broadcast is then blind, and its BER is too high. Its own network is TWMaxMin-v0, "
                "on which baselines.compare_schemes() includes it for you",
                stacklevel=1,
            )

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        turn, pending = memory.T  # pending: 1 + the relay that has just received, or 0
        cluster, rows = turn % self.config.clusters, np.arange(len(turn))
        distance, valid = _links_of(self.config, observation, cluster)
        answer = (pending > 0) & valid[rows, 1, pending - 1]
        broadcast = answer | ~valid[:, 0].any(axis=1)  # a full buffer must send first
        mode = broadcast.astype(np.int64)
        relay = np.where(answer, pending - 1, best_valid(distance.min(axis=1), valid[rows, mode]))
        turn += answer
        pending[:] = np.where(broadcast, 0, relay + 1)
        return _action(self.config, mode, cluster, relay)


def broadcasts_blind(config: CoreConfig) -> bool:
    """Whether the channels can change between the two slots that TW-Max-Min chooses for."""
    return bool(config.coherence_slots % 2) and config.doppler != 0


def _links_of(
    config: CoreConfig, observation: Observation, cluster: IntArray
) -> tuple[FloatArray, IntArray]:
    """Distances and validity of one cluster in each row, [row, mode, relay]."""
    shape, rows = (len(cluster), 2, config.clusters, config.relays), np.arange(len(cluster))
    distance, mask = (
        observation[key].reshape(shape)[rows, :, cluster] for key in ("distance", "action_mask")
    )
    return distance, mask != 0


def _action(config: CoreConfig, mode: IntArray, cluster: IntArray, relay: IntArray) -> IntArray:
    return np.asarray((mode * config.clusters + cluster) * config.relays + relay)
