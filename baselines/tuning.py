"""Choosing a rule's knob for a task."""

from collections.abc import Callable

from baselines.scheduler import Scheduler
from relay_env import Config, evaluate
from relay_env.toolkit import Domain, default_replicas, default_warmup, most_slots

KNOBS = (0.0, *(round(2 ** (step / 2), 3) for step in range(-9, 7)))


def tuned_knob(
    rule: Callable[[Config, float], Scheduler], config: Config, slots: int = 100_000
) -> float:
    """The one of `KNOBS` with the highest reward, on channels that no evaluation meets."""
    domain = Domain.VALIDATION
    slots = min(slots, most_slots(config, domain, default_replicas(config), default_warmup(config)))

    def reward(knob: float) -> float:
        return evaluate(
            rule(config, knob), config, slots, domain=domain, progress=False
        ).reward.mean

    return max(KNOBS, key=reward)
