"""How a run's slots are shared among replicas, and which channels they meet."""

import math
import warnings
from typing import NamedTuple, Self

import numpy as np

from relay_env.channels import trace
from relay_env.channels.seeding import Domain, Episode, checked_seed, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.measure.intervals import Totals
from relay_env.measure.reliability import has_alike_replicas, unreliable_metrics
from relay_env.measure.result import Result
from relay_env.measure.summary import summarise
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.sampling.flat_reward import flatness
from relay_env.sampling.promises import check_promises
from relay_env.sampling.task import check_network
from relay_env.sampling.warmup import default_warmup
from relay_env.scenarios import network_name
from relay_env.simulator import MAX_SLOTS
from relay_env.support.validation import whole_number

MAX_TOTAL_SLOTS = 10**10
_BUDGET, _GROWTH, _FEWEST_REPLICAS = 10_000_000, 4, 32
_MANY_MASKED = 0.001


def default_replicas(config: CoreConfig) -> int:
    """Enough to fill the kernels and to trust the interval. It never depends on the slots."""
    if config.trace is not None:
        return 16
    return max(min(max(12_800 // config.links, 16), 256, 2**30 // config.bytes_per_row), 2)


def default_budget(config: CoreConfig, is_quick: bool) -> int:
    """The slots that a policy may play in all, while its runs have not settled."""
    return int(_BUDGET * min(50 / config.links, 1) / (1 if is_quick else 10))


class Plan(NamedTuple):
    """Validation is silent: tuning and training run it, and no remedy is theirs to take."""

    config: CoreConfig
    seed: int
    warmup: int
    episode: Episode  # of all replicas; its `slots` include the warm-up
    extended: bool = False  # whether it follows a run that had not settled

    @classmethod
    def of(
        cls,
        config: CoreConfig,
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
            check_network(config)
            if (flat := flatness(config)) and flat.is_capped:
                warnings.warn(flat.message, stacklevel=4)
        check_promises(config)
        length = 2 * math.ceil(slots / replicas / 2)
        return cls(
            config, seed, warmup, episode_for(config, seed, domain, replicas, warmup, length)
        )

    @property
    def replicas(self) -> int:
        return len(self.episode.keys)

    @property
    def length(self) -> int:
        """The measured slots of each replica."""
        return self.episode.slots - self.warmup

    def longer(self, keep_replicas: bool) -> "Plan":
        """Four times the warm-up, on half the replicas, each measured for at least as long."""
        warmup = min(_GROWTH * self.warmup, MAX_SLOTS // 4)
        replicas = max(self.replicas // 2, min(self.replicas, _FEWEST_REPLICAS))
        replicas = self.replicas if keep_replicas else replicas
        length = max(2 * math.ceil(self.replicas * self.length / replicas / 2), warmup)
        episode = episode_for(self.config, self.seed, self.episode.domain, replicas, warmup, length)
        return Plan(self.config, self.seed, warmup, episode, extended=True)

    def result(self, totals: Totals, rare_events: bool = False) -> Result:
        tested = self.episode.domain != Domain.VALIDATION
        options = {"tested": tested, "extended": self.extended}
        return summarise(self.config, self.seed, self.warmup, totals, rare_events, **options)

    def flagged(self, result: Result, policy: str = "", out_of_budget: int = 0) -> Result:
        """Warns of what the result cannot be trusted for. `policy` is its name, if it has one."""
        if self.episode.domain == Domain.VALIDATION:
            return result
        where = f" (for {policy or 'the policy'} on {network_name(self.config)})"
        if result.invalid_share.mean > _MANY_MASKED and "collision_share" in dict(result.own):
            warnings.warn(
                f"the relays lost {result.invalid_share.mean:.1%} of the slots. This network has "
                "no idle action, so those count as masked ones. They sent nothing, which flatters "
                f"the error rates: compare the throughput too{where}",
                stacklevel=4,
            )
        elif result.invalid_share.mean > _MANY_MASKED:
            warnings.warn(
                f"{result.invalid_share.mean:.1%} of the actions were masked. Those slots sent "
                "nothing, which spares them bad links and flatters the error rates. Respect "
                f"action_mask, or compare the throughput too{where}",
                stacklevel=4,
            )
        if result.unreliable:
            names, causes = ", ".join(result.unreliable), self._causes(result, out_of_budget)
            warnings.warn(
                f"the intervals of {names} are unreliable, and are left open: "
                f"{'. Also, '.join(causes)}{where}",
                stacklevel=4,
            )
        return result

    def _causes(self, result: Result, out_of_budget: int) -> list[str]:
        causes = []
        if unreliable_metrics(self.config, result.totals, result.figures(), result.rare_events):
            remedy = "Set rare_events=True (--rare-events on the command line), or run more slots"
            if result.rare_events or why_channels_have_memory(self.config):
                remedy = "Run more slots"
            causes.append(
                f"they rest on too few slots, so the errors are probably understated. {remedy}"
            )
        if result.unsettled:
            longer = f"warmup={_GROWTH * max(self.warmup, 250)} (--warmup) with more slots"
            remedy = f"Try {longer}, or let evaluate choose the warm-up"
            if out_of_budget:
                remedy = (
                    f"To go on, pass a budget above {out_of_budget:,} slots. Or pass {longer}, "
                    f"and replicas={min(self.replicas, _FEWEST_REPLICAS)} to save time. Under "
                    "overload, or with a state that only grows, it may not settle at all"
                )
            repeated = {"backlog"} if "the backlog" in result.unsettled else set()
            drifting = ", ".join([name for name in result.unsettled if name not in repeated][:4])
            causes.append(f"{drifting} had not settled. {remedy}")
        if has_alike_replicas(self.config, result.totals):
            causes.append(
                "the replicas meet related stretches of the trace. Run more slots on fewer "
                "replicas, or use a trace that does not repeat itself"
            )
        elif result.fairness.unreliable and not result.unsettled:
            causes.append(
                "the replicas favour different clusters throughout, so fairness is the mean of "
                "their own indices over this run. Run more slots on fewer replicas"
            )
        return causes


def episode_for(
    config: CoreConfig, seed: int, domain: Domain, replicas: int, warmup: int, length: int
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


def most_slots(config: CoreConfig, domain: Domain, replicas: int, warmup: int) -> int:
    """The most slots that `evaluate` can measure: a limit that only a trace makes felt."""
    if config.trace is None:
        return MAX_TOTAL_SLOTS
    spare = len(trace.split_of(config, domain)[1]) - trace.blocks_for(config, warmup)
    return max(spare // replicas * config.coherence_slots // 2 * 2 * replicas, 0)
