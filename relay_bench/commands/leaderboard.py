"""`relay-bench leaderboard`: baselines, agents and the optimum on every environment."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import agents
import baselines
from agents.pretrained import RAW_CSI, pretrained_names
from baselines.by_buffers import buffers_suffice
from relay_bench import ceilings, policies, records
from relay_bench.output import Output
from relay_bench.policies import BEST_RULE, OPTIMUM
from relay_bench.suite.tasks import LOWEST_SCORE
from relay_bench.text import as_percent, number, with_interval
from relay_env import SCENARIOS, Comparison, Estimate, Result, compare, scenario
from relay_env.channels.seeding import checked_seed
from relay_env.measure.comparison import headline
from relay_env.measure.intervals import MARK, MARK_MEANS
from relay_env.measure.metrics import with_unit
from relay_env.measure.policy import PolicyLike
from relay_env.measure.setup import Wrap, setup_for
from relay_env.network.hop_rewards import reward_of
from relay_env.scenarios import DISTRIBUTED, network_id
from relay_env.support.table import Table
from relay_env.support.validation import whole_number

if TYPE_CHECKING:
    from relay_bench.figures.leaderboard import Panel

_RULE, _AGENT, _CSI_AGENT = "Best tuned baseline", "Pretrained agent", "Agent on raw CSI"
_STORED_AS = {_RULE: "Best rule", _AGENT: "Shipped agent"}  # what scripts look up in CSV and JSON
_STEM = "leaderboard"
_Own = dict[str, tuple[Any, Wrap | None]]  # users' policies, by name
_HEADER = (
    "Environment",
    "Policy",
    "Reward per slot",
    "Minus the best baseline",
    "Share of the gain",
    "In physical units",
)


class Leaderboard(NamedTuple):
    """One environment's results."""

    env_id: str
    results: Comparison
    rule: str
    bound: Estimate | None  # the upper bound, where there is no optimum to run

    @property
    def baseline(self) -> str:
        return next(iter(self.results))

    def entrants(self) -> list[str]:
        return [name for name in self.results if name not in (self.baseline, OPTIMUM)]

    def gap_closed(self, name: str) -> Estimate:
        top = self.results[OPTIMUM] if self.bound is None else self.bound
        return self.results[name].gap_closed(self.results[self.baseline], top)

    def above(self, name: str) -> str:
        result = self.results[name]
        if self.bound is None:
            return ceilings.mark(name, result.difference(self.results[OPTIMUM]))
        return ceilings.mark(name, ceilings.lead_over(result.reward, self.bound))

    def rows(self) -> Iterator[list[str]]:
        results, first = self.results, self.results[self.baseline]
        yield [
            f"`{self.env_id}`",
            self.baseline,
            with_interval(first.reward, 4),
            "",
            "",
            _physical(first),
        ]
        for name in [*self.entrants(), *[OPTIMUM] * (self.bound is None)]:
            result, share = results[name], as_percent(self.gap_closed(name))
            lead = "" if name == _RULE else with_interval(result.difference(results[_RULE]), 2)
            if result.runs:
                lead += f"; wins with probability {result.chance_to_beat(results[_RULE]):.2f}"
            label = {_RULE: f"{name}: {self.rule}", OPTIMUM: "The optimum"}.get(name, name)
            reward = with_interval(result.reward, 4) + self.above(name)
            label += f" ({result.caveat})" if result.caveat else ""
            yield ["", label, reward, lead, share * (name != OPTIMUM), _physical(result)]
        if self.bound:
            limits = [*ceilings.physical(first.config, self.bound).items()][1:]
            physical = ", ".join(
                f"{with_unit(name)} {number(limit.mean)}" for name, limit in limits
            )
            yield ["", "An upper bound", with_interval(self.bound, 4), "", "", physical]

    def panels(self) -> Iterator["Panel"]:
        """The metric that the reward aims at, and each one that the reward trades against it."""
        from relay_bench.figures.leaderboard import PUBLISHED, Panel

        config = self.results[self.baseline].config
        metrics = [reward_of(config).metric]
        if config.delay_weight:
            metrics.append("delay")
        if config.declared.energy_price:
            metrics.append("energy")
        if "fairness" in config.declared.headline:
            metrics.append("fairness")
        bounds = ceilings.physical(config, self.bound) if self.bound else {}
        labels = {self.baseline: PUBLISHED, OPTIMUM: "Optimum"}
        for metric in metrics:
            values = {labels.get(k, k): getattr(each, metric) for k, each in self.results.items()}
            bound = bounds[metric].mean if metric in bounds else None
            yield Panel(self.env_id, metric, values, bound)


def _physical(result: Result) -> str:
    config = result.config
    figures = [f for f in headline(result)[1:] if f != "latency_p99"]
    figures += [reward_of(config).metric or "reward", *config.declared.headline]
    return ", ".join(
        f"{with_unit(f, config)} {_mean_of(getattr(result, f))}" for f in dict.fromkeys(figures)
    )


