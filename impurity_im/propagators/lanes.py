"""A SIMD register of complex numbers for Numba.

LLVM does not keep a short array of sums in registers by itself, which costs the hot loop
several times its speed. These three intrinsics spell the vector out, and work on any CPU.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .layout import LANES

_DOUBLES = ir.VectorType(ir.DoubleType(), 2 * LANES)
_INDICES = ir.VectorType(ir.IntType(32), 2 * LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [row], source_etype=_DOUBLES)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * 3)
    name = f"llvm.fmuladd.v{2 * LANES}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: ir.Constant(_DOUBLES, [0.0] * (2 * LANES))


@intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, array: Any, row: Any) -> Any:
    """total + factor × array[row], for a real factor and an array of shape (rows, LANES)."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_row(context, builder, array, args[2], args[3]), align=8)
        first = builder.insert_element(_DOUBLES(ir.Undefined), args[1], ir.IntType(32)(0))
        spread = builder.shuffle_vector(first, first, _INDICES([0] * (2 * LANES)))
        return _fused(builder, spread, values, args[0])

    return _LANES(_LANES, types.float64, array, types.int64), code


@intrinsic
def store(typing: Any, array: Any, row: Any, real: Any, imaginary: Any) -> Any:
    """array[row] = real + i × imaginary."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        partner = _INDICES([k ^ 1 for k in range(2 * LANES)])
        swapped = builder.shuffle_vector(args[3], args[3], partner)
        value = _fused(builder, _DOUBLES([-1.0, 1.0] * LANES), swapped, args[2])
        builder.store(value, _row(context, builder, array, args[0], args[1]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, _LANES, _LANES), code
