"""A sweep's description, and the plan that it expands to."""

import itertools
import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator
from pydantic_core import to_jsonable_python

import agents
from relay_bench import policies
from relay_bench.figures.plot_style import PlotStyle
from relay_bench.figures.slopes import SLOPE
from relay_bench.stored.sweep_files import train_table
from relay_bench.sweeps.jobs import Job, Stop
from relay_env import FIGURES, Config, scenario
from relay_env.channels.seeding import Domain, Episode, replica_keys
from relay_env.channels.trace_files import trace_notes
from relay_env.measure.metrics import declared_axis_label
from relay_env.measure.result import check_metric_names
from relay_env.sampling.channel_memory import why_channels_have_memory
from relay_env.scenarios import compact_version, network_id, network_name, registered_ids
from relay_env.simulator import Simulator
from relay_env.support.progress import working
from relay_env.support.storage import digest, user_path
from relay_env.support.validation import Settings, Whole, choice, unknown

MAX_POINTS = 10_000
FILE_VERSION = 1

_Id = Annotated[str, BeforeValidator(lambda name: choice("id", name, registered_ids()))]
_Listed = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])


def _with_dotted_keys(table: Any) -> Any:
    """TOML reads `Battery.capacity = 3` as a table inside this one."""
    if not isinstance(table, dict):
        return table
    fields: dict[str, Any] = {}
    for name, value in table.items():
        is_mechanism = isinstance(value, dict) and name not in Config.model_fields
        added = {f"{name}.{key}": value[key] for key in value} if is_mechanism else {name: value}
        for key in added.keys() & fields.keys():
            raise ValueError(f"{key} is given twice")
        fields |= added
    return fields


_Dotted = BeforeValidator(_with_dotted_keys)


class PolicySpec(Settings):
    """A policy by `name`, one to `train` at each point, or a `formula` for one `figure`."""

    name: str | None = None
    train: Annotated[agents.TrainSettings | None, BeforeValidator(train_table)] = None
    formula: str | None = None
    figure: str | None = None
    label: str | None = None
    id: _Id | None = None
    config: Annotated[dict[str, Any], _Dotted] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if [self.name, self.train, self.formula].count(None) != 2:
            raise ValueError("give a policy either a name or a train table, or else a formula")
        if (self.formula is None) != (self.figure is None):
            raise ValueError("formula and figure must be given together")
        return self


class Chart(PlotStyle):
    y: str
    x: str | None = None  # by default the grid's first field


class Sweep(Settings):
    """docs/sweeps.md explains each field."""

    format: Whole = Field(default=FILE_VERSION, ge=1, le=FILE_VERSION)
    title: str = ""
    id: _Id = "MWMaxLink-v0"
    seeds: Annotated[tuple[Annotated[Whole, Field(ge=0)], ...], _Listed] = Field(
        default=(0,), min_length=1
    )
    policies: Annotated[
        tuple[
            Annotated[
                PolicySpec, BeforeValidator(lambda v: {"name": v} if isinstance(v, str) else v)
            ],
            ...,
        ],
        _Listed,
    ] = Field(min_length=1)
    config: Annotated[dict[str, Any], _Dotted] = Field(default_factory=dict)
    grid: Annotated[dict[str, Annotated[list[Any], _Listed, Field(min_length=1)]], _Dotted] = Field(
        default_factory=dict
    )
    stop: Stop = Stop()
    rare_events: bool = False
    warmup: Annotated[Whole, Field(ge=0, le=10**9)] | None = None
    plots: tuple[Chart, ...] = (Chart(y="ber"),)


class Entry(NamedTuple):
    """One point of one curve."""

    label: str
    network: str
    grid: dict[str, Any]
    job: Job
    key: str  # the job's, hashed once
    run: int  # among those of a method
    policy_key: str  # of all that method's runs


class Plan(NamedTuple):
    name: str
    title: str
    plots: list[dict[str, Any]]
    entries: list[Entry]
    table: list[list[str]] | None = None  # computed rather than simulated
    source: Path | None = None  # the sweep file
    text: str = ""  # its content
    options: Sequence[str] = ()  # of the command, which change what the file says


