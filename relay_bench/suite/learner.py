"""A user's `train` function on one task, in the form in which a worker gets it."""

import contextlib
import dataclasses
import hashlib
import io
import pickle
import re
import sys
import time
import traceback
import types
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import cloudpickle

from relay_bench import records
from relay_bench.policies import with_wrap
from relay_bench.suite.meter import Meter
from relay_bench.suite.tasks import Task
from relay_env.envs.spec import COMPACT
from relay_env.measure.setup import setup_for
from relay_env.scenarios import ConfigLike, compact_id
from relay_env.support.captured import is_users
from relay_env.support.storage import file_digest

Train = Callable[[Task, int], Any]
_STARTED = time.time()
_ID_OF_A_CLASS = re.compile("[0-9a-f]{12}4[0-9a-f]{19}")  # cloudpickle draws one for each


class Learner(NamedTuple):
    task: Task
    pickled: bytes  # `train`, with all that it uses of its own file
    digest: str  # of what that code does

    @classmethod
    def on_each(cls, train: Train, tasks: list[Task]) -> list[Self]:
        if not callable(train):
            raise ValueError(f"train must be a function of a task and a seed, not {train!r}")
        home = sys.modules.get(str(getattr(getattr(train, "func", train), "__module__", "")))
        with contextlib.ExitStack() as stack:
            if home and is_users(home.__name__):
                cloudpickle.register_pickle_by_value(home)
                stack.callback(cloudpickle.unregister_pickle_by_value, home)
            try:
                pickled = cloudpickle.dumps(train)
            except Exception as error:  # each kind of object fails in its own way
                raise ValueError(
                    f"train cannot be sent to a worker process: {error}. Build such objects "
                    "inside train"
                ) from error
            _Repeatable(content := io.BytesIO()).dump(train)
        return [
            cls(task, pickled, hashlib.sha256(content.getvalue()).hexdigest()) for task in tasks
        ]

    def run(self, seed: int, scratch: Path) -> records.Point:
        """Train and evaluate. An error is shown with its place in the user's code."""
        try:
            return self._run(seed, scratch)
        except Exception:
            traceback.print_exc()
            raise

    def _run(self, seed: int, scratch: Path) -> records.Point:
        meter, clock = Meter(scratch, self.task.steps), time.monotonic()
        task = dataclasses.replace(self.task, meter=meter)
        policy, wrap = with_wrap(pickle.loads(self.pickled)(task, seed))
        meter.check(steps := meter.steps)
        seconds, kinds = time.monotonic() - clock, meter.observations
        network: ConfigLike = task.config
        if kinds and "csi" not in kinds:  # a function cannot say which observation it needs
            kind = kinds[0]
            network = (
                compact_id(task.id) if kind == COMPACT else task.config.replace(observation=kind)
            )
        with warnings.catch_warnings(action="ignore"):  # the evaluation gives them
            setup = setup_for(policy, network, wrap)
        kinds.append(COMPACT if setup.view else setup.config.observation)
        result = task.evaluate(policy, wrap, network=network)
        point = records.point_of(result, task.config.model_dump(mode="json"))
        point["figures"] |= records.stored_figures({"score": task.score(result)})
        return point | {
            "task": task.id,
            "training_seed": seed,
            "steps": steps,
            "assisted": {*kinds} != {"csi"},
            "seconds": round(seconds, 1),
            "sources": _users_files(),
        }


class _Repeatable(cloudpickle.Pickler):  # type: ignore[misc]
    """It gives the same bytes in every process, wherever in its file the code stands."""

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, types.CodeType):
            return thing.co_code, thing.co_consts, thing.co_names, thing.co_varnames
        if isinstance(thing, set | frozenset):
            return repr(sorted(map(repr, thing)))
        return 0 if type(thing) is str and _ID_OF_A_CLASS.fullmatch(thing) else None


def _users_files() -> dict[str, str]:
    """The digest of each of the user's modules here, or "" if it was edited while it was in use."""
    names = (
        vars(each).get("__file__")
        for name, each in [*sys.modules.items()]
        if each and is_users(name)
    )
    files = (Path(name) for name in names if isinstance(name, str) and Path(name).is_absolute())
    return {
        str(file): file_digest(file) if file.stat().st_mtime < _STARTED else ""
        for file in files
        if file.is_file()
    }


def is_outdated(point: records.Point) -> bool:
    """Whether a module that the run imported has changed since."""
    files = ((Path(name), digest) for name, digest in point["sources"].items())
    return any(not file.is_file() or file_digest(file) != digest for file, digest in files)
