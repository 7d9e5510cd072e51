"""A network's channels slot after slot with nobody scheduling, and what every action would earn.

Channels never depend on the actions, so tuning and ceilings can work on such a record.
"""

from collections.abc import Collection, Iterator

import numpy as np

from relay_env.channels import fading, layout
from relay_env.channels.seeding import Episode
from relay_env.core_config import CoreConfig
from relay_env.features.predicted_reward import LinkMetrics
from relay_env.interface.assumptions import Assumption, kept_by
from relay_env.kernels.launcher import Launcher
from relay_env.link.hop import BLOCK
from relay_env.network.actions import actions_of
from relay_env.sampling import error_counts
from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, Observation
from relay_env.support.threads import thread_count

HYPOTHETICAL = 16  # the first of the random streams for slots that never happen
# By a link's rank in its option; the last is for all the rest.
_COUNTED_SYMBOLS = 32_768, 12_288, 4096, 2048, 512


class ChannelSamples:
    """Iterating gives each slot's observation. The methods give its [row, hop]."""

    def __init__(self, config: CoreConfig, episode: Episode, reads: Collection[str]) -> None:
        self._config = config = config.replace(observation="full")
        self._simulator = Simulator(config, len(episode.keys), thread_count(None), reads)
        self._episode = episode
        self._source = fading.Fading(config, Launcher(len(episode.keys)))
        self._source.reset(episode)
        gaussian = config.has_white_fading and config.fading != "jakes" and config.users_alike
        self._first_order = gaussian
        self.has_exact_mean = bool(
            gaussian
            and config.feedback_delay
            and self._simulator.reward.is_link_error
            and not (config.csi_beta or config.declared.hops_can_fail or config.declared.has_gain)
            and self._simulator.links.has_mean_errors
        )

    def ignore_other_failures(self) -> None:
        """From now on a hop fails only by mechanisms without state whose `chances` are exact.

        Bit errors are left out too, since their `chances` rest on a bound.
        """
        simulator, needs = self._simulator, {Assumption.LEVELS, Assumption.CHANCES}
        simulator.predictor.judges = [
            mechanism
            for mechanism, each in zip(
                simulator.hooks.mechanisms, self._config.declared.checked, strict=True
            )
            if mechanism.defines("chances")
            and needs <= kept_by(each)
            and not each.declaration.detects_errors
        ]

    def __iter__(self) -> Iterator[Observation]:
        simulator = self._simulator
        yield simulator.reset(self._episode)
        while simulator.slot + 1 < self._episode.slots and not simulator.exhausted:
            simulator.slot += 1
            simulator.channels.advance()
            yield simulator.observe(new_channels=True)

    def _truth(self) -> LinkMetrics:
        simulator = self._simulator
        links, buffers = simulator.links, simulator.buffers
        return LinkMetrics(
            self._config, links, buffers, simulator.true, estimate=simulator.estimate
        )

    def earned(self) -> FloatArray:
        """The link term less what the action costs, for the rewards that bits do not decide."""
        truth, preview = self._truth(), self._simulator.predictor
        return preview.net(preview.terms(truth, truth.links.distances(truth.channels)))

    def earned_on_average(self) -> FloatArray:
        """`earned`, less a term whose mean is 0 given the scheduler's past. Needs `has_exact_mean`.

        That term is the surprise in the union bound before its cap.
        """
        simulator = self._simulator
        assert simulator.features and simulator.features.forecast
        kalman, links = simulator.features.forecast.kalman, simulator.links
        bound = links.mean_errors(kalman.mean, kalman.variance, (0.0, np.inf))
        cut_off = links.mean_errors(simulator.true, 0 * kalman.variance, (0.5, np.inf))
        return simulator.predictor.net(cut_off - bound)

    @property
    def has_successors(self) -> bool:
        config = self._config
        plain = self._first_order and not (
            config.csi_beta or config.reciprocal or config.declared.has_gain
        )
        return plain and config.doppler is not None and config.coherence_slots == 1

    def link_errors(self) -> FloatArray:
        """Of the channels that the scheduler sees."""
        return self._simulator.links.errors(self._simulator.seen)

    def successors(self, count: int) -> Iterator[FloatArray]:
        """`link_errors` as the next slot might have them, in antithetic pairs."""
        config, simulator = self._config, self._simulator
        rho, seen = fading.correlation(config), simulator.channels.seen
        spread = layout.per_entry(
            config, 10 ** (layout.link_gains_db(config) / 20) * (1 - rho**2) ** 0.5
        )
        source, mean, noise = self._source, seen * rho, np.zeros_like(seen)
        for pair in range(count // 2):
            source.normals(HYPOTHETICAL + pair, simulator.slot, noise)
            noise *= spread
            for channels in (mean + noise, mean - noise):
                yield simulator.links.errors(simulator.links.combined(channels)[0])

    def chances(self) -> FloatArray:
        """The probability that the hop counts."""
        simulator = self._simulator
        chances = simulator.predictor.chances(self._truth())
        return np.broadcast_to(np.float32(chances), (simulator.rows, simulator.actions.hops))

    def stuck(self) -> Array:
        """True where the slot would be an outage."""
        return np.asarray(self.chances() == 0)

    def success(self) -> FloatArray:
        """The chance that a packet crosses, as the link error has it."""
        return self._truth().packet_chances()

    def counted_errors(self, whole_words: bool = False) -> FloatArray:
        """[row, action, user, stream]: unbiased symbol error rates, finest for the best links.

        With `whole_words`, the streams count as one.
        """
        simulator, config = self._simulator, self._config
        bounds = actions_of(config).by_buffer(self._truth().link_errors())
        rank = bounds.argsort().argsort()
        if whole_words:  # a link far behind the best one is hardly ever taken for it
            is_behind = bounds > 2 * bounds.min(axis=3, keepdims=True) + 0.2 / config.packet_bits
            rank = np.where(is_behind, np.maximum(rank, 3), rank)
        symbols = np.take(_COUNTED_SYMBOLS, actions_of(config).by_action(rank), mode="clip")
        out = np.zeros((*symbols.shape, config.users, 1 if whole_words else config.antennas))
        if simulator.links.model[0].ideal:
            return out
        error_counts.count_errors(
            *simulator.links.model,
            np.ascontiguousarray(self._episode.keys, np.uint32),
            self._episode.counter(0, simulator.slot),
            simulator.true,
            simulator.estimate,
            simulator.actions.rows,
            symbols // BLOCK,
            out,
            whole_words,
        )
        return out
