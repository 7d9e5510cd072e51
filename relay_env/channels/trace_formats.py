"""What a .npz, HDF5 or MATLAB file holds, listed before any data is read. Nothing is unpickled."""

import io
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from relay_env.support.arrays import Array

PARTS = ("real", "imag"), ("r", "i"), ("re", "im")  # the names that tools give the two halves
_MATLAB_HEADER, _COMPRESSED, _COMPLEX, _LOGICAL, _OPAQUE = 128, 15, 0x800, 0x200, 17
_MATLAB_KINDS = {1: "cell", 2: "struct", 3: "object", 4: "text", 5: "sparse", 16: "function"}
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
    """Goes by the file's content, not its suffix."""
    import h5py  # slow to import

    with path.open("rb") as file:
        header = file.read(_MATLAB_HEADER)
    try:
        if header.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                yield {n.removesuffix(".npy"): _in_zip(archive, n) for n in archive.namelist()}
        elif header.startswith(b"\x93NUMPY"):
            yield {"one array without a name": _npy(partial(path.open, "rb"))}
        elif h5py.is_hdf5(path) or header.startswith(b"MATLAB 7.3"):
            with h5py.File(path) as file:
                yield dict(_in_group(file, file.filename, "", header.startswith(b"MATLAB")))
        elif header[-2:] in (b"IM", b"MI") and len(header) == _MATLAB_HEADER:
            yield dict(_in_matlab_5(path, header))
        else:
            yield _in_matlab_4(path, header)
    except (ValueError, PermissionError, MemoryError):
        raise
    except BlockingIOError:
        raise ValueError("another program has the file open for writing: close it there") from None
    except Exception as error:  # each reader has its own ways to fail on a damaged file
        raise ValueError(f"the file is damaged or cut off ({error})") from error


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
    if not name.endswith(".npy"):
        return Variable("no NumPy array")
    try:
        return _npy(partial(archive.open, name))
    except (ValueError, TypeError) as error:  # a type that this NumPy lacks, or a damaged header
        return Variable(f"unreadable ({error})")


def _npy(open_file: Callable[[], Any]) -> Variable:
    def read() -> Array:
        with open_file() as file:
            return _joined(np.lib.format.read_array(file, allow_pickle=False))

    with open_file() as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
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


def _in_matlab_5(path: Path, header: bytes) -> Iterator[tuple[str, Variable]]:
    """SciPy's own listing fails on strings, tables and objects, so this reads the tags itself."""
    order, at, end = "<" if header[-2:] == b"IM" else ">", len(header), path.stat().st_size
    with path.open("rb") as file:
        while at < end:
            file.seek(at)
            kind, size = struct.unpack(f"{order}II", file.read(8))
            if at + 8 + size > end:
                raise EOFError(f"a variable needs {size:,} bytes")
            start = file.read(min(size, 4096))
            start = (
                zlib.decompressobj().decompress(start, 1024)[8:] if kind == _COMPRESSED else start
            )
            if size:
                name, variable = _matlab_variable(start, order)
                read = partial(_matlab_value, path, header, at, 8 + size, name)
                if name:  # the one without a name holds the insides of objects
                    yield from _fields(name, variable._replace(read=read), size)
            at += 8 + size


def _matlab_variable(start: bytes, order: str) -> tuple[str, Variable]:
    elements, at = [], 0
    for _ in range(3):
        kind, size = struct.unpack_from(f"{order}II", start, at)
        skip, size = (4, kind >> 16) if kind >> 16 else (8, size)  # up to 4 bytes share the tag
        elements.append(start[at + skip : at + skip + size])
        at += -(-(skip + size) // 8) * 8
    (flags,) = struct.unpack_from(f"{order}I", elements[0])
    if flags & 0xFF == _OPAQUE:
        return elements[1].decode("latin-1"), Variable("string, table or other object")
    numbers = "complex" if flags & _COMPLEX else "logical" if flags & _LOGICAL else "real"
    shape = struct.unpack(f"{order}{len(elements[1]) // 4}i", elements[1])
    return elements[2].decode("latin-1"), Variable(_MATLAB_KINDS.get(flags & 0xFF, numbers), shape)


def _matlab_value(path: Path, header: bytes, at: int, size: int, name: str) -> Array:
    """One variable, cut out so that SciPy never meets the others."""
    from scipy.io import loadmat  # slow to import

    with path.open("rb") as file:
        file.seek(at)
        alone: Any = io.BytesIO(header + file.read(size))
        return np.asarray(loadmat(alone)[name])


def _fields(name: str, variable: Variable, size: int) -> Iterator[tuple[str, Variable]]:
    """A struct's arrays, as `name/field`."""
    yield name, variable
    if variable.kind == "struct" and variable.shape == (1, 1) and size < 2**31:
        try:
            record = variable.read()[0, 0]
            arrays = {field: np.asarray(record[field]) for field in record.dtype.names}
        except Exception:  # a struct that SciPy cannot read is listed without its fields
            return
        for field, array in arrays.items():
            yield f"{name}/{field}", Variable(_kind(array.dtype), array.shape, array.view)


def _in_matlab_4(path: Path, header: bytes) -> Contents:
    """Its arrays have two axes, so it is never a trace."""
    from scipy.io import whosmat

    try:
        if 0 in header[:4] and (listed := whosmat(path)):
            return {name: Variable(f"MATLAB 4 {kind}", shape) for name, shape, kind in listed}
    except Exception:  # it has no signature, so only a failure tells that it is something else
        pass
    raise ValueError("not a .npz, HDF5 or MATLAB .mat file" if header else "the file is empty")
