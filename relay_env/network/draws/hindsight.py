"""A network's channels slot after slot with nobody scheduling, and what every action would earn.

Channels never depend on the actions, so tuning and ceilings can work on such a record.
"""

from collections.abc import Collection, Iterator

import numpy as np

from relay_env.channels import fading, layout
from relay_env.channels.seeding import Episode
from relay_env.config import Config
from relay_env.kernels.launcher import Launcher
from relay_env.link.hop import BLOCK
from relay_env.network.observation import by_action, by_buffer
from relay_env.network.prediction.forecast import Hypothesis
from relay_env.network.quality import error_counts
from relay_env.network.rewards import REWARDS, in_outage, previewed
from relay_env.network.simulator import Simulator
from relay_env.support.arrays import Array, FloatArray, Observation
from relay_env.support.threads import thread_count

HYPOTHETICAL = 16  # the first of the random streams for slots that never happen
# By a link's rank in its option; the last is for all the rest.
_COUNTED_SYMBOLS = 32_768, 12_288, 4096, 2048, 512


def why_channels_have_memory(config: Config) -> str | None:
    """Why one slot's channels are not independent of the last's, if they are not."""
    reasons = {
        "doppler makes channels depend on the past": config.doppler is not None,
        "coherence_slots holds channels over slots": config.coherence_slots > 1,
        "feedback_delay hides the current channels": config.feedback_delay > 0,
        "rician_k gives each episode a lasting line of sight": config.rician_k > 0,
        "a trace's slots need not be independent": config.trace is not None,
        "channel_model's slots need not be independent": config.channel_model != "gaussian",
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


class Hindsight:
    """Iterating gives each slot's observation. The methods give [row, action] for that slot."""

    def __init__(self, config: Config, episode: Episode, reads: Collection[str]) -> None:
        self._config = config = config.replace(observation="full")
        self._simulator = Simulator(config, len(episode.keys), thread_count(None), reads)
        self._episode = episode
        self._source = fading.Fading(config, Launcher(len(episode.keys)))
        self._source.reset(episode)
        gaussian = (
            config.trace is None and config.channel_model == "gaussian" and not config.rician_k
        )
        self.has_exact_mean = bool(
            gaussian
            and config.feedback_delay
            and config.reward == "ber"
            and not (config.csi_beta or config.target_rate)
            and self._simulator.links.has_mean_errors
        )

    def __iter__(self) -> Iterator[Observation]:
        simulator = self._simulator
        yield simulator.reset(self._episode)
        while simulator.slot + 1 < self._episode.slots and not simulator.exhausted:
            simulator.slot += 1
            simulator.channels.advance()
            yield simulator.take_channels()

    def _truth(self, errors: bool) -> Hypothesis:
        simulator = self._simulator
        true, links = simulator.true, simulator.links
        found = links.errors(true, simulator.estimate) if errors else None
        return Hypothesis(self._config, links, simulator.buffers, true, found)

    def earned(self) -> FloatArray:
        """The link term less the charge for energy, for the rewards that bits do not decide."""
        reward = REWARDS[self._config.reward]
        truth = self._truth(reward.from_errors)
        return previewed(reward, truth, self._simulator.links.distances(truth.channels))

    def earned_on_average(self) -> FloatArray:
        """`earned`, less a term whose mean is 0 given the scheduler's past. Needs `has_exact_mean`.

        That term is the surprise in the union bound before its cap.
        """
        simulator, config = self._simulator, self._config
        assert simulator.forecast is not None
        belief, links = simulator.forecast.belief, simulator.links
        bound = links.mean_errors(belief.mean, belief.variance, (0.0, np.inf))
        cut_off = links.mean_errors(simulator.true, 0 * belief.variance, (0.5, np.inf))
        return np.asarray(
            cut_off - bound - config.energy_weight * config.energies.repeat(2 * config.links)
        )

    @property
    def has_successors(self) -> bool:
        config = self._config
        plain = not (config.csi_beta or config.rician_k or config.reciprocal)
        return plain and config.doppler is not None and config.coherence_slots == 1

    def link_errors(self) -> FloatArray:
        """Of the channels that the scheduler sees."""
        return self._simulator.link_errors()

    def successors(self, count: int) -> Iterator[FloatArray]:
        """`link_errors` as the next slot might have them, in antithetic pairs."""
        config, simulator = self._config, self._simulator
        rho, seen = fading.correlation(config), simulator.channels.seen
        spread = layout.per_entry(config, 10 ** (config.gains_db / 20) * (1 - rho**2) ** 0.5)
        source, mean, noise = self._source, seen * rho, np.zeros_like(seen)
        for pair in range(count // 2):
            source.normals(HYPOTHETICAL + pair, simulator.slot, noise)
            noise *= spread
            for channels in (mean + noise, mean - noise):
                yield simulator.links.errors(*simulator.links.combined(channels))

    def stuck(self) -> Array:
        """True where the slot would be an outage."""
        if not self._config.target_rate:
            return np.zeros((self._simulator.rows, self._config.actions), bool)
        return in_outage(self._truth(False))

    def success(self) -> FloatArray:
        """The chance that a packet crosses, as the link error has it."""
        errors = self._truth(True).link_errors()
        return np.asarray(np.exp(self._config.packet_bits * np.log1p(-errors)))

    def counted_errors(self) -> FloatArray:
        """[row, action, user, stream]: unbiased symbol error rates, finest for the best links."""
        simulator, config = self._simulator, self._config
        rank = by_buffer(config, self._truth(True).link_errors()).argsort().argsort()
        symbols = np.take(_COUNTED_SYMBOLS, by_action(config, rank), mode="clip")
        out = np.zeros((*symbols.shape, config.users, config.antennas))
        error_counts.count_errors(
            *simulator.links.model,
            np.ascontiguousarray(self._episode.keys, np.uint32),
            self._episode.counter(0, simulator.slot),
            simulator.true,
            simulator.estimate,
            config.energies,
            symbols // BLOCK,
            out,
        )
        return out
