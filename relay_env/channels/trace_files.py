"""Reading a channel trace, and checking its values."""

import functools
import hashlib
import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relay_env.channels.fading import MAX_AMPLITUDE
from relay_env.channels.layout import channel_shapes
from relay_env.channels.trace_axes import ARRAYS, Reading, Shape, reading_of, sizes_that_fit
from relay_env.channels.trace_formats import opened
from relay_env.core_config import MAX_BYTES, CoreConfig
from relay_env.support.arrays import Array, ComplexArray, FloatArray
from relay_env.support.progress import working
from relay_env.support.storage import file_digest, file_stamp, user_path

_PLAUSIBLE_POWER = 1e-3, 1e3
_MOST_IMBALANCE_DB = 15  # between the two hops
_FAINT, _FAINT_SLOTS = 1e-3, 8  # a stretch this weak and this long is no fade
_NAMING_SLOTS = 64
_OFFSET_SHARE, _REPEATED_SHARE = 0.05, 0.05


class Trace(NamedTuple):
    ma: ComplexArray  # [slot, *channel_shapes], read-only
    bc: ComplexArray
    powers: tuple[FloatArray, ...]  # of each hop, [slot, cluster, relay], after `factor`
    factor: float  # on the amplitudes
    stored: tuple[str, ...]  # how the file holds each array
    notes: tuple[str, ...]  # on the file, whatever the config
    repeats: bool  # whether many of its matrices recur
    mirrored: bool  # whether h_bc is what `reciprocal` would put in its place
    name: str  # alike for a trace in any format, precision, scale or length
    digest: str  # of the file's content


@contextmanager
def _named(trace: object) -> Iterator[Path]:
    try:
        yield user_path(str(trace))
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise ValueError(f"trace {trace}: {reason}") from error


_kept: ContextVar[tuple[object, Trace] | None] = ContextVar("kept trace", default=None)


def _reading_asked_by(config: CoreConfig) -> object:
    return config.trace, channel_shapes(config), config.trace_normalize


@contextmanager
def kept_in_memory(config: CoreConfig, trace: Trace) -> Iterator[None]:
    """Within it, `load_trace` gives this trace to every config that names it, and reads no file."""
    token = _kept.set((_reading_asked_by(config), trace))
    try:
        yield
    finally:
        _kept.reset(token)


def load_trace(config: CoreConfig) -> Trace:
    if (kept := _kept.get()) and kept[0] == _reading_asked_by(config):
        return kept[1]
    with _named(config.trace) as path:
        stamp = file_stamp(path)
        return _load(path.resolve(), stamp, channel_shapes(config), config.trace_normalize)


def read_trace(config: CoreConfig) -> tuple[ComplexArray, ComplexArray]:
    """The trace's MA and BC channels, [slot, *channel_shapes], read-only."""
    return load_trace(config)[:2]


def trace_sizes(trace: Path) -> list[dict[str, Any]]:
    """The `clusters`, `relays` and `antennas` that a file may be for."""
    with _named(trace) as path, opened(path) as contents:
        return sizes_that_fit(contents)


def trace_notes(config: CoreConfig) -> list[str]:
    """What would make a result on this trace mean something else than its user thinks."""
    trace = load_trace(config)
    notes = list(trace.notes)
    means = [power.mean() for power in trace.powers]
    with np.errstate(divide="ignore"):
        lead = 10 * np.log10(means[0] / means[1])
    offset = lead + config.ma_gain_db - config.bc_gain_db
    if min(abs(lead), abs(offset)) > _MOST_IMBALANCE_DB and not (config.reciprocal and lead > 0):
        weak, strong = [*ARRAYS][:: -1 if lead > 0 else 1]
        notes.append(
            f"{weak} is {abs(lead):.0f} dB weaker than {strong} over slots 0 to "
            f"{len(trace.ma) - 1}, as if one still held its path loss. trace_normalize scales both "
            "alike: rescale one array, or set ma_gain_db or bc_gain_db"
        )
    if config.reciprocal and not trace.mirrored:
        notes.append("reciprocal=True discards h_bc in every slot, and uses h_ma's transpose")
    if config.rician_k:
        share = config.rician_k / (config.rician_k + 1)
        notes.append(f"rician_k replaces {share:.0%} of the power of h_ma and h_bc in every slot")
    if config.trace_normalize:
        notes.append(
            f"trace_normalize multiplied h_ma and h_bc by the factor {trace.factor:.4g} "
            f"({20 * math.log10(trace.factor):+.1f} dB)"
        )
    return notes


