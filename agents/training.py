"""`train`: a run in stages, each ending in a checkpoint that it can resume from."""

import contextlib
import math
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from stable_baselines3.common.logger import configure
from stable_baselines3.common.utils import set_random_seed

from agents import learners, record
from agents.agent import Agent, load_weights, weights_of
from agents.link_model import LinkModel
from agents.record import Record
from agents.scaling import Scaling
from agents.settings import TrainSettings
from agents.torch_modes import one_thread, unchecked_distributions
from agents.vec_env import RelayVecEnv
from relay_env import Config, Estimate, evaluate
from relay_env.config import MAX_BYTES
from relay_env.support.progress import progress_bar
from relay_env.support.randomness import borrowed_generators
from relay_env.support.storage import write_atomically
from relay_env.support.versions import versions
from relay_env.toolkit import (
    Domain,
    PolicyLike,
    checked_seed,
    default_warmup,
    most_slots,
    training_slots,
)

_LOCK, _LOG, _DESCRIPTION = ".lock", "tensorboard", "run.json"
_VALIDATION_REPLICAS, _VALIDATION_SLOTS = 32, 10_000


def validate(policy: PolicyLike, config: Config) -> Estimate:
    """A point of the learning curve: the reward on channels apart from training and evaluation."""
    domain, replicas = Domain.VALIDATION, _VALIDATION_REPLICAS
    room = most_slots(config, domain, replicas, default_warmup(config))
    slots = min(_VALIDATION_SLOTS, max(room, 1))
    return evaluate(policy, config, slots, replicas=replicas, domain=domain, progress=False).reward


def train(
    config: Config,
    out: str | os.PathLike[str],
    seed: int = 0,
    settings: TrainSettings | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    command: str = "agents.train",
    on_checkpoint: Callable[[Record], None] | None = None,
) -> Agent:
    """Train an agent into the folder `out`. An earlier run there needs `resume` or `overwrite`."""
    folder, seed, settings = Path(out), checked_seed(seed), settings or TrainSettings()
    config = config.replace(observation=settings.observation)
    _check_size(config, settings)
    # Stable-Baselines3 draws from the global generators, so threads that train take turns.
    with (
        _claimed(folder, resume, overwrite),
        borrowed_generators(),
        one_thread(),
        unchecked_distributions(),
    ):
        file, clock = folder / record.FILE_NAME, time.monotonic()
        _reseed(seed, 0)
        links = LinkModel(config) if settings.agent == "csi" else None
        view = links.view if links else None
        if resume and file.exists():
            about, tensors = record.read(file)
            _check_same(about, config, settings, seed)
            clock -= about.seconds
        else:
            if links:
                with progress_bar("link model", settings.link_model_steps, progress) as advance:
                    links.fit(seed, settings.link_model_steps, advance)
            scaling, tensors = Scaling.measure(config, view), {}
            used = versions("torch", "stable-baselines3", "sb3-contrib")
            about = Record(
                config=config,
                settings=settings,
                scaling=scaling,
                seed=seed,
                command=command,
                versions=used,
                trained_on=training_slots(config),
            )

        env = RelayVecEnv(config, settings.envs, seed, about.scaling, view, threads=1)
        model = learners.build(about, env)
        if tensors:
            load_weights(model.policy, links, tensors)
            learners.restore_optimizer(model, tensors)
        else:
            shutil.rmtree(folder / _LOG, ignore_errors=True)
        model.set_logger(configure(str(folder / _LOG), ["tensorboard"]))
        steps = settings.stage_steps
        with (
            contextlib.closing(model.logger),
            progress_bar("train", settings.stages * steps, progress) as advance,
        ):
            advance(len(about.curve) * steps)
            while not about.finished:
                _learn_stage(model, env, about, advance)
                weights = weights_of(model.policy, links)
                reward = validate(Agent(about, weights), config)
                curve = (*about.curve, (model.num_timesteps, *reward))
                about = about.replace(curve=curve, seconds=round(time.monotonic() - clock, 1))
                moments = {} if about.finished else learners.optimizer_tensors(model)
                record.write(file, about, weights | moments)
                write_atomically(folder / _DESCRIPTION, about.as_json())
                model.logger.record("validation/reward", reward.mean)
                model.logger.dump(model.num_timesteps)
                if on_checkpoint:
                    on_checkpoint(about)
        return Agent(about, weights_of(model.policy, links))


def _learn_stage(
    model: Any, env: RelayVecEnv, about: Record, advance: Callable[[int], None]
) -> None:
    """A stage depends on the seed, its number and the checkpoint alone, so a run can resume."""
    stage, steps = len(about.curve), about.settings.stage_steps
    _reseed(about.seed, stage + 1)
    env.seed(about.seed)
    env.next_episode = stage * (steps // env.num_envs + 2)  # past any that the last stage reached
    model.num_timesteps = stage * steps
    model.set_env(env, force_reset=True)

    def on_step(*_: Any) -> bool:
        advance(env.num_envs)
        return True

    model.learn(
        steps,
        on_step,
        log_interval=math.inf if about.settings.agent == "dqn" else 1,
        reset_num_timesteps=False,
    )


def _reseed(seed: int, stage: int) -> None:
    set_random_seed(int(np.random.SeedSequence([seed, stage]).generate_state(1)[0]))


def _check_size(config: Config, settings: TrainSettings) -> None:
    config.check_memory(settings.envs)
    if (needed := 64 * config.links * settings.envs * settings.rollout) > MAX_BYTES:
        raise ValueError(
            f"a rollout on this network needs {needed / 2**30:.0f} GiB and the limit is "
            f"{MAX_BYTES // 2**30} GiB: lower envs or rollout, or train on a smaller network"
        )


def _check_same(about: Record, config: Config, settings: TrainSettings, seed: int) -> None:
    stored = dict(about.config) | dict(about.settings) | {"seed": about.seed}
    for name, value in (dict(config) | dict(settings) | {"seed": seed}).items():
        if stored[name] != value:
            raise ValueError(f"cannot resume: the run has {name}={stored[name]!r}, not {value!r}")


@contextlib.contextmanager
def _claimed(folder: Path, resume: bool, overwrite: bool) -> Iterator[None]:
    """Keeps a second trainer out, and refuses to touch an earlier run unasked."""
    if resume and overwrite:
        raise ValueError("choose resume or overwrite, not both")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(f"another process is training into {folder}") from None
    try:
        names = {path.name for path in folder.iterdir() if not path.name.startswith(".")}
        if record.FILE_NAME in names and not (resume or overwrite):
            raise ValueError(f"{folder} holds an earlier run: pass --resume or --overwrite")
        if (
            record.FILE_NAME not in names
            and names
            and not overwrite
            and not (resume and names == {_LOG})
        ):
            raise ValueError(
                f"{folder} holds other files and no checkpoint: pass --overwrite to train there"
            )
        yield
    finally:
        lock.release()
