"""Policies by the names that the command line and sweep files use."""

import contextlib
import glob
import importlib.util
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import agents
import baselines
from agents.pretrained import pretrained_names
from agents.run_folder import CHECKPOINT
from baselines.rules.heuristics import MAX_KNOB
from baselines.schemes import published_scheme
from relay_env import Config, Team, scenario
from relay_env.core_config import CoreConfig
from relay_env.distributed.contention import MAX_MINISLOTS
from relay_env.measure.policy import PolicyLike, checked_policy
from relay_env.measure.setup import Wrap, setup_for
from relay_env.scenarios import network_id
from relay_env.support import plugins
from relay_env.support.storage import user_path
from relay_env.support.validation import unknown, whole_number

BASELINE, OPTIMUM, BEST_RULE, CEILING = "MW-Max-Link", "Optimal", "Best-Rule", "Ceiling"
RULES: dict[str, Callable[[Config], baselines.Scheduler]] = {
    BASELINE: baselines.MWMaxLink,
    "TW-Max-Link": baselines.TWMaxLink,
    "TW-Max-Min": baselines.TWMaxMin,
    "Greedy": baselines.Greedy,
    "Random": baselines.RandomValid,
    "Max-Link": baselines.MaxLink,
    "Max-Max": baselines.MaxMax,
    "Max-Min": baselines.MaxMin,
    "Max-Ratio": baselines.MaxRatio,
    "Adaptive-Link-Selection": baselines.AdaptiveLinkSelection,
    "Switched-Max-Link": baselines.SwitchedMaxLink,
    "Joint-Max-Link": baselines.JointMaxLink,
    "Luo-Teh": baselines.LuoTeh,
    "Tian": baselines.Tian,
    "Backpressure": partial(baselines.tuned, baselines.Backpressure),
    "Predictive": partial(baselines.tuned, baselines.Predictive),
    "Buffer-State": partial(baselines.tuned, baselines.BufferState),
    "MaxWeight": baselines.MaxWeight,
    "Min-Delay": baselines.MinDelayMaxLink,
    "Link-Backpressure": partial(baselines.tuned, baselines.LinkBackpressure),
    "Sounding-Bonus": partial(baselines.tuned, baselines.SoundingBonus),
    "Lookahead": partial(baselines.tuned, baselines.Lookahead),
    BEST_RULE: baselines.best_rule,
    OPTIMUM: baselines.Optimal,
}
RULES_WITH_KNOB: dict[str, Callable[[CoreConfig, float], baselines.Scheduler]] = {
    "Buffer-Aware": baselines.BufferAwareMaxLink,
    "Fair": baselines.FairMaxLink,
    "Deadline": baselines.DeadlineMaxLink,
    "Inversion": baselines.ChannelInversion,
    "Switched": baselines.SwitchedMaxLink,
    "Capped": baselines.CappedMaxLink,
}
PUBLISHED_TIMERS, BEST_TIMERS = "Optimal-Timers", "Best-Timers"
TIMERS: dict[str, Callable[[Config, int | None], Team]] = {  # "@8" gives them 8 mini-slots
    "Inverse-Timers": baselines.InverseTimers,
    PUBLISHED_TIMERS: baselines.OptimalTimers,
    "Ranked-Timers": baselines.RankedTimers,
    "Planned-Timers": baselines.PlannedTimers,
    BEST_TIMERS: baselines.best_timers,
}


class Source(NamedTuple):
    """Where a policy comes from."""

    kind: str  # rule, shipped, run, zip or code; in a sweep also ceiling or formula
    name: str  # a rule's name, an id, or an attribute in `file`; module:attribute without one
    knob: float | None = None  # None: tuned for the task
    file: str | None = None
    statistics: str | None = None  # the file of a zip's VecNormalize
    figure: str | None = None  # the one that a formula gives
    trust: bool = False  # whether a run's file may name modules to import


def baseline_for(config: Config) -> str:
    """The name of the published scheme that gains are measured from."""
    return published_scheme(config)[0]


