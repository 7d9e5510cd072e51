"""How a run's slots are shared among replicas, and which channels they meet."""

import math
import warnings
from typing import NamedTuple, Self

import numpy as np

from relay_env.channels import trace
from relay_env.channels.seeding import Domain, Episode, checked_seed, replica_keys
from relay_env.config import Config
from relay_env.measure.ends import unsettled
from relay_env.measure.intervals import Totals
from relay_env.measure.reliability import unreliable_figures
from relay_env.measure.result import Result, summarise
from relay_env.network.doubts import warn_of_doubts
from relay_env.network.draws.hindsight import why_channels_have_memory
from relay_env.network.settling import default_warmup
from relay_env.network.simulator import MAX_SLOTS
from relay_env.support.validation import whole_number

MAX_TOTAL_SLOTS = 10**10


def default_replicas(config: Config) -> int:
    """Enough to fill the kernels and to trust the interval. It never depends on the slots."""
    if config.trace is not None:
        return 16
    return max(min(max(12_800 // config.links, 16), 256, 2**30 // config.bytes_per_row), 2)


class Plan(NamedTuple):
    """Validation is silent: tuning and training run it, and no remedy is theirs to take."""

    config: Config
    seed: int
    warmup: int
    episode: Episode  # of all replicas; its `slots` include the warm-up

    @classmethod
    def of(
        cls,
        config: Config,
        slots: int,
        seed: int,
        replicas: int | None,
        warmup: int | None,
        domain: Domain,
    ) -> Self:
        slots, seed = whole_number("slots", slots, 1, MAX_TOTAL_SLOTS), checked_seed(seed)
        replicas = default_replicas(config) if replicas is None else replicas
        config.check_memory(replicas := whole_number("replicas", replicas, 2, 4096))
        warmup = default_warmup(config) if warmup is None else warmup
        warmup = whole_number("warmup", warmup, 0, MAX_SLOTS // 2)
        if domain != Domain.VALIDATION:
            warn_of_doubts(config)
        length = 2 * math.ceil(slots / replicas / 2)
        return cls(
            config, seed, warmup, episode_for(config, seed, domain, replicas, warmup, length)
        )

    def result(self, totals: Totals, rare_events: bool = False) -> Result:
        return summarise(self.config, self.seed, self.warmup, totals, rare_events)

    def flagged(self, result: Result) -> Result:
        if not result.unreliable or self.episode.domain == Domain.VALIDATION:
            return result
        causes = []
        if unreliable_figures(self.config, result.totals, result.figures(), result.rare_events):
            remedy = "Set rare_events=True (--rare-events on the command line), or run more slots"
            if result.rare_events or why_channels_have_memory(self.config):
                remedy = "Run more slots"
            causes.append(
                f"too few slots carry them, so the errors are probably understated. {remedy}"
            )
        if unsettled(result.totals):
            causes.append(
                "the backlog had not settled, since it differs between the two ends of the run. "
                f"Set a warmup above {self.warmup} (--warmup), or run more slots"
            )
        names = ", ".join(result.unreliable)
        warnings.warn(
            f"the intervals of {names} are unreliable: {'. Also, '.join(causes)}", stacklevel=3
        )
        return result


def episode_for(
    config: Config, seed: int, domain: Domain, replicas: int, warmup: int, length: int
) -> Episode:
    """On a trace, replicas measure consecutive stretches, each warming up just before its own."""
    episode = Episode(replica_keys(seed, replicas), domain, slots=warmup + length)
    if config.trace is None:
        return episode
    name, available = trace.split_of(config, domain)
    stride = math.ceil(length / config.coherence_slots)
    if (replicas - 1) * stride + trace.blocks_for(config, warmup + length) > len(available):
        most = most_slots(config, domain, replicas, warmup)
        raise ValueError(
            f"slots: the {name} split of the trace has {len(available):,} slots, which allows "
            f"slots={most:,} after a warmup of {warmup}. A trace is never wrapped"
        )
    return episode._replace(offsets=np.arange(replicas) * stride)


def most_slots(config: Config, domain: Domain, replicas: int, warmup: int) -> int:
    """The most slots that `evaluate` can measure: a limit that only a trace makes felt."""
    if config.trace is None:
        return MAX_TOTAL_SLOTS
    spare = len(trace.split_of(config, domain)[1]) - trace.blocks_for(config, warmup)
    return max(spare // replicas * config.coherence_slots // 2 * 2 * replicas, 0)
