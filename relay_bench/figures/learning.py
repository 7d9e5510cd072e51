"""Learning curves, with a band over the seeds, and the baselines and the bound as lines."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes

import baselines
from relay_bench import policies
from relay_bench.figures import plotting
from relay_env import Estimate
from relay_env.config_cache import memoised
from relay_env.core_config import CoreConfig
from relay_env.measure.metrics import range_of
from relay_env.measure.seeds import interquartile_mean
from relay_env.sampling.task import why_reward_misleads
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.progress import is_watched, working


@memoised(8)
@working("scoring the baselines")
def _levels(network: CoreConfig, quick: bool, minislots: int | None) -> dict[str, float]:
    from agents.training import validate

    config, top = as_config(network), {}

    def level(name: str, policy: Any) -> float:
        return validate(policy, config, progress=f"score {name}" if is_watched() else False).mean

    try:
        top["optimum"] = level("the optimum", baselines.Optimal(config))
    except baselines.NoOptimumError:
        with contextlib.suppress(baselines.NoCeilingError):
            top["ceiling"] = baselines.ceiling(config).mean
    if minislots:
        names = [policies.PUBLISHED_TIMERS, policies.BEST_TIMERS]
        teams = {name: level(name, policies.TIMERS[name](config, minislots)) for name in names}
        central = {f"central {name}": reward for name, reward in top.items()}
        return teams | central
    names = [policies.baseline_for(config)]
    if not ((quick and "optimum" in top) or why_reward_misleads(config)):
        names.append(policies.BEST_RULE)
    return {name: level(name, policies.RULES[name](config)) for name in names} | top


def reference_levels(
    config: ConfigLike, quick: bool = False, minislots: int | None = None
) -> dict[str, float]:
    """The references' rewards on a learning curve's own channels.

    `quick` leaves out the best tuned baseline where there is an optimum. It lies close to that
    optimum, and tuning it can take longer than the training. `minislots` gives the timer schemes.
    """
    return _levels(as_config(config).replace(observation="csi"), quick, minislots)


def stored_estimate(mean: float, low: float, high: float) -> Estimate:
    """A point of a learning curve, which has an infinite end if it is unreliable."""
    return Estimate(mean, low, high).marked(math.isinf(high - low))


def plot_learning(
    methods: Mapping[str, Sequence[Any]],
    config: ConfigLike,
    *,
    quick: bool = False,
    minislots: int | None = None,
    **look: Any,
) -> Axes:
    """Plot learning curves, with lines for the baselines and for the optimum or an upper bound.

    Each curve is the interquartile mean of a method's runs, with a band for its 95% interval.

    Args:
        methods: By name, a list of runs: `agents.LearningCurve` callbacks, or their `curve`s. The
            runs of a method must have been scored at the same steps.
        config: The network on which they were scored: a `Config`, an id or an environment.
        quick: Whether to leave out the best tuned baseline where the optimum can be drawn, which
            saves tuning it.
        minislots: If given, the baselines are those that contend by this many timer values.
        look: The Matplotlib `axes` to draw on, and the fields of a sweep's plot, such as `title`.

    Returns:
        The Matplotlib axes, whose `figure.savefig` saves the plot.
    """
    levels, shown, last = reference_levels(config, quick, minislots), [], 0.0
    with plotting.drawn("Steps (millions)", "Reward per slot", **look) as plot:
        for index, (name, runs) in enumerate(methods.items(), 1):
            points = [*zip(*(getattr(run, "curve", run) for run in runs), strict=False)]
            if not points or any(len({point[0] for point in own}) > 1 for own in points):
                raise ValueError(f"the runs of {name!r} need points, and at the same steps")
            steps = [own[0][0] / 1e6 for own in points]
            rewards = [interquartile_mean([stored_estimate(*p[1:]) for p in own]) for own in points]
            rewards = [each.within(*range_of("reward", as_config(config))) for each in rewards]
            plot.series(name, steps, rewards, plotting.style(index) | {"linestyle": "-"}, band=True)
            # The first checkpoints can be far worse than all that matters.
            shown += [reward.mean for reward in rewards[len(rewards) // 4 :]]
            last = max(last, steps[-1])
        for (name, level), dashes in zip(levels.items(), ("--", "-.", ":"), strict=False):
            plot.line(name, [0, last], [level, level], color="black", linestyle=dashes)
        shown += levels.values()
        margin = (max(shown) - min(shown)) / 6 or abs(shown[0]) or 1
        plot.axes.set_ylim(min(shown) - margin, max(shown) + margin)
        plot.axes.ticklabel_format(axis="y", scilimits=(-2, 3))
    return plot.axes
