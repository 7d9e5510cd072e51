"""The plain networks that a generalist trains on, and how it is told which one it is on."""

import itertools
import warnings
from typing import Any

import numpy as np

from relay_env.config_cache import cached
from relay_env.core_config import CoreConfig
from relay_env.features.options import options_of, quality_key
from relay_env.sampling.independent import independent_slots
from relay_env.support.arrays import FloatArray

RANGES: dict[str, Any] = {
    "clusters": (1, 10),
    "relays": (2, 20),
    "buffer_size": (4, 12),
    "snr_db": (0, 10),
    "delay_weight": (0, 1e-3),
}


def random_network(config: CoreConfig, rng: np.random.Generator) -> CoreConfig:
    """Delay weights are as often spread over the decades as over the range."""
    sizes = {
        name: int(rng.integers(RANGES[name][0], RANGES[name][1] + 1)) for name in [*RANGES][:3]
    }
    sizes["clusters"] = min(sizes["clusters"], int(rng.integers(1, 25)))  # few are the hardest
    weight = rng.choice([0, 10 ** rng.uniform(-7, -3), rng.uniform(0, 1e-3)], p=[0.2, 0.35, 0.45])
    return config.replace(snr_db=round(rng.uniform(0, 10), 2), delay_weight=float(weight), **sizes)


def warn_beyond_its_range(config: CoreConfig, trained: CoreConfig) -> None:
    free = {"observation", "initial_fill", "packet_symbols"}
    fixed = (
        name for name, value in config if name not in RANGES and value != getattr(trained, name)
    )
    outside = (
        name for name, (low, high) in RANGES.items() if not low <= getattr(config, name) <= high
    )
    if beyond := [name for name in (*outside, *fixed) if name not in free]:
        warnings.warn(f"the generalist never met such {', '.join(beyond)}", stacklevel=6)


def description(config: CoreConfig, unit: float) -> FloatArray:
    """Its sizes, its delay weight, and quantiles of its links, in the agent's own unit."""

    def measure() -> list[float]:
        batches = itertools.islice(independent_slots(links, (key,)), 16)
        best = np.concatenate([options_of(links, batch, key).quality for batch in batches])
        own = np.quantile(best[..., 0], [0.02, 0.2, 0.5], axis=0)
        top = np.quantile(best.max(axis=2), [0.02, 0.5], axis=0)
        middle = float(np.median(best.max(axis=2)))
        return [*(np.r_[own.ravel(), top.ravel()] - middle).tolist(), middle]

    key = quality_key(config)
    links = config.replace(delay_weight=0, buffer_size=config.antennas, observation="full")
    quantiles = np.array(cached("quantiles of the links", links, measure)) / unit
    weight, count, depth = config.delay_weight / unit, config.buffers, config.depth
    sizes = (
        np.log(count) - 1.2,
        2 / count - 1,
        depth / 2 - 2,
        6 / depth - 1.8,
        np.log(config.relays) - 2,
    )
    weights = (
        3 * weight - 1,
        np.log(weight + 1e-3) / 3 + 1,
        np.tanh(weight * count * depth / 3),
        np.tanh(20 * weight),
    )
    return np.asarray([*np.arcsinh(2 * quantiles).clip(-8, 8) / 2, *sizes, *weights], np.float32)
