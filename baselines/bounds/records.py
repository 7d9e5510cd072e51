"""Bounds from a record of the channels, where all state lies in the buffers."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load at their first use

from baselines.bounds.chains import Chain, can_stay, option_terms
from baselines.bounds.fairness import least_cost
from baselines.bounds.relaxation import (
    MOST_VALUES,
    MartingalePenalty,
    Moves,
    best_schedules,
    fitted_charges,
)
from baselines.solver.iteration import Model, Policy, Samples, iterate
from baselines.solver.states import NoOptimumError
from relay_env import Config, Estimate
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.measure.intervals import Jackknife
from relay_env.measure.plan import episode_for, most_slots
from relay_env.network.actions import actions_of
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.sampling.channel_samples import ChannelSamples
from relay_env.support.arrays import FloatArray

MODELLED = "Deadline", "Fairness"
_ROWS, _FITTING_ROWS = 64, 16
_SLOTS, _COUNTED_SLOTS = 2**17, 2**12
_MOST_WORK = 2**30  # states × options × samples, in one sweep
_MOST_BLOCK_WORK, _BLOCK_SWEEPS = 2**21, 200  # likewise, times the slots of a block


class Record(NamedTuple):
    """Upper link terms, which add up to at least a scheduler's reward in the mean."""

    terms: FloatArray  # [row, slot, option]
    refund: float = 0.0  # what a dropped group gives back of its MA's term
    surprises: FloatArray | None = None  # [row, slot, buffer, figure]
    shift: FloatArray | float = 0.0  # what the prices on deliveries have added to the terms


def upper_bounds(config: Config, advance: Callable[[int], Any] = id) -> dict[str, Estimate]:
    """Each bound that applies, by its name. `advance` gets 1 for each of three stages."""
    record = _record(config)
    advance(1)
    unbuffered, prices = _without_buffers(config, record)
    found, cost = {"no buffers": unbuffered}, least_cost(config, prices)[0]
    shift = _per_option(config, 0 * prices[0], _by_buffer(config, prices)) - cost
    record = record._replace(terms=record.terms + shift, shift=shift)
    apart = np.arange(config.buffers)
    advance(1)
    with contextlib.suppress(NoOptimumError):  # there are too many states
        if not why_channels_have_memory(config):
            states = Chain.of(config, apart if np.ptp(prices) else None)
            found["values"] = _by_values(_moves(config, states, record), record)
    with contextlib.suppress(NoOptimumError):
        if "values" not in found:
            states = Chain.of(config, apart)
            held = not why_channels_have_memory(config.replace(coherence_slots=1))
            if held and states.valid.size * config.coherence_slots <= _MOST_BLOCK_WORK // 2**12:
                found["blocks"] = _by_blocks(config, states, record)
            found["hindsight"] = _in_hindsight(config, states, record)
    advance(1)
    return found


