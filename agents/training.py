"""`train`: a run in stages, each ending in a checkpoint that it can resume from."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.logger import configure

from agents import record
from agents.agent import (
    Agent,
    check_kind,
    load_weights,
    observation_kind,
    weights_of,
)
from agents.central.critic import inputs_for
from agents.central.learning import Learner
from agents.checkpoints import optimizer_tensors, reseed, restore_optimizer
from agents.loading import agent_of, read
from agents.record import Record
from agents.run_folder import CHECKPOINT, DESCRIPTION, LOG, check_free, claimed, remove_runs
from agents.scaling import Scaling
from agents.settings import CENTRAL, TrainSettings
from agents.stock.compact import CompactLearner
from agents.stored.formats import RetiredSettings
from agents.team.learning import TeamLearner
from agents.torch_modes import check_finite, plain_torch, unchecked_distributions
from relay_env import Config, Estimate, evaluate
from relay_env.channels.seeding import Domain, checked_seed
from relay_env.channels.trace import training_slots
from relay_env.config_cache import own_code
from relay_env.core_config import MAX_BYTES
from relay_env.distributed.contention import MINISLOTS
from relay_env.distributed.local_view import LocalView
from relay_env.envs.spec import COMPACT
from relay_env.measure.plan import most_slots
from relay_env.measure.policy import PolicyLike
from relay_env.network.hop_rewards import check_link_reward
from relay_env.sampling.reward_scale import RewardScale
from relay_env.sampling.task import check_can_optimise, check_network, warn_about_reward
from relay_env.sampling.warmup import default_warmup
from relay_env.scenarios import DISTRIBUTED, Budgeted, ConfigLike, as_config
from relay_env.support.progress import is_watched, progress_bar
from relay_env.support.randomness import borrowed_generators
from relay_env.support.storage import write_atomically
from relay_env.support.versions import versions

_VALIDATION_REPLICAS, _VALIDATION_SLOTS = 32, 10_000


def validate(policy: PolicyLike, config: Config, **options: Any) -> Estimate:
    """A point of the learning curve: the reward on channels apart from training and evaluation."""
    domain, replicas = Domain.VALIDATION, _VALIDATION_REPLICAS
    room = most_slots(config, domain, replicas, default_warmup(config))
    slots = min(_VALIDATION_SLOTS * (5 if config.declared.source_queue_size else 1), max(room, 1))
    options = {"slots": slots, "replicas": replicas, "progress": False} | options
    return evaluate(policy, config, domain=domain, **options).reward


def train(
    config: ConfigLike,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    settings: TrainSettings | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    command: str = "agents.train",
    on_checkpoint: Callable[[Record], None] | None = None,
) -> Agent:
    """Train one of our agents on a network, and return it.

    The run goes in stages. Each ends with a score on validation channels and a checkpoint, which
    `agents.load` reads and from which the run can resume.

    Args:
        config: The network: a `Config`, an id or an environment. On a task of the benchmark, the
            run takes what is left of the task's budget, unless the settings ask for fewer steps.
        out: The folder for the checkpoint, `run.json` and the TensorBoard log. An earlier run there
            needs `resume` or `overwrite`. With None, no file is kept.
        seed: The seed of the initial weights, the exploration and the training channels.
        settings: The kind of agent and its hyperparameters. By default it is `value`, or a
            `team` for an id without a central scheduler.
        resume: Whether to continue an earlier run in `out`, which must have the same network,
            settings and seed.
        overwrite: Whether to replace an earlier run in `out`, or to train beside other files there.
        progress: Whether to show progress bars.
        command: The text that the run's record keeps to say how it was started.
        on_checkpoint: A function that is called with the run's record after each checkpoint.

    Examples:
        >>> settings = agents.TrainSettings(steps=500_000)
        >>> agent = agents.train("MWMaxLink-v0", "runs/first", settings=settings)
        >>> result = relay_env.evaluate(agent, "MWMaxLink-v0")
    """
    seed, settings, clock = checked_seed(seed), settings or TrainSettings(), time.monotonic()
    task = config if isinstance(config, Budgeted) else None
    if task:
        settings = settings.within(task.steps_left)
    if isinstance(config, str):
        settings = settings_for_id(config, settings)
    config = as_config(config)
    if not resume:
        check_can_train(config, settings)
    # Stable-Baselines3 draws from the global generators, so threads that train take turns.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        claimed(folder := Path(scratch if out is None else out)),
        borrowed_generators(),
        plain_torch(),
        torch.inference_mode(False),
        torch.enable_grad(),
        unchecked_distributions(),
    ):
        check_free(folder, resume, overwrite)
        file = folder / CHECKPOINT
        own_code(config)  # imports the user's modules, which an earlier run names too
        stored, tensors = read(file) if resume and file.exists() else (None, {})
        if stored:
            settings = _resumed(stored.settings, settings)
        elif resume:
            check_can_train(config, settings)
        settings = settings_for(config, settings)
        config = config.replace(observation=observation_kind(settings, config))
        reseed(seed, 0)
        if stored:
            _check_same(stored, config, settings, seed)
            clock -= stored.seconds
        else:
            remove_runs(folder)  # or an interrupted run would resume as the one that it replaces
        about = stored or _begin(config, settings, seed, command)
        logger, steps = configure(str(folder / LOG), ["tensorboard"]), settings.stage_steps
        if task:
            spend = task.counter(COMPACT if settings.agent == "ppo" else config.observation)
            spend(settings.stages * steps)
        learners: Any = {"team": TeamLearner, "ppo": partial(CompactLearner, logger=logger)}
        learner = learners.get(settings.agent, Learner)(about)
        links = getattr(learner, "links", None)
        scoring = "validate" if progress and is_watched() else False
        if stored:
            load_weights(learner.policy, links, tensors, config)
            restore_optimizer(learner.optimizer, tensors)
        with (
            contextlib.closing(logger),
            progress_bar("train", settings.stages * steps, progress) as advance,
        ):
            advance(len(about.curve) * steps)
            while not about.finished:
                if not about.awaits_score:
                    learner.learn_stage(len(about.curve), advance)
                weights, stages = weights_of(learner.policy, links), len(about.curve) + 1
                check_finite(weights.values())
                if stages == settings.stages:  # scoring a large network takes a while
                    seconds = round(time.monotonic() - clock, 1)
                    record.write(file, about.replace(awaits_score=True, seconds=seconds), weights)
                reward = validate(agent_of(about, weights), config, progress=scoring)
                curve = (*about.curve, (stages * steps, *reward))
                seconds = round(time.monotonic() - clock, 1)
                about = about.replace(curve=curve, seconds=seconds, awaits_score=False)
                record.write(
                    file,
                    about,
                    weights | ({} if about.finished else optimizer_tensors(learner.optimizer)),
                )
                write_atomically(folder / DESCRIPTION, about.as_json())
                logger.record("validation/reward", reward.mean)
                logger.dump(stages * steps)
                if on_checkpoint:
                    on_checkpoint(about)
        return agent_of(about, weights_of(learner.policy, links))


def check_can_train(config: Config, settings: TrainSettings) -> None:
    """Refuse a new run that could not be finished, before any earlier one is touched."""
    settings = settings_for(config, settings)
    settings.check_all_are_used()
    _check_size(config, settings)
    if settings.agent == "team":
        LocalView(config, settings.minislots).check_memory(settings.envs)
    if settings.agent == "value":
        check_link_reward(config)
    check_network(config)
    check_can_optimise(config)
    warn_about_reward(config)


def settings_for_id(env_id: str, settings: TrainSettings) -> TrainSettings:
    """Where no kind is named, an environment without a central scheduler trains a `team`."""
    if (
        env_id.removeprefix("relay_env:") in DISTRIBUTED
        and "agent" not in settings.model_fields_set
    ):
        return settings.replace(agent="team")
    return settings


def settings_for(config: Config, settings: TrainSettings) -> TrainSettings:
    """Where no kind is named, `minislots` asks for a `team`."""
    if "agent" not in settings.model_fields_set and settings.minislots != MINISLOTS:
        settings = settings.replace(agent="team")
    check_kind(settings.agent, config)
    return settings


def _resumed(stored: TrainSettings, given: TrainSettings) -> TrainSettings:
    """A setting that is not named is the run's own, since defaults change between releases."""
    if isinstance(stored, RetiredSettings):
        raise ValueError(
            f"cannot resume: this run's {stored.agent} agent has a neural network that is no "
            "longer trained. It still loads. To train today's agent, use another folder"
        )
    named = {name: getattr(given, name) for name in given.model_fields_set}
    if named.get("agent", stored.agent) != stored.agent:
        return given
    return TrainSettings(**dict(stored) | named)


