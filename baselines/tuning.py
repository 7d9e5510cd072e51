"""Choosing a rule's numbers for a task, and the best rule, on channels that no evaluation meets."""

import warnings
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
from relay_env import Result, Team, evaluate
from relay_env.channels.seeding import Domain
from relay_env.channels.trace import training_slots
from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.interface.assumptions import refuse_joint_actions, without_onlookers
from relay_env.measure.plan import default_replicas, most_slots
from relay_env.sampling.task import check_can_optimise
from relay_env.sampling.warmup import default_warmup, mixing_slots
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.arrays import FloatArray
from relay_env.support.progress import working

Rule = TypeVar("Rule", bound=TunedRule | LinkBackpressure)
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
    replay = Replay(rule, _slots_for(config) // (1 if len(names) > 2 else 4))
    generations = max(min(9 * len(names), 600 // config.buffers), 10)
    numbers, played = rule.numbers, 0
    # The overall scale is found first and then held: beside the others it makes a curved valley.
    coarse, fine = (16, 6) if len(names) <= 8 else (6, 2)  # the parts that the runs are cut into
    stages = (0.8, 0.4, coarse, names), (0.25, 0.6, fine, [n for n in names if n != "scale"])
    for spread, share, parts, free in stages:
        start = np.array([getattr(numbers, name) for name in free])
        spread *= max(float(np.sqrt(np.mean(start**2))), 1)
        search, trial = CMA(start, spread, seed=0), partial(_with, numbers, free)
        count, means = max(replay.runs // parts, min(replay.runs, 2)), []
        for _ in range(round(share * generations)):
            # A generation plays only some of the runs, and the next one others.
            first = played % (replay.runs - count + 1)
            runs, played = slice(first, first + count), played + count
            points = [search.ask() for _ in range(search.population_size)]
            search.tell([(point, -replay.reward(trial(point), runs)) for point in points])
            means.append(search.mean.copy())
        # The last means have averaged the noise out, where the best trial has been lucky.
        found = trial(np.mean(means[-max(len(means) // 4, 1) :], axis=0))
        numbers = max(numbers, found, key=replay.reward)
    return dict(numbers._asdict())


def _with(numbers: Any, names: list[str], values: FloatArray) -> Any:
    return numbers._replace(**dict(zip(names, values.clip(-200, 200).tolist(), strict=True)))


def _candidates(config: CoreConfig) -> dict[str, Callable[[CoreConfig], Scheduler]]:
    """Prices on buffers alone will do where those are all the state and every slot sends."""
    rules: dict[str, Callable[[CoreConfig], Scheduler]] = {"paper": MWMaxLink}
    if Greedy.applies_to(config):
        rules["greedy"] = Greedy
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
    """The best tuned baseline: the scheme with the highest reward on validation channels.

    Its parameters are tuned for this network, which takes some seconds and is cached. On a network
    too large to validate in that time, it is the tuned backpressure scheme.

    Args:
        config: The network: a `Config`, an id or an environment.

    Examples:
        >>> type(baselines.best_rule("TWMaxLink-v0")).__name__
        'Backpressure'
    """
    refuse_joint_actions(config := core_config(config), "the best tuned baseline")
    check_can_optimise(config)
    rules = _candidates(config)
    built = cache(lambda name: rules[name](config))  # tuning for a user's reward is not on disk
    if mixing_slots(config) * config.links > _MOST_WARMUP_WORK:
        return built("prices" if "prices" in rules else "links")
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
