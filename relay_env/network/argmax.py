"""The valid action with the highest score, in each row of a batch."""

import numpy as np

from relay_env.kernels.compiler import BriefKernel
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item
from relay_env.support.arrays import Array, FloatArray, IntArray

_LOWEST = np.finfo(np.float32).min
_LAUNCHERS = {np.float32: Launcher(1), np.float64: Launcher(1)}  # each keeps to one set of types


def best_valid(scores: FloatArray, allowed: Array) -> IntArray:
    """[row]: the allowed column with the highest score. The first of equals wins."""
    if (scores := np.asarray(scores)).shape != allowed.shape:
        raise ValueError(f"scores must have shape {allowed.shape}, found {scores.shape}")
    precision = np.float32 if scores.dtype == np.float32 else np.float64
    scores, masked = np.ascontiguousarray(scores, precision), np.empty(allowed.shape, precision)
    allowed = np.ascontiguousarray(allowed, np.int8 if allowed.dtype == np.int8 else bool)
    if _LAUNCHERS[precision].calls[_mask_scores](scores, allowed.view(np.int8), masked):
        raise ValueError("the scheduler gave a valid action a score of NaN")
    return np.asarray(masked.argmax(axis=1))


@BriefKernel
def _mask_scores(_start: int, _stop: int, scores: FloatArray, allowed: Array, out: Array) -> int:
    """−∞ where not allowed, and above that elsewhere. Returns whether an allowed score is NaN."""
    nans = 0
    for at in range(out.size):
        score = _LOWEST if item(scores, at) < _LOWEST else item(scores, at)
        out.flat[at] = score if item(allowed, at) else np.float32(-np.inf)
        nans |= (score != score) & (item(allowed, at) != 0)
    return nans
