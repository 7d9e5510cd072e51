"""Ceilings where a hop moves a whole group or nothing, and the reward counts groups.

A slot is a decision, which leads to an *afterstate* if its hop succeeds, and then the arrivals.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy  # its parts load at their first use

from baselines.bounds import flows
from baselines.bounds.chains import AgeChain, State, traffic_of
from baselines.solver.iteration import Model, Policy, Samples, iterate
from baselines.solver.states import Kinds, NoOptimumError
from relay_env import Config, Estimate
from relay_env.interface.assumptions import Assumption, why_unsupported
from relay_env.network.actions import BC, actions_of
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.support.arrays import FloatArray

_MOST_STATES, _MOST_WORK = 6000, 2**25  # work: states × options × samples
_MOST_POOLED, _MOST_TURNS = 20_000, 8
_EXACT_NEEDS = [Assumption[name] for name in ("LEVELS", "MASKS", "CHANCES", "CHARGES", "CSI")]
MODELLED = "Traffic", "Deadline", "Fairness"  # the bounds model these, or leave out their charges


def fits(config: Config) -> bool:
    """Whether `exact` applies, if the states are few."""
    counts_groups = config.reward == "backlog" or flows.fits(config)
    unsupported = why_unsupported(config, _EXACT_NEEDS, ("Traffic", "Deadline"))
    return counts_groups and not (unsupported or why_channels_have_memory(config))


def _arrivals(config: Config, ages: AgeChain, state: State) -> Iterator[tuple[State, float, float]]:
    """The next states, each with its probability and the slot's charges."""
    rates, z = traffic_of(config)[0], config.clusters
    kept, dropped = ages.aged(state)
    for arrived in itertools.product(*(((0, 1) if rate else (0,)) for rate in rates)):
        # A group that is dropped in this slot still takes its place as the arrivals come.
        joins = [new and len(state[c]) < config.queue_size for c, new in enumerate(arrived)]
        waiting = tuple((*kept[c], 1) if joined else kept[c] for c, joined in enumerate(joins))
        stored, lost = sum(map(len, kept[z:])), sum(arrived) - sum(joins)
        charge = config.delay_weight * stored + config.loss_weight * (lost + dropped)
        if config.reward == "backlog":
            charge += stored + sum(map(len, waiting))
        chance = math.prod(r if new else 1 - r for r, new in zip(rates, arrived, strict=True))
        yield waiting + kept[z:], chance, charge


def _moves(config: Config, ages: AgeChain, state: State) -> Iterator[tuple[State | None, float]]:
    """For each option, the afterstate of a success and what that earns."""
    packets = config.users * config.antennas if config.reward == "goodput" else 0
    for mode, buffer in itertools.product(range(2), range(config.buffers)):
        held = state[config.clusters + buffer]
        delivers_on_time = mode == BC and held and held[0] <= (ages.age_limit or 1)
        yield ages.moved(state, mode, buffer), packets if delivers_on_time else 0


def _model(config: Config) -> Model:
    """Its effects are the options' successes, and last a slot that moves nothing."""
    ages = AgeChain.of(config)
    queues = (config.queue_size + 1) ** config.clusters if ages.has_sources else 1
    if config.buffers > 20 or (
        not ages.age_limit and queues * (config.depth + 1) ** config.buffers > _MOST_STATES
    ):
        raise NoOptimumError(f"there are over {_MOST_STATES:,} states")
    states = [ages.empty]
    index, afters, moves = {states[0]: 0}, dict[State, int](), []
    onward, cost = list[Any](), list[float]()

    def number(after: State) -> int:
        if after not in afters:
            afters[after] = len(cost)
            cost.append(0.0)
            for state, chance, charge in _arrivals(config, ages, after):
                if index.setdefault(state, len(states)) == len(states):
                    states.append(state)
                onward.append((chance, afters[after], index[state]))
                cost[-1] += chance * charge
            if len(states) > _MOST_STATES:
                raise NoOptimumError(f"there are over {_MOST_STATES:,} states")
        return afters[after]

    for state in states:
        options = [*_moves(config, ages, state), (state, 0)]
        moves.append([(-1 if after is None else number(after), gain) for after, gain in options])
    after, earned = np.array(moves).transpose(2, 0, 1)
    chances, *places = np.array(onward).T
    matrix = scipy.sparse.csr_array(
        (chances, (places[0].astype(int), places[1].astype(int))), shape=(len(cost), len(states))
    )
    at = after.astype(int)
    return Model(at, np.where(at < 0, -np.inf, earned - np.array(cost)[at]), matrix)


def _samples(chances: FloatArray, costs: FloatArray, most: int) -> Samples:
    """From `chances` [sample, option, level]. A slot may always stay idle."""
    distinct, counts = np.unique(chances, axis=0, return_counts=True)
    if len(distinct) > most:
        distinct, counts = np.unique(chances[:most], axis=0, return_counts=True)
    (_, options, levels), odds = chances.shape, distinct.reshape(len(counts), -1).T
    odds = np.vstack([np.stack([odds, 1 - odds], axis=1).reshape(-1, len(counts)), 0 * counts + 1])
    effects = np.full(len(odds), options)
    effects[:-1:2] = np.arange(options).repeat(levels)
    terms = np.append(np.tile(-costs, options), 0)[:, None].repeat(len(counts), axis=1)
    starts = np.append(np.arange(0, len(odds), 2), len(odds))
    return Samples(terms, counts.astype(float), starts, effects, odds, terms)


