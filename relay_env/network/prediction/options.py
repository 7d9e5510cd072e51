"""An *option* is a mode and a buffer. Which of its links is used changes nothing but the reward."""

from typing import NamedTuple

import numpy as np

from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.network.argmax import best_valid
from relay_env.network.prediction.forecast import has_imperfect_csi, why_no_forecast
from relay_env.network.prediction.predicted_reward import action_costs
from relay_env.network.rewards import reward_of
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_LAUNCH = Launcher(1)
_MAGNITUDE = 2**31 - 1  # all the bits of a float32 but its sign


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
    quality = batch[key]
    if key == "link_success":
        quality = config.users * config.antennas * quality
        quality[:, : config.sending_actions] -= action_costs(config)
    rows = len(quality)
    arrays = [
        np.ascontiguousarray(a, np.float32).view(np.int32) for a in (quality, batch["distance"])
    ]
    arrays.append(np.ascontiguousarray(batch["action_mask"], bool).view(np.int8))
    if any(array.shape != (rows, config.actions) for array in arrays):
        raise ValueError(f"the observation must have {config.actions} actions")
    shape = rows, 2, config.buffers
    found = Options(np.empty(shape, np.float32), np.empty(shape, np.int64), np.empty(shape, bool))
    out = found.quality.view(np.int32), found.action, found.valid.view(np.int8)
    _LAUNCH(_best_ways, config.links // config.buffers, config.sending_actions, *arrays, *out)
    return found


@BriefKernel
def _best_ways(
    _start: int,
    _stop: int,
    reach: int,
    sending: int,
    quality: IntArray,
    distance: IntArray,
    mask: Array,
    top: IntArray,
    action: IntArray,
    valid: Array,
) -> None:
    """`quality` and `distance` come as their bits, so that a link's rank is one integer.

    Floats of one sign are ordered as their bits are, so negating the magnitude of negative ones
    orders them all. From the top, a rank holds the mask, the quality, and 30 bits of the distance.
    """
    actions, options = quality.shape[1], 2 * top.shape[2]
    for row in range(len(quality)):
        for option in range(options):
            best, most = row * actions + option * reach, -(2**61)
            first = best
            while first < row * actions + sending:  # each level
                for at in range(first, first + reach):
                    sign = np.int64(item(quality, at)) >> 63
                    rank = (((item(quality, at) & _MAGNITUDE) ^ sign) - sign) << 30
                    rank += (item(distance, at) & _MAGNITUDE) >> 1
                    rank += np.int64(item(mask, at) != 0) << 62
                    better = (most - rank) >> 63  # all ones or none: a branch would be a coin toss
                    best, most = best + ((at - best) & better), most + ((rank - most) & better)
                first += options * reach
            put(top, row * options + option, item(quality, best))
            put(action, row * options + option, best - row * actions)
            put(valid, row * options + option, item(mask, best) != 0)