def rules_for(config: Config, distributed: bool = False) -> list[str]:
    """The baselines that apply to a network, with a central scheduler or without one."""
    if distributed:
        return ["Inverse-Timers", PUBLISHED_TIMERS, "Ranked-Timers", BEST_TIMERS]
    names = [BASELINE, "TW-Max-Link", "TW-Max-Min", "Greedy", "Buffer-Aware"]
    rules: dict[str, Any] = RULES | RULES_WITH_KNOB
    special = ["Fair", "Deadline", "Max-Link", "Max-Max", "Inversion", "MaxWeight", "Min-Delay"]
    special += ["Max-Ratio", "Adaptive-Link-Selection", "Switched-Max-Link", "Luo-Teh", "Tian"]
    special += ["Joint-Max-Link"]
    return [name for name in names + special if rules[name].applies_to(config)] + [BEST_RULE]


def is_tuned(name: str) -> bool:
    """Whether the baseline of that name is tuned for the reward, as the published ones are not."""
    return name in (*RULES_WITH_KNOB, BEST_RULE, "Ranked-Timers", BEST_TIMERS)


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


def parse(text: str, env_id: str, folder: Path = Path(), trust: bool = False) -> Source:
    """Paths are taken from `folder`. No policy is built and no user's code runs."""
    name, at, knob = text.strip().partition("@")
    for known, rule in (RULES | RULES_WITH_KNOB | TIMERS).items():
        if _plain(name) in (_plain(known), _plain(getattr(rule, "__name__", known))):
            return Source("rule", known, _knob(known, knob) if at else None)
    if text.lower() == "shipped" or text in pretrained_names():
        return Source("shipped", env_id if text.lower() == "shipped" else text)
    path = (folder / user_path(text)).absolute()
    if pair := re.fullmatch(r"(.+\.zip)\+(.+)", text, re.IGNORECASE):
        model, statistics = (str((folder / user_path(p)).absolute()) for p in pair.groups())
        return Source("zip", "", file=model, statistics=statistics)
    if path.suffix.lower() == ".zip":
        return Source("zip", "", file=str(path))
    if text.strip() and path.exists() and path.suffix != ".py":
        return Source(
            "run", "", file=str(path / CHECKPOINT if path.is_dir() else path), trust=trust
        )
    module, _, attribute = text.rpartition(":")
    file = (folder / user_path(module if module.endswith(".py") else f"{module}.py")).absolute()
    if module.endswith(".py") or file.is_file():
        return Source("code", attribute, file=str(file))
    if plugins.is_reference(text):
        return Source("code", text)
    names = [*RULES, *RULES_WITH_KNOB, *TIMERS, "shipped"]
    raise ValueError(f"{unknown('policy', text, names)}, a run folder, a .zip or module:function")


def runs_of(text: str, env_id: str, folder: Path = Path(), trust: bool = False) -> list[Source]:
    """Several for a method: a folder of `train --seeds`, or a pattern with a star."""
    path = folder / user_path(text)
    found = sorted(path.glob(f"seed-*/{CHECKPOINT}")) if path.is_dir() and text.strip() else []
    if found and (path / CHECKPOINT).exists():
        raise ValueError(f"{path} holds both one run and runs of seeds: name one of their files")
    if "*" in text and not path.exists():
        found = sorted(map(Path, glob.glob(str(Path(glob.escape(str(folder)), user_path(text))))))
        if not found:
            raise ValueError(f"no file matches the policy {text!r}")
    return [
        parse(own, env_id, folder, trust) for own in [str(f.absolute()) for f in found] or [text]
    ]


def with_network(
    text: str, env_id: str | None, fields: Mapping[str, Any], trust: bool = False
) -> tuple[Source, Config]:
    """Without an id, an agent is on the network that it was trained on."""
    source = parse(text, network_id(env_id or "MWMaxLink-v0"), trust=trust)
    if env_id is None and source.kind in ("run", "shipped"):
        return source, agents.load(source.file or source.name, trust=trust).record.config.replace(
            **fields
        )
    return source, scenario(env_id or "MWMaxLink-v0", **fields)


def build_method(sources: Sequence[Source], config: Config) -> Any:
    """A policy, or a list of them as `compare` takes it."""
    built = [build(source, config) for source in sources]
    return built if len(built) > 1 else built[0]


def _knob(name: str, text: str) -> float:
    if name in TIMERS:
        minislots = int(text) if text.strip().isdecimal() else text
        return whole_number(f"the mini-slots of {name}", minislots, 1, MAX_MINISLOTS)
    if name not in RULES_WITH_KNOB:
        raise ValueError(f"{name} has no parameter to set; {', '.join(RULES_WITH_KNOB)} have")
    if not re.fullmatch(r"\d*\.?\d+", text.strip()) or float(text) > MAX_KNOB:
        raise ValueError(f"the parameter of {name} must be from 0 to {MAX_KNOB}, not {text!r}")
    return float(text)


