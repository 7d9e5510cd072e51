"""The keys that mechanisms add to the observation, and their scales."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from relay_env.interface.declaration import UNBOUNDED, Observed
from relay_env.support.arrays import Array, FloatArray
from relay_env.support.validation import choice

if TYPE_CHECKING:
    from relay_env.core_config import CoreConfig


# The core's keys with one value for each action, and all that a mechanism cannot take.
PER_ACTION = (
    *("action_mask", "distance", "link_reward", "expected_reward", "link_success"),
    *("tracked_success", "coming_success"),
)
CORE_KEYS = *PER_ACTION, "counts", "buffer", "age", "intact", "csi_ma", "csi_bc"


class Shown(NamedTuple):
    """An `Observed` on one network."""

    key: str
    scope: str
    size: int
    low: float
    high: float
    centre: float
    scale: float | None  # None if it has neither a range nor a scale

    @classmethod
    def of(cls, key: str, said: Any, config: "CoreConfig") -> "Shown":
        """`said` is an `Observed`, a plain tuple of its parts, or its scope alone."""
        sizes = {"link": 2 * config.links, "buffer": config.buffers, "cluster": config.clusters}
        sizes |= {"relay": config.relays, "row": 1}
        parts = Observed(said) if isinstance(said, str) else said
        if not (isinstance(parts, tuple | list) and len(parts) in (3, 5) and parts[1] < parts[2]):
            raise ValueError(f"shows[{key!r}] needs (scope, low, high)")
        scope, low, high, centre, scale = Observed(*parts)
        scope, has_range = choice("scope", scope, sizes), high - low < UNBOUNDED
        if centre is None:
            centre = (low + high) / 2 if has_range else 0.0
        if scale is None and has_range:
            scale = (high - low) / 2
        if not (np.isfinite(centre) and (scale is None or 0 < scale < np.inf)):
            raise ValueError(f"shows[{key!r}] needs a finite centre and a positive scale")
        return cls(key, scope, sizes[scope], float(low), float(high), float(centre), scale)

    def scaled(self, values: Array) -> FloatArray:
        """Of order 1: (value − centre) / scale, or without a scale a signed logarithm."""
        centred = values - self.centre
        if self.scale is None:
            return np.asarray(np.copysign(np.log1p(np.abs(centred)), centred) / 2)
        return np.asarray(centred * (1 / self.scale))
