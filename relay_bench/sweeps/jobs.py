"""One point of a sweep: its key, the files that it needs, and the work itself."""

import functools
import importlib.util
import pickle
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

import agents
import baselines
from relay_bench import ceilings, policies, records
from relay_bench.policies import Source
from relay_env import Config, Estimate, config_cache, evaluate
from relay_env.measure.plan import MAX_TOTAL_SLOTS
from relay_env.support import plugins
from relay_env.support.storage import digest, file_digest, user_path
from relay_env.support.validation import Real, Settings, Whole

_ROOT = Path(__file__).parents[2]


class Stop(Settings):
    """A point ends at the first target met, or at the cap."""

    max_slots: Whole = Field(default=200_000, ge=1, le=MAX_TOTAL_SLOTS)
    target_errors: Annotated[Whole, Field(ge=1, le=10**15)] | None = None
    target_precision: Annotated[Real, Field(gt=0, lt=1)] | None = None


def code_digest() -> str:
    """Of all the code that decides a number."""
    return config_cache.code_digest("baselines", "agents")


@functools.lru_cache(maxsize=256)
def _hash_of(path: Path, stamp: tuple[int, int]) -> str:
    return file_digest(path)


class Job(NamedTuple):
    config: Config
    policy: Source | agents.TrainSettings  # settings: train an agent on this network first
    seed: int
    stop: Stop
    rare_events: bool = False
    warmup: int | None = None

    def files(self) -> dict[str, Path]:
        """The user's files that the result depends on, by role."""
        found: dict[str, Path] = {}
        references = [self.config.reward, self.config.channel_model]
        references += [call.partition("(")[0] for call in self.config.mechanisms]
        if self.config.trace:
            found["trace"] = user_path(self.config.trace)
        if isinstance(self.policy, Source):
            references.append(self.policy.name)
            if self.policy.file:
                found["policy"] = Path(self.policy.file)
            if self.policy.statistics:
                found["statistics"] = Path(self.policy.statistics)
            if self.policy.kind == "shipped":
                found["shipped"] = _ROOT / "agents" / "weights" / f"{self.policy.name}.safetensors"
        for module in (name.partition(":")[0] for name in references if plugins.is_reference(name)):
            if module == "__main__":  # a notebook's code travels inside the config
                continue
            try:
                spec = importlib.util.find_spec(module)
            except ImportError:  # of the package that a dotted name begins with
                spec = None
            if spec is None or spec.origin is None:
                hint = ". Write module:name, without .py" if module.endswith(".py") else ""
                raise ValueError(f"cannot find the module {module!r}{hint}")
            found[f"module {module}"] = Path(spec.origin)
        return found

    def key(self, with_stop: bool = True) -> str:
        """A hash of everything that determines the result. Files count by content, not by name."""
        stats = {role: (path, path.stat()) for role, path in self.files().items()}
        files = {
            role: _hash_of(path, (s.st_mtime_ns, s.st_size)) for role, (path, s) in stats.items()
        }
        policy = (
            (*self.policy[:3], self.policy.figure)
            if isinstance(self.policy, Source)
            else self.policy.model_dump()
        )
        config = self.config.model_dump(mode="json", exclude={"trace"})
        config |= {k: pickle.dumps(v).hex() for k, v in self.config if "__main__:" in str(v)}
        stop = (self.stop.model_dump(), self.rare_events, self.warmup) if with_stop else None
        return digest([code_digest(), config, policy, files, self.seed, stop])

    def stamps(self) -> dict[str, tuple[int, int]] | None:
        """Of the job's files. They change with any edit, even one that is undone."""
        try:
            stats = {role: path.stat() for role, path in self.files().items()}
        except (OSError, ValueError):
            return None
        return {role: (stat.st_mtime_ns, stat.st_size) for role, stat in stats.items()}

    def still_is(self, key: str) -> bool:
        """Whether its files are those that `key` was computed from."""
        return self.stamps() is not None and self.key() == key


EDITED = "a file that it needs changed while the sweep ran. Run the sweep again"


class Done(NamedTuple):
    point: records.Point
    agent: bytes | None  # the agent's file, if the job trained one


def run(job: Job, code: str, trained: bytes | None, sent: Mapping[str, bytes | Path]) -> Done:
    """Work out one point. `sent` has the job's files, or copies of them, if no disk is shared."""
    if code != code_digest():
        raise ValueError("this worker runs another version of relay-env than the sweep does")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        config, source = _unpack(job, sent, Path(scratch))
        if isinstance(source, Source) and source.kind in ("ceiling", "formula"):
            return Done(_computed(job, config, source), None)
        if isinstance(source, agents.TrainSettings):
            file = Path(scratch) / "run" / "agent.safetensors"
            if trained is None:
                agents.train(
                    config,
                    file.parent,
                    job.seed,
                    source,
                    progress=False,
                    command="relay-bench sweep",
                )
                trained = file.read_bytes()
            else:
                file.parent.mkdir()
                file.write_bytes(trained)
            source = Source("run", "", file=str(file))
        policy = policies.build(source, config)
        targets: dict[str, Any] = job.stop.model_dump(exclude={"max_slots"})
        targets |= {"rare_events": job.rare_events, "warmup": job.warmup}
        result = evaluate(
            policy, config, job.stop.max_slots, job.seed, threads=1, progress=False, **targets
        )
    point = records.point_of(result, job.config.model_dump(mode="json"))
    if isinstance(policy, baselines.Optimal):
        point["figures"] |= records.stored_figures({"predicted_reward": policy.predicted_reward})
    return Done(point | {"knob": getattr(policy, "knob", None)}, trained)


def _computed(job: Job, config: Config, source: Source) -> records.Point:
    if source.figure:
        value = plugins.resolve(source.name)(config)
        value = getattr(value, source.figure, value)  # a chain's solution has several figures
        figures = {source.figure: Estimate(*np.broadcast_to(value, 3).astype(float).tolist())}
    else:
        figures = ceilings.physical(config, baselines.ceiling(config))
    point = records.computed_point(figures, job.config.model_dump(mode="json"), job.seed)
    return point | {"ceiling": not source.figure}


def _unpack(
    job: Job, sent: Mapping[str, bytes | Path], folder: Path
) -> tuple[Config, Source | agents.TrainSettings]:
    config, source = job.config, job.policy
    for index, (role, content) in enumerate(sent.items()):
        path = content if isinstance(content, Path) else folder / f"{index}.py"
        if isinstance(content, bytes):
            path.write_bytes(content)
        if role == "policy" and isinstance(source, Source):
            source = source._replace(file=str(path))
        elif role == "trace":
            config = config.replace(trace=path)
        elif role == "statistics" and isinstance(source, Source):
            source = source._replace(statistics=str(path))
        elif role.startswith("module ") and "." not in role:  # packages must be installed
            policies.import_file(path, role.removeprefix("module "))
    return config, source