def _mean_of(estimate: Estimate) -> str:
    return with_interval(estimate) if estimate.unreliable else number(estimate.mean)


def markdown(
    slots: int,
    seed: int,
    names: Sequence[str] = (),
    ids: Sequence[str] = (),
    out: Path | None = None,
    warmup: int | None = None,
    trust: bool = False,
    wrap: str | None = None,
) -> str:
    """Rewards per slot. `names` are users' policies; each runs wherever it fits."""
    from relay_bench.figures import plotting, score_report

    whole_number("slots", slots, 1, 10**10), checked_seed(seed)
    if wrap and not names:
        raise ValueError("--wrap is for your own policies, and none is named")
    common = policies.function_named("--wrap", wrap) if wrap else None
    own = {
        env_id: _own(env_id, names, trust, common) for env_id in map(network_id, ids or SCENARIOS)
    }
    for name in (name for name in names if not any(name in found for found in own.values())):
        raise ValueError(f"{name} fits none of the environments")
    if output := out and Output(out, "leaderboard"):
        output.check([*score_report.names_of(_STEM), *plotting.names_of(_STEM)])
    boards = [_board(env_id, found, slots, seed, warmup) for env_id, found in own.items()]
    rows = [row for board in boards for row in board.rows()]
    marks = {MARK: MARK_MEANS, ceilings.ABOVE: ceilings.ABOVE_MEANS}
    table = Table(_HEADER, rows, ". ".join(marks[each] for each in marks if each in str(rows)))
    if output:
        output.write(_files(boards, table))
    return table.markdown()


def _own(env_id: str, names: Sequence[str], trust: bool, wrap: Wrap | None) -> _Own:
    config, found = scenario(env_id), {}
    for name in names:
        try:
            policy = policies.build_method(
                policies.runs_of(name.replace("{id}", env_id), env_id, trust=trust), config
            )
            policy, own = (policy, None) if isinstance(policy, list) else policies.with_wrap(policy)
            setup_for(policy[0] if isinstance(policy, list) else policy, config, own or wrap)
            found[name] = policy, own or wrap
        except ValueError as error:
            print(f"{name} is left out on {env_id}: {error}", file=sys.stderr)
    return found


def _board(env_id: str, own: _Own, slots: int, seed: int, warmup: int | None) -> Leaderboard:
    config, bound = scenario(env_id), None
    baseline, best = policies.baseline_for(config), BEST_RULE
    if env_id in DISTRIBUTED:
        baseline, best = policies.PUBLISHED_TIMERS, policies.BEST_TIMERS
    shipped = {_AGENT: env_id, _CSI_AGENT: env_id + RAW_CSI}
    learned = {k: agents.load(name) for k, name in shipped.items() if name in pretrained_names()}
    entrants: dict[str, PolicyLike] = {
        label: policies.build(policies.parse(name, env_id), config)
        for label, name in {baseline: baseline, _RULE: best}.items()
    }
    entrants |= learned
    entrants |= {name: policy for name, (policy, _) in own.items()}
    try:
        entrants[OPTIMUM] = baselines.Optimal(config)
    except baselines.NoOptimumError:
        bound = baselines.ceiling(config)
    # Good schedulers have too few outages to count.
    results = compare(
        entrants,
        config,
        slots,
        seed,
        wrap={name: wrap for name, (_, wrap) in own.items() if wrap},
        progress=True,
        warmup=warmup,
        rare_events=reward_of(config).counts_outages and buffers_suffice(config),
    )
    return Leaderboard(env_id, results, policies.rule_name(entrants[_RULE]), bound)


def _files(boards: Sequence[Leaderboard], table: Table) -> dict[str, bytes | str]:
    from relay_bench.figures import plotting, score_report
    from relay_bench.figures.leaderboard import picture

    points, scores = [], dict[str, dict[str, list[Estimate]]]()
    for board in boards:
        closed = {name: board.gap_closed(name) for name in board.entrants()}
        for name, share in closed.items():
            if not share.unreliable and np.isfinite(share).all():
                cut = Estimate(*np.maximum(share, LOWEST_SCORE).tolist())
                scores.setdefault(name, {})[board.env_id] = [cut]
        for name, result in board.results.items():
            point = records.point_of(result, result.config.model_dump(mode="json"))
            extra = {"ceiling": board.bound or board.results[OPTIMUM].reward}
            extra |= {"gap_closed": closed[name]} if name in closed else {}
            point["figures"] |= records.stored_figures(extra)
            points.append({"policy": _STORED_AS.get(name, name), "network": board.env_id, **point})
    plot = picture([panel for board in boards for panel in board.panels()])
    return score_report.files(_STEM, table, points, scores) | plotting.files_of(plot, _STEM)
