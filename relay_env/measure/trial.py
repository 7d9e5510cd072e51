"""`Trial`: the user's own loop, scored as `evaluate` would score the same actions."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

from relay_env.channels.seeding import Domain
from relay_env.distributed.making import as_pettingzoo
from relay_env.distributed.vector import ParallelVectorEnv
from relay_env.measure.instrumented import InstrumentedSimulator, TrialError
from relay_env.measure.plan import Plan
from relay_env.measure.replicas import joined
from relay_env.measure.result import Result
from relay_env.measure.setup import Compact, meant_view, setup_of
from relay_env.measure.team import minislots_of
from relay_env.scenarios import ConfigLike, core_config
from relay_env.support.progress import is_watched, progress_bar
from relay_env.support.threads import thread_count


class Trial:
    """An evaluation in your own loop, scored as `evaluate` would score the same actions.

    Iterating gives one environment for each replica, which is an independent run. Wrap it if you
    like, reset it, and step it until it is truncated. Then call `result()`. A trial is played once.

    Args:
        config: The network: a `Config`, an id or an environment. A compact id or environment gives
            its compact view.
        slots: The slots to measure. They are shared among the replicas.
        seed: The seed of the channels, the data and the noise. A seed given to `reset` is ignored.
        replicas: The number of replicas, by default 256, or fewer on a large or a slow network.
        warmup: The slots that each replica plays before it is measured. By default it is chosen for
            the network.
        compact: "v0", "v1" or a `CompactView` gives the environments that compact view.
        render_mode: "ansi" for text, "rgb_array" for an image, or None.
        progress: Whether to show a progress bar. By default it shows on a terminal and in a
            notebook.
        domain: The stream of random channels. Tuning uses another than evaluation.

    Examples:
        >>> trial = relay_env.Trial("MWMaxLink-v0", slots=2000, replicas=4)
        >>> for env in trial:
        ...     observation, info = env.reset()
        ...     truncated = False
        ...     while not truncated:
        ...         action = observation["action_mask"].argmax()
        ...         observation, reward, terminated, truncated, info = env.step(action)
        >>> result = trial.result()
    """

    def __init__(
        self,
        config: ConfigLike,
        slots: int = 100_000,
        seed: int = 0,
        *,
        replicas: int | None = None,
        warmup: int | None = None,
        compact: Compact = None,
        render_mode: str | None = None,
        progress: bool | None = None,
        domain: Domain = Domain.EVALUATION,
    ) -> None:
        self._setup = setup_of(core_config(config), meant_view(compact, config))
        self._plan = Plan.of(self._setup.config, slots, seed, replicas, warmup, domain)
        self._render_mode, self._shown = render_mode, is_watched() if progress is None else progress
        self._simulators: list[InstrumentedSimulator] = []
        self._minislots = minislots_of(config, None)
        self._bar = contextlib.ExitStack()

    def __len__(self) -> int:
        return len(self._plan.episode.keys)

    def __iter__(self) -> Iterator[Any]:
        self._begin()
        for row in range(len(self)):
            yield self._setup.bare(self._simulator(row, row + 1), render_mode=self._render_mode)
            if self._simulators[-1].slot:  # else they are being collected, as for a DummyVecEnv
                self._check(row)

    def vector(self, **options: Any) -> Any:
        """Return all replicas as one vector environment, which is far quicker. They end together.

        Args:
            options: Keywords of `RelayVectorEnv`, such as `threads`.
        """
        self._begin()
        simulator = self._simulator(0, len(self), thread_count(options.get("threads")))
        options |= {"max_episode_steps": -1, "render_mode": self._render_mode}
        return self._setup.bare(simulator, True, num_envs=len(self), **options)

    def parallel(self, minislots: int | None = None) -> Iterator[Any]:
        """Yield a PettingZoo environment for each replica. Step each until its `agents` are gone.

        Args:
            minislots: The number of timer values. By default it is that of the environment that the
                trial was given, or else 4.
        """
        self._begin()
        for row in range(len(self)):
            yield as_pettingzoo(self._contending(self._simulator(row, row + 1), minislots), None)
            if self._simulators[-1].slot:
                self._check(row)

    def parallel_vector(self, minislots: int | None = None, **options: Any) -> ParallelVectorEnv:
        """Return all replicas as one `parallel_vector_env`, which is far quicker.

        They end together.

        Args:
            minislots: The number of timer values. By default it is that of the environment that the
                trial was given, or else 4.
            options: Keywords of the vector environment, such as `threads`.
        """
        self._begin()
        simulator = self._simulator(0, len(self), thread_count(options.get("threads")))
        return self._contending(simulator, minislots, **options)

    def _contending(
        self, simulator: InstrumentedSimulator, minislots: int | None, **options: Any
    ) -> ParallelVectorEnv:
        minislots = self._minislots if minislots is None else minislots
        if self._setup.view:
            raise ValueError("a compact view ranks all relays: give the trial the full id")
        options |= {"max_episode_steps": -1, "render_mode": self._render_mode}
        with warnings.catch_warnings(action="ignore"):  # or each replica would repeat the config's
            env = ParallelVectorEnv(
                simulator.rows, simulator.config, minislots=minislots, **options
            )
        env.run_on(simulator)
        return env

    def result(self) -> Result:
        """Return the metrics of what was played. A replica that was left early is an error."""
        self._bar.close()
        for index in range(len(self._simulators)):
            self._check(index)
        if (played := sum(simulator.rows for simulator in self._simulators)) < len(self):
            raise TrialError(f"the trial was left early, after {played} of {len(self)} replicas")
        totals = joined([simulator.totals() for simulator in self._simulators])
        return self._plan.flagged(self._plan.result(totals))

    def _begin(self) -> None:
        if self._simulators:
            raise TrialError("a trial is played once: make a new one")
        total = len(self) * self._plan.episode.slots
        self._advance = self._bar.enter_context(progress_bar("trial", total, self._shown))

    def _simulator(self, start: int, stop: int, threads: int = 1) -> InstrumentedSimulator:
        plan, view = self._plan, self._setup.view
        episode, reads = plan.episode.rows(start, stop), view.reads if view else None
        self._simulators.append(
            own := InstrumentedSimulator(plan.config, episode, plan.warmup, threads, reads)
        )
        own.strict, own.advance = True, self._advance if self._shown else None
        return own

    def _check(self, index: int) -> None:
        if not (simulator := self._simulators[index]).exhausted:
            self._bar.close()
            raise TrialError(
                f"replica {index} was left early, after {simulator.slot} of its {simulator.end} "
                "slots: step it until it is truncated"
            )
