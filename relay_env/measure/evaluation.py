"""`evaluate`: run a policy on independent replicas of a network."""

import contextlib
import math
import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

from relay_env.channels import trace
from relay_env.channels.seeding import Domain, Episode
from relay_env.channels.trace_files import load_trace
from relay_env.config import Config
from relay_env.envs.origin import origin_of
from relay_env.measure.plan import Plan
from relay_env.measure.policy import (
    Caller,
    PolicyLike,
    checked_policy,
    is_thread_safe,
    takes_batches,
    watched_for_training_mode,
)
from relay_env.measure.rare.replicas import RareReplicas, check_rare_events
from relay_env.measure.replicas import Replicas, WrappedReplicas, joined
from relay_env.measure.result import Result
from relay_env.measure.setup import Compact, Wrap, setup_for
from relay_env.scenarios import ConfigLike
from relay_env.support.progress import is_watched, progress_bar
from relay_env.support.randomness import borrowed_generators
from relay_env.support.threads import run_together, split, thread_count
from relay_env.support.validation import whole_number

_CHUNK = 128  # slots of each replica between two looks at the progress
_Enough = Callable[[Result], bool] | None


def evaluate(
    policy: PolicyLike,
    config: ConfigLike,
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
    compact: Compact = None,
    rare_events: bool = False,
) -> Result:
    """Measure every figure of merit of `policy` on `config`, each with a 95% interval.

    `config` is a `Config`, an id such as "MWMaxLink-v0", or an environment, which is not stepped.

    `slots` are shared among the replicas, rounded up to an even number each, after each replica's
    `warmup`. The run ends sooner once `target_errors` bit errors are counted, or once the BER's
    interval is within `target_precision` of the BER. `progress` is a label or a switch for the bar,
    which by default shows on a terminal and in a notebook.

    A model or a `Scheduler` plays all replicas at once. Any other policy plays them one after
    another, and keeps its memory from one to the next, as over episodes.

    `wrap` is the function that wrapped the training environment. `deterministic=False` samples the
    policy's actions, from `seed`. `compact=True` gives the compact view to a policy that cannot say
    that it needs it. `rare_events=True` estimates `ber_bound`, `pep`, `outage` and the reward by
    importance sampling, for channels that are independent from slot to slot.
    """
    policy = checked_policy(policy)
    setup = setup_for(policy, config, wrap, compact)
    if domain != Domain.VALIDATION and hasattr(policy, "warn_if_unsuited"):
        policy.warn_if_unsuited(setup.config)
    if rare_events:
        check_rare_events(setup)
    enough, threads = _stopping_rule(target_errors, target_precision), thread_count(threads)
    plan = Plan.of(setup.config, slots, seed, replicas, warmup, domain)
    _flag_training_slots(policy, plan.config, plan.episode)
    replicas = len(plan.episode.keys)

    def batch(episode: Episode, start: int, stop: int, threads: int = 1) -> Any:
        parts = Caller(policy, deterministic), setup, episode.rows(start, stop), plan.warmup
        if setup.wrap:
            return WrappedReplicas(*parts, first=not start)
        return (RareReplicas if rare_events else Replicas)(*parts, threads)

    label = progress if isinstance(progress, str) else "evaluate"
    shown = is_watched() if progress is None else bool(progress)
    with (
        contextlib.nullcontext() if deterministic else borrowed_generators(plan.seed),
        progress_bar(label, replicas * plan.episode.slots, shown) as advance,
    ):
        if not (rare_events or takes_batches(policy)):
            return plan.flagged(_in_turn(plan, batch, enough, advance))
        # A thread-safe policy gives each thread replicas of its own, so none waits for another.
        apart = deterministic and is_thread_safe(policy) and not (rare_events or setup.wrap)
        ranges = split(replicas, threads if apart else 1)
        batches = [batch(plan.episode, *rows, threads // len(ranges)) for rows in ranges]
        return plan.flagged(_together(plan, batches, enough, advance, bool(rare_events)))


def _together(
    plan: Plan, batches: list[Any], enough: _Enough, advance: Callable[[int], None], rare: bool
) -> Result:
    def result() -> Result:
        return plan.result(joined([batch.totals() for batch in batches]), rare)

    ends = chain([1], range(plan.warmup % _CHUNK, plan.episode.slots, _CHUNK), [plan.episode.slots])
    done, next_check = 0, _CHUNK
    with contextlib.ExitStack() as stack:
        for batch in batches:
            stack.callback(batch.close)
        for end in (end for end in ends if end > done):
            with contextlib.nullcontext() if done else watched_for_training_mode():
                run_together([partial(batch.run, end - done) for batch in batches])
            advance((end - done) * len(plan.episode.keys))
            if enough and (done := end) - plan.warmup >= next_check:
                if enough(so_far := result()):
                    return so_far
                next_check = (done - plan.warmup) * 5 // 4
            done = end
        return result()


def _in_turn(
    plan: Plan, batch: Callable[..., Any], enough: _Enough, advance: Callable[[int], None]
) -> Result:
    """Replicas must be equally long, so a run that may stop early is tried at growing lengths."""
    whole = plan.episode.slots - plan.warmup
    length = min(_CHUNK, whole) if enough else whole
    while True:
        episode, parts = plan.episode._replace(slots=plan.warmup + length), []
        for row in range(len(episode.keys)):
            with contextlib.closing(batch(episode, row, row + 1)) as replica:
                with contextlib.nullcontext() if row else watched_for_training_mode():
                    replica.run(1)
                for done in range(1, episode.slots, 8 * _CHUNK):
                    replica.run(count := min(8 * _CHUNK, episode.slots - done))
                    advance(count)
                parts.append(replica.totals())
        result = plan.result(joined(parts))
        if length == whole or (enough and enough(result)):
            return result
        length = min(2 * length, whole)


def _stopping_rule(errors: int | None, precision: float | None) -> _Enough:
    if errors is not None:
        whole_number("target_errors", errors, 1, 10**15)
    if precision is not None and not 0 < precision < 1:
        raise ValueError(f"target_precision must be between 0 and 1, not {precision!r}")

    def enough(result: Result) -> bool:
        ber = result.ber_bound if result.rare_events else result.ber
        precise = (ber.high - ber.low) / 2 < (precision or 0) * ber.mean and not ber.unreliable
        return precise or result.bit_errors >= (errors or math.inf)

    return enough if errors or precision else None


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
