"""`relay-bench compare`: a ranked table and the plot of BER against delay."""

import contextlib
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import baselines
from baselines.by_buffers import buffers_suffice
from relay_bench import ceilings, policies, records
from relay_bench.output import Output
from relay_bench.policies import BEST_RULE, BEST_TIMERS, OPTIMUM, Source
from relay_bench.text import as_percent, with_interval
from relay_env import Config, Estimate, Result, Team, compare, evaluate, scenario
from relay_env.channels.seeding import checked_seed
from relay_env.distributed.contention import MINISLOTS
from relay_env.measure.comparison import headline, label_of
from relay_env.measure.intervals import MARK_MEANS
from relay_env.measure.metrics import with_unit
from relay_env.measure.policy import PolicyLike
from relay_env.sampling.task import why_reward_misleads
from relay_env.scenarios import DISTRIBUTED, compact_version, network_id, network_name
from relay_env.support.progress import progress_bar
from relay_env.support.table import Table
from relay_env.support.validation import whole_number

_SHARE = "share of the\noptimum's gain"
_PLOTS = "ber_delay", "throughput_delay", "latency_p99_latency"
_KNOBS = 0, 0.125, 0.25, 0.5, 1, 2, 4
_DELAY_WEIGHTS = 0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10  # in units of the optimum's link error


def run(
    env_id: str,
    fields: Mapping[str, Any],
    names: Sequence[str],
    slots: int,
    seed: int,
    out: Path | None,
    rare_events: bool = False,
    warmup: int | None = None,
    trust: bool = False,
) -> None:
    compact, env_id, config = (
        compact_version(env_id),
        network_id(env_id),
        scenario(env_id, **fields),
    )
    whole_number("slots", slots, 1, 10**10), checked_seed(seed)
    if output := out and Output(out, "compare"):
        plots = (f"{stem}.{kind}" for stem in _PLOTS for kind in ("png", "pdf"))
        output.check(["comparison.csv", "comparison.json", *plots])
    entrants, notes = gather(env_id, config, names, trust)
    options: Any = {"rare_events": rare_events, "warmup": warmup, "compact": compact}
    results = compare(entrants, config, slots, seed, progress=True, **options)
    network = network_name(config, env_id)
    if any(result.caveat for result in results.values()):
        notes.append(
            "TW-Max-Min's channels change between its hops here. Its own network is TWMaxMin-v0."
        )
    notes += [MARK_MEANS] * any(result.unreliable for result in results.values())
    _print(results, network, notes)
    if output:
        points = []
        for name, result in results.items():
            point = records.point_of(result, config.model_dump(mode="json"))
            point["figures"] |= records.stored_figures(paired(results, name))
            points.append({"policy": name, "network": network, **point})
        files = records.table_files("comparison", points)
        output.write(files := files | _plot(results, config, network, slots, seed))
        print(f"Wrote {', '.join(files)} to {out}")


def gather(
    env_id: str, config: Config, names: Sequence[str], trust: bool = False
) -> tuple[dict[str, PolicyLike], list[str]]:
    """The policies by label, with the references, and notes for the reader."""
    rules, references, notes = policies.rules_for(config, env_id in DISTRIBUTED), [BEST_RULE], []
    if misfit := why_reward_misleads(config):
        rules, references = [name for name in rules if not policies.is_tuned(name)], []
        notes.append(f"No baseline is tuned, and the ranking may mislead: {misfit}.")
    names = [rule for name in names for rule in (rules if name == "rules" else [name])]
    names = [policies.baseline_for(config), *names, *references]
    methods = {tuple(policies.runs_of(name, env_id, trust=trust)): name for name in names}
    entrants = {}
    for runs in sorted(
        methods, key=lambda r: r[0].kind == "rule"
    ):  # a bad file fails before tuning
        policy = policies.build_method(runs, config)
        entrants[policies.label(runs[0], policy, methods[runs])] = policy
    if misfit:
        return entrants, notes
    firsts = [each[0] if isinstance(each, list) else each for each in entrants.values()]
    for minislots in sorted({each.minislots for each in firsts if isinstance(each, Team)}):
        best = Source("rule", BEST_TIMERS, None if minislots == MINISLOTS else minislots)
        policy = policies.build(best, config)
        entrants[policies.label(best, policy, "")] = policy
        notes = ["Rows with a collision_share contend by timers. The others have all CSI."]
    try:
        entrants[OPTIMUM] = baselines.Optimal(config)
    except baselines.NoOptimumError as error:
        notes.append(f"There is {error}.")
    return entrants, notes


def _baseline(results: Mapping[str, Result]) -> str:
    return policies.baseline_for(next(iter(results.values())).config)


def paired(results: Mapping[str, Result], name: str) -> dict[str, Estimate]:
    """Differences from the published scheme, and the share of the optimum's gain if it has one."""
    result, baseline = results[name], results[_baseline(results)]
    figures = {
        f"{f}_difference": result.difference(baseline, f) for f in ("reward", "ber", "delay")
    }
    if OPTIMUM in results and results[OPTIMUM].difference(baseline).low > 0:
        figures["gap_closed"] = result.gap_closed(baseline, results[OPTIMUM])
    return figures


