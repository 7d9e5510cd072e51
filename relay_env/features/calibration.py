"""What links of a given apparent strength go on to earn, measured on the network's own channels.

Links are binned by strength for each power level, mode, mean gain and age of the estimate. The
means of the bins are calibrated by construction, whatever the receiver, reward or channel model.
"""

from typing import Any, NamedTuple

import numpy as np

from relay_env.channels.layout import link_gains_db
from relay_env.core_config import CoreConfig
from relay_env.kernels.compiler import BriefKernel, by_address, inlined
from relay_env.kernels.simd import item, put
from relay_env.network.actions import actions_of
from relay_env.support.arrays import FloatArray, IntArray

NODES = 96
_MOST_GAINS = 8  # classes of mean gain, in each mode
# Schedulers pick strong links, so those get the finest bins.
_SHARES = np.r_[0.01, 0.03, np.arange(1, 13) / 16, 1 - 0.25 * 0.7 ** np.arange(1, 13)]


@by_address
class Curves(NamedTuple):
    kinds: IntArray  # [sending action]
    links: IntArray  # [sending action]
    ends: FloatArray  # [kind, 2]: the strength of the first node, and the nodes in a unit of it
    means: FloatArray  # [age, kind, node]


def kinds_of_links(config: CoreConfig) -> IntArray:
    """[sending action]: the same number for those that are alike."""
    table = actions_of(config)
    gains = link_gains_db(config)[table.link]
    steps = np.rint(gains / max(float(np.ptp(gains)) / (_MOST_GAINS - 1), 0.5))
    return np.unique([table.level, table.mode, steps], axis=1, return_inverse=True)[1].ravel()


class Bins:
    """For strengths [sample, sending action]."""

    def __init__(self, strength: FloatArray, kinds: IntArray) -> None:
        self.bin, self.ends = np.empty(strength.shape, np.intp), list[list[float]]()
        self._centres: list[FloatArray] = []
        width = len(_SHARES) + 1
        for kind in range(kinds.max() + 1):
            own = strength[:, kinds == kind]
            places = np.searchsorted(np.quantile(own, _SHARES), own)
            self.bin[:, kinds == kind] = kind * width + places
            counts = np.bincount(places.ravel(), minlength=width)
            self._centres.append(np.bincount(places.ravel(), own.ravel(), width) / counts.clip(1))
            low, high = np.quantile(own, [0.002, 0.9999]).tolist()
            self.ends.append([low, (NODES - 1) / max(high - low, 1e-6)])

    def means(self, samples: Any, earned: FloatArray) -> FloatArray:
        """[kind, node], from what `samples` earned."""
        bins, shape = self.bin[samples].ravel(), np.shape(self._centres)
        counts = np.bincount(bins, minlength=np.prod(shape)).reshape(shape)
        sums = np.bincount(bins, earned.ravel(), np.prod(shape)).reshape(shape)
        curves = np.zeros((len(counts), NODES))
        for kind, (low, density) in enumerate(self.ends):
            if (met := counts[kind] > 0).any():
                points = self._centres[kind][met], sums[kind, met] / counts[kind, met]
                curves[kind] = np.interp(low + np.arange(NODES) / density, *points)
        return curves


@BriefKernel
def look_up(
    start: int, stop: int, curves: Curves, strength: FloatArray, ages: FloatArray, out: FloatArray
) -> None:
    """`ages` is [row, link]. The last curve serves all that are older."""
    (oldest, kinds, _), width, links = curves.means.shape, strength.shape[1], ages.shape[1]
    ends, means, curve = curves.ends, curves.means, kinds * NODES
    for row in range(start, stop):
        for action in range(width):
            kind, at = item(curves.kinds, action), row * width + action
            place = (item(strength, at) - item(ends, 2 * kind)) * item(ends, 2 * kind + 1)
            place = min(max(place, np.float32(0)), np.float32(NODES - 1.001))
            age = item(ages, row * links + item(curves.links, action))
            age = min(max(age, np.float32(0)), np.float32(oldest - 1))
            whole, older = np.int32(place), np.int32(age)
            node, part = older * curve + kind * NODES + whole, place - np.float32(whole)
            value = _between(means, node, part)
            later = _between(means, node + curve * (older + 1 < oldest), part)
            put(out, at, value + (later - value) * (age - np.float32(older)))


@inlined
def _between(means: FloatArray, node: int, part: Any) -> Any:
    return item(means, node) + (item(means, node + 1) - item(means, node)) * part
