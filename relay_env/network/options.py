"""An *option* is a mode and a buffer. Which of its links is used changes nothing but the reward."""

from typing import NamedTuple

import numpy as np

from relay_env.config import Config
from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item, put
from relay_env.support.arrays import Array, FloatArray, IntArray, Observation

_LAUNCH = Launcher(1)


class Options(NamedTuple):
    """Each [row, mode, buffer]. A masked option still has its best link's figure."""

    merit: FloatArray
    action: IntArray
    valid: Array

    def best(self, scores: FloatArray) -> IntArray:
        """[row]: the action of the valid option with the highest score."""
        rows = len(scores)
        capped = np.where(self.valid, np.fmax(scores, np.finfo(np.float32).min), -np.inf)
        chosen = capped.reshape(rows, -1).argmax(axis=1)
        return np.asarray(self.action.reshape(rows, -1)[np.arange(rows), chosen])

    def of(self, per_action: Array) -> Array:
        """Another figure, [row, action], for the same links."""
        taken = np.take_along_axis(per_action, self.action.reshape(len(per_action), -1), axis=1)
        return taken.reshape(self.action.shape)


def merit_key(config: Config, predicted: bool = True) -> str:
    """The observation's key that ranks an option's links best."""
    if config.reward == "goodput":
        return "link_success"
    blurred = config.csi_beta or config.feedback_delay
    return "expected_reward" if predicted and blurred else "link_reward"


def options_of(config: Config, batch: Observation, key: str) -> Options:
    """Each option's best link and power level by `key`. The distance decides between equals.

    `link_success` is taken as the packets of a group that would cross, less the charge for energy.
    """
    merit = batch[key]
    if key == "link_success":
        charge = config.energy_weight * config.energies.repeat(2 * config.links)
        merit = config.users * config.antennas * merit - charge
    rows = len(merit)
    arrays = [np.ascontiguousarray(a, np.float32) for a in (merit, batch["distance"])]
    arrays.append(np.ascontiguousarray(batch["action_mask"], np.int8))
    if any(array.shape != (rows, config.actions) for array in arrays):
        raise ValueError(f"the observation must have {config.actions} actions")
    shape = rows, 2, config.buffers
    found = Options(np.empty(shape, np.float32), np.empty(shape, np.int64), np.empty(shape, bool))
    _LAUNCH(_best_ways, config.links // config.buffers, *arrays, *found)
    return found


@BriefKernel
def _best_ways(
    _start: int,
    _stop: int,
    reach: int,
    merit: FloatArray,
    distance: FloatArray,
    mask: Array,
    top: FloatArray,
    action: IntArray,
    valid: Array,
) -> None:
    actions, options = merit.shape[1], 2 * top.shape[2]
    for row in range(len(merit)):
        for option in range(options):
            best = row * actions + option * reach
            most, far, allowed = item(merit, best), item(distance, best), item(mask, best)
            for first in range(best, (row + 1) * actions, options * reach):
                for at in range(first, first + reach):
                    own, length, open_ = item(merit, at), item(distance, at), item(mask, at)
                    better = (own > most) | ((own == most) & (length > far))
                    better = (open_ > allowed) | ((open_ == allowed) & better)
                    best, most = at if better else best, own if better else most
                    far, allowed = length if better else far, max(open_, allowed)
            put(top, row * options + option, most)
            put(action, row * options + option, best - row * actions)
            valid.flat[row * options + option] = allowed != 0