def _by_level(config: Config, share: float = 1) -> tuple[FloatArray, FloatArray]:
    """The best link's chance [sample, mode, buffer, level], and each level's cost."""
    found, actions = flows.chances(config, share), actions_of(config)
    ways = actions.by_buffer(found.reshape(-1, found.shape[2]))
    costs = config.declared.costs
    return ways.reshape(*ways.shape[:3], len(costs), -1).max(axis=4), costs


def exact(config: Config) -> Estimate:
    """The optimum of a scheduler that may idle, and knows each link's true chance."""
    model, (chances, costs) = _model(config), _by_level(config)
    most = max(_MOST_WORK // (model.after.size * len(costs)), 256)
    return model.best_gain(
        _samples(chances.reshape(len(chances), -1, len(costs)), costs, most), 1e-4
    )


def pooled(config: Config) -> Estimate:
    """A bound on the backlog: all queues as one, and all buffers as one.

    Q waiting groups can use the links of Q clusters at most, and so can Q stored ones. That
    needs clusters alike and channels without memory: otherwise all links count, or all succeed.
    A pool may refuse a group whenever a real queue could, and drop one if there is a deadline.
    """
    z, rates = config.clusters, traffic_of(config)[0]
    shape = z * config.queue_size + 1, config.buffers * config.depth + 1
    if math.prod(shape) > _MOST_POOLED:  # each group waits two slots, or is lost
        return Estimate(*[-float(rates.sum()) * min(2, config.loss_weight)] * 3)
    best = np.ones((1, 2, z))
    if not why_channels_have_memory(config):
        alike = not np.ptp(Kinds.by_gains(config.replace(buffer_sharing="cluster")).buffers)
        # Clusters that are alike can each stand first, so a slot gives a sample for each.
        turns = min(z, _MOST_TURNS) if alike and config.declared.detects_errors else 1
        best = _by_level(config, 1 / turns)[0].max(axis=3).reshape(-1, 2, z, config.buffers // z)
        best = np.concatenate([np.roll(best.max(axis=3), turn, axis=2) for turn in range(turns)])
        if alike:
            best = np.maximum.accumulate(best, axis=2)
        else:
            best = best.max(axis=2, keepdims=True).repeat(z, 2)
    best = np.pad(best[:10_000], ((0, 0), (0, 0), (1, 0)))  # by the clusters that can take part
    arriving = np.array([1.0])
    for rate in rates:
        arriving = np.convolve(arriving, [1 - rate, rate])
    return _iterate_pools(config, best, arriving[: (arriving > 1e-12).nonzero()[0][-1] + 1], shape)


def _iterate_pools(
    config: Config, best: FloatArray, arriving: FloatArray, shape: tuple[int, int]
) -> Estimate:
    """Value iteration. Its largest step is a bound at any time."""
    waiting, stored = np.indices(shape)
    reach, z = (
        (np.minimum(waiting, config.clusters), np.minimum(stored, config.clusters)),
        config.clusters,
    )
    # E max(a·p, b·q) is (a + b) times a function of a/(a + b) alone, which is tabulated.
    shares = np.linspace(0, 1, 129)[:, None]
    table = np.array(
        [
            [
                np.maximum(shares * best[:, 0, i], (1 - shares) * best[:, 1, j]).mean(axis=1)
                for j in range(min(z + 1, shape[1]))
            ]
            for i in range(z + 1)
        ]
    )
    price = config.loss_weight

    def improve(values: FloatArray) -> Policy:
        held = values - waiting - (1 + config.delay_weight) * stored
        for axis, at in ((0, waiting), (1, stored)) if config.declared.age_limit else ():
            held = np.maximum.accumulate(held + price * at, axis) - price * at
        worth, joined = np.zeros(shape), held
        for chance in arriving:
            worth += chance * joined
            refused = np.where(waiting >= config.queue_size, joined - price, -np.inf)
            joined = np.maximum(np.vstack([joined[1:], np.full((1, shape[1]), -np.inf)]), refused)
        ma, bc = np.zeros((2, *shape))
        ma[1:, :-1] = (worth[:-1, 1:] - worth[1:, :-1]).clip(0)
        bc[:, 1:] = (worth[:, :-1] - worth[:, 1:]).clip(0)
        place = 128 * ma / (ma + bc + 1e-300)
        low = place.astype(int).clip(max=127)
        below, above = (table[*reach, node] for node in (low, low + 1))
        return Policy(worth + (ma + bc) * (below + (above - below) * (place - low)), None)

    sweeps = min(22_500, 2**26 // waiting.size // len(arriving))
    steps = iterate(improve, np.zeros(shape), 1e-3, sweeps).steps
    # The backlog moves with the mean chance as that of one queue does with its load.
    gain, typical = float(steps.max()), best[:, :, 1].mean(axis=1)
    slack = max(1 - 2 * float(arriving @ np.arange(len(arriving))) / max(typical.mean(), 1e-9), 0.1)
    half = (
        1.96
        * abs(gain)
        * float(typical.std() / max(typical.mean(), 1e-9))
        / len(best) ** 0.5
        / slack
    )
    return Estimate(gain, gain - half, gain + half)
