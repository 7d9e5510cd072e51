"""One point of a sweep: its key, the files that it needs, and the work itself."""

import functools
import importlib.util
import json
import pickle
import tempfile
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

import agents
import baselines
from agents.run_folder import CHECKPOINT
from relay_bench import ceilings, policies, records
from relay_bench.policies import Source
from relay_bench.pool import Failure
from relay_bench.suite.learner import Learner
from relay_bench.sweeps import opened_files
from relay_env import Config, Estimate, config_cache, evaluate
from relay_env.channels.seeding import Domain
from relay_env.measure.plan import MAX_TOTAL_SLOTS, most_slots
from relay_env.sampling.promises import trial_run
from relay_env.support import plugins
from relay_env.support.randomness import borrowed_generators
from relay_env.support.storage import digest, file_digest, file_stamp, user_path, write_atomically
from relay_env.support.validation import Real, Settings, Whole

_ROOT = Path(__file__).parents[2]


class Stop(Settings):
    """A point ends at the first target met, or at the cap."""

    max_slots: Whole = Field(default=200_000, ge=1, le=MAX_TOTAL_SLOTS)
    target_errors: Annotated[Whole, Field(ge=1, le=10**15)] | None = None
    target_precision: Annotated[Real, Field(gt=0, lt=1)] | None = None
    target_outages: Annotated[Whole, Field(ge=1, le=10**15)] | None = None


def code_digest() -> str:
    """Of all the code that decides a number."""
    return config_cache.code_digest("baselines", "agents", "relay_bench")


@functools.lru_cache(maxsize=256)
def _hash_of(path: Path, stamp: tuple[int, ...]) -> str:
    return file_digest(path)


class Job(NamedTuple):
    config: Config
    policy: Source | agents.TrainSettings | Learner  # the last two are trained first
    seed: int
    stop: Stop
    rare_events: bool = False
    warmup: int | None = None
    compact: str | None = None  # the view, if the sweep names a compact id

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

    def policy_key(self) -> str:
        """A hash that tells two policies of one label apart, on whatever network they run."""
        if isinstance(self.policy, Learner):
            return digest([self.policy.digest, repr(self.policy.task)])
        if isinstance(self.policy, agents.TrainSettings):
            return digest(self.policy.model_dump(exclude_unset=True))
        file = Path(self.policy.file) if self.policy.file else None
        return digest([self.policy[:3], file and _hash_of(file, file_stamp(file))])

    def key(self, with_stop: bool = True) -> str:
        """A hash of everything that determines the result. Files count by content, not by name."""
        files = {role: _hash_of(path, file_stamp(path)) for role, path in self.files().items()}
        policy: Any = self.policy
        if isinstance(policy, Source):
            policy = *policy[:3], policy.figure
        else:
            policy = self.policy_key() if isinstance(policy, Learner) else policy.model_dump()
        config = self.config.model_dump(mode="json", exclude={"trace"})
        config |= {k: pickle.dumps(v).hex() for k, v in self.config if "__main__:" in str(v)}
        stop = (
            (self.stop.model_dump(), self.rare_events, self.warmup, self.compact)
            if with_stop
            else None
        )
        return digest([code_digest(), config, policy, files, self.seed, stop])

    @property
    def runs_users_code(self) -> bool:
        """Whether its result may rest on more than the files in its key."""
        has_own_policy = getattr(self.policy, "kind", "") in ("code", "zip", "formula")
        return has_own_policy or bool(config_cache.own_code(self.config))

    def stamps(self) -> list[tuple[int, ...]] | None:
        """Of the job's files. They change with any edit, even one that is undone."""
        try:
            return [file_stamp(path) for path in self.files().values()]
        except (OSError, ValueError):
            return None


EDITED = Failure("a file that it needs changed while the sweep ran. Run the sweep again")
_PROBED_SLOTS = 2000


class Request(NamedTuple):
    """What a worker is asked for."""

    job: Job
    only_fingerprint: bool = False
    agents: Mapping[str, bytes] = {}  # that the job has trained before, by their fingerprints


