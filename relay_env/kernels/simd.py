"""Sixteen lanes of float32 or uint32 as one Numba value, with Python's operators.

LLVM maps the lanes onto the machine's registers (one for AVX-512, two for AVX2, four for NEON), so
kernels are vectorised by construction. A scalar beside a vector is copied to all lanes.

Work whose lanes are independent can use vectors of one `REGISTER` instead. They spill less, and
waste fewer lanes at the end of a row.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array


def _has_avx512() -> bool:
    if config.CPU_FEATURES is not None:
        return "+avx512f" in config.CPU_FEATURES
    try:
        return bool(config.ENABLE_AVX and binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot ask some processors
        return False


LANES = 16
REGISTER = LANES if _has_avx512() else LANES // 2
Lanes: TypeAlias = Any

_INT = ir.IntType(32)
_SCALARS = {types.float32: ir.FloatType(), types.uint32: _INT, types.boolean: ir.IntType(1)}


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, lanes: int = LANES) -> None:
        self.element, self.lanes = element, lanes
        super().__init__(f"{element}x{lanes}")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _llvm(kind))


register_model(_Vector)(_VectorModel)
_FLOATS, _WORDS, _MASK = (_Vector(element) for element in _SCALARS)
_REGISTER = _Vector(types.float32, REGISTER)


def _llvm(kind: _Vector) -> Any:
    return ir.VectorType(_SCALARS[kind.element], kind.lanes)


def _of(scalar: Any, like: Any) -> Any:
    return ir.VectorType(scalar, like.type.count)


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.Constant(ir.VectorType(_INT, len(values)), values)


def _spread(context: Any, builder: Any, value: Any, source: Any, kind: _Vector) -> Any:
    if isinstance(source, _Vector):
        return value
    scalar = context.cast(builder, value, source, kind.element)
    first = builder.insert_element(ir.Constant(_llvm(kind), None), scalar, _INT(0))
    return builder.shuffle_vector(first, first, _indices([0] * kind.lanes))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    suffix = "f32" if isinstance(values[-1].type.element, ir.FloatType) else "i32"
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(
        builder.module, kind, f"llvm.{name}.v{result.count}{suffix}"
    )
    return builder.call(function, values)


def _lanewise(function: Any, arity: int, emit: Callable[..., Any], result: Any = None) -> None:
    """Type and lower `function`; `emit(builder, is_float, *vectors)` writes its instructions."""

    def common(*kinds: Any) -> Any:
        vectors = {kind for kind in kinds if isinstance(kind, _Vector)}
        return vectors.pop() if len(vectors) == 1 else None

    def infer(*kinds: Any) -> Any:
        kind = common(*kinds)
        if kind and isinstance(result, _Vector):
            return _Vector(result.element, kind.lanes)
        return kind and (result or kind)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = common(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        vectors = (_spread(context, builder, *pair, kind) for pair in pairs)
        return emit(builder, kind.element == types.float32, *vectors)

    typers = [lambda a: infer(a), lambda a, b: infer(a, b), lambda a, b, c: infer(a, b, c)]
    type_callable(function)(lambda _: typers[arity - 1])
    for scalars in range(2**arity - 1):
        kinds = (types.Number if scalars >> place & 1 else _Vector for place in range(arity))
        lower_builtin(function, *kinds)(lower)


def _arithmetic(name: str, for_floats: str, for_words: str) -> None:
    def emit(builder: Any, is_float: bool, left: Any, right: Any) -> Any:
        return getattr(builder, for_floats if is_float else for_words)(left, right)

    for prefix in ("", "i"):
        _lanewise(getattr(operator, f"__{prefix}{name}__"), 2, emit)


def _less(builder: Any, is_float: bool, left: Any, right: Any) -> Any:
    return (builder.fcmp_ordered if is_float else builder.icmp_unsigned)("<", left, right)


for _names in [
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", "udiv"),
    ("and", "and_", "and_"),
    ("or", "or_", "or_"),
    ("xor", "xor", "xor"),
    ("lshift", "shl", "shl"),
    ("rshift", "lshr", "lshr"),
]:
    _arithmetic(*_names)
_lanewise(operator.lt, 2, _less, _MASK)
_lanewise(operator.gt, 2, lambda b, is_float, x, y: _less(b, is_float, y, x), _MASK)


def _function(arity: int, emit: Callable[..., Any], result: Any = None) -> Callable[..., Lanes]:
    def only_in_kernels(*_: Any) -> Lanes:
        raise TypeError("SIMD functions run inside kernels only")

    _lanewise(only_in_kernels, arity, emit, result)
    return only_in_kernels


def _named(name: str, arity: int) -> Callable[..., Lanes]:
    return _function(arity, lambda b, _, *values: _call(b, name, values[0].type, *values))


def _pairwise(builder: Any, operate: Callable[..., Any], *values: Any) -> Any:
    """Treat each even lane and the odd one after it as one 64-bit number."""
    wide = ir.VectorType(ir.IntType(64), LANES // 2)
    low_bits, shift = (ir.Constant(wide, [value] * (LANES // 2)) for value in (2**32 - 1, 32))
    result = operate(low_bits, shift, *(builder.bitcast(value, wide) for value in values))
    return builder.bitcast(result, _llvm(_WORDS))


def _multiply_even(builder: Any, _: bool, *values: Any) -> Any:
    """The even lanes' 64-bit products: low halves in the even lanes, high halves in the odd."""
    return _pairwise(
        builder,
        lambda low, _, x, y: builder.mul(builder.and_(x, low), builder.and_(y, low)),
        *values,
    )