def _count(config: Config) -> int:
    """The slots to record: fewer where one costs more."""
    slots = (
        _COUNTED_SLOTS if config.reward == "goodput" else _SLOTS // (4 if config.csi_beta else 1)
    )
    heavy = config.antennas * config.symbol_bits > 2 or config.channel_model != "gaussian"
    return max(slots // (max(config.actions // 100, 1) * (16 if heavy else 1)), 8 * _ROWS)


def episode_of(config: Config) -> Episode:
    length = _count(config) // _ROWS
    if config.trace is None:
        return Episode(replica_keys(1, _ROWS), Domain.CALIBRATION, slots=length)
    room = most_slots(config, Domain.EVALUATION, 16, 0) // 16
    return episode_for(config, 0, Domain.EVALUATION, 16, 0, max(min(length, room), 1))


def _record(config: Config) -> Record:
    if config.reward == "goodput":
        return _split_goodput(config, ChannelSamples(config, episode_of(config), ()))
    return _terms(config, episode_of(config))


def _terms(config: Config, episode: Episode) -> Record:
    samples = ChannelSamples(config, episode, ("forecast",))
    earned = samples.earned_on_average if samples.has_exact_mean else samples.earned
    surprise = (
        MartingalePenalty(config, samples) if samples.has_successors and episode.slots > 1 else None
    )
    terms, surprises = [], []
    for _ in samples:
        terms.append(option_terms(config, earned(), samples.stuck()))
        if surprise:
            surprises.append(surprise())
    stacked = np.stack(surprises, axis=1) if surprise else None
    return Record(np.stack(terms, axis=1).astype(float), surprises=stacked)


def _split_goodput(config: Config, samples: ChannelSamples) -> Record:
    """A packet arrives with chance at most q·p, one factor for each hop. For any q0, p0 and ε > 0,

        q·p ≤ [p0·(q − q0) + (q − q0)²/2ε] + [q0·p + ε·(p − p0)²/2],

    and each hop earns its own bracket. Raising q to a floor keeps that true.
    """
    counted = [(samples.counted_errors(), samples.stuck()) for _ in samples]
    wrong, stuck = (np.stack(part, axis=1) for part in zip(*counted, strict=True))
    rows, stuck = len(stuck), stuck.reshape(-1, stuck.shape[-1])
    chance = ((1 - wrong) ** 2 + wrong**2) ** (config.packet_symbols / 2)
    chance = chance.reshape(*stuck.shape, -1)  # [sample, action, packet]

    # The bound is tight at (q0, p0), so put that where the links that get used are.
    best = option_terms(config, chance.mean(axis=2), None).reshape(len(chance), 2, -1)
    ma, bc = best[:, 0].max(axis=1), best[:, 1, : -(-config.buffers // 3)].max(axis=1)
    q0, p0 = ma.mean() + 1e-6, bc.mean() + 1e-6
    epsilon = min((ma.std() + 1e-6) / (bc.std() + 1e-6), q0 / p0)
    floor = max(q0 - epsilon * p0, q0 - 4 * ma.std())

    def first_hop(q: FloatArray) -> FloatArray:
        return np.asarray(p0 * (q - q0) + (q - q0) ** 2 / (2 * epsilon))

    second_hop = q0 * chance + epsilon * (chance - p0) ** 2 / 2
    in_bc = actions_of(config).mode[:, None]
    terms = np.where(in_bc, second_hop, first_hop(np.maximum(chance, floor))).sum(axis=2) * ~stuck
    terms -= actions_of(config).cost
    options = option_terms(config, terms, stuck)
    return Record(
        options.reshape(rows, -1, options.shape[1]), chance.shape[2] * float(first_hop(floor))
    )


def _by_buffer(config: Config, per_cluster: FloatArray) -> FloatArray:
    return per_cluster.repeat(config.buffers // config.clusters)


def _per_option(config: Config, ma: FloatArray, bc: FloatArray) -> FloatArray:
    """An outage moves nothing, so the twins get nothing."""
    moving = np.concatenate([np.broadcast_to(part, config.buffers) for part in (ma, bc)])
    return np.pad(moving, (0, len(moving) * can_stay(config)))


def mean_of(samples: FloatArray) -> Estimate:
    totals = {"sum": samples, "count": np.ones(len(samples))}
    return Jackknife.of(lambda t: t["sum"] / t["count"], totals).symmetric()


def _without_buffers(config: Config, record: Record) -> tuple[Estimate, FloatArray]:
    """Endless buffers, and a price on each that evens out what enters and leaves it.

    Any prices give a bound. They are fitted on some rows and used on the others. Also returns the
    prices on deliveries.
    """
    buffers, terms = (
        config.buffers,
        record.terms - _per_option(config, np.array(config.delay_weight), np.array(0)),
    )
    fitting = terms[::4].reshape(-1, terms.shape[2])[: 2**15]
    unit = np.std(fitting.max(axis=1)) + config.fairness_weight / 10 or 1.0

    def bonus(x: FloatArray) -> FloatArray:
        return unit * _per_option(
            config, x[:buffers], _by_buffer(config, x[buffers:]) - x[:buffers]
        )

    def dual(x: FloatArray) -> tuple[float, FloatArray]:
        scores, (cost, service) = fitting + bonus(x), least_cost(config, unit * x[buffers:])
        ma, bc = np.bincount(scores.argmax(axis=1), minlength=2 * buffers)[: 2 * buffers].reshape(
            2, -1
        ) / len(scores)
        slope = np.concatenate([ma - bc, bc.reshape(config.clusters, -1).sum(axis=1) - service])
        return (scores.max(axis=1).mean() - cost) / unit, slope

    # With a deadline more may enter than leaves, so entering may be paid for only up to the refund.
    lowest = -record.refund / unit if config.declared.drops else None
    free = (None, None) if config.fairness_weight else (0, 0)
    limits = [(lowest, 1e4)] * buffers + [free] * config.clusters
    x = scipy.optimize.minimize(
        dual, np.zeros(len(limits)), jac=True, method="L-BFGS-B", bounds=limits
    ).x
    best = np.delete(terms + bonus(x), np.s_[::4], axis=0).max(axis=2).mean(axis=1)
    return mean_of(best - least_cost(config, unit * x[buffers:])[0]), unit * x[buffers:]


def _moves(config: Config, states: Chain, record: Record) -> Moves:
    holding = config.delay_weight * states.levels.sum(axis=1)
    sure = -record.refund * states.dropped - holding[states.following]
    return Moves(
        states.following, np.ascontiguousarray(np.where(states.valid, sure, -np.inf)), states.levels
    )


def _by_values(moves: Moves, record: Record) -> Estimate:
    """The optimum of the relaxed task, as `Optimal` finds its own."""
    count = max(_MOST_WORK // moves.sure.size, 2**11)
    terms = record.terms.reshape(-1, record.terms.shape[2])[:count].T.copy()
    return Model(moves.following, moves.sure).best_gain(Samples.certain(terms), 1e-4)


def _by_blocks(config: Config, states: Chain, record: Record) -> Estimate:
    """Value iteration over independent blocks of slots. Its largest step is a bound at any time."""
    moves, hold = _moves(config, states, record), config.coherence_slots
    terms = record.terms[:, ::hold].reshape(-1, 1, record.terms.shape[2])
    terms = terms[: _MOST_BLOCK_WORK // (moves.sure.size * hold)] + moves.sure

    def at_the_start(values: FloatArray) -> FloatArray:
        """[block, state]."""
        best = values[None]
        for _ in range(hold):
            best = (terms + best[:, moves.following]).max(axis=2)
        return best

    def improve(values: FloatArray) -> Policy:
        return Policy(at_the_start(values).mean(axis=0), None)

    found = iterate(improve, np.zeros(len(moves.sure)), 1e-4, _BLOCK_SWEEPS)
    spread = at_the_start(found.values).std(axis=0).max()
    gain, error = found.steps.max() / hold, 1.96 * spread / hold / len(terms) ** 0.5
    return Estimate(float(gain), float(gain - error), float(gain + error))


def _in_hindsight(config: Config, states: Chain, record: Record) -> Estimate:
    slots, surprises = max(MOST_VALUES // len(states.valid), 64), record.surprises
    moves = _moves(config, states, record)
    terms = record.terms[:, :slots]
    charges: FloatArray = np.zeros((*terms.shape[:2], config.buffers, config.depth + 1), "f4")
    if surprises is not None:  # fitted on rows of their own
        (fitting, terms), surprises = np.split(terms, [_FITTING_ROWS]), surprises[:, :slots]
        weights = fitted_charges(moves, fitting, surprises[:_FITTING_ROWS], config.depth)
        charges = surprises[_FITTING_ROWS:] @ weights
    # A free start and end flatter a short record. Its middle stands for an endless one.
    edge = terms.shape[1] // 32 * (config.trace is None)
    middle = slice(edge, terms.shape[1] - edge)
    rewards, terms = (
        best_schedules(moves, terms, charges)[0][:, middle].mean(axis=1),
        terms[:, middle],
    )
    if config.trace is not None or config.reward == "goodput":
        return mean_of(rewards)
    # Slow fading makes some rows lucky. How lucky shows in their best terms, whose mean is cheap.
    fresh = Episode(replica_keys(2, 256), Domain.CALIBRATION, slots=1)
    draws = (
        _terms(config, fresh._replace(number=n)).terms[:, 0] for n in range(_count(config) // 256)
    )
    usual, luck = (
        _luck(config, np.concatenate(list(draws))),
        _luck(config, terms - record.shift).mean(axis=1),
    )
    slope = np.linalg.lstsq(luck - luck.mean(axis=0), rewards - rewards.mean())[0]
    own, outside = mean_of(rewards - luck @ slope), mean_of(usual @ slope)
    mean, half = own.mean + outside.mean, np.hypot(own.high - own.mean, outside.high - outside.mean)
    return Estimate(mean, float(mean - half), float(mean + half))


def _luck(config: Config, terms: FloatArray) -> FloatArray:
    """[..., 4]: the best option's term and the options' mean, in each mode."""
    either = terms.reshape(*terms.shape[:-1], -1, 2, config.buffers).max(axis=-3)
    return np.concatenate([either.max(axis=-1), either.mean(axis=-1)], axis=-1)
