"""A learning curve for your own Stable-Baselines3 model."""

import functools
import sys
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from agents.training import validate
from baselines.schemes import published_scheme
from relay_env.measure.intervals import with_interval
from relay_env.measure.setup import setup_for
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.validation import whole_number


class LearningCurve(BaseCallback):
    """A Stable-Baselines3 callback that scores the model on validation channels as it learns.

    Each score is printed beside that of the network's published scheme, such as MW-Max-Link, or
    Max-Link on a one-way network. The steps go on counting over calls of `learn`.

    Args:
        config: The network: a `Config`, an id or an environment.
        every: The steps between two scores. The model is also scored at the end.
        verbose: 0 turns the printing off.
        options: Keywords of `relay_env.evaluate`, such as `wrap`.

    Attributes:
        curve: A list of (steps, reward, low, high): the mean reward per slot in physical units, and
            its 95% interval.
    """

    def __init__(
        self, config: ConfigLike, every: int = 20_000, verbose: int = 1, **options: Any
    ) -> None:
        super().__init__(verbose)
        self.config, self._options = as_config(config), options
        self._every = whole_number("every", every, 1, 10**10)
        self.curve: list[tuple[int, float, float, float]] = []
        self._steps = self._earlier_steps = 0

    def _on_training_start(self) -> None:
        wrap, compact = self._options.get("wrap"), self._options.get("compact")
        setup_for(self.model, self.config, wrap, compact)  # refuses now what a score would later
        # By default `learn` restarts the model's count of steps.
        self._earlier_steps = max(self._steps - self.model.num_timesteps, 0)

    def _on_step(self) -> bool:
        self._steps = self._earlier_steps + self.num_timesteps
        if self._steps - self._last() >= self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        if self.curve and self._steps == self._last():  # the model has been updated since
            self.curve.pop()
        self._score()

    def _last(self) -> int:
        return self.curve[-1][0] if self.curve else 0

    @functools.cached_property
    def _reference(self) -> str:
        name, scheme = published_scheme(self.config)
        options = {key: self._options[key] for key in self._options.keys() - {"wrap", "compact"}}
        return f"{name}: {with_interval(validate(scheme(self.config), self.config, **options))}"

    def _score(self) -> None:
        reward = validate(self.model, self.config, **self._options)
        self.curve.append((self._steps, *reward))
        self.logger.record("validation/reward", reward.mean)
        self.logger.dump(self.num_timesteps)  # the algorithm's own dump may never come
        if self.verbose:
            score = f"reward {with_interval(reward)} a slot ({self._reference})"
            print(f"{self._steps:>9,} steps: {score}", file=sys.stderr)
