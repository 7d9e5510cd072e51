"""Prices on deliveries that stand in for the fairness term in a ceiling.

`service` divided by the window has the delivery rates as its mean. So for any prices λ, the mean
fairness penalty is at least `least_cost(λ)` − λ·rates.
"""

from typing import Any

import numpy as np
import scipy  # its parts load at their first use

from baselines.bounds.chains import can_stay
from relay_env import Config
from relay_env.support.arrays import FloatArray


def _on_simplex(point: FloatArray) -> FloatArray:
    """The nearest shares to each row."""
    ranked = -np.sort(-point, axis=-1)
    shifts = (ranked.cumsum(axis=-1) - 1) / np.arange(1, point.shape[-1] + 1)
    return np.asarray(np.maximum(point - shifts.max(axis=-1, keepdims=True), 0))


def least_cost(config: Config, prices: FloatArray) -> tuple[float, FloatArray]:
    """The least of weight·(1 − Jain(s)) + λ·s over every possible s = service/window, and that s.

    When every slot moves a group, Σs is within half the buffers' room of ½. Among shares with one
    value of Jain's index, those of least price are a projection of −t·λ, so one number is searched.
    """
    if not config.fairness_weight:
        return 0.0, np.zeros_like(prices)
    room = config.buffers * config.depth / config.fairness_window / 2
    every_slot_moves = not (config.declared.drops or can_stay(config))
    totals = (max(0.5 - room, 0), min(0.5 + room, 1)) if every_slot_moves else (0, 1)
    direction = (prices.min() - prices) / (np.ptp(prices) or 1)

    def cost(log_t: Any, total: float) -> Any:
        shares = _on_simplex(np.exp(log_t)[..., None] * direction)
        jain = 1 / (config.clusters * (shares**2).sum(axis=-1))
        return config.fairness_weight * (1 - jain) + total * shares @ prices

    grid, found = np.linspace(-16, 16, 641), []
    for total in totals:
        near = grid[cost(grid, total).argmin()]
        best = scipy.optimize.minimize_scalar(
            cost, bounds=(near - 0.05, near + 0.05), args=(total,)
        )
        found.append((float(best.fun), total * _on_simplex(np.exp(best.x) * direction)))
    return min(found, key=lambda pair: pair[0])
