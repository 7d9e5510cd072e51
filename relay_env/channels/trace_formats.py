"""What a .npz, HDF5 or MATLAB file holds. Nothing is unpickled."""

import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from relay_env.support.arrays import Array

PARTS = ("real", "imag"), ("r", "i"), ("re", "im")  # the names that tools give the two halves
_MAT, _MOST_MAT_BYTES = "a MATLAB file", 2**31
_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_NETCDF_FILL = 15 * 2.0**119  # about 1e37, in single and in double precision


class Variable(NamedTuple):
    kind: str  # "complex", "real", or what it is instead
    shape: tuple[int, ...] = ()
    read: Callable[[], Array] = partial(np.zeros, 0)
    may_be_reversed: bool = False  # HDF5 does not say whether its writer was column-major

    def __str__(self) -> str:
        return f"{self.kind} {self.shape}" if self.shape else self.kind


Contents = dict[str, Variable]


@contextmanager
def opened(path: Path) -> Iterator[Contents]:
    """A file whose name ends in neither .npz nor .mat is taken as HDF5."""
    import h5py  # slow to import

    suffix = path.suffix.lower()
    if not path.stat().st_size:
        raise ValueError("the file is empty")
    if suffix == ".npz":
        with _reading("a .npz file"), zipfile.ZipFile(path) as archive:
            yield {n.removesuffix(".npy"): _in_zip(archive, n) for n in archive.namelist()}
    elif suffix == ".mat" and not h5py.is_hdf5(path):
        yield dict(_in_mat(path))
    else:
        with _reading("an HDF5 file, and is not named .npz or .mat"), h5py.File(path) as file:
            is_matlab = file.userblock_size > 0 and suffix == ".mat"
            yield dict(_in_group(file, file.filename, "", is_matlab))


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except BlockingIOError:
        raise ValueError("another program has the file open for writing: close it there") from None
    except Exception as error:  # each reader has its own ways to fail
        if isinstance(error, ValueError) and kind != _MAT:  # ours, about the content
            raise
        raise ValueError(f"the file is damaged or cut off, or is not {kind} ({error})") from error


def _halves(names: Any) -> tuple[str, str] | None:
    lowered = {name.lower(): name for name in names or ()}
    pairs = ((lowered[re], lowered[im]) for re, im in PARTS if {re, im} == lowered.keys())
    return next(pairs, None)