@functools.lru_cache(maxsize=2)
@working("reading the trace")
def _load(path: Path, stamp: object, shapes: tuple[Shape, ...], normalize: bool) -> Trace:
    with opened(path) as contents:
        readings, notes = reading_of(contents, shapes)
        hops = [_array(*triple) for triple in zip(ARRAYS, readings, shapes, strict=True)]
    squares = (np.square(np.abs(h), dtype=np.float64) for h in hops)
    powers = [square.reshape(*square.shape[:3], -1).mean(axis=3) for square in squares]
    power = float(sum(p.mean() for p in powers)) / 2
    if not 0 < power < math.inf:
        raise ValueError(f"the mean power is {power:g}")
    if not (normalize or _PLAUSIBLE_POWER[0] <= power <= _PLAUSIBLE_POWER[1]):
        raise ValueError(
            f"the mean power is {power:.2g} (h_ma {powers[0].mean():.2g}, h_bc "
            f"{powers[1].mean():.2g}), but snr_db takes it to be near 1. If the trace contains its "
            "path loss, set trace_normalize=True"
        )
    size = math.sqrt(power) if normalize else 1.0  # one for all links: their differences stay
    hops, powers = [h / size for h in hops] if normalize else hops, [p / size**2 for p in powers]
    repeats = list[str]()
    for name, h, own in zip(ARRAYS, hops, powers, strict=True):
        _refuse_slots(np.abs(h) > MAX_AMPLITUDE, f"{name} has an entry above {MAX_AMPLITUDE:g}")
        notes += [*_gaps(name, own), *_offset(name, h)]
        repeats += _repeats(name, h, own)
    ma, bc = (np.ascontiguousarray(h, np.complex64) for h in hops)
    ma.flags.writeable = bc.flags.writeable = False
    m = bc.shape[-1]
    mirror = np.moveaxis(ma[..., :m, :].reshape(*ma.shape[:3], m, -1, m), 3, 5)
    stored = tuple(f"{reading.variable}, {reading.order}" for reading in readings)
    signs = hashlib.sha256((ma[:_NAMING_SLOTS].view(np.float32) > 0).tobytes()).hexdigest()[:24]
    mirrored = np.allclose(mirror[:1], bc[:1]) and np.allclose(mirror, bc)
    findings = (*notes, *repeats), bool(repeats), mirrored
    return Trace(ma, bc, tuple(powers), 1 / size, stored, *findings, signs, file_digest(path))


def _array(name: str, reading: Reading, shape: Shape) -> ComplexArray:
    if 8 * math.prod(reading.shape) > MAX_BYTES // 2:
        limit = MAX_BYTES / 2**31
        raise ValueError(f"{name} of shape {reading.shape} is past the limit of {limit:g} GiB")
    values = reading.read(shape)
    if values.dtype.kind != "c" or (values.real.any() and not values.imag.any()):
        raise ValueError(f"{name} must be complex, but holds real values only ({values.dtype})")
    _refuse_slots(~np.isfinite(values), f"{name} has a NaN or an infinity")
    return values


def _refuse_slots(bad: Array, problem: str) -> None:
    if bad.any():
        raise ValueError(f"{problem}, first in slot {np.nonzero(bad)[0][0]} (counting from 0)")


def _gaps(name: str, power: FloatArray) -> Iterator[str]:
    zero, by_slot = power == 0, power.mean(axis=(1, 2))
    if runs := _runs(zero.any(axis=(1, 2)), 1):
        links = zero.any(axis=0)
        where = "" if links.all() else f" for {links.sum()} of its {links.size} links"
        yield f"{name} is zero{where} in {runs}. Such a link carries nothing but noise"
    faint = (by_slot > 0) & (by_slot < _FAINT * np.quantile(by_slot, 0.95))
    if runs := _runs(faint, _FAINT_SLOTS):
        yield f"{name} is over 30 dB weaker in {runs} than elsewhere, as if it held its path loss"


def _offset(name: str, h: ComplexArray) -> Iterator[str]:
    """Data sets are often scaled into [0, 1], which puts their zero at 0.5."""
    mean, power = complex(h.mean(dtype=complex)), float(np.vdot(h, h).real) / h.size
    # Channels that never change have a mean of their own: a share of 1/entries of the power.
    by_chance = max(_OFFSET_SHARE, 12 / h[0].size)
    one_sign = len(h) > _NAMING_SLOTS and h.real.min() >= 0 and h.imag.min() >= 0
    if abs(mean) ** 2 > by_chance * power or one_sign:
        yield (
            f"{name} has a mean of {mean:.3g} over all its entries, which is "
            f"{abs(mean) ** 2 / power:.0%} of its power. If its parts were shifted into a range "
            "such as [0, 1], or are a magnitude and a phase, undo that first"
        )


def _repeats(name: str, h: ComplexArray, power: FloatArray) -> Iterator[str]:
    """A generator with a fixed seed gives the same batch again. A held block is no repeat."""
    weights = np.random.default_rng(0).integers(2**63, size=h[0, 0, 0].size * 2, dtype=np.uint64)
    bits = np.ascontiguousarray(h, np.complex64).view(np.uint32).reshape(power.size, -1)
    hashes = np.concatenate(
        [part @ weights for part in np.array_split(bits, 1 + bits.size // 2**22)]
    )
    hashes = hashes.reshape(len(h), -1)
    is_new = np.concatenate([np.ones_like(hashes[:1], bool), hashes[1:] != hashes[:-1]])
    drawn = hashes[is_new & (power.reshape(len(h), -1) > 0)]
    distinct = len(np.unique(drawn))
    # Coarsely quantised single numbers recur by chance, but not in the same order.
    if h[0, 0, 0].size == 1:
        pairs = (3 * hashes[1:] + hashes[:-1])[is_new[1:] & is_new[:-1]]
        distinct = len(drawn) - len(pairs) + len(np.unique(pairs))
    if distinct < (1 - _REPEATED_SHARE) * len(drawn):
        yield (
            f"{1 - distinct / len(drawn):.0%} of the matrices in {name} repeat those of another "
            "slot or link. Replicas then meet the same channels, so results have no intervals, and "
            "the test slots may be training slots"
        )


def _runs(marked: Array, shortest: int) -> str:
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    runs = [f"{start} to {stop - 1}" for start, stop in edges if stop - start >= shortest]
    more = f" and {len(runs) - 3} more stretches" * (len(runs) > 3)
    return f"slots {', '.join(runs[:3])}{more} (counting from 0)" if runs else ""
