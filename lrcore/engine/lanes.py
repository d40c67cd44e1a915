"""`Lanes`: sixteen float32 values that a kernel treats as one number.

Numba vectorises only an innermost loop, through memory. With these, a long formula or a whole
factorisation stays in registers. LLVM maps them to whatever vectors the processor has. Wherever
lanes are expected, a plain number stands for sixteen of itself.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from lrcore.engine.blocks import Array

WIDTH = 16
Lanes = Any  # For annotations.
intrinsic: Any = extending.intrinsic  # Its own annotations count the typing context as an argument.
_FLOATS, _INTEGERS, _TRUTHS = (
    ir.VectorType(one, WIDTH) for one in (ir.FloatType(), ir.IntType(32), ir.IntType(1))
)
_POSITIONS = ir.Constant(_FLOATS, list(range(WIDTH)))


class _Vector(types.Type):
    pass


_LANES, _MASK = _Vector("lanes"), _Vector("mask")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector):
        super().__init__(manager, kind, _TRUTHS if kind == _MASK else _FLOATS)


def zeros(count: int) -> Array:
    """Rows of lanes, none of which straddles a cache line. Not for use in a kernel."""
    spare = np.zeros((count + 1) * WIDTH, np.float32)
    first = -spare.ctypes.data // spare.itemsize % WIDTH
    return spare[first : first + count * WIDTH].reshape(count, WIDTH)


def _every(number: float, kind: Any = _FLOATS) -> Any:
    return ir.Constant(kind, [number] * WIDTH)


def _spread(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_every(0), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _every(0, _INTEGERS))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    """One of LLVM's own functions."""
    kind = ir.FunctionType(result, [value.type for value in values])
    full_name = f"llvm.{name}.v{WIDTH}f32" + ".p0" * name.startswith("masked")
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)


def _lowering(build: Callable[..., Any]) -> Callable[..., Any]:
    """`build` takes an IR builder and vectors."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def spread(value: Any, kind: Any) -> Any:
            if isinstance(kind, _Vector):
                return value
            return _spread(builder, context.cast(builder, value, kind, types.float32))

        return build(builder, *map(spread, values, signature.args))

    return lower


def _define(operation: Any, result: _Vector, build: Callable[..., Any]) -> None:
    type_callable(operation)(lambda _: lambda a, b: result if _LANES in (a, b) else None)
    for operands in (_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES):
        lower_builtin(operation, *operands)(_lowering(build))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv"):
    for _prefix in "", "i":
        _define(getattr(operator, _prefix + _name), _LANES, _arithmetic(_instruction))
for _operation, _sign in (operator.lt, "<"), (operator.gt, ">"), (operator.eq, "=="):
    _define(_operation, _MASK, _comparison(_sign))


def _llvm(name: str) -> Any:
    lower = _lowering(lambda builder, x: _call(builder, name, _FLOATS, x))
    return intrinsic(lambda _, x: (_LANES(x), lower))


def _extreme(sign: str) -> Any:
    lower = _lowering(lambda builder, a, b: builder.select(builder.fcmp_ordered(sign, b, a), b, a))
    return intrinsic(lambda _, a, b: (_LANES(a, b), lower))


size, root, floor = map(_llvm, ("fabs", "sqrt", "floor"))
least, greatest = map(_extreme, "<>")  # A NaN in the first is kept.


@intrinsic
def each(_: Any, number: Any) -> Any:
    return _LANES(number), _lowering(lambda builder, x: x)


@intrinsic
def positions(_: Any) -> Any:
    """0, 1, 2 and so on."""
    return _LANES(), _lowering(lambda builder: _POSITIONS)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return _LANES(mask, chosen, otherwise), _lowering(ir.IRBuilder.select)


def _octaves(builder: Any, x: Any) -> tuple[Any, Any]:
    """The bits of `x`, and the exponent of the nearest power of two."""
    bits = builder.bitcast(x, _INTEGERS)
    above = builder.sub(bits, _every(0x3F3504F3, _INTEGERS))  # √½
    return bits, builder.ashr(above, _every(23, _INTEGERS))


@intrinsic
def exponent(_: Any, x: Any) -> Any:
    """Of the nearest power of two."""
    return _LANES(x), _lowering(lambda builder, x: builder.sitofp(_octaves(builder, x)[1], _FLOATS))


@intrinsic
def mantissa(_: Any, x: Any) -> Any:
    """`x` over that power."""

    def build(builder: Any, x: Any) -> Any:
        bits, whole = _octaves(builder, x)
        shift = builder.shl(whole, _every(23, _INTEGERS))
        return builder.bitcast(builder.sub(bits, shift), _FLOATS)

    return _LANES(x), _lowering(build)


@intrinsic
def scaled(_: Any, x: Any, whole: Any) -> Any:
    """`x * 2**whole`, if that is a normal number."""

    def build(builder: Any, x: Any, whole: Any) -> Any:
        shift = builder.shl(builder.fptosi(whole, _INTEGERS), _every(23, _INTEGERS))
        return builder.bitcast(builder.add(builder.bitcast(x, _INTEGERS), shift), _FLOATS)

    return _LANES(x, whole), _lowering(build)


@intrinsic
def total(_: Any, x: Any) -> Any:
    def build(builder: Any, x: Any) -> Any:
        for level in range(1, WIDTH.bit_length()):
            partners = ir.Constant(_INTEGERS, [k ^ (WIDTH >> level) for k in range(WIDTH)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, partners))
        return builder.extract_element(x, ir.IntType(32)(0))

    return types.float32(x), _lowering(build)


def _is_table(array: Any) -> bool:
    return bool((array.ndim, array.layout, array.dtype) == (2, "C", types.float32))


def _access(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Loads, or stores a fourth value. Only a row's end has a mask, which can be slow."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    row, at = (context.cast(builder, values[k], signature.args[k], types.intp) for k in (1, 2))
    length = builder.extract_value(array.shape, 1)
    first = builder.gep(array.data, [builder.add(builder.mul(row, length), at)])
    room, place = builder.sub(length, at), builder.bitcast(first, _FLOATS.as_pointer())
    result, alignment = cgutils.alloca_once(builder, _FLOATS), ir.IntType(32)(4)
    fits, storing = builder.icmp_signed(">=", room, room.type(WIDTH)), len(values) > 3
    with builder.if_else(fits, likely=True) as (inside, at_the_end):
        with inside:
            if storing:
                builder.store(values[3], place, align=4)
            else:
                builder.store(builder.load(place, align=4), result)
        with at_the_end:
            left = _spread(builder, builder.sitofp(room, ir.FloatType()))
            mask = builder.fcmp_ordered("<", _POSITIONS, left)
            if storing:
                _call(builder, "masked.store", ir.VoidType(), values[3], place, alignment, mask)
            else:
                loaded = _call(builder, "masked.load", _FLOATS, place, alignment, mask, _every(0))
                builder.store(loaded, result)
    return context.get_dummy_value() if storing else builder.load(result)


@intrinsic
def load(_: Any, array: Any, row: Any, at: Any) -> Any:
    """From `array[row, at]` on. Lanes past the row's end are 0."""
    return (_LANES(array, row, at), _access) if _is_table(array) else None


@intrinsic
def store(_: Any, array: Any, row: Any, at: Any, x: Any) -> Any:
    """To `array[row, at]` and on, as far as the row goes."""
    return (types.none(array, row, at, _LANES), _access) if _is_table(array) else None