def _kind(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "c" or _halves(dtype.names):
        return "complex"
    kinds = {"O": "Python objects", "U": "text", "S": "text", "b": "logical", "V": "records"}
    return "real" if dtype.kind in "fiu" else kinds.get(dtype.kind, str(dtype))


def _joined(values: Array) -> Array:
    """Records of two halves, as complex numbers."""
    halves = _halves(values.dtype.names)
    return values[halves[0]] + 1j * values[halves[1]] if halves else values


def _in_zip(archive: zipfile.ZipFile, name: str) -> Variable:
    """Only its header is read at first."""

    def read() -> Array:
        with archive.open(name) as file:
            return _joined(npy.read_array(file, allow_pickle=False))

    try:
        with archive.open(name) as file:
            is_first = npy.read_magic(file) == (1, 0)
            header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = header(file)
    except (ValueError, TypeError) as error:  # no array, or of a type that this NumPy lacks
        return Variable(f"unreadable ({error})")
    return Variable(_kind(dtype), shape, read)


def _in_group(group: Any, file: str, prefix: str, matlab: bool) -> Iterator[tuple[str, Variable]]:
    """MATLAB keeps its own tables under names that begin with #. What cannot be read is listed."""
    for key in group:
        name = key.decode("latin-1") if isinstance(key, bytes) else key
        if name.startswith("#"):
            continue
        try:
            yield from list(_in_item(group.get(key), file, prefix + name, matlab))
        except (TypeError, ValueError, KeyError, OSError, RuntimeError) as error:
            yield prefix + name, Variable(f"unreadable ({error})")


def _in_item(item: Any, file: str, name: str, matlab: bool) -> Iterator[tuple[str, Variable]]:
    if item is None:
        yield name, Variable("a broken link")
        return
    label = item.attrs.get("MATLAB_class", "")
    label = label.decode() if isinstance(label, bytes) else str(label)
    if "MATLAB_sparse" in item.attrs or "MATLAB_empty" in item.attrs:
        yield name, Variable("sparse" if "MATLAB_sparse" in item.attrs else "empty")
    elif label and label not in {*_MATLAB_NUMBERS, "struct"}:
        yield name, Variable("text" if label == "char" else label)
    elif hasattr(item, "dtype") and not hasattr(item, "shape"):
        yield name, Variable("a named type")
    elif hasattr(item, "dtype"):
        order, shape = -1 if matlab or label else 1, item.shape or ()  # MATLAB reverses the axes
        read = partial(_dataset, item, file, name, order < 0)
        yield name, Variable(_kind(item.dtype), shape[::order], read, order > 0)
    elif hasattr(item, "keys") and len(item) and name.count("/") < 4:
        yield from _in_group(item, file, f"{name}/", matlab)
    else:
        yield name, Variable(label or "group")


def _dataset(dataset: Any, file: str, name: str, reverse: bool) -> Array:
    if dataset.is_virtual or dataset.external or dataset.file.filename != file:
        raise ValueError(f"{name} lies in another file, whose changes would go unseen: copy it in")
    stored = np.asarray(dataset[()])
    _check_netcdf_conventions(name, dataset.attrs, stored)
    values = _joined(stored)
    return values.T if reverse else values


def _check_netcdf_conventions(name: str, attributes: Any, stored: Array) -> None:
    """netCDF's attributes can say that the stored numbers are not the values."""
    neutral = {"scale_factor": 1, "add_offset": 0}
    packing = [key for key in neutral if np.any(attributes.get(key, neutral[key]) != neutral[key])]
    if "_Unsigned" in attributes:
        packing.append("_Unsigned")
    if packing:
        raise ValueError(
            f"{name} is packed, as its {' and '.join(packing)} says. Save the unpacked values"
        )
    marks = {key: attributes[key] for key in ("_FillValue", "missing_value") if key in attributes}
    parts = [stored[field] for field in stored.dtype.names] if stored.dtype.names else [stored]
    for key, mark in ({"netCDF's default _FillValue": _NETCDF_FILL} | marks).items():
        mark = np.asarray(mark)
        numbers = np.array(mark.ravel().tolist()).ravel()  # those of a record too
        if numbers.dtype.kind not in "fiuc" or not numbers.any():  # zeros are reported as gaps
            continue
        missing = sum(int(np.isin(part, numbers).sum()) for part in parts)
        if missing:
            raise ValueError(f"{name} has {missing:,} missing values, marked by {key}")
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    low, high = attributes.get("valid_min", low), attributes.get("valid_max", high)
    if any(part.dtype.kind != "c" and ((part < low) | (part > high)).any() for part in parts):
        raise ValueError(f"{name} has missing values, which lie outside its valid range")


def _in_mat(path: Path) -> Iterator[tuple[str, Variable]]:
    """A .mat file from before v7.3, which SciPy reads whole. A struct's arrays are `name/field`."""
    from scipy.io import loadmat  # slow to import

    if path.stat().st_size > _MOST_MAT_BYTES:
        raise ValueError(
            f"the file is past the limit of {_MOST_MAT_BYTES // 2**30} GiB for its format: save it "
            "with -v7.3"
        )
    with _reading(_MAT), warnings.catch_warnings(action="ignore"):  # of other variables
        loaded = loadmat(path)
    for name, array in loaded.items():
        if not name.startswith("__"):
            yield name, _in_memory(array)
            if getattr(array, "shape", ()) == (1, 1) and array.dtype.names:
                yield from ((f"{name}/{f}", _in_memory(array[0, 0][f])) for f in array.dtype.names)


def _in_memory(array: Any) -> Variable:
    if type(array) is not np.ndarray:
        return Variable("string, sparse matrix or other object")
    kind = {"O": "cell", "V": "struct"}.get(array.dtype.kind) or _kind(array.dtype)
    return Variable(kind, array.shape, array.view)
