"""The base of the analytic schedulers: Stable-Baselines3's `predict` around a rule for a batch."""

from typing import Any

import numpy as np

from relay_env import Config
from relay_env.channels.trace import TraceSlots
from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item
from relay_env.network.doubts import warn_if_built_for_another
from relay_env.network.from_csi import check_full_view, with_link_features
from relay_env.network.observation import PER_ACTION, narrowed
from relay_env.network.simulator import checked_actions
from relay_env.scenarios import ConfigLike, as_config
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_LOWEST = np.finfo(np.float32).min
_LAUNCHERS = {np.float32: Launcher(1), np.float64: Launcher(1)}  # each keeps to one set of types


class Scheduler:
    """A subclass defines `scores`, or `choose` if it has memory. No masked action is ever taken."""

    observation: str | None = None
    reads: tuple[str, ...] = ("distance", "action_mask")
    thread_safe = True
    trained_on: TraceSlots | None = None  # what it was tuned on
    fitted = False  # whether it was tuned or solved for its config, and suits no other
    fixed_power = False  # if so, it sees and uses only the power level nearest 0 dB

    def __init__(self, config: ConfigLike) -> None:
        config = as_config(config)
        self.config = config
        self._own_memory: IntArray | None = None

    def scores(self, observation: Observation) -> FloatArray:
        """[row, action]: the valid action with the highest score is taken.

        Without a column for the idle action, that is taken only when no link is valid.
        """
        raise NotImplementedError

    def choose(self, observation: Observation, memory: IntArray) -> IntArray:
        """[row]. `memory` is [row, 2], zero at the start of an episode, and may be changed."""
        scores, mask = self.scores(observation), observation["action_mask"]
        links_only = mask.shape[1] % 2 and np.shape(scores) == (len(mask), mask.shape[1] - 1)
        return best_valid(scores, mask[:, :-1] if links_only else mask)

    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array for a batch: `env.step(policy(obs))`."""
        return self.predict(observation)[0]

    def warn_if_unsuited(self, config: Config) -> None:
        """Warn if a score on this network would be unfair to the scheme. `evaluate` calls it."""
        if self.fitted:
            name = type(self).__name__
            warn_if_built_for_another(name, self.config, config, "Build it for this one")

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """(action, state) for one observation or a batch.

        Without `state` it continues from the last such call, since some callers drop it.
        """
        self._check(observation)
        config = self.config
        single = np.ndim(observation["action_mask"]) == 1
        batch = {key: np.asarray(value) for key, value in observation.items()}
        if single:
            batch = {key: value[None] for key, value in batch.items()}
        batch = with_link_features(batch, self.reads, config, self.observation, type(self).__name__)
        batch = narrowed(batch, action_masks)
        rows, on_its_own = len(batch["action_mask"]), state is None
        memory = self._own_memory if on_its_own else state and state[0]
        fresh = memory is None or len(memory) != rows
        memory = np.zeros((rows, 2), np.int64) if fresh else np.array(memory)
        if episode_start is not None and np.count_nonzero(episode_start):
            memory[np.ravel(episode_start).astype(bool)] = 0
        mask = batch["action_mask"]
        if self.fixed_power and mask.shape[1] > 2 * config.links:
            own = self._nominal()
            level = {key: batch[key][:, own] for key in PER_ACTION if key in batch}
            actions = own.start + self.choose(batch | level, memory)
        else:
            actions = self.choose(batch, memory)
        if config.offers_idle or config.mechanisms:
            actions = self._made_valid(actions, batch)
        if on_its_own:
            self._own_memory = memory if memory.any() else None
        return actions[0] if single else actions, (memory,)

    def _ignores_ages(self) -> bool:
        """Ours read `age` only under a deadline. A user's variant may, whatever its `reads` say."""
        ours = type(self).__module__.startswith("baselines.")
        changed = not vars(self).keys().isdisjoint(("scores", "choose", "predict"))
        return ours and not changed and self.config.deadline is None

    def _nominal(self) -> slice:
        width, level = 2 * self.config.links, self.config.nominal_level
        return slice(level * width, (level + 1) * width)

    def _made_valid(self, actions: IntArray, batch: Observation) -> IntArray:
        """A rule that knows nothing of a mechanism's masks falls back on the best valid link."""
        mask, own = batch["action_mask"], self._nominal()
        actions = checked_actions(actions, *mask.shape)
        (rows,) = np.nonzero(mask[np.arange(len(mask)), actions] == 0)
        if len(rows):
            links = own.start + best_valid(batch["distance"][rows, own], mask[rows, own])
            actions[rows] = np.where(mask[rows, links], links, mask.shape[1] - 1)
        return actions

    def _check(self, observation: Observation) -> None:
        name = type(self).__name__
        check_full_view(observation, name, self.config, self.observation)
        mask_shape, buffer_shape = (
            np.shape(observation["action_mask"]),
            np.shape(observation["buffer"]),
        )
        if mask_shape[:-1] != buffer_shape[:-1] or len(mask_shape) not in (1, 2):
            raise ValueError(
                f"{name} needs one observation or a batch [row, value], and got an action_mask of "
                f"shape {mask_shape} with a buffer of shape {buffer_shape}"
            )
        found = mask_shape[-1], buffer_shape[-1]
        if found != (expected := (self.config.actions, self.config.buffers)):
            raise ValueError(f"{name} was built for (actions, buffers) = {expected}, not {found}")


def best_valid(scores: FloatArray, allowed: Array) -> IntArray:
    """The allowed action with the highest score, in each row."""
    if (scores := np.asarray(scores)).shape != allowed.shape:
        raise ValueError(f"scores must have shape {allowed.shape}, found {scores.shape}")
    precision = np.float32 if scores.dtype == np.float32 else np.float64
    arrays = (
        np.ascontiguousarray(scores, precision),
        np.ascontiguousarray(allowed, bool).view(np.int8),
    )
    capped, best = np.empty(allowed.shape, precision), np.empty(len(allowed), np.int64)
    calls = _LAUNCHERS[precision].calls
    if calls[_cap](*arrays, capped):
        raise ValueError("the scheduler gave a valid action a score of NaN")
    if precision is np.float64:
        return np.asarray(capped.argmax(axis=1))
    calls[_highest](capped, best)
    return best


@BriefKernel
def _cap(_start: int, _stop: int, scores: FloatArray, allowed: Array, out: FloatArray) -> int:
    """−∞ where not allowed, and above that elsewhere. Returns whether an allowed score is NaN."""
    nans = 0
    for at in range(out.size):
        score = _LOWEST if item(scores, at) < _LOWEST else item(scores, at)
        out.flat[at] = score if item(allowed, at) else np.float32(-np.inf)
        nans |= (score != score) & (item(allowed, at) != 0)
    return nans


@BriefKernel
def _highest(_start: int, _stop: int, scores: FloatArray, out: IntArray) -> None:
    """NumPy's `argmax`, without its cost for each row."""
    width, lane, lowest = scores.shape[1], simd.lane_index(), simd.floats(-np.inf)
    for row in range(len(out)):
        most, best = lowest, lane
        for at in range(0, width, simd.LANES):
            own = simd.load_where(scores, row * width + at, lane < width - at, lowest)
            most, best = simd.maximum(own, most), simd.where(own > most, lane + at, best)
        beaten = most < -simd.lane_min(0 - most)
        out[row] = simd.lane_min(simd.where(beaten, np.inf, simd.from_signed(best)))
