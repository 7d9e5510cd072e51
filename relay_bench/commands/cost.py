"""`relay-bench cost`: the time and the arithmetic of one decision."""

import contextlib
import json
import platform
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import agents
from baselines import analysis
from baselines.schemes import SCHEMES
from relay_bench import policies
from relay_bench.decisions import Decisions, by_turns
from relay_bench.output import Output
from relay_bench.text import number
from relay_env import Config, Estimate, scenario
from relay_env.measure.policy import takes_batches
from relay_env.scenarios import compact_version, network_id, network_name
from relay_env.support.progress import progress_bar
from relay_env.support.table import Table
from relay_env.support.versions import versions

FORMAT, BATCH, _MOST_SIZES = 1, 256, 32
_SIZES = "relays", "clusters"
_TIMES = {"alone": "one decision", "batch": f"a decision in a batch of {BATCH}"}
_COUNTS = {
    "additions": "additions",
    "multiplications": "multiplications",
    "parameters": "parameters",
    "flops": "FLOPs",
}
_METHOD = (
    "Times are medians on one thread, and include computing what the policy reads from the CSI. "
    "Additions and multiplications are the paper's counts. FLOPs are those that torch counts: of "
    "matrix products, convolutions and attention"
)


def run(
    env_id: str, fields: Mapping[str, Any], names: Sequence[str], out: Path | None, trust: bool
) -> None:
    from relay_bench.figures import plotting

    if compact_version(env_id):
        raise ValueError(f"name the network, {network_id(env_id)}: a model finds its own view")
    field, configs = _networks(env_id, fields)
    plots = [f"cost_{kind}" for kind in _TIMES] if len(configs) > 1 else []
    if output := out and Output(out, "cost"):
        pictures = (name for stem in plots for name in plotting.names_of(stem))
        output.check(["cost.csv", "cost.json", "cost.tex", *pictures])
    names = [policies.baseline_for(configs[0]), *names]
    sources = {policies.parse(name, env_id, trust=trust): name for name in names}
    rows = []
    with progress_bar("cost", len(configs)) as advance:
        for config in configs:
            rows += [{field: getattr(config, field)} | row for row in _measure(sources, config)]
            advance(1)
    network = network_name(configs[0], env_id, [field] if plots else [])
    table = Table.of([_shown(row, field) for row in rows])._replace(
        caption=f"On {network}. {_METHOD}."
    )
    print(table.text())
    if not output:
        return
    content = {"format": FORMAT, "network": network, "rows": rows, "versions": versions("torch")}
    flat = [{k: v.mean if isinstance(v, Estimate) else v for k, v in row.items()} for row in rows]
    files: dict[str, bytes | str] = {
        "cost.json": json.dumps(content | {"machine": platform.machine()}, indent=1),
        "cost.csv": Table.of(flat).csv(),
        "cost.tex": table.latex(),
    }
    for stem, (kind, meaning) in zip(plots, _TIMES.items(), strict=False):
        look: Any = {"title": network, "ylabel": f"Time of {meaning} (µs)", "yscale": "log"}
        with plotting.drawn(field, "", **look) as plot:
            for index, name in enumerate(dict.fromkeys(row["policy"] for row in rows)):
                if own := [row for row in rows if row["policy"] == name and f"{kind}_us" in row]:
                    times = [row[f"{kind}_us"] for row in own]
                    plot.series(name, [row[field] for row in own], times, plotting.style(index))
            plot.axes.set_xticks([getattr(config, field) for config in configs])
        files |= plotting.files_of(plot.axes, stem)
    output.write(files)
    print(f"Wrote {', '.join(files)} to {out}")


def _networks(env_id: str, fields: Mapping[str, Any]) -> tuple[str, list[Config]]:
    """The size that varies, and a network for each of its values."""
    listed = {name: fields[name] for name in _SIZES if isinstance(fields.get(name), list | str)}
    if len(listed) > 1:
        raise ValueError("--set takes a list for relays or for clusters, and not for both")
    if not listed:
        return _SIZES[0], [scenario(env_id, **fields)]
    ((name, given),) = listed.items()
    values = given.split(",") if isinstance(given, str) else given
    if not 0 < len(values) <= _MOST_SIZES:
        raise ValueError(f"{name} needs 1 to {_MOST_SIZES} values, and has {len(values)}")
    configs = {scenario(env_id, **{**fields, name: value}) for value in values}
    return name, sorted(configs, key=lambda config: getattr(config, name))


def _measure(sources: Mapping[policies.Source, str], config: Config) -> list[dict[str, Any]]:
    rows, timed = [], list[tuple[dict[str, Any], str, Decisions]]()
    for source, name in sources.items():
        policy = policies.build(source, config)
        alone = Decisions(policy, config, 1)
        label = (
            source.name
            if source.name == policies.BEST_RULE
            else policies.label(source, policy, name)
        )
        row: dict[str, Any] = {"policy": label, "computed": ", ".join(alone.computed)}
        rows.append(row)
        timed.append((row, "alone", alone))
        if takes_batches(policy):
            timed.append((row, "batch", Decisions(policy, config, BATCH)))
        if source.kind == "rule" and source.name in SCHEMES:
            with contextlib.suppress(ValueError):  # the paper has no count for this network
                row |= (
                    analysis.operations(source.name, config)._asdict() if config.users == 2 else {}
                )
        elif source.kind != "rule" and "torch" in sys.modules:
            row |= _size(policy, alone)
    times = by_turns([decisions.seconds for _, _, decisions in timed])
    for (row, kind, _), seconds in zip(timed, times, strict=True):
        row[f"{kind}_us"] = 1e6 * seconds
    return rows


def _size(policy: Any, decisions: Decisions) -> dict[str, int]:
    from agents.counting import size_of

    size = size_of(decisions.decide)
    if isinstance(policy, agents.Agent) and policy.record.inputs:  # it acts without torch
        parts = filter(None, (policy.policy, policy.links))
        return {"parameters": sum(each.numel() for part in parts for each in part.parameters())}
    return size._asdict() if any(size) else {}


def _shown(row: Mapping[str, Any], field: str) -> dict[str, str]:
    times = {
        f"{heading} (µs)": number(row[f"{kind}_us"].mean) if f"{kind}_us" in row else ""
        for kind, heading in (("alone", "alone"), ("batch", f"in a batch of {BATCH}"))
    }
    counts = {heading: f"{row[key]:,.0f}" if key in row else "" for key, heading in _COUNTS.items()}
    first = {"policy": row["policy"], field: str(row[field])}
    return first | times | counts | {"computed first": row["computed"] or "nothing"}