class Done(NamedTuple):
    fingerprint: str  # of how the user's code played its first slots, or "" if there is none
    point: records.Point | None = None
    agent: bytes | None = None  # the agent's file, if the job trained one


def run(task: Request, sent: Mapping[str, bytes]) -> Done:
    """Work out one point. `sent` has copies of the job's files, if no disk is shared."""
    job = task.job
    warnings.filterwarnings("ignore", "trace ")  # the sweep said it when it read its plan
    warnings.filterwarnings("ignore", "the intervals of")  # it says this once, at the end
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        if isinstance(job.policy, Learner):
            return Done("", job.policy.run(job.seed, Path(scratch)))
        config, source = _unpack(job.config, job.policy, sent, Path(scratch))
        fingerprint = _fingerprint(job, config, source) if job.runs_users_code else ""
        if task.only_fingerprint:
            return Done(fingerprint)
        if isinstance(source, Source) and source.kind in ("ceiling", "formula"):
            return Done(fingerprint, _computed(job, config, source))
        trained = None
        if isinstance(source, agents.TrainSettings):
            file = Path(scratch, "run", CHECKPOINT)
            if trained := task.agents.get(fingerprint):
                write_atomically(file, trained)
            else:
                options: Any = {"progress": False, "command": "relay-bench sweep"}
                agents.train(config, file.parent, job.seed, source, **options)
                trained = file.read_bytes()
            source = Source("run", "", file=str(file))
        with borrowed_generators(job.seed), opened_files.noting() as opened:
            policy = policies.build(source, config)
        targets: dict[str, Any] = job.stop.model_dump(exclude={"max_slots"})
        targets |= {"rare_events": job.rare_events, "warmup": job.warmup, "compact": job.compact}
        result = evaluate(
            policy, config, job.stop.max_slots, job.seed, threads=1, progress=False, **targets
        )
    point = records.point_of(result, job.config.model_dump(mode="json"))
    if source.kind == "code":
        point["opened"] = opened
    if isinstance(policy, baselines.Optimal):
        point["figures"] |= records.stored_figures({"predicted_reward": policy.predicted_reward})
    return Done(fingerprint, point | {"knob": getattr(policy, "knob", None)}, trained)


def _fingerprint(job: Job, config: Config, source: Source | agents.TrainSettings) -> str:
    """No list of files holds all that a user's code reads, so this hashes what the code does."""
    seen: dict[str, Any] = {}
    with warnings.catch_warnings(action="ignore"), borrowed_generators(job.seed):
        if config_cache.own_code(config):
            seen |= trial_run(config, slots=_PROBED_SLOTS // 2)
            seen.pop("outcome")
        if isinstance(source, Source) and source.kind == "formula":
            seen["formula"] = json.dumps(_computed(job, config, source)["figures"])
        elif isinstance(source, Source) and source.kind in ("code", "zip"):
            slots = min(_PROBED_SLOTS, most_slots(config, Domain.EVALUATION, 2, 0))
            options: Any = {"replicas": 2, "warmup": 0, "progress": False, "compact": job.compact}
            policy = policies.build(source, config)
            totals = evaluate(policy, config, slots, job.seed, threads=1, **options).totals
            seen |= {f"total {name}": values for name, values in totals.items()}
    return digest({name: zlib.crc32(np.asarray(each).tobytes()) for name, each in seen.items()})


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
    config: Config, source: Source | agents.TrainSettings, sent: Mapping[str, bytes], folder: Path
) -> tuple[Config, Source | agents.TrainSettings]:
    for index, (role, content) in enumerate(sent.items()):
        suffix = Path(config.trace).suffix if config.trace and role == "trace" else ".py"
        (path := folder / f"{index}{suffix}").write_bytes(content)
        if role == "policy" and isinstance(source, Source):
            source = source._replace(file=str(path))
        elif role == "trace":
            config = config.replace(trace=path)
        elif role == "statistics" and isinstance(source, Source):
            source = source._replace(statistics=str(path))
        elif role.startswith("module ") and "." not in role:  # packages must be installed
            policies.import_file(path, role.removeprefix("module "))
    return config, source