def _odd_to_even(builder: Any, _: bool, value: Any) -> Any:
    return _pairwise(builder, lambda _, shift, x: builder.lshr(x, shift), value)


def _merge_even(builder: Any, _: bool, first: Any, second: Any) -> Any:
    """a0, b0, a2, b2, ..."""
    order = _indices(lane // 2 * 2 + lane % 2 * LANES for lane in range(LANES))
    return builder.shuffle_vector(first, second, order)


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    """A reduction over the lanes, as a tree, so that its rounding is the same on every machine."""

    def emit(builder: Any, is_float: bool, value: Any) -> Any:
        for step in (8, 4, 2, 1):
            other = builder.shuffle_vector(value, value, _indices(i ^ step for i in range(LANES)))
            value = combine(builder, is_float, value, other)
        return builder.extract_element(value, _INT(0))

    return emit


def _smaller(builder: Any, is_float: bool, left: Any, right: Any) -> Any:
    return builder.select(_less(builder, is_float, left, right), left, right)


def _interleave(half: int) -> Callable[..., Lanes]:
    """a0, b0, a1, b1, ... from the first (0) or second (1) half of two vectors."""
    order = _indices(half * LANES // 2 + lane // 2 + lane % 2 * LANES for lane in range(LANES))
    return _function(2, lambda b, _, x, y: b.shuffle_vector(x, y, order))


interleave_low, interleave_high = _interleave(0), _interleave(1)
fma = _named("fmuladd", 3)
sqrt = _named("sqrt", 1)
absolute = _named("fabs", 1)
popcount = _named("ctpop", 1)
minimum = _function(2, _smaller)
maximum = _function(2, lambda b, is_float, x, y: b.select(_less(b, is_float, y, x), x, y))
multiply_even = _function(2, _multiply_even)
odd_to_even = _function(1, _odd_to_even)
merge_even = _function(2, _merge_even)
from_unsigned = _function(1, lambda b, _, x: b.uitofp(x, _of(ir.FloatType(), x)), _FLOATS)
from_signed = _function(1, lambda b, _, x: b.sitofp(x, _of(ir.FloatType(), x)), _FLOATS)
bits_of = _function(1, lambda b, _, x: b.bitcast(x, _of(_INT, x)), _WORDS)
from_bits = _function(1, lambda b, _, x: b.bitcast(x, _of(ir.FloatType(), x)), _FLOATS)
lane_sum = _function(1, _fold(lambda b, _, x, y: b.fadd(x, y)), types.float32)
lane_min = _function(1, _fold(_smaller), types.float32)
lane_or = _function(1, _fold(lambda b, _, x, y: b.or_(x, y)), types.uint32)


def _intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(definition))


@_intrinsic
def floats(_: Any, value: Any) -> Any:
    """`value` in every lane, as float32."""
    return _FLOATS(value), lambda c, b, _, values: _spread(c, b, values[0], value, _FLOATS)


@_intrinsic
def register(_: Any, value: Any) -> Any:
    """`floats` for one register."""
    return _REGISTER(value), lambda c, b, _, values: _spread(c, b, values[0], value, _REGISTER)


@_intrinsic
def words(_: Any, value: Any) -> Any:
    """`value` in every lane, as uint32."""
    return _WORDS(value), lambda c, b, _, values: _spread(c, b, values[0], value, _WORDS)


@_intrinsic
def lane_index(_: Any) -> Any:
    """0, 1, ..., 15."""
    return _WORDS(), lambda *_: _indices(range(LANES))


@_intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `mask` holds, else `other`. One of the two may be a scalar."""
    kind = chosen if isinstance(chosen, _Vector) else other

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        first = _spread(context, builder, values[1], chosen, kind)
        return builder.select(values[0], first, _spread(context, builder, values[2], other, kind))

    return kind(mask, chosen, other), emit


def _address(context: Any, builder: Any, array: Any, values: Any, lanes: int = LANES) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    return builder.bitcast(
        builder.gep(data, [values[1]]), _llvm(_Vector(array.dtype, lanes)).as_pointer()
    )


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Sixteen values from a flat index into a contiguous array, which must hold them."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values), align=4)

    return _Vector(array.dtype)(array, types.intp), emit


@_intrinsic
def load_register(_: Any, array: Any, index: Any) -> Any:
    """`load` for one register."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values, REGISTER), align=4)

    return _Vector(array.dtype, REGISTER)(array, types.intp), emit


@_intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values, value.lanes), align=4)

    return types.none(array, types.intp, _Vector(array.dtype, value.lanes)), emit


