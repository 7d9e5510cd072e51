"""`relay-bench train`: a run, and its learning curve redrawn at each checkpoint."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import agents
from agents.run_folder import (
    CHECKPOINT,
    CURVE,
    check_free,
    check_free_for_seeds,
    claimed,
    remove_runs,
    seed_folders,
)
from relay_bench.figures.learning import reference_levels, stored_estimate
from relay_bench.pool import Failure, Pool
from relay_bench.text import number, with_interval
from relay_env import Config, scenario
from relay_env.scenarios import network_id, network_name
from relay_env.support.storage import file_stamp, write_atomically
from relay_env.support.threads import usable_cores
from relay_env.support.validation import unknown

if TYPE_CHECKING:
    from agents.record import Record


def run(
    env_id: str,
    fields: Mapping[str, Any],
    out: Path,
    seed: int,
    resume: bool,
    overwrite: bool,
    command: str,
    label: str = "",
) -> "Record":
    config, settings = _task(env_id, fields)
    network, earlier = network_name(config, network_id(env_id)), _checkpoints(out)

    def on_checkpoint(record: "Record") -> None:
        steps, *reward = record.curve[-1]
        levels = ", ".join(
            f"{name} {number(level, 4)}"
            for name, level in reference_levels(config, True, _minislots(record)).items()
        )
        score = with_interval(stored_estimate(*reward), 4)
        print(f"{label}{steps:>10,} steps: reward {score} ({levels})", file=sys.stderr)
        _draw(out, [record], network)

    try:
        agent = agents.train(
            config,
            out,
            seed,
            settings,
            resume=resume,
            overwrite=overwrite,
            command=command,
            progress=not label,
            on_checkpoint=on_checkpoint,
        )
    except KeyboardInterrupt:
        _advise(out, earlier if overwrite else set())
    _draw(out, [agent.record], network)  # a kill may have come between a checkpoint and its picture
    print(f"Trained on {network} in {agent.record.seconds:.0f} s. The agent is in {out}")
    return agent.record


def run_seeds(
    env_id: str,
    fields: Mapping[str, Any],
    out: Path,
    commands: Mapping[int, str],
    resume: bool,
    overwrite: bool,
) -> None:
    """Side by side, each into `out`/seed-K."""
    from agents.training import check_can_train, settings_for

    if resume and overwrite:
        raise ValueError("choose resume or overwrite, not both")
    config, settings = _task(env_id, fields)
    folders, earlier = {seed: out / f"seed-{seed}" for seed in commands}, _checkpoints(out)
    if not resume:
        check_can_train(config, settings)
        settings = settings_for(config, settings)
    method = {
        "config": config.model_dump(mode="json", exclude={"observation"}),
        "settings": settings.model_dump(mode="json", exclude=settings.unused, exclude_unset=resume),
    }
    try:
        with claimed(out):
            check_free_for_seeds(out, method, overwrite)
            for folder in folders.values():
                check_free(folder, resume, overwrite)
            if overwrite:
                remove_runs(out)
            tasks = {
                seed: (
                    env_id,
                    fields,
                    folder,
                    seed,
                    resume,
                    overwrite,
                    commands[seed],
                    f"seed {seed}: ",
                )
                for seed, folder in folders.items()
            }
            with Pool(min(len(tasks), usable_cores())) as pool:
                runs = dict(pool.run(run, tasks))
    except KeyboardInterrupt:
        _advise(out, earlier if overwrite else set())
    if failed := [
        f"seed {seed}: {runs[seed].reason}" for seed in tasks if isinstance(runs[seed], Failure)
    ]:
        raise ValueError("; ".join(failed))
    _draw(out, [runs[seed] for seed in tasks], network_name(config, network_id(env_id)))
    count = len(seed_folders(out))
    print(f"{out} holds {count} runs, which compare, leaderboard and sweeps take as one method")


def _task(env_id: str, fields: Mapping[str, Any]) -> tuple[Config, agents.TrainSettings]:
    """The network and the training settings among the fields of `--set`."""
    agents.require_torch()
    own = agents.TrainSettings.model_fields
    for name in (name for name in fields if not (name in own or Config.takes(name))):
        raise ValueError(unknown("field", name, [*Config.model_fields, *own]))
    env_id = network_id(env_id)
    settings = agents.TrainSettings(**{name: fields[name] for name in fields if name in own})
    from agents.training import settings_for_id

    config = scenario(env_id, **{name: fields[name] for name in fields if name not in own})
    return config, settings_for_id(env_id, settings)


def _checkpoints(out: Path) -> set[tuple[int, ...]]:
    paths = [*out.glob(CHECKPOINT), *out.glob(f"seed-*/{CHECKPOINT}")]
    return {file_stamp(path) for path in paths}


def _advise(out: Path, to_replace: set[tuple[int, ...]]) -> NoReturn:
    """After Ctrl-C. `to_replace` are the checkpoints that `--overwrite` was to remove."""
    advice = "To go on from the last checkpoint, repeat it with --resume and without --overwrite."
    if to_replace & _checkpoints(out):
        advice = "The earlier run is still there, so repeat the same command."
    print(f"The training was interrupted. {advice}", file=sys.stderr)
    sys.exit(130)


def _minislots(record: "Record") -> int | None:
    return record.settings.minislots if record.settings.agent == "team" else None


def _draw(out: Path, runs: Sequence["Record"], network: str) -> None:
    from relay_bench.figures import learning, plotting

    curves = {f"{runs[0].settings.agent} agent": [record.curve for record in runs]}
    axes = learning.plot_learning(
        curves, runs[0].config, quick=True, minislots=_minislots(runs[0]), title=network
    )
    for name, content in plotting.files_of(axes, CURVE).items():
        write_atomically(out / name, content)
