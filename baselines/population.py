"""CMA-ES on the simulator itself: a whole population plays in one batch, on the same channels."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relay_env import Config, Team
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.core_config import CoreConfig
from relay_env.envs.contended import after_contention
from relay_env.sampling.warmup import mixing_slots
from relay_env.simulator import Simulator
from relay_env.support.arrays import FloatArray
from relay_env.support.progress import is_watched, progress_bar
from relay_env.support.threads import thread_count

SHIPPED = Path(__file__).with_name("numbers.json")  # benchmarks/tune_rules.py writes it
_POPULATION, _GENERATIONS = 32, 24
_FEW = 8  # parameters, for which half the population will do
_MOST_LINKS = 1000  # beyond them a search would take minutes, so only the starts are compared


def stored_parameters(
    kind: type, config: CoreConfig, minislots: int | None = None
) -> dict[str, float] | None:
    """Those that a long search has found for this very network, if there was one."""
    wanted = kind.__name__, config, minislots
    for entry in json.loads(SHIPPED.read_bytes()):
        if (entry["rule"], Config(**entry["config"]), entry.get("minislots")) == wanted:
            return dict(entry["numbers"])
    return None


def _related(config: CoreConfig, names: list[str]) -> list[dict[str, float]]:
    """The stored parameters with some of these names, for this reward if there are any."""
    entries = [e for e in json.loads(SHIPPED.read_bytes()) if e["numbers"].keys() & {*names}]
    alike = [entry for entry in entries if Config(**entry["config"]).reward == config.reward]
    return [entry["numbers"] for entry in alike or entries]


class Population:
    """Plays many candidates for a rule's parameters at once. It leaves the rule with the last."""

    def __init__(self, rule: Any, runs: int, size: int = _POPULATION) -> None:
        self._rule = rule
        config = rule.config.replace(observation=rule.observation)
        rows, self._slots = size * runs, min(max(mixing_slots(config), 600), 1500)
        self._simulator = Simulator(config, rows, thread_count(None), rule.reads, bits=False)

    def rewards(self, points: FloatArray, number: int) -> FloatArray:
        """The mean reward of each of the `points` [candidate, parameter], on run `number`."""
        rule, simulator, slots = self._rule, self._simulator, self._slots
        runs = simulator.rows // len(points)  # any rows beyond these count for nothing
        candidate, run = np.divmod(np.arange(simulator.rows), runs)
        rule.use_by_row(points, candidate % len(points))
        offsets = None if rule.config.trace is None else 0 * run
        episode = Episode(replica_keys(1, runs)[run], Domain.VALIDATION, number + 1, slots, offsets)
        batch, total, weights = simulator.reset(episode), np.zeros(simulator.rows), []
        while simulator.slot < slots and not simulator.exhausted:
            if isinstance(rule, Team):
                contest = rule.contend(batch, None, np.zeros(simulator.rows, bool)).last
                actions = after_contention(simulator, contest.link, contest.collided)
            else:
                actions = rule.predict(batch)[0]
            batch, reward, _ = simulator.step(actions)
            weights.append(min(8 * simulator.slot / slots, 1))  # the start counts for less
            total += weights[-1] * reward
        return np.asarray(total[: len(points) * runs].reshape(-1, runs).mean(axis=1) / sum(weights))


def search(
    rule: Any,
    generations: int = 0,
    runs: int = 0,
    others: Sequence[dict[str, float]] = (),
) -> dict[str, float]:
    """Tuned parameters, from the best start among the rule's own, `others` and the stored ones.

    On over 1,000 links, and unless `generations` are given, that start is taken as it is.
    """
    from cmaes import CMA

    names, defaults = rule.tunable(), rule.named_numbers()
    runs = runs or min(max(400 // rule.config.actions, 2), 16)
    size = _POPULATION if generations or len(names) > _FEW else _POPULATION // 2
    known = [defaults, *others, *(defaults | each for each in _related(rule.config, names))]
    starts = np.array([[numbers[name] for name in names] for numbers in known])
    only_starts = not generations and rule.config.links > _MOST_LINKS
    runs = 1 if only_starts else max(runs, -(-len(starts) // size))
    population = Population(rule, runs, len(starts) if only_starts else size)

    def best_of(points: FloatArray, number: int) -> FloatArray:
        rewards = sum(population.rewards(points, number + more) for more in (0, 2))
        return np.asarray(points[np.argmax(rewards)])

    start, means = best_of(starts, generations or _GENERATIONS), []
    if only_starts:
        return dict(zip(names, start.tolist(), strict=True))
    is_tuned = not (start == starts[: 1 + len(others)]).all(axis=1).any()
    generations = generations or min(_GENERATIONS, 2 + 2 * len(names))
    spread = (0.1 if is_tuned else 0.3) * max(float(np.sqrt(np.mean(start**2))), 1)
    cma = CMA(start.copy(), spread, seed=0, population_size=size)
    with progress_bar(f"tune {type(rule).__name__}", generations, is_watched()) as advance:
        for number in range(generations):
            points = np.array([cma.ask() for _ in range(size)])
            cma.tell(list(zip(points, -population.rewards(points, number), strict=True)))
            means.append(cma.mean.copy())
            advance(1)
    # The last means average the noise out, where the best trial has been lucky.
    found = best_of(np.array([np.mean(means[-generations // 4 :], axis=0), start]), generations + 1)
    return dict(zip(names, found.round(4).tolist(), strict=True))
