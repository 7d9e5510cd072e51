"""Reading and checking channel traces in .npz and MATLAB .mat files. Nothing is unpickled."""

import functools
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from relay_env.channels.fading import MAX_AMPLITUDE
from relay_env.channels.layout import channel_shapes
from relay_env.config import MAX_BYTES, Config
from relay_env.support.arrays import Array, ComplexArray

ARRAYS = {
    "h_ma": "slot, cluster, relay, relay antenna, stream",
    "h_bc": "slot, cluster, relay, user, user antenna, stream",
}
_PLAUSIBLE_POWER = 1e-3, 1e3

# A file's arrays by name: the shape, known before any data is read, and how to read the data.
Contents = dict[str, tuple[tuple[int, ...], Callable[[], Array]]]


def read_trace(config: Config) -> tuple[ComplexArray, ComplexArray]:
    """The trace's MA and BC channels, [slot, *channel_shapes], read-only."""
    path = Path(str(config.trace)).expanduser()
    try:
        status = path.stat()
        stamp = status.st_mtime_ns, status.st_size
        return _read(path.resolve(), stamp, channel_shapes(config), config.trace_normalize)
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else error
        raise ValueError(f"trace {config.trace}: {reason}") from error


@functools.lru_cache(maxsize=2)
def _read(
    path: Path, stamp: object, shapes: tuple[tuple[int, ...], ...], normalize: bool
) -> tuple[ComplexArray, ComplexArray]:
    with _opened(path) as contents:
        ma, bc = (_array(contents, *pair) for pair in zip(ARRAYS, shapes, strict=True))
    if len(ma) != len(bc):
        raise ValueError(f"h_ma has {len(ma)} slots and h_bc has {len(bc)}")
    power = sum(np.mean(np.square(np.abs(h), dtype=np.float64)) for h in (ma, bc)) / 2
    if not 0 < power < math.inf:
        raise ValueError(f"the mean power is {power:g}")
    if normalize:  # one factor for all links, so that their differences stay
        ma, bc = ma / math.sqrt(power), bc / math.sqrt(power)
    elif not _PLAUSIBLE_POWER[0] <= power <= _PLAUSIBLE_POWER[1]:
        raise ValueError(
            f"the mean power is {power:.2g}, but snr_db takes it to be near 1. If the trace "
            "contains its path loss, set trace_normalize=True"
        )
    for name, h in zip(ARRAYS, (ma, bc), strict=True):
        _refuse_slots(np.abs(h) > MAX_AMPLITUDE, f"{name} has an entry above {MAX_AMPLITUDE:g}")
    ma, bc = (np.ascontiguousarray(h, np.complex64) for h in (ma, bc))
    ma.flags.writeable = bc.flags.writeable = False
    return ma, bc


def _array(contents: Contents, name: str, shape: tuple[int, ...]) -> ComplexArray:
    if name not in contents:
        raise ValueError(f"no array {name!r}; found {', '.join(contents) or 'none'}")
    found, read = contents[name]
    if (
        not found
        or not found[0]
        or [n for n in found[1:] if n != 1] != [n for n in shape if n != 1]
    ):
        expected = ", ".join(map(str, shape))
        raise ValueError(
            f"{name} must have shape (slots, {expected}) = ({ARRAYS[name]}), found {found}"
        )
    if 8 * math.prod(found) > MAX_BYTES // 2:
        raise ValueError(f"{name} of shape {found} is past the limit of {MAX_BYTES / 2**31:g} GiB")
    values = read()
    if values.dtype.kind != "c" or not values.imag.any():
        raise ValueError(f"{name} must be complex, but holds real values only ({values.dtype})")
    values = values.reshape(len(values), *shape)
    _refuse_slots(~np.isfinite(values), f"{name} has a NaN or an infinity")
    return values


def _refuse_slots(bad: Array, problem: str) -> None:
    if bad.any():
        raise ValueError(f"{problem}, first in slot {np.nonzero(bad)[0][0]} (counting from 0)")


@contextmanager
def _opened(path: Path) -> Iterator[Contents]:
    """Goes by the file's content, not its suffix."""
    import h5py  # both are slow to import
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        magic = file.read(6)
    try:
        if magic.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                yield {n.removesuffix(".npy"): _npy(archive, n) for n in archive.namelist()}
        elif h5py.is_hdf5(path):
            with h5py.File(path) as file:
                arrays = {n: a for n, a in file.items() if isinstance(a, h5py.Dataset)}
                yield {n: (a.shape[::-1], functools.partial(_v73, a)) for n, a in arrays.items()}
        elif magic == b"MATLAB":
            read = lambda name: loadmat(path, variable_names=[name])[name]  # noqa: E731
            yield {n: (shape, functools.partial(read, n)) for n, shape, _ in whosmat(path)}
        else:
            raise ValueError("not a .npz or MATLAB .mat file")
    except ValueError:
        raise
    except Exception as error:  # each reader has its own ways to fail on a damaged file
        raise ValueError(f"the file is damaged or cut off ({error})") from error


def _npy(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], Callable[[], Array]]:
    def read() -> Array:
        with archive.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    with archive.open(name) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            return np.lib.format.read_array_header_1_0(file)[0], read
        return np.lib.format.read_array_header_2_0(file)[0], read


def _v73(dataset: Any) -> Array:
    """MATLAB stores the axes reversed, and complex numbers as records."""
    values = dataset[()]
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return np.asarray(values).T