def _extra_figures(results: Mapping[str, Result]) -> list[str]:
    first = results[_baseline(results)]
    declared, shown = first.config.declared, headline(first, *results.values())
    figures = ["outage"] if declared.hops_can_fail else []
    figures += declared.headline
    if declared.has_gain:
        figures.append("energy")
    if "ber" in shown and min(r.bit_errors for r in results.values()) < 100:
        figures.append("ber_bound")
    figures = [figure for figure in dict.fromkeys(figures) if figure not in shown]
    return figures + ["parked"] * any(result.parked.mean for result in results.values())


def _print(results: Mapping[str, Result], network: str, notes: Sequence[str]) -> None:
    """The ranking, and a second table for what only some tasks and policies call for."""
    first, extras = results[baseline := _baseline(results)], _extra_figures(results)
    rule = next((result for name, result in results.items() if name.startswith(BEST_RULE)), None)
    main, more = {}, {}
    for name, result in sorted(results.items(), key=lambda item: -item[1].reward.mean):
        pairs = paired(results, name)
        above = (
            ceilings.mark(name, result.difference(results[OPTIMUM])) if OPTIMUM in results else ""
        )
        notes = [
            *notes,
            *[ceilings.ABOVE_MEANS] * bool(above and ceilings.ABOVE_MEANS not in notes),
        ]
        label = label_of(name, result) if result.caveat else name
        main[label] = {
            "reward\n(per slot)": with_interval(result.reward, 4) + above,
            f"minus\n{baseline}": with_interval(pairs["reward_difference"]),
            **({_SHARE: as_percent(pairs["gap_closed"])} if "gap_closed" in pairs else {}),
            **{_heading(f, result): result.cell(f) for f in headline(*results.values())[1:]},
        }
        more[label] = {_heading(figure, result): result.cell(figure) for figure in extras}
        if rule and any(own.runs for own in results.values()):
            more[label]["probability of beating\nthe best baseline"] = (
                f"{result.chance_to_beat(rule):.2f}"
            )
        if np.ptp(first.config.gains_db, axis=1).any():
            shares = (f"{100 * cluster.share.mean:.0f}" for cluster in result.clusters)
            more[label]["% of groups, by cluster"] = " ".join(shares)
    print(f"All on {network}: {first.slots:,} slots each, seed {first.seed}, 95% intervals")
    print(
        "", *(f"{_table(rows)}\n" for rows in (main, more) if any(rows.values())), *notes, sep="\n"
    )


def _heading(metric: str, result: Result) -> str:
    return with_unit(metric, result.config).replace("ber (", "BER (").replace(" (", "\n(")


def _table(rows: Mapping[str, Mapping[str, str]]) -> str:
    """On a narrow terminal, each interval goes under its mean."""
    gap = "\n" if sys.stdout.isatty() and shutil.get_terminal_size().columns < 120 else " "
    records = [
        {"policy": name} | {key: cell.replace(" ±", f"{gap}±") for key, cell in row.items()}
        for name, row in rows.items()
    ]
    return Table.of(records).text()


def _plot(
    results: Mapping[str, Result], config: Config, network: str, slots: int, seed: int
) -> dict[str, bytes | str]:
    """The files of a plot of errors against delay, or else of the task's own pair of metrics."""
    from relay_bench.figures import plotting

    first = results[_baseline(results)]
    shown = headline(first)
    if "ber" not in shown or config.offers_idle or not buffers_suffice(config):
        x, y = ("latency", "latency_p99") if "latency" in shown else ("delay", "throughput")
        with plotting.drawn(x, y, title=f"All on {network}") as plot:
            _scatter(plot, results, x, y)
        return plotting.files_of(plot.axes, f"{y}_{x}")
    curves: dict[str, list[baselines.Scheduler]] = {
        "Buffer-Aware, swept": [baselines.BufferAwareMaxLink(config, knob) for knob in _KNOBS]
    }
    with contextlib.suppress(baselines.NoOptimumError):
        task = config.replace(reward="ber", delay_weight=0)
        unit = -baselines.Optimal(task).predicted_reward.mean
        weights = (unit * weight for weight in _DELAY_WEIGHTS)
        curves["optimal frontier"] = [
            baselines.Optimal(task.replace(delay_weight=w)) for w in weights
        ]
    figure = "ber" if min(result.bit_errors for result in results.values()) >= 1000 else "ber_bound"
    with (
        plotting.drawn("delay", figure, title=f"All on {network}") as plot,
        progress_bar("frontier", sum(map(len, curves.values()))) as advance,
    ):
        for (name, curve), dashes in zip(curves.items(), (":", "-"), strict=False):
            runs = []
            for policy in curve:
                runs.append(
                    evaluate(
                        policy,
                        policy.config.replace(reward="ber"),
                        slots,
                        seed,
                        progress=False,
                        rare_events=first.rare_events,
                    )
                )
                advance(1)
            x, y = zip(*((run.delay.mean, getattr(run, figure).mean) for run in runs), strict=True)
            plot.line(name, x, y, color="0.45", linestyle=dashes)
        _scatter(plot, results, "delay", figure)
    return plotting.files_of(plot.axes, "ber_delay")


def _scatter(plot: Any, results: Mapping[str, Result], x: str, y: str) -> None:
    from relay_bench.figures.plotting import style

    for index, (name, result) in enumerate(results.items()):
        look = style(index) | {"linestyle": "", "markersize": 5}
        if name == OPTIMUM:  # a ring, since good agents land on the same spot
            look |= {"marker": "o", "markersize": 10, "markerfacecolor": "none"}
        plot.series(name, [getattr(result, x).mean], [getattr(result, y)], look)
