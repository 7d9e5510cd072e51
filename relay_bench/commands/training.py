"""`relay-bench train`: a run, and its learning curve redrawn at each checkpoint."""

import multiprocessing
import os
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import agents
from relay_bench import policies
from relay_bench.figures.learning import reference_levels
from relay_bench.text import number, with_interval
from relay_env import Config, Estimate, scenario
from relay_env.scenarios import network_id
from relay_env.support.progress import working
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
    agents.require_torch()
    own = agents.TrainSettings.model_fields
    for name in (name for name in fields if not (name in own or Config.takes(name))):
        raise ValueError(unknown("field", name, [*Config.model_fields, *own]))
    env_id = network_id(env_id)
    settings = agents.TrainSettings(**{name: fields[name] for name in fields if name in own})
    with working("importing torch"):
        from agents.training import settings_for_id

    settings = settings_for_id(env_id, settings)
    config = scenario(env_id, **{name: fields[name] for name in fields if name not in own})
    network = policies.network_name(env_id, config)

    def on_checkpoint(record: "Record") -> None:
        steps, *reward = record.curve[-1]
        levels = ", ".join(
            f"{name} {number(level, 4)}"
            for name, level in reference_levels(config, True, _minislots(record)).items()
        )
        print(
            f"{label}{steps:>10,} steps: reward {with_interval(Estimate(*reward), 4)} ({levels})",
            file=sys.stderr,
        )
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
        print(
            "Interrupted. The same command with --resume goes on from the last checkpoint.",
            file=sys.stderr,
        )
        sys.exit(130)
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
    context = multiprocessing.get_context("spawn")
    workers = min(len(commands), usable_cores(), 61)  # Windows waits for at most 61 processes
    with ProcessPoolExecutor(workers, context, _hide_progress) as pool, working("training"):
        futures = [
            pool.submit(
                run,
                env_id,
                fields,
                out / f"seed-{seed}",
                seed,
                resume,
                overwrite,
                command,
                f"seed {seed}: ",
            )
            for seed, command in commands.items()
        ]
        runs = [future.result() for future in futures]
    _draw(out, runs, policies.network_name(network_id(env_id), runs[0].config, {"observation"}))
    print(f"{out} holds {len(runs)} runs, which compare, leaderboard and sweeps take as one method")


def _hide_progress() -> None:
    os.environ["RELAY_ENV_PROGRESS"] = "0"  # runs side by side would draw over each other's bars


def _minislots(record: "Record") -> int | None:
    return record.settings.minislots if record.settings.agent == "team" else None


def _draw(out: Path, runs: Sequence["Record"], network: str) -> None:
    from relay_bench.figures import learning, plotting

    curves = {f"{runs[0].settings.agent} agent": [record.curve for record in runs]}
    plotting.save(
        learning.plot_learning(
            curves, runs[0].config, quick=True, minislots=_minislots(runs[0]), title=network
        ),
        out / "learning_curve",
    )
