"""An *option* is a mode and a buffer. Which of its links is used changes nothing but the reward."""

from typing import NamedTuple

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.argmax import best_valid, higher, sort_key
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.network.actions import actions_of
from relay_env.network.hop_rewards import reward_of
from relay_env.network.observation import has_imperfect_csi, why_no_forecast
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_LAUNCH = Launcher(1)


class Options(NamedTuple):
    """Each [row, mode, buffer]. A masked option still has its best link's figure."""

    quality: FloatArray
    action: IntArray
    valid: Array

    def best(self, scores: FloatArray) -> IntArray:
        """[row]: the action of the valid option with the highest score."""
        rows = len(self.action)
        best = best_valid(np.reshape(scores, (rows, -1)), np.reshape(self.valid, (rows, -1)))
        return np.asarray(self.action.reshape(rows, -1)[np.arange(rows), best], np.int64)

    def of(self, per_action: Array) -> Array:
        """Another figure, [row, action], for the same links."""
        taken = np.take_along_axis(per_action, self.action.reshape(len(per_action), -1), axis=1)
        return taken.reshape(self.action.shape)


def quality_key(config: CoreConfig, predicted: bool = True) -> str:
    """The observation's key that ranks an option's links best."""
    imperfect = has_imperfect_csi(config)
    if imperfect and why_no_forecast(config):
        return "link_reward"
    if reward_of(config).by_success:
        return "link_success"
    return "expected_reward" if predicted and imperfect else "link_reward"


def options_of(config: CoreConfig, batch: Observation, key: str) -> Options:
    """Each option's best link and power level by `key`. The distance decides between equals.

    `link_success` is taken as the packets of a group that would cross, less the charge for energy.
    """
    quality, table = batch[key], actions_of(config)
    if key == "link_success":
        quality = config.users * config.antennas * quality
        quality[:, : table.single] -= table.cost[: table.single]
    rows = len(quality)
    arrays = [np.ascontiguousarray(a, np.float32) for a in (quality, batch["distance"])]
    arrays.append(np.ascontiguousarray(batch["action_mask"], bool).view(np.int8))
    if any(array.shape != (rows, config.actions) for array in arrays):
        raise ValueError(f"the observation must have {config.actions} actions")
    shape = rows, 2, config.buffers
    found = Options(np.empty(shape, np.float32), np.empty(shape, np.int64), np.empty(shape, bool))
    out = found.quality, found.action, found.valid.view(np.int8)
    _LAUNCH(_best_ways, table.ways, *arrays, *out)
    return found


@BriefKernel
def _best_ways(
    _start: int,
    _stop: int,
    ways: IntArray,
    quality: FloatArray,
    distance: FloatArray,
    mask: Array,
    top: FloatArray,
    action: IntArray,
    valid: Array,
) -> None:
    actions, options, count = quality.shape[1], 2 * ways.shape[1], ways.shape[2]
    for row in range(len(quality)):
        for option in range(options):
            best, most = 0, -1
            for way in range(option * count, (option + 1) * count):
                at = row * actions + item(ways, way)
                best, most = higher(best, most, at, sort_key(quality, distance, mask, at))
            put(top, row * options + option, item(quality, best))
            put(action, row * options + option, best - row * actions)
            put(valid, row * options + option, item(mask, best) != 0)
