"""The diversity order: how fast `ber_bound` falls between a sweep's two highest SNRs."""

import json
from collections.abc import Sequence

import numpy as np

from relay_bench import records
from relay_bench.records import Point
from relay_env import Config, Estimate

SLOPE = "diversity"


def _error_rate(point: Point) -> Estimate:
    """The optimum's is known from its solution, more precisely than any run can measure it."""
    config = point["config"]
    declared = Config.model_construct(**config).declared_without_import
    costs = config.get("delay_weight") or declared.energy_price or declared.least_rate
    if "predicted_reward" not in point["figures"] or costs or config["reward"] != "ber":
        return records.estimate(point, "ber_bound")
    mean, low, high = records.estimate(point, "predicted_reward")
    return Estimate(-2 * mean, -2 * high, -2 * low)


def _beside_snr(point: Point) -> Point:
    return {name: value for name, value in point["grid"].items() if name != "snr_db"}


def _curve_of(point: Point) -> str:
    return json.dumps([point["policy"], point.get("run"), point["seed"], _beside_snr(point)])


def with_slopes(points: Sequence[Point]) -> list[Point]:
    """The points, each with the slope of its curve over `snr_db` if it has one."""
    columns = {}
    for curve in slopes(points):
        slope = curve["figures"][SLOPE]
        ends = {f"{SLOPE}_{end}": slope[end] for end in ("low", "high")}
        columns[_curve_of(curve)] = {SLOPE: slope["mean"], **ends}
    return [point | columns.get(_curve_of(point), {}) for point in points]


def slopes(points: Sequence[Point]) -> list[Point]:
    """A point for each curve over `snr_db`, with the slope in decades per 10 dB as a figure."""
    curves: dict[str, list[Point]] = {}
    for point in (point for point in points if "ber_bound" in point["figures"]):
        curves.setdefault(_curve_of(point), []).append(point | {"grid": _beside_snr(point)})
    found = []
    for curve in (curve for curve in curves.values() if len(curve) > 1):
        ends = sorted(curve, key=lambda point: point["config"]["snr_db"])[-2:]
        decades = (ends[1]["config"]["snr_db"] - ends[0]["config"]["snr_db"]) / 10
        estimates = [_error_rate(point) for point in ends]
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, low, high = np.log10(estimates).T / decades
            slope, half = mean[0] - mean[1], np.hypot(*(high - low)) / 2
        estimate = Estimate(slope, slope - half, slope + half).marked(
            any(e.unreliable for e in estimates)
        )
        found.append(ends[1] | {"figures": records.stored_figures({SLOPE: estimate})})
    return found