def build(source: Source, config: Config) -> PolicyLike:
    """The policy for one network."""
    if source.file and not Path(source.file).is_file():
        raise ValueError(f"{source.file} does not exist")
    return _BUILDERS[source.kind](source, config)


def _rule(source: Source, config: Config) -> PolicyLike:
    if source.name in RULES:
        return RULES[source.name](config)
    if source.name in TIMERS:
        return TIMERS[source.name](config, None if source.knob is None else int(source.knob))
    rule = RULES_WITH_KNOB[source.name]
    return rule(config, baselines.tuned_knob(rule, config) if source.knob is None else source.knob)


def _code(source: Source, config: Config) -> PolicyLike:
    found = user_code(source)
    policy: PolicyLike = found(config) if isinstance(found, type) else found
    return policy


def user_code(source: Source) -> Any:
    """A function, a policy object, or a class that takes the config."""
    if source.file:
        found: Any = getattr(
            import_file(Path(source.file), "relay_bench_policy"), source.name, None
        )
        if found is None:
            raise ValueError(f"{source.file} has no {source.name!r}")
    else:
        found = plugins.resolve(source.name)
    return found


def function_named(option: str, text: str) -> Any:
    """What module:function or file.py:function names. A file may import those beside it."""
    if ":" not in text or (source := parse(text, "")).kind != "code":
        raise ValueError(f"{option} must be module:function or file.py:function, not {text!r}")
    if source.file:
        if not Path(source.file).is_file():
            raise ValueError(f"{source.file} does not exist")
        sys.path.append(str(Path(source.file).parent))
    return user_code(source)


def with_wrap(found: Any) -> tuple[Any, Wrap | None]:
    """A user's code gives a policy, or a pair of a policy and its `wrap`."""
    policy, wrap = found if isinstance(found, tuple) and len(found) == 2 else (found, None)
    return checked_policy(policy), wrap


def check(source: Source, config: Config, compact: str | None = None) -> None:
    """Refuse a misfit before a sweep starts. A user's class is built only where it cannot harm."""
    if source.kind == "code" and (not source.file or Path(source.file).is_file()):
        with contextlib.suppress(SystemExit):  # its points will fail, each by name
            if not isinstance(found := user_code(source), type):
                setup_for(found, config, compact=compact)
    elif source.kind == "formula":
        plugins.resolve(source.name)
    elif source.kind not in ("rule", "ceiling"):
        setup_for(build(source, config), config, compact=compact)


def import_file(path: Path, name: str) -> ModuleType:
    """Run a Python file as the module `name`."""
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        # From the source: cached bytecode misses an edit within the same second.
        exec(spec.loader.source_to_code(path.read_bytes(), str(path)), vars(module))
    except SyntaxError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    return module


_BUILDERS: dict[str, Callable[[Source, Config], PolicyLike]] = {
    "rule": _rule,
    "shipped": lambda source, config: agents.load(source.name, config),
    "run": lambda source, config: agents.load(str(source.file), config, trust=source.trust),
    "zip": lambda source, config: agents.load_zip(str(source.file), source.statistics),
    "code": _code,
}


def rule_name(rule: PolicyLike) -> str:
    kind = type(rule)
    known = (
        k
        for k, v in (RULES | RULES_WITH_KNOB | TIMERS).items()
        if v is kind or _plain(k) == _plain(kind.__name__)
    )
    return next(known, kind.__name__)


def label(source: Source, policy: PolicyLike, text: str) -> str:
    """What a table calls a policy that was named `text`."""
    if source.kind != "rule":
        return f"{text} ({len(policy)} runs)" if isinstance(policy, list) else text
    if source.name == BEST_RULE:
        return f"{BEST_RULE} ({rule_name(policy)})"
    if source.name in TIMERS:
        name = source.name if source.knob is None else f"{source.name}@{source.knob:g}"
        return f"{name} ({rule_name(policy)})" if source.name == BEST_TIMERS else name
    knob = getattr(policy, "knob", None) if source.name in RULES_WITH_KNOB else None
    return source.name if knob is None else f"{source.name}@{knob:g}"
