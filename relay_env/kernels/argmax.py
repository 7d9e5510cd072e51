"""The valid action with the highest score, in each row of a batch."""

import numpy as np

from relay_env.kernels import simd
from relay_env.kernels.compiler import BriefKernel, inlined
from relay_env.kernels.launcher import Launcher
from relay_env.kernels.simd import item
from relay_env.support.arrays import Array, FloatArray, IntArray

_LOWEST = np.finfo(np.float32).min
NEARNESS = 2**30 - 1  # the bits of a `sort_key` that hold the distance
_CALLS = Launcher(1).calls


def best_valid(scores: FloatArray, allowed: Array) -> IntArray:
    """[row]: the allowed column with the highest score. The first of equals wins."""
    if (scores := np.asarray(scores)).shape != allowed.shape:
        raise ValueError(f"scores must have shape {allowed.shape}, found {scores.shape}")
    if scores.dtype == np.float32:
        scores, best = np.ascontiguousarray(scores), np.empty(len(scores), np.int64)
        allowed = np.ascontiguousarray(allowed, np.int8 if allowed.dtype == np.int8 else bool)
        scratch = np.empty(scores.shape, np.float32)
        has_nan = _CALLS[_best_valid](scores, allowed.view(np.int8), scratch, best)
    else:
        masked = np.where(allowed, np.maximum(scores, _LOWEST, dtype=float), -np.inf)
        best, has_nan = masked.argmax(axis=1), np.isnan(masked).any()
    if has_nan:
        raise ValueError("the scheduler gave a valid action a score of NaN")
    return best


@BriefKernel
def _best_valid(
    _start: int, _stop: int, scores: FloatArray, allowed: Array, masked: FloatArray, out: IntArray
) -> int:
    """Fills `out`, and returns whether an allowed score is NaN."""
    has_nan = 0
    for at in range(masked.size):  # an allowed −∞ must still beat what is not allowed
        score = _LOWEST if item(scores, at) < _LOWEST else item(scores, at)
        masked.flat[at] = score if item(allowed, at) else np.float32(-np.inf)
        has_nan |= (score != score) & (item(allowed, at) != 0)
    width, lane, lowest = masked.shape[1], simd.lane_index(), simd.floats(-np.inf)
    for row in range(len(out)):
        most, best = lowest, lane  # for each lane, its highest score so far and where that lies
        for at in range(0, width, simd.LANES):
            part = simd.load_where(masked, row * width + at, lane < width - at, lowest)
            most, best = simd.maximum(part, most), simd.where(part > most, lane + at, best)
        is_beaten = most < -simd.lane_min(0 - most)
        out[row] = simd.lane_min(simd.where(is_beaten, np.inf, simd.from_signed(best)))
    return has_nan


@inlined
def sort_key(quality: FloatArray, distance: FloatArray, mask: Array, at: int) -> int:
    """One integer, 0 or more, that orders actions by validity, then quality, and then distance.

    The distance decides between equals, such as errors that underflow at high SNR. Floats of one
    sign are ordered as their bits are, so negating the magnitude of the negative ones orders all.
    From the top, the key holds the mask, the quality, and 30 bits of the distance.
    """
    bits = np.int64(np.float32(item(quality, at)).view(np.int32))
    sign, magnitude = bits >> 63, bits & 0x7FFFFFFF
    ordered = ((magnitude ^ sign) - sign) + (1 << 31)
    nearness = (np.float32(item(distance, at)).view(np.int32) & 0x7FFFFFFF) >> 1
    return int((np.int64(item(mask, at) != 0) << 62) + (ordered << 30) + nearness)


@inlined
def higher(best: int, most: int, action: int, key: int) -> tuple[int, int]:
    """The action with the higher key, and that key. A branch here would be a coin toss."""
    is_higher = (most - key) >> 63  # all ones, or none
    return best + ((action - best) & is_higher), max(most, key)


def best_valid_or_strongest(scores: FloatArray, allowed: Array, distance: FloatArray) -> IntArray:
    """As `best_valid`, in double precision. Among equals, the largest distance wins."""
    reals = np.ascontiguousarray(scores, np.float64), np.ascontiguousarray(distance, np.float32)
    if not scores.shape == allowed.shape == distance.shape:
        raise ValueError(f"scores must have shape {allowed.shape}, found {scores.shape}")
    best = np.empty(len(scores), np.int64)
    _CALLS[_best_or_strongest](*reals, np.ascontiguousarray(allowed, bool), best)
    return best


@BriefKernel
def _best_or_strongest(
    _start: int, _stop: int, scores: FloatArray, distance: FloatArray, allowed: Array, out: IntArray
) -> None:
    for row in range(len(out)):
        most, farthest, best = -np.inf, -1.0, 0
        for action in range(scores.shape[1]):
            most = max(most, scores[row, action] if allowed[row, action] else -np.inf)
        for action in range(scores.shape[1]):
            is_best = (scores[row, action] >= most) & allowed[row, action]
            if is_best and distance[row, action] > farthest:
                best, farthest = action, distance[row, action]
        out[row] = best
