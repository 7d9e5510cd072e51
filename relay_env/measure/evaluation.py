"""`evaluate` and `compare`: run policies on independent replicas of a network."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from relay_env.channels import trace
from relay_env.channels.seeding import Domain, Episode, checked_seed, replica_keys
from relay_env.channels.trace_files import load_trace
from relay_env.config import Config
from relay_env.envs.origin import origin_of
from relay_env.measure.comparison import Comparison
from relay_env.measure.policy import PolicyLike, checked_policy
from relay_env.measure.rare.replicas import RareReplicas, check_rare_events
from relay_env.measure.replicas import Replicas
from relay_env.measure.result import Result, summarise
from relay_env.measure.setup import Setup, Wrap, setup_for
from relay_env.measure.wrapped import WrappedReplicas
from relay_env.network.draws.hindsight import why_channels_have_memory
from relay_env.network.simulator import MAX_SLOTS
from relay_env.support.progress import is_watched, progress_bar
from relay_env.support.randomness import borrowed_generators
from relay_env.support.reachable import Reachable
from relay_env.support.threads import run_together, split, thread_count
from relay_env.support.validation import unknown, whole_number

MAX_TOTAL_SLOTS = 10**10
_CHUNK = 128  # slots of each replica between two looks at the progress


def default_replicas(config: Config) -> int:
    """Enough to fill the kernels and to trust the interval. It never depends on the slots."""
    if config.trace is not None:
        return 16
    return max(min(max(12_800 // config.links, 16), 256, 2**30 // config.bytes_per_row), 2)


def default_warmup(config: Config) -> int:
    """Slots for the first groups to leave and the levels, a random walk, to forget the start."""
    turns = 6 * config.depth + 1.25 * (config.depth + 1) ** 2
    fading = 1 / max(config.doppler, 0.01) if config.doppler is not None else 0
    memory = 4 * config.fairness_window if config.fairness_weight else 0
    return 2 * math.ceil(
        (50 + config.buffers * turns + 8 * (config.coherence_slots + fading) + memory) / 2
    )


def evaluate(
    policy: PolicyLike,
    config: Config,
    slots: int = 100_000,
    seed: int = 0,
    *,
    target_errors: int | None = None,
    target_precision: float | None = None,
    replicas: int | None = None,
    warmup: int | None = None,
    threads: int | None = None,
    progress: bool | str | None = None,
    domain: Domain = Domain.EVALUATION,
    wrap: Wrap | None = None,
    deterministic: bool = True,
    compact: bool | None = None,
    rare_events: bool = False,
) -> Result:
    """Measure every figure of merit of `policy` on `config`, each with a 95% interval.

    `slots` are shared among the replicas, rounded up to an even number each, after each replica's
    `warmup`. The run ends sooner once `target_errors` bit errors are counted, or once the BER's
    interval is within `target_precision` of the BER. `progress` is a label or a switch for the bar,
    which by default shows on a terminal and in a notebook.

    `wrap` is the function that wrapped the training environment. `deterministic=False` samples the
    policy's actions, from `seed`. `compact=True` gives the compact view to a policy that cannot say
    that it needs it. `rare_events=True` estimates `ber_bound`, `pep`, `outage` and the reward by
    importance sampling, for channels that are independent from slot to slot.
    """
    if not isinstance(config, Config):
        raise ValueError(f"config must be a relay_env.Config, not {config!r}")
    policy, seed = checked_policy(policy), checked_seed(seed)
    setup = setup_for(policy, config, wrap, compact)
    config = setup.config
    if rare_events:
        check_rare_events(setup)
    slots = whole_number("slots", slots, 1, MAX_TOTAL_SLOTS)
    replicas = whole_number(
        "replicas", default_replicas(config) if replicas is None else replicas, 2, 4096
    )
    warmup = whole_number(
        "warmup", default_warmup(config) if warmup is None else warmup, 0, MAX_SLOTS // 2
    )
    enough = _stopping_rule(target_errors, target_precision)
    config.check_memory(replicas)
    length = 2 * math.ceil(slots / replicas / 2)

    episode = episode_for(config, seed, domain, replicas, warmup, length)
    _flag_training_slots(policy, config, episode)
    threads = thread_count(threads)
    batches: list[Replicas | WrappedReplicas]
    if rare_events:
        batches = [RareReplicas(policy, setup, episode, threads, deterministic)]
    elif setup.wrap:
        batches = [WrappedReplicas(policy, setup, episode, warmup, deterministic)]
    else:
        # A thread-safe policy gives each thread replicas of its own, so none waits for another.
        apart = threads > 1 and deterministic and _thread_safe(policy, setup, episode)
        ranges = split(replicas, threads if apart else 1)
        batches = [
            Replicas(policy, setup, episode.rows(*rows), threads // len(ranges), deterministic)
            for rows in ranges
        ]

    def result() -> Result:
        parts = [batch.totals() for batch in batches]
        totals = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return summarise(config, seed, warmup, totals, bool(rare_events))

    label = progress if isinstance(progress, str) else "evaluate"
    shown = is_watched() if progress is None else bool(progress)
    with (
        contextlib.nullcontext() if deterministic else borrowed_generators(seed),
        progress_bar(label, replicas * (warmup + length), shown) as advance,
    ):
        next_check = _CHUNK
        for measure, total in ((False, warmup), (True, length)):
            for done in range(0, total, _CHUNK):
                if measure and enough and done >= next_check:
                    if enough(so_far := result()):
                        return _flagged(so_far, domain)
                    next_check = done * 5 // 4
                count = min(_CHUNK, total - done)
                run_together([partial(batch.run, count, measure) for batch in batches])
                advance(count * replicas)
    return _flagged(result(), domain)


def _flagged(result: Result, domain: Domain) -> Result:
    """Validation is silent: tuning and training run it, and the remedy is not theirs to take."""
    if result.unreliable and domain != Domain.VALIDATION:
        remedy = "Run more slots"
        if not (result.rare_events or why_channels_have_memory(result.config)):
            remedy = "Set rare_events=True (--rare-events on the command line), or run more slots"
        warnings.warn(
            f"the intervals of {', '.join(result.unreliable)} are unreliable: too few slots carry "
            f"them, so the errors are probably understated. {remedy}",
            stacklevel=3,
        )
    return result


def _thread_safe(policy: Any, setup: Setup, episode: Episode) -> bool:
    """A subclass inherits the claim, so see that a slot leaves the object itself unchanged."""
    if not getattr(policy, "thread_safe", False):
        return False
    if type(policy).__module__.split(".")[0] in ("baselines", "agents"):
        return True
    state = Reachable(policy)
    rewind = state.random_state()
    Replicas(policy, setup, episode.rows(0, 2), 1, True).run(3, False)
    changed = state.changed() or state.has_generators
    state.restore()
    rewind()
    return not changed


def compare(
    policies: Mapping[str, PolicyLike],
    config: Config,
    slots: int = 100_000,
    seed: int = 0,
    *,
    wrap: Wrap | Mapping[str, Wrap] | None = None,
    **options: Any,
) -> Comparison:
    """`evaluate` each policy on the same channels, data and noise, for `Result.difference`.

    `wrap` can give a function for each name. A single one is for all but the policies with `reads`,
    such as our rules and agents, which take the network's own observation.
    """
    if isinstance(wrap, Mapping):
        wraps: dict[str, Any] = dict(wrap)
        for name in wraps.keys() - policies.keys():
            raise ValueError(f"wrap: {unknown('policy', name, policies)}")
    else:
        wraps = {k: wrap for k, p in policies.items() if not hasattr(checked_policy(p), "reads")}
    with warnings.catch_warnings():  # refuse a misfit before any work, and warn of one only once
        warnings.simplefilter("ignore")
        for name, policy in policies.items():
            setup_for(policy, config, wraps.get(name), options.get("compact"))
    shown = options.pop("progress", None)
    shown = is_watched() if shown is None else shown
    return Comparison(
        (
            name,
            evaluate(
                policy,
                config,
                slots,
                seed,
                progress=shown and name,
                wrap=wraps.get(name),
                **options,
            ),
        )
        for name, policy in policies.items()
    )


def _stopping_rule(errors: int | None, precision: float | None) -> Callable[[Result], bool] | None:
    if errors is not None:
        whole_number("target_errors", errors, 1, 10**15)
    if precision is not None and not 0 < precision < 1:
        raise ValueError(f"target_precision must be between 0 and 1, not {precision!r}")

    def enough(result: Result) -> bool:
        ber = result.ber_bound if result.rare_events else result.ber
        precise = (ber.high - ber.low) / 2 < (precision or 0) * ber.mean and not ber.unreliable
        return precise or result.bit_errors >= (errors or math.inf)

    return enough if errors or precision else None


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


def _flag_training_slots(policy: Any, config: Config, episode: Episode) -> None:
    trained = getattr(policy, "trained_on", None) or origin_of(policy).get("trained_on")
    if not trained or episode.offsets is None or episode.domain != Domain.EVALUATION:
        return
    (name, start, stop), first = trained, trace.split_of(config, episode.domain)[1].start
    end = first + int(episode.offsets[-1]) + trace.blocks_for(config, episode.slots)
    if name == load_trace(config).name and max(start, first) < min(stop, end):
        warnings.warn(
            f"the policy was trained on slots {start} to {stop - 1} of this trace, and is scored "
            f"on {first} to {end - 1}, which flatters it. Keep trace_train_share and trace_split "
            "as they were in training",
            stacklevel=3,
        )


def most_slots(config: Config, domain: Domain, replicas: int, warmup: int) -> int:
    """The most slots that `evaluate` can measure: a limit that only a trace makes felt."""
    if config.trace is None:
        return MAX_TOTAL_SLOTS
    spare = len(trace.split_of(config, domain)[1]) - trace.blocks_for(config, warmup)
    return max(spare // replicas * config.coherence_slots // 2 * 2 * replicas, 0)
