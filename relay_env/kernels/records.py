"""NamedTuples of constants and arrays, as arguments of kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)
from numba.np.arrayobj import populate_array
from numba.np.numpy_support import as_dtype

Function = TypeVar("Function", bound=Callable[..., Any])
_WORD = np.dtype(np.intp).itemsize
# In NumPy's public struct, the data, the shape and the strides follow the object's header.
_DATA, _SHAPE, _STRIDES = (object.__basicsize__ + place * _WORD for place in (0, 2, 3))


class Constant(int):
    """An integer compiled into the code: loops over it unroll, and each value compiles anew."""


class _Record(types.Type):  # type: ignore[misc]
    def __init__(self, kinds: tuple[Any, ...], instance_class: Any) -> None:
        self.kinds, self.instance_class = kinds, instance_class
        super().__init__(f"{instance_class.__name__}({', '.join(map(str, kinds))})")

    @property
    def key(self) -> Any:
        return self.instance_class, self.kinds


@register_model(_Record)
class _Address(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Record) -> None:
        fields = [manager.lookup(field).get_value_type() for field in kind.kinds]
        self.fields = ir.LiteralStructType(fields)
        super().__init__(manager, kind, self.fields.as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        if isinstance(value, ir.Argument) and "alwaysinline" not in builder.function.attributes:
            value.add_attribute("noalias")  # or each store would have its fields read again
        return value


_array_types: dict[Any, Any] = {}


def type_of(value: Any) -> Any:
    """Numba's `typeof`, which takes a tenth of a millisecond for an array, with a memory."""
    if type(value) is not np.ndarray:
        return typeof(value)
    flags = value.flags
    key = (
        value.dtype,
        value.ndim,
        flags.c_contiguous,
        flags.f_contiguous,
        flags.writeable,
        flags.aligned,
    )
    if key not in _array_types:
        _array_types[key] = typeof(value)
    return _array_types[key]


def _kinds(value: Any) -> tuple[Any, ...]:
    return tuple(types.literal(int(v)) if isinstance(v, Constant) else type_of(v) for v in value)


def keeps_constants(owner: Function) -> Function:
    """Let the fields of a NamedTuple class be `Constant`s."""
    typeof_impl.register(owner)(lambda value, _: types.NamedTuple(_kinds(value), owner))
    return owner


def by_address(owner: Function) -> Function:
    """Let kernels pass a NamedTuple as one address, which is quicker to compile and to call.

    Its fields may be `Constant`s. Kernels can read them by name, but not build, unpack or
    return one.
    """
    typeof_impl.register(owner)(lambda value, _: _Record(_kinds(value), owner))
    return owner


@infer_getattr
class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _Record

    def generic_resolve(self, kind: _Record, name: str) -> Any:
        return dict(zip(kind.instance_class._fields, kind.kinds, strict=True)).get(name)


def _field(builder: Any, address: Any, index: int) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, address, 0, index))


@lower_getattr_generic(_Record)  # type: ignore[untyped-decorator]
def _read(context: Any, builder: Any, kind: _Record, address: Any, name: str) -> Any:
    return _field(builder, address, kind.instance_class._fields.index(name))


def _made(context: Any, builder: Any, kind: Any, fields: list[Any]) -> Any:
    if not isinstance(kind, _Record):
        return context.make_tuple(builder, kind, fields)
    address = cgutils.alloca_once(builder, context.data_model_manager[kind].fields)
    for index, field in enumerate(fields):
        builder.store(field, cgutils.gep_inbounds(builder, address, 0, index))
    return address


def _parts(kind: Any) -> tuple[Any, ...] | None:
    if isinstance(kind, _Record):
        return kind.kinds
    return tuple(kind) if isinstance(kind, types.BaseNamedTuple) else None


def _unliteral(kind: Any) -> Any:
    if (parts := _parts(kind)) is None:
        return types.unliteral(kind)
    build = _Record if isinstance(kind, _Record) else types.BaseTuple.from_types
    return build(tuple(map(_unliteral, parts)), kind.instance_class)


@intrinsic  # type: ignore[untyped-decorator]
def plain(_: Any, record: Any) -> Any:
    """A copy whose `Constant`s have lost their own types, but not their known values.

    What it is passed to is then typed once for all constants, and still unrolls once inlined. Give
    a `compiled` function a copy of its own, or the values are forgotten.
    """

    def cast(context: Any, builder: Any, value: Any, kind: Any) -> Any:
        if (parts := _parts(kind)) is None:
            return context.cast(builder, value, kind, _unliteral(kind))
        read = _field if isinstance(kind, _Record) else ir.IRBuilder.extract_value
        fields = [cast(context, builder, read(builder, value, i), k) for i, k in enumerate(parts)]
        return _made(context, builder, _unliteral(kind), fields)

    return _unliteral(record)(record), lambda c, b, _, values: cast(c, b, values[0], record)


def _at(builder: Any, start: Any, offset: int, kind: Any) -> Any:
    return builder.load(cgutils.pointer_add(builder, start, offset, kind.as_pointer()))


def _unboxed(kind: Any, thing: Any, c: Any) -> Any:
    """Without Numba's checks: the types were taken from such a record when the kernel was bound."""
    context, builder = c.context, c.builder
    if (parts := _parts(kind)) is not None:
        places = (tuple.__basicsize__ + index * _WORD for index in range(len(parts)))
        items = [_at(builder, thing, place, thing.type) for place in places]
        fields = [_unboxed(part, item, c) for part, item in zip(parts, items, strict=True)]
        return _made(context, builder, kind, fields)
    if isinstance(kind, types.IntegerLiteral):
        return context.get_constant_generic(builder, kind, kind.literal_value)
    if kind == types.int64:
        return c.pyapi.long_as_longlong(thing)
    if kind == types.float64:
        return c.pyapi.float_as_double(thing)
    if not isinstance(kind, types.Array):
        return c.unbox(kind, thing).value
    array, size = context.make_array(kind)(context, builder), cgutils.intp_t
    shape, strides = (
        [_at(builder, start, axis * _WORD, size) for axis in range(kind.ndim)]
        for start in [_at(builder, thing, place, thing.type) for place in (_SHAPE, _STRIDES)]
    )
    data = _at(builder, thing, _DATA, array.data.type)
    populate_array(array, data, shape, strides, size(as_dtype(kind.dtype).itemsize), None)
    return array._getvalue()


@unbox(_Record)  # type: ignore[untyped-decorator]
def _unbox(kind: _Record, thing: Any, c: Any) -> Any:
    return NativeValue(_unboxed(kind, thing, c), is_error=c.pyapi.c_api_error())
