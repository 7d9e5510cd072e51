"""An *option* is a mode and a buffer. Which of its links is used changes nothing but the reward."""

from typing import NamedTuple

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.network.mechanism import Assumption, action_costs, in_the_way
from relay_env.network.prediction.forecast import is_blurred, why_no_forecast
from relay_env.network.rewards import REWARDS
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_LAUNCH = Launcher(1)
_MAGNITUDE, _LOWEST = 2**31 - 1, float(np.finfo(np.float32).min)


class Options(NamedTuple):
    """Each [row, mode, buffer]. A masked option still has its best link's figure."""

    quality: FloatArray
    action: IntArray
    valid: Array

    @property
    def merit(self) -> FloatArray:
        """The name of `quality` in release 0.2."""
        return self.quality

    def best(self, scores: FloatArray) -> IntArray:
        """[row]: the action of the valid option with the highest score."""
        shape, action = self.action.shape, np.ascontiguousarray(self.action, np.int64)
        scores = np.ascontiguousarray(np.reshape(scores, shape), np.float64)
        valid = np.ascontiguousarray(np.reshape(self.valid, shape), bool).view(np.int8)
        chosen = np.empty(len(scores), np.int64)
        _LAUNCH(_best_options, scores, valid, action, chosen)
        if chosen.min() < 0:
            raise ValueError("the scheduler gave a valid action a score of NaN")
        return chosen

    def of(self, per_action: Array) -> Array:
        """Another figure, [row, action], for the same links."""
        taken = np.take_along_axis(per_action, self.action.reshape(len(per_action), -1), axis=1)
        return taken.reshape(self.action.shape)


def why_not_by_buffers(config: Config) -> str | None:
    """Why it is not enough to choose among options, and to read nothing but the buffers."""
    if config.offers_idle:
        return "it cannot idle"
    needs = Assumption.BUFFERS, Assumption.MASKS, Assumption.HOPS, Assumption.PACKETS
    return in_the_way(config, needs)


def quality_key(config: Config, predicted: bool = True) -> str:
    """The observation's key that ranks an option's links best."""
    blurred = is_blurred(config)
    if blurred and why_no_forecast(config):
        return "link_reward"
    if config.reward in REWARDS and REWARDS[config.reward].by_success:
        return "link_success"
    return "expected_reward" if predicted and blurred else "link_reward"


def options_of(config: Config, batch: Observation, key: str) -> Options:
    """Each option's best link and power level by `key`. The distance decides between equals.

    `link_success` is taken as the packets of a group that would cross, less the charge for energy.
    """
    quality = batch[key]
    if key == "link_success":
        quality = config.users * config.antennas * quality
        quality[:, : config.actions - config.offers_idle] -= action_costs(config)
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
    _LAUNCH(_best_ways, config.links // config.buffers, *arrays, *out)
    return found


@BriefKernel
def _best_ways(
    _start: int,
    _stop: int,
    reach: int,
    quality: IntArray,
    distance: IntArray,
    mask: Array,
    top: IntArray,
    action: IntArray,
    valid: Array,
) -> None:
    """`quality` and `distance` come as their bits, so that a link's rank is one integer."""
    actions, options = quality.shape[1], 2 * top.shape[2]
    for row in range(len(quality)):
        for option in range(options):
            best, most = row * actions + option * reach, -(2**61)
            first = best
            while first < row * actions + actions // 2 * 2:  # each power level, and no idle action
                for at in range(first, first + reach):
                    sign = np.int64(item(quality, at)) >> 63
                    own = (((item(quality, at) & _MAGNITUDE) ^ sign) - sign) << 30
                    own += (item(distance, at) & _MAGNITUDE) >> 1
                    own += np.int64(item(mask, at) != 0) << 62
                    better = (most - own) >> 63  # all ones or none: a branch would be a coin toss
                    best, most = best + ((at - best) & better), most + ((own - most) & better)
                first += options * reach
            put(top, row * options + option, item(quality, best))
            put(action, row * options + option, best - row * actions)
            put(valid, row * options + option, item(mask, best) != 0)


@BriefKernel
def _best_options(
    _start: int, _stop: int, scores: FloatArray, valid: Array, action: IntArray, out: IntArray
) -> None:
    options = 2 * action.shape[2]
    for row in range(len(out)):
        best, most, broken = row * options, -np.inf, False
        for at in range(best, best + options):
            own = item(scores, at) if item(scores, at) > _LOWEST else _LOWEST
            broken |= item(scores, at) != item(scores, at) and item(valid, at) != 0
            own = own if item(valid, at) else -np.inf
            best, most = at if own > most else best, own if own > most else most
        out[row] = -1 if broken else item(action, best)