@working("checking the sweep")
def expand(name: str, sweep: Sweep, folder: Path = Path(), trust: bool = False) -> Plan:
    """Validate every point before any work. Paths are taken from `folder`."""
    count = math.prod(map(len, (sweep.policies, sweep.seeds, *sweep.grid.values())))
    if count > MAX_POINTS:
        raise ValueError(f"the grid has {count:,} points and the limit is {MAX_POINTS:,}")
    for field in (field for field in sweep.grid if not Config.takes(field)):
        raise ValueError(f"grid: {unknown('field', field, Config.model_fields)}")
    first = next(iter(sweep.grid), None)
    beside_snr = next((field for field in sweep.grid if field != "snr_db"), None)
    entries, labels = [], set()
    for spec in sweep.policies:
        own = list(_entries(sweep, spec, folder, trust))
        if own[0].label in labels:
            raise ValueError(f"two policies are called {own[0].label!r}: give each a label")
        labels.add(own[0].label)
        entries += own
    if len(entries) > MAX_POINTS:
        raise ValueError(f"the runs make {len(entries):,} points and the limit is {MAX_POINTS:,}")
    figures = [*FIGURES, SLOPE, "collision_share", *_own_figures(entries)]
    plots: list[dict[str, Any]] = [
        {
            "y": choice("figure", p.y, figures),
            "x": choice("x axis", p.x, sweep.grid)
            if p.x
            else (beside_snr if p.y.lower() == SLOPE else first),
            "look": declared_axis_label(p.y, entries[0].job.config)
            | p.model_dump(mode="json", exclude_unset=True, exclude={"x", "y"})
            | (
                {"order": [choice("policy in order", name, labels) for name in p.order]}
                if p.order
                else {}
            ),
        }
        for p in sweep.plots
    ]
    for spec in (spec for spec in sweep.policies if spec.figure):
        choice("figure", spec.figure, figures)
    has_snrs = len(sweep.grid.get("snr_db", ())) > 1
    if any(p["y"] == SLOPE and (p["x"] == "snr_db" or not has_snrs) for p in plots):
        raise ValueError(
            f"a plot of {SLOPE} needs two snr_db in the grid, and they cannot be its x"
        )
    return Plan(name, sweep.title or name, plots, entries)


def _own_figures(entries: list[Entry]) -> set[str]:
    """Those of users' mechanisms, which one slot reveals. A faulty one fails here."""
    names = {"direct_share"} if any(e.job.config.has_direct_links for e in entries) else set()
    for config in {
        e.job.config.mechanisms: e.job.config for e in entries if e.job.config.mechanisms
    }.values():
        simulator = Simulator(config, 2, reads=())
        start = simulator.reset(Episode(replica_keys(0, 2), Domain.CALIBRATION))
        simulator.step(start["action_mask"].argmax(axis=1))
        check_metric_names(simulator.figures)
        names |= {*simulator.figures}
    return names


def _sources(spec: PolicySpec, env_id: str, folder: Path, trust: bool) -> list[Any]:
    if spec.formula:
        return [policies.Source("formula", spec.formula, figure=str(spec.figure).lower())]
    if str(spec.name).strip().lower() == policies.CEILING.lower():
        return [policies.Source("ceiling", policies.CEILING)]
    return [spec.train] if spec.train else policies.runs_of(str(spec.name), env_id, folder, trust)


def _place(config: Config, swept: Collection[str]) -> dict[str, Any]:
    """The `swept` fields as JSON."""
    plain = config.model_dump(mode="json", include=set(swept))
    return {
        name: plain[name] if name in plain else to_jsonable_python(config.value_of(name))
        for name in swept
    }


def _entries(sweep: Sweep, spec: PolicySpec, folder: Path, trust: bool) -> Iterator[Entry]:
    env_id, compact = network_id(spec.id or sweep.id), compact_version(spec.id or sweep.id)
    fixed = sweep.config | spec.config
    for field in fixed.keys() & sweep.grid.keys():
        raise ValueError(f"{field} is both in the grid and fixed in a config table")
    source = (sources := _sources(spec, env_id, folder, trust))[0]
    if isinstance(source, agents.TrainSettings):
        agents.require_torch()
        label = f"{source.agent} agent" if "agent" in source.model_fields_set else ""
    else:
        knob = "" if source.knob is None else f"@{source.knob:g}"
        label = source.name + knob if source.kind == "rule" else spec.name or source.name
    seen = set()
    for values in itertools.product(*sweep.grid.values()):
        fields = fixed | dict(zip(sweep.grid, values, strict=True))
        fields = {
            name: None if value == "none" else value for name, value in fields.items()
        }  # TOML has no null
        config = scenario(env_id, **fields)
        if config in seen:
            continue
        seen.add(config)
        network, grid = network_name(config, env_id, sweep.grid), _place(config, sweep.grid)
        if sweep.rare_events and (memory := why_channels_have_memory(config)):
            raise ValueError(
                f"rare_events needs channels that are independent from slot to slot: {memory}"
            )
        if config.trace:
            config = config.replace(trace=(folder / user_path(config.trace)).absolute())
            for note in trace_notes(config):
                warnings.warn(f"trace {config.trace}: {note}", stacklevel=1)
        seeds = list(dict.fromkeys(sweep.seeds))
        if isinstance(source, policies.Source):
            for own in sources:
                policies.check(own, config, compact)
            seeds = seeds[:1] if source.kind in ("ceiling", "formula") else seeds
        else:
            from agents.training import check_can_train, settings_for

            check_can_train(config, source)
            label = label or f"{settings_for(config, source).agent} agent"
        options = sweep.stop, sweep.rare_events, sweep.warmup, compact
        policy_key = digest([Job(config, own, 0, *options).policy_key() for own in sources])
        for (run, own), seed in itertools.product(enumerate(sources), seeds):
            job = Job(config, own, seed, *options)
            yield Entry(spec.label or label, network, grid, job, job.key(), run, policy_key)
