"""Choosing a rule's numbers for a task, and the best rule, on channels that no evaluation meets."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast

from baselines import population
from baselines.by_buffers import buffers_suffice
from baselines.rules.backpressure import Backpressure, BufferState, Lookahead, Predictive
from baselines.rules.heuristics import Greedy
from baselines.rules.queueing import CappedMaxLink, IdleInOutage, LuoTeh, MaxWeight, MinDelayMaxLink
from baselines.scheduler import Scheduler
from baselines.schemes import published_scheme
from relay_env import Result, Team, evaluate
from relay_env.channels.seeding import Domain
from relay_env.channels.trace import training_slots
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import without_onlookers
from relay_env.measure.plan import default_replicas, most_slots
from relay_env.network.observation import has_imperfect_csi
from relay_env.sampling.task import check_can_optimise
from relay_env.sampling.warmup import default_warmup, mixing_slots
from relay_env.scenarios import ConfigLike, as_config, core_config
from relay_env.support.progress import working

Rule = TypeVar("Rule", bound=Backpressure)
_SLOTS, _MOST_WARMUP_WORK = 2**17, 2**23  # the latter in slots × links, of one replica
KNOBS = (0.0, *(round(2 ** (step / 2), 3) for step in range(-9, 7)))


@working("tuning the scheme")
def tuned_knob(
    rule: Callable[[CoreConfig, float], Scheduler], config: ConfigLike, slots: int = 100_000
) -> float:
    """Return the value of a baseline's one parameter, `knob`, that earns the highest reward.

    It tries 17 values from 0 to 8, on validation channels that no evaluation meets.

    Args:
        rule: A class such as `BufferAwareMaxLink`, or a function from (config, knob) to a
            `Scheduler`.
        config: The network: a `Config`, an id or an environment.
        slots: The slots to measure for each value.
    """
    check_can_optimise(config := core_config(config))
    return max(KNOBS, key=lambda knob: validation_reward(rule(config, knob), config, slots))


def validation_reward(policy: Scheduler | Team, config: CoreConfig, slots: int) -> float:
    """The mean reward on channels that no evaluation meets."""
    return _validate(policy, config, slots, default_replicas(config)).reward.mean


def _validate(policy: Scheduler | Team, config: CoreConfig, slots: int, replicas: int) -> Result:
    domain = Domain.VALIDATION
    room = most_slots(config, domain, replicas, warmup := default_warmup(config))
    if not room:  # a trace too short for the usual warm-up
        room = most_slots(config, domain, replicas := 2, warmup := 0)
    options: Any = {"domain": domain, "replicas": replicas, "warmup": warmup, "progress": False}
    return evaluate(policy, config, max(min(slots, room), 1), **options)


def _slots_for(config: CoreConfig) -> int:
    """Fewer where a slot costs more."""
    cost = max(config.actions / 100, 1) * (4 if config.csi_beta else 1)
    cost *= 1 if config.antennas * config.symbol_bits <= 2 else 8
    return max(int(_SLOTS / cost), _SLOTS // 16)


def tuned(kind: type[Rule], config: ConfigLike) -> Rule:
    """Return a baseline with all its parameters tuned together for a network, by CMA-ES.

    Tuning uses validation channels that no evaluation meets, and the parameters are cached.

    Args:
        kind: The baseline's class: `Backpressure`, `Predictive`, `BufferState`, `LinkBackpressure`,
            `SoundingBonus` or `Lookahead`.
        config: The network: a `Config`, an id or an environment.
    """
    check_can_optimise(config := core_config(config))
    task = without_onlookers(config).replace(observation="csi")
    compute = partial(
        cached, f"numbers of {kind.__name__}", task, lambda: population.search(kind(task))
    )
    rule: Any = kind(config, population.stored_parameters(kind, task) or compute())
    rule.trained_on, rule.fitted = training_slots(config), True
    return cast(Rule, rule)


def _candidates(config: CoreConfig) -> dict[str, Callable[[CoreConfig], Scheduler]]:
    """The tuned score, and the schemes that it must not lose to."""
    kind = Predictive if has_imperfect_csi(config) else Backpressure
    published = published_scheme(as_config(config))[1]
    rules: dict[str, Callable[[CoreConfig], Scheduler]] = {
        "tuned": partial(tuned, Lookahead if config.declared.hears_pilots else kind),
        "published": published,
    }
    if config.offers_idle and config.declared.hops_can_fail:
        rules["published, or idle"] = partial(IdleInOutage, scheme=published)
    if Greedy.applies_to(config):
        rules["greedy"] = Greedy
    if buffers_suffice(config):
        return rules | {"state": partial(tuned, BufferState)}
    rules |= {"weight": MaxWeight, "delay": MinDelayMaxLink}
    if LuoTeh.applies_to(config) and not config.offers_idle:
        rules["buffer state"] = LuoTeh
    caps = range(1, 6) if config.declared.age_limit else ()
    return rules | {f"cap {cap}": partial(CappedMaxLink, knob=cap) for cap in caps}


def best_rule(config: ConfigLike) -> Scheduler:
    """The best tuned baseline: the scheme with the highest reward on validation channels.

    Its parameters are tuned for this network, which takes some seconds and is cached. On a network
    too large to validate in that time, it is the tuned backpressure scheme.

    Args:
        config: The network: a `Config`, an id or an environment.

    Examples:
        >>> type(baselines.best_rule("TWMaxLink-v0")).__name__
        'Backpressure'
    """
    check_can_optimise(config := core_config(config))
    rules = _candidates(config)
    built = cache(lambda name: rules[name](config))  # tuning for a user's reward is not on disk
    if mixing_slots(config) * config.links > _MOST_WARMUP_WORK:
        return built("tuned")
    winner = partial(_race, config, [*rules], built)
    return built(cached("best rule", config.replace(observation="csi"), winner))


def _race(config: CoreConfig, names: list[str], built: Callable[[str], Scheduler]) -> str:
    """The name with the highest reward. A short run first drops those that are surely worse."""
    replicas = 64 if config.trace is None and config.links <= 200 else default_replicas(config)
    for slots in (_slots_for(config) // 8, _slots_for(config)):
        results = {name: _validate(built(name), config, slots, replicas) for name in names}
        best = max(names, key=lambda name: results[name].reward.mean)
        with warnings.catch_warnings(action="ignore"):  # of backlogs that differ at the two ends
            leads = {name: results[best].difference(results[name]) for name in names}
        names = [name for name, lead in leads.items() if not lead.low > lead.mean / 3]
        if len(names) == 1:
            break
    return best
