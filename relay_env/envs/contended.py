"""A slot whose link the relays have won by contention, and no scheduler has picked."""

import numpy as np

from relay_env.simulator import Simulator
from relay_env.support.arrays import Array, IntArray


def after_contention(simulator: Simulator, links: IntArray, collided: Array) -> IntArray:
    """[row]: the actions with which to step the simulator, for the `links` that were won.

    A negative link marks a slot that nobody won. That is the idle action, or where there is none
    an action that is masked for this slot.
    """
    idle, is_lost, simulator.collided = simulator.actions.idle, links < 0, collided
    if idle is None:
        simulator.valid[is_lost, 0] = 0
    return np.where(is_lost, idle or 0, links)