def fixed_product(matrix: Sequence[Sequence[float]]) -> Callable[..., None]:
    """A function (source, out) that stores `matrix` times the registers in `source`.

    It rounds as a loop of `fma` would, but zeros cost nothing and rows share their first terms.
    """

    def define(_: Any, source: Any, out: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            def place(array: Any, value: Any, index: int) -> Any:
                return _address(context, builder, array, [value, _INT(index * REGISTER)], REGISTER)

            kind = _llvm(_REGISTER)
            terms = [
                builder.load(place(source, values[0], k), align=4) for k in range(len(matrix[0]))
            ]
            for index, row in enumerate(matrix):
                total = ir.Constant(kind, None)
                for term, factor in zip(terms, row, strict=True):
                    if factor:
                        factors = ir.Constant(kind, [float(factor)] * REGISTER)
                        total = _call(builder, "fmuladd", kind, term, factors, total)
                builder.store(total, place(out, values[1], index), align=4)

        return types.none(source, out), emit

    return _intrinsic(define)


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching the cache line of a flat index. Any index is safe."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        arguments = [_address(context, builder, array, values), _INT(0), _INT(3), _INT(1)]
        arguments[0] = builder.bitcast(arguments[0], ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, arguments)

    return types.none(array, types.intp), emit


def _below(builder: Any, count: Any, lanes: int) -> Any:
    """The mask of the first `count` lanes, for any `count`."""
    count = builder.select(
        builder.icmp_signed("<", count, count.type(lanes)), count, count.type(lanes)
    )
    count = builder.select(builder.icmp_signed(">", count, count.type(0)), count, count.type(0))
    first = builder.insert_element(_indices([0] * lanes), builder.trunc(count, _INT), _INT(0))
    counts = builder.shuffle_vector(first, first, _indices([0] * lanes))
    return builder.icmp_signed("<", _indices(range(lanes)), counts)


def _masked(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    """Call LLVM's masked load or store."""
    vector = result if name == "load" else arguments[0].type
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{name}.v{vector.count}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_intrinsic
def load_where(_: Any, array: Any, index: Any, mask: Any, other: Any) -> Any:
    """32-bit values where `mask` holds, else `other`. The rest may lie outside the array."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), values[3].type.as_pointer())
        return _masked(builder, "load", values[3].type, [address, _INT(4), *values[2:]])

    return other(array, types.intp, mask, other), emit


def _first_lanes(kind: _Vector) -> Callable[..., Lanes]:
    """`load` for a float32 array without padding: lanes from `count` on are zero."""

    def define(_: Any, array: Any, index: Any, count: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            zeros = ir.Constant(_llvm(kind), None)
            address = _address(context, builder, array, values, kind.lanes)
            mask = _below(builder, values[2], kind.lanes)
            return _masked(builder, "load", zeros.type, [address, _INT(4), mask, zeros])

        return kind(array, types.intp, types.intp), emit

    return _intrinsic(define)


load_first, load_first_of_register = _first_lanes(_FLOATS), _first_lanes(_REGISTER)


@_intrinsic
def store_first(_: Any, array: Any, index: Any, value: Any, count: Any) -> Any:
    """The reverse of `load_first`. A masked store is slow, so a whole vector takes a plain one."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        address, count = _address(context, builder, array, values, value.lanes), values[3]
        with builder.if_else(builder.icmp_signed("<", count, count.type(value.lanes))) as branches:
            with branches[0]:
                mask = _below(builder, count, value.lanes)
                _masked(builder, "store", ir.VoidType(), [values[2], address, _INT(4), mask])
            with branches[1]:
                builder.store(values[2], address, align=4)

    return types.none(array, types.intp, value, types.intp), emit


@_intrinsic
def stack(_: Any, dtype: Any, rows: Any, columns: Any) -> Any:
    """An uninitialised array of constant shape. It lives until the calling function returns."""
    if not all(isinstance(size, types.IntegerLiteral) for size in (rows, columns)):
        return None
    kind = types.Array(dtype.instance_type, 2, "C")
    shape = rows.literal_value, columns.literal_value

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        element = context.get_data_type(kind.dtype)
        size = context.get_abi_sizeof(element)
        with builder.goto_entry_block():
            data = builder.alloca(element, size=shape[0] * shape[1])
        data.align = 64
        array = context.make_array(kind)(context, builder)
        constant = ir.IntType(64)
        strides = [constant(shape[1] * size), constant(size)]
        populate_array(array, data, [constant(n) for n in shape], strides, constant(size), None)
        return array._getvalue()

    return kind(dtype, rows, columns), emit


@_intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """One value from a flat index, without the cost of allowing for a negative one."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load(builder.gep(data, [values[1]]))

    return array.dtype(array, types.intp), emit


@_intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `item`."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store(values[2], builder.gep(data, [values[1]]))

    return types.none(array, types.intp, array.dtype), emit
