"""Timing side by side: contenders take turns, so a noisy machine slows them alike."""

import time

import numpy as np


def side_by_side(contenders, rounds=7):
    """Seconds per unit of work, [round] by name. A contender returns the units that it did."""
    for contender in contenders.values():  # compile, and fill the caches
        contender()
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, contender in contenders.items():
            start = time.perf_counter()
            units = contender()
            times[name].append((time.perf_counter() - start) / units)
    return {name: np.array(values) for name, values in times.items()}


def show(label, values, unit="×"):
    """The median over the rounds, with their range."""
    low, median, high = (f"{v:.3g}" for v in np.percentile(values, [0, 50, 100]))
    print(f"{label:<62}{median:>7} {unit:<3} ({low} to {high})", flush=True)
