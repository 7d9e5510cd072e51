"""`evaluate`: run a policy on independent replicas of a network."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from relay_env.channels import trace
from relay_env.channels.seeding import Domain, Episode
from relay_env.channels.trace_files import load_trace
from relay_env.core_config import CoreConfig
from relay_env.envs.spec import spec_of
from relay_env.measure.plan import Plan, default_budget, default_replicas
from relay_env.measure.policy import (
    PolicyAdapter,
    PolicyLike,
    checked_policy,
    is_ours,
    is_thread_safe,
    refusing_training_mode,
    takes_batches,
)
from relay_env.measure.rare.replicas import RareReplicas, check_rare_events
from relay_env.measure.replicas import Replicas, TeamReplicas, WrappedReplicas, joined
from relay_env.measure.result import Result
from relay_env.measure.setup import Compact, Setup, Wrap, setup_for
from relay_env.measure.team import Team
from relay_env.sampling.warmup import default_warmup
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
    target_outages: int | None = None,
    replicas: int | None = None,
    warmup: int | None = None,
    threads: int | None = None,
    progress: bool | str | None = None,
    domain: Domain = Domain.EVALUATION,
    wrap: Wrap | None = None,
    deterministic: bool = True,
    compact: Compact = None,
    rare_events: bool = False,
    budget: int | None = None,
    transfer: bool = False,
) -> Result:
    """Measure every metric of `policy` on a network, each with a 95% interval.

    Args:
        policy: A function from an observation to an action, or an object with `predict`. A model
            or a `Scheduler` plays all replicas at once. Any other policy plays them one after
            another, and keeps its memory from one to the next, as over episodes.
        config: A `Config`, an id such as "MWMaxLink-v0", or an environment, which is not stepped.
        slots: The slots to measure. They are shared among independent replicas of the network,
            rounded up to an even number each.
        seed: The seed of the channels, the data and the noise.
        target_errors: End the run once this many bit errors are counted.
        target_precision: End the run once the BER's interval is within this share of the BER.
        target_outages: End the run once this many outages are counted.
        replicas: The number of replicas, by default 256, or fewer on a large or a slow network.
        warmup: The slots that each replica plays before it is measured. By default a run that has
            not settled is repeated with a longer one. A given warm-up is kept.
        threads: By default the cores, up to 4. No result depends on it.
        progress: A label or a switch for the bar, which shows on a terminal and in a notebook.
        domain: The stream of random channels. Tuning uses another than evaluation.
        wrap: The function that wrapped the training environment.
        deterministic: False samples the policy's actions. The global random generators are
            seeded from `seed` while a policy runs, and are then left as they were.
        compact: "v0" or "v1" gives that compact view to a policy that cannot say that it needs it.
        rare_events: Estimate `ber_bound`, `pep`, `outage` and the reward by importance sampling.
            It needs channels that are independent from slot to slot.
        budget: The most slots to play in all while runs have not settled. Past it, the metrics
            are marked as unreliable. By default it is 10,000,000 for our baselines and agents,
            a tenth of that for other policies, and less on networks of over 50 links. It is at
            least three times the first run.
        transfer: True scores one of our policies as it is, though it was built for another
            network. Otherwise an agent or a published scheme is adapted to this one, and a tuned
            baseline or an optimum is refused.

    Returns:
        A `Result`, which prints as a table and has an `Estimate` for each metric.

    Examples:
        >>> policy = baselines.MWMaxLink("MWMaxLink-v0")
        >>> result = relay_env.evaluate(policy, "MWMaxLink-v0", slots=20_000)
        >>> mean, low, high = result.ber
    """
    label = progress if isinstance(progress, str) else ""
    options: dict[str, Any] = {
        "target_errors": target_errors,
        "target_precision": target_precision,
        "target_outages": target_outages,
        "replicas": replicas,
        "warmup": warmup,
        "threads": threads,
        "progress": progress,
        "domain": domain,
        "deterministic": deterministic,
        "compact": compact,
        "rare_events": rare_events,
        "budget": budget,
        "transfer": transfer,
    }
    return evaluate_together([Entry(label, policy, config, wrap)], slots, seed, **options)[0]


class Entry(NamedTuple):
    """A policy, and the network to measure it on."""

    name: str
    policy: PolicyLike
    config: ConfigLike
    wrap: Wrap | None = None


def evaluate_together(
    entries: Sequence[Entry],
    slots: int,
    seed: int,
    *,
    target_errors: int | None = None,
    target_precision: float | None = None,
    target_outages: int | None = None,
    replicas: int | None = None,
    warmup: int | None = None,
    threads: int | None = None,
    progress: bool | str | None = None,
    domain: Domain = Domain.EVALUATION,
    deterministic: bool = True,
    compact: Compact = None,
    rare_events: bool = False,
    budget: int | None = None,
    transfer: bool = False,
) -> list[Result]:
    """`evaluate` each entry on runs of one shape, so that they are paired.

    If any has not settled, all are run again with a longer warm-up.
    """
    policies = [checked_policy(entry.policy) for entry in entries]
    if not transfer and domain != Domain.VALIDATION:
        policies = [
            policy.for_network(entry.config) if is_ours(policy) else policy
            for policy, entry in zip(policies, entries, strict=True)
        ]
    setups = [
        setup_for(policy, entry.config, entry.wrap, compact)
        for policy, entry in zip(policies, entries, strict=True)
    ]
    for policy, setup, entry in zip(policies, setups, entries, strict=True):
        if isinstance(policy, Team):
            policy.check_fits(entry.config)
            if rare_events or setup.wrap:
                raise ValueError(
                    "a Team takes neither rare_events nor wrap. For wrappers, use Trial.parallel"
                )
        elif not hasattr(policy, "reads") and hasattr(entry.config, "possible_agents"):
            raise ValueError(
                "config is an environment with an agent for each relay: wrap their policy in "
                "relay_env.Team(policy, env), or pass env.config to score a central one"
            )
        if rare_events:
            check_rare_events(setup)
    if target_outages is not None:
        _check_counts_outages(target_outages, [setup.config for setup in setups], rare_events)
    enough = _stopping_rule(target_errors, target_precision, target_outages)
    shown = is_watched() if progress is None else bool(progress)
    player = _Player(enough, thread_count(threads), shown, deterministic, bool(rare_events))
    configs = [setup.config for setup in setups]
    first_replicas = min(map(default_replicas, configs)) if replicas is None else replicas
    first_warmup = max(map(default_warmup, configs)) if warmup is None else warmup
    plans = [Plan.of(each, slots, seed, first_replicas, first_warmup, domain) for each in configs]
    for policy, plan in zip(policies, plans, strict=True):
        _flag_training_slots(policy, plan.config, plan.episode)
    if budget is not None:
        budget = whole_number("budget", budget, 0, 10**15)

    def play(index: int, plans: Sequence[Plan]) -> Result:
        result = player.play(entries[index].name, policies[index], setups[index], plans[index])
        if is_ours(policy := policies[index]) and hasattr(policy, "caveat"):
            return dataclasses.replace(result, caveat=policy.caveat)
        return result

    results = [play(index, plans) for index in range(len(entries))]
    spent, out_of_budget = max(map(_slots_played, results)), 0
    if budget is None:
        quick = all(map(is_thread_safe, policies)) and not (
            rare_events or any(s.wrap for s in setups)
        )
        budget = max(min(default_budget(each, quick) for each in configs), 3 * spent)
    may_extend = warmup is None and all(each.trace is None for each in configs)
    # Only the slow ones go on, and the others catch up once the length is known. A slow one must
    # pass twice running: stopping at its first pass would favour the runs that met short queues.
    waiting: list[int] = []
    failed = [index for index, result in enumerate(results) if result.unsettled]
    while may_extend and (waiting := failed + waiting):
        longer = [plan.longer(keep_replicas=replicas is not None) for plan in plans]
        measured = max(results[index].slots for index in waiting)  # a target may end a run early
        cost = longer[0].replicas * longer[0].warmup
        cost += max(cost, measured)
        if spent + cost > budget:
            out_of_budget = spent + cost
            break
        plans, spent = longer, spent + cost
        for index in waiting:
            results[index] = play(index, plans)
        passed_once = [index for index in failed if not results[index].unsettled]
        waiting, failed = passed_once, [index for index in waiting if results[index].unsettled]
    for index, plan in enumerate(plans):
        if results[index].warmup != plan.warmup:
            results[index] = play(index, plans)
    return [
        plan.flagged(result, entry.name, out_of_budget)
        for plan, result, entry in zip(plans, results, entries, strict=True)
    ]


def _slots_played(result: Result) -> int:
    return result.slots + result.replicas * result.warmup


class _Player(NamedTuple):
    """How the runs of one call are played."""

    enough: _Enough
    threads: int
    shown: bool
    deterministic: bool
    rare_events: bool

    def play(self, name: str, policy: Any, setup: Setup, plan: Plan) -> Result:
        def batch(episode: Episode, start: int, stop: int, threads: int = 1) -> Any:
            adapter = PolicyAdapter(policy, self.deterministic)
            parts = adapter, setup, episode.rows(start, stop), plan.warmup
            if setup.wrap:
                return WrappedReplicas(*parts, first=not start)
            if isinstance(policy, Team):
                return TeamReplicas(*parts, threads)
            return (RareReplicas if self.rare_events else Replicas)(*parts, threads)

        label = name or "evaluate"
        if plan.extended:
            label += f", again with a warm-up of {plan.warmup:,} slots"
        may_draw = not (self.deterministic and is_ours(policy))
        with (
            borrowed_generators(plan.seed) if may_draw else contextlib.nullcontext(),
            progress_bar(label, plan.replicas * plan.episode.slots, self.shown) as advance,
        ):
            if not (self.rare_events or takes_batches(policy)):
                return _in_turn(plan, batch, self, advance)
            # A thread-safe policy gives each thread replicas of its own, so none waits for another.
            apart = self.deterministic and is_thread_safe(policy)
            apart = apart and not (self.rare_events or setup.wrap)
            # With few replicas the threads would only wait for each other's Python.
            apart = apart and not (plan.extended and plan.replicas * setup.config.links < 6400)
            ranges = split(plan.replicas, self.threads if apart else 1)
            batches = [batch(plan.episode, *rows, self.threads // len(ranges)) for rows in ranges]
            return _together(plan, batches, self, advance)


def _together(
    plan: Plan, batches: list[Any], player: _Player, advance: Callable[[int], None]
) -> Result:
    enough, rare = player.enough, player.rare_events

    def result() -> Result:
        return plan.result(joined([batch.totals() for batch in batches]), rare)

    ends = chain([1], range(plan.warmup % _CHUNK, plan.episode.slots, _CHUNK), [plan.episode.slots])
    done, next_check = 0, plan.warmup if plan.extended else _CHUNK
    with contextlib.ExitStack() as stack:
        for batch in batches:
            stack.callback(batch.close)
        for end in (end for end in ends if end > done):
            with contextlib.nullcontext() if done else refusing_training_mode(player.deterministic):
                run_together([partial(batch.run, end - done) for batch in batches])
            advance((end - done) * len(plan.episode.keys))
            if enough and (done := end) - plan.warmup >= next_check:
                if enough(so_far := result()):
                    return so_far
                next_check = (done - plan.warmup) * 5 // 4
            done = end
        return result()


def _in_turn(
    plan: Plan, batch: Callable[..., Any], player: _Player, advance: Callable[[int], None]
) -> Result:
    """Replicas must be equally long, so a run that may stop early is tried at growing lengths."""
    whole, enough = plan.episode.slots - plan.warmup, player.enough
    length = min(plan.warmup if plan.extended else _CHUNK, whole) if enough else whole
    while True:
        episode, parts = plan.episode._replace(slots=plan.warmup + length), []
        for row in range(len(episode.keys)):
            with contextlib.closing(batch(episode, row, row + 1)) as replica:
                with (
                    contextlib.nullcontext()
                    if row
                    else refusing_training_mode(player.deterministic)
                ):
                    replica.run(1)
                for done in range(1, episode.slots, 8 * _CHUNK):
                    replica.run(count := min(8 * _CHUNK, episode.slots - done))
                    advance(count)
                parts.append(replica.totals())
        result = plan.result(joined(parts))
        if length == whole or (enough and enough(result)):
            return result
        length = min(2 * length, whole)


def _check_counts_outages(target: int, configs: list[CoreConfig], rare_events: bool) -> None:
    whole_number("target_outages", target, 1, 10**15)
    if rare_events:
        raise ValueError("target_outages counts outages, and rare_events weighs them: give one")
    if not any(config.declared.hops_can_fail for config in configs):
        raise ValueError("target_outages needs hops that can fail, as under a target_rate")


def _stopping_rule(errors: int | None, precision: float | None, outages: int | None) -> _Enough:
    if errors is not None:
        whole_number("target_errors", errors, 1, 10**15)
    if precision is not None and not 0 < precision < 1:
        raise ValueError(f"target_precision must be between 0 and 1, not {precision!r}")

    def enough(result: Result) -> bool:
        ber = result.ber_bound if result.rare_events else result.ber
        precise = (ber.high - ber.low) / 2 < (precision or 0) * ber.mean and not ber.unreliable
        has_outages = result.totals["outage"].sum() >= (outages or math.inf)
        return bool(precise or has_outages or result.bit_errors >= (errors or math.inf))

    return enough if errors or precision or outages else None


def _flag_training_slots(policy: Any, config: CoreConfig, episode: Episode) -> None:
    trained = getattr(policy, "trained_on", None) or spec_of(policy).get("trained_on")
    if not trained or episode.offsets is None or episode.domain != Domain.EVALUATION:
        return
    (name, start, stop), first = trained, trace.split_of(config, episode.domain)[1].start
    end = first + int(episode.offsets[-1]) + trace.blocks_for(config, episode.slots)
    if name == load_trace(config).name and max(start, first) < min(stop, end):
        overlap = (
            f"the policy was trained on slots {start} to {stop - 1} of this trace, and is scored "
            f"on {first} to {end - 1}, which flatters it"
        )
        if config.trace_split != "train":
            raise ValueError(
                f"{overlap}. Keep trace_train_share as it was in training, and trace_split at "
                "'auto'. To score its training slots on purpose, set trace_split='train'"
            )
        warnings.warn(overlap, stacklevel=3)
