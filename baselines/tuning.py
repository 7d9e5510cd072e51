"""Choosing a rule's numbers for a task, and the best rule, on channels that no evaluation meets."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

import numpy as np

from baselines import population
from baselines.by_buffers import buffers_suffice
from baselines.replay import Replay, can_replay
from baselines.rules.backpressure import Backpressure, BufferState, Predictive, TunedRule
from baselines.rules.heuristics import Greedy
from baselines.rules.link_prices import LinkBackpressure, Lookahead
from baselines.rules.max_link import MWMaxLink
from baselines.rules.queueing import CappedMaxLink, LuoTeh, MaxWeight, MinDelayMaxLink
from baselines.scheduler import Scheduler
from relay_env import Team, evaluate
from relay_env.channels.seeding import Domain
from relay_env.channels.trace import training_slots
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import without_onlookers
from relay_env.measure.plan import default_replicas, most_slots
from relay_env.network.trial_runs.config_warnings import warn_about_config
from relay_env.network.trial_runs.warmup import default_warmup
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray

Rule = TypeVar("Rule", bound=TunedRule | LinkBackpressure)
_SLOTS = 2**17
KNOBS = (0.0, *(round(2 ** (step / 2), 3) for step in range(-9, 7)))


def tuned_knob(
    rule: Callable[[CoreConfig, float], Scheduler], config: ConfigLike, slots: int = 100_000
) -> float:
    """The one of `KNOBS` with the highest reward, on channels that no evaluation meets."""
    config = core_config(config)
    return max(KNOBS, key=lambda knob: validation_reward(rule(config, knob), config, slots))


def validation_reward(
    policy: Scheduler | Team, config: CoreConfig, slots: int, replicas: int | None = None
) -> float:
    domain, replicas = Domain.VALIDATION, replicas or default_replicas(config)
    room = most_slots(config, domain, replicas, warmup := default_warmup(config))
    if not room:  # a trace too short for the usual warm-up
        room = most_slots(config, domain, replicas := 2, warmup := 0)
    options: Any = {"domain": domain, "replicas": replicas, "warmup": warmup, "progress": False}
    return evaluate(policy, config, max(min(slots, room), 1), **options).reward.mean


def _slots_for(config: CoreConfig) -> int:
    """Fewer where a slot costs more."""
    cost = max(config.actions / 100, 1) * (4 if config.csi_beta else 1)
    cost *= 1 if config.antennas * config.symbol_bits <= 2 else 8
    return max(int(_SLOTS / cost), _SLOTS // 16)


def tuned(kind: type[Rule], config: ConfigLike) -> Rule:
    """The rule with all its numbers tuned together, by CMA-ES. The numbers are cached."""
    config = core_config(config)
    task = without_onlookers(config).replace(observation="csi")
    search: Any = population.search if issubclass(kind, LinkBackpressure) else _search
    compute = partial(cached, f"numbers of {kind.__name__}", task, lambda: search(kind(task)))
    rule: Any = kind(
        config, next(iter(population.stored_parameters(kind, task)), None) or compute()
    )
    rule.trained_on, rule.fitted = training_slots(config), True
    return cast(Rule, rule)


def _search(rule: TunedRule) -> dict[str, float]:
    from cmaes import CMA

    config, names = rule.config, rule.tunable()
    if not names:
        return {}
    if not can_replay(config):
        return population.search(rule)
    reward = Replay(rule, _slots_for(config)).reward
    generations = max(min(9 * len(names), 600 // config.buffers), 10)
    numbers = rule.numbers
    # The overall scale is found first and then held: beside the others it makes a curved valley.
    for spread, share, free in ((0.8, 0.4, names), (0.25, 0.6, [n for n in names if n != "scale"])):
        start = np.array([getattr(numbers, name) for name in free])
        spread *= max(float(np.sqrt(np.mean(start**2))), 1)
        search, trial = CMA(start, spread, seed=0), partial(_with, numbers, free)
        for _ in range(round(share * generations)):
            points = [search.ask() for _ in range(search.population_size)]
            search.tell([(point, -reward(trial(point))) for point in points])
        # The search's mean has averaged the noise out, where its best trial has been lucky.
        numbers = max(numbers, trial(search.mean), key=reward)
    return dict(numbers._asdict())


def _with(numbers: Any, names: list[str], values: FloatArray) -> Any:
    return numbers._replace(**dict(zip(names, values.clip(-200, 200).tolist(), strict=True)))


def _candidates(config: CoreConfig) -> dict[str, Callable[[CoreConfig], Scheduler]]:
    """Prices on buffers alone will do where those are all the state and every slot sends."""
    rules: dict[str, Callable[[CoreConfig], Scheduler]] = {"paper": MWMaxLink, "greedy": Greedy}
    if buffers_suffice(config):
        priced = Predictive if config.csi_beta or config.feedback_delay else Backpressure
        return {"prices": partial(tuned, priced), "state": partial(tuned, BufferState), **rules}
    rules |= {
        "links": partial(tuned, Lookahead if config.declared.hears_pilots else LinkBackpressure)
    }
    rules |= {"weight": MaxWeight, "delay": MinDelayMaxLink}
    if LuoTeh.applies_to(config) and not config.offers_idle:
        rules["buffer state"] = LuoTeh
    caps = range(1, 6) if config.declared.age_limit else ()
    return rules | {f"cap {cap}": partial(CappedMaxLink, knob=cap) for cap in caps}


def best_rule(config: ConfigLike) -> Scheduler:
    """The tuned rule with the highest reward on validation channels."""
    config = core_config(config)
    warn_about_config(config)
    rules = _candidates(config)
    built = cache(lambda name: rules[name](config))  # tuning for a user's reward is not on disk
    replicas = 64 if config.trace is None and config.links <= 200 else None

    def choose() -> str:
        return max(
            rules,
            key=lambda name: validation_reward(built(name), config, _slots_for(config), replicas),
        )

    return built(cached("best rule", config.replace(observation="csi"), choose))
