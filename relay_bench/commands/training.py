"""`relay-bench train`: a run, and its learning curve redrawn at each checkpoint."""

import contextlib
import functools
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import agents
import baselines
from relay_bench import policies
from relay_bench.text import number, with_interval
from relay_env import Config, Estimate, scenario
from relay_env.scenarios import network_id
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
) -> None:
    own = agents.TrainSettings.model_fields
    for name in fields.keys() - own.keys() - Config.model_fields.keys():
        raise ValueError(unknown("field", name, [*Config.model_fields, *own]))
    env_id = network_id(env_id)
    settings = agents.TrainSettings(**{name: fields[name] for name in fields if name in own})
    config = scenario(env_id, **{name: fields[name] for name in fields if name not in own})
    network = policies.network_name(env_id, config)

    def on_checkpoint(record: "Record") -> None:
        steps, *reward = record.curve[-1]
        levels = ", ".join(f"{name} {number(level, 4)}" for name, level in _levels(config).items())
        print(
            f"{steps:>10,} steps: reward {with_interval(Estimate(*reward), 4)} ({levels})",
            file=sys.stderr,
        )
        _draw(out / "learning_curve", record, _levels(config), network)

    try:
        agent = agents.train(
            config,
            out,
            seed,
            settings,
            resume=resume,
            overwrite=overwrite,
            command=command,
            on_checkpoint=on_checkpoint,
        )
    except KeyboardInterrupt:
        print(
            "Interrupted. The same command with --resume goes on from the last checkpoint.",
            file=sys.stderr,
        )
        sys.exit(130)
    print(f"Trained on {network} in {agent.record.seconds:.0f} s. The agent is in {out}")


@functools.cache
def _levels(config: Config) -> dict[str, float]:
    """The references' rewards on the curve's own channels."""
    from agents.training import validate

    levels = {policies.BASELINE: validate(baselines.MWMaxLink(config), config).mean}
    with contextlib.suppress(baselines.NoOptimumError):
        levels["optimum"] = validate(baselines.Optimal(config), config).mean
    return levels


def _draw(stem: Path, record: "Record", levels: Mapping[str, float], network: str) -> None:
    from relay_bench.figures import plotting

    steps = [point[0] / 1e6 for point in record.curve]
    rewards = [Estimate(*point[1:]) for point in record.curve]
    with plotting.figure(stem, "Steps (millions)", "Reward per slot", network) as plot:
        plot.series(
            f"{record.settings.agent} agent", steps, rewards, plotting.style(1) | {"linestyle": "-"}
        )
        for (name, level), dashes in zip(levels.items(), ("--", ":"), strict=False):
            plot.line(name, [0, steps[-1]], [level, level], color="black", linestyle=dashes)
        # The first checkpoints can be far worse than all that matters.
        shown = [*levels.values(), *(reward.mean for reward in rewards[len(rewards) // 4 :])]
        margin = (max(shown) - min(shown)) / 4 or abs(shown[0]) or 1
        plot.axes.set_ylim(min(shown) - margin, max(shown) + margin)
        plot.axes.ticklabel_format(axis="y", scilimits=(-2, 3))
