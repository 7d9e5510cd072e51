"""A learning curve for your own Stable-Baselines3 model."""

import sys
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from agents.training import validate
from relay_env import Config
from relay_env.measure.intervals import with_interval
from relay_env.support.validation import whole_number


class LearningCurve(BaseCallback):
    """Scores the model `every` so many steps, and at the end, on validation channels.

    `curve` holds (steps, reward, low, high) in physical units. `options` are those of `evaluate`.
    """

    def __init__(
        self, config: Config, every: int = 20_000, verbose: int = 1, **options: Any
    ) -> None:
        super().__init__(verbose)
        self.config, self._options = config, options
        self._every = whole_number("every", every, 1, 10**10)
        self.curve: list[tuple[int, float, float, float]] = []

    def _on_step(self) -> bool:
        if self.num_timesteps - self._last() >= self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        if self.curve and self.num_timesteps == self._last():  # the model has been updated since
            self.curve.pop()
        self._score()

    def _last(self) -> int:
        return self.curve[-1][0] if self.curve else 0

    def _score(self) -> None:
        reward = validate(self.model, self.config, **self._options)
        self.curve.append((self.num_timesteps, *reward))
        self.logger.record("validation/reward", reward.mean)
        if self.verbose:
            print(
                f"{self.num_timesteps:>9,} steps: reward {with_interval(reward)} a slot",
                file=sys.stderr,
            )