def _begin(config: Config, settings: TrainSettings, seed: int, command: str) -> Record:
    if settings.agent in CENTRAL:
        scaling, inputs = (
            Scaling.of_unit(RewardScale.of(config).unit),
            inputs_for(settings.agent, config),
        )
    else:
        scaling, inputs = Scaling.of_features(config), None
    return Record(
        config=config,
        settings=settings,
        scaling=scaling,
        inputs=inputs,
        seed=seed,
        command=command,
        versions=versions("torch", "stable-baselines3", "sb3-contrib"),
        trained_on=training_slots(config),
    )


def _check_size(config: Config, settings: TrainSettings) -> None:
    config.check_memory(settings.envs)
    for_an_action = 32 * settings.rollout + 48 * settings.width * config.has_joint_actions  # bytes
    if (needed := for_an_action * config.actions * settings.envs) > MAX_BYTES:
        raise ValueError(
            f"a rollout on this network needs {needed / 2**30:.0f} GiB and the limit is "
            f"{MAX_BYTES // 2**30} GiB: lower envs or rollout, or train on a smaller network"
        )


def _check_same(about: Record, config: Config, settings: TrainSettings, seed: int) -> None:
    stored = dict(about.config) | dict(about.settings) | {"seed": about.seed}
    for name, value in (dict(config) | dict(settings) | {"seed": seed}).items():
        if stored[name] != value:
            raise ValueError(f"cannot resume: the run has {name}={stored[name]!r}, not {value!r}")
