"""A SIMD register of `LANES` complex numbers for Numba.

LLVM neither keeps a short array of sums in registers nor vectorises complex loops by itself,
which costs the hot loops several times their speed. These intrinsics spell the vectors out, and
work on any CPU. Arrays are contiguous, and indexed as if flat. A register has the precision of
the array that it came from.
"""

from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from .layout import AHEAD, LANES, QUAD

intrinsic: Any = extending.intrinsic  # callers leave out the first argument
_SIZE = 2 * LANES
_INT = ir.IntType(32)
_LONG = ir.IntType(64)
_DOUBLE = ir.DoubleType()
_LINE = 512  # bits of a cache line


class _Lanes(types.Type):
    def __init__(self, real: Any) -> None:
        super().__init__(name=f"Lanes({real})")
        self.real = real


def _lanes_of(array: Any) -> _Lanes:
    return _Lanes(array.dtype.underlying_float)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        element = manager.lookup(kind.real).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, _SIZE))


class _Emit:
    """Writes the instructions of one intrinsic."""

    def __init__(self, real: Any, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context = context
        self.builder = builder
        self.kinds = signature.args
        self.values = values
        self.bits = real.bitwidth
        self.element = context.get_value_type(real)
        self.vector = ir.VectorType(self.element, _SIZE)
        self.suffix = f"v{_SIZE}f{self.bits}"  # of LLVM's functions on such a vector

    def address(self, argument: int, index: Any, kind: Any) -> Any:
        array = self.context.make_array(self.kinds[argument])
        data = array(self.context, self.builder, self.values[argument]).data
        return self.builder.bitcast(self.builder.gep(data, [index]), kind.as_pointer())

    def read(self, argument: int, index: Any, element: Any, count: int) -> Any:
        return self.builder.load(
            self.address(argument, index, ir.VectorType(element, count)), align=4
        )

    def shuffle(self, first: Any, order: list[int], second: Any = None) -> Any:
        mask = ir.VectorType(_INT, len(order))(order)
        return self.builder.shuffle_vector(first, first if second is None else second, mask)

    def spread(self, scalar: Any) -> Any:
        empty = ir.VectorType(scalar.type, _SIZE)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, scalar, _INT(0)), [0] * _SIZE)

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), arguments
        )

    def fused(self, a: Any, b: Any, c: Any) -> Any:
        return self.call(f"llvm.fmuladd.{self.suffix}", self.vector, a, b, c)

    def fetch(self, argument: int, index: Any) -> None:
        line = self.address(argument, index, ir.IntType(8))
        self.call("llvm.prefetch.p0", ir.VoidType(), line, _INT(0), _INT(2), _INT(1))

    def first(self, count: Any) -> Any:
        """The mask of the first `count` lanes."""
        lane = ir.VectorType(_INT, _SIZE)([k // 2 for k in range(_SIZE)])
        return self.builder.icmp_signed("<", lane, self.spread(self.builder.trunc(count, _INT)))

    def joined(self, indices: list[Any], argument: int = 0) -> Any:
        """The complex numbers at these indices of an argument."""
        parts = [self.read(argument, index, self.element, 2) for index in indices]
        while len(parts) > 1:
            both = list(range(2 * parts[0].type.count))
            parts = [self.shuffle(a, both, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
        return parts[0]


def _code(result: Any, arguments: tuple[Any, ...], write: Any) -> Any:
    """The precision is that of the result, or else of the first argument."""
    real = (result if isinstance(result, _Lanes) else _lanes_of(arguments[0])).real

    def generate(*call: Any) -> Any:
        return write(_Emit(real, *call), *call[3])

    return result(*arguments), generate


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    return _code(_lanes_of(like), (like,), lambda emit, _: emit.vector([0.0] * _SIZE))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES]."""

    def write(emit: _Emit, _: Any, at: Any) -> Any:
        return emit.read(0, at, emit.element, _SIZE)

    return _code(_lanes_of(array), (array, types.int64), write)


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """As `load`, with zeros past the first `count` lanes, which are not read."""

    def write(emit: _Emit, _: Any, at: Any, count: Any) -> Any:
        source, rest = emit.address(0, at, emit.vector), emit.vector([0.0] * _SIZE)
        name = f"llvm.masked.load.{emit.suffix}.p0"
        return emit.call(name, emit.vector, source, _INT(4), emit.first(count), rest)

    return _code(_lanes_of(array), (array, types.int64, types.int64), write)


@intrinsic
def store_first(typing: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    """array[index : index + min(count, LANES)] = value."""

    def write(emit: _Emit, _: Any, at: Any, count: Any, value: Any) -> Any:
        target = emit.address(0, at, emit.vector)
        is_whole = emit.builder.icmp_signed(">=", count, _LONG(LANES))
        with emit.builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:  # on some processors a masked store costs many plain ones
                emit.builder.store(value, target, align=4)
            with part:
                name = f"llvm.masked.store.{emit.suffix}.p0"
                emit.call(name, ir.VoidType(), value, target, _INT(4), emit.first(count))
        return emit.context.get_dummy_value()

    return _code(types.none, (array, types.int64, types.int64, _lanes_of(array)), write)


@intrinsic
def load_across(typing: Any, array: Any, index: Any) -> Any:
    """array[index :: LANES][:LANES], one column of a square block."""

    def write(emit: _Emit, _: Any, at: Any) -> Any:
        return emit.joined([emit.builder.add(at, _LONG(k * LANES)) for k in range(LANES)])

    return _code(_lanes_of(array), (array, types.int64), write)


@intrinsic
def look_up(typing: Any, table: Any, base: Any, keys: Any, index: Any) -> Any:
    """table[base + keys[index : index + LANES]], for keys of 32 bits."""

    def write(emit: _Emit, _: Any, base: Any, __: Any, at: Any) -> Any:
        builder = emit.builder
        keys = [
            builder.load(emit.address(2, builder.add(at, _LONG(k)), _INT)) for k in range(LANES)
        ]
        return emit.joined([builder.add(base, builder.sext(key, _LONG)) for key in keys])

    return _code(_lanes_of(table), (table, types.int64, keys, types.int64), write)


@intrinsic
def scaled(typing: Any, factor: Any, value: Any, total: Any) -> Any:
    """factor × value + total, for a real factor."""
    arguments = value.real, value, value
    return _code(value, arguments, lambda emit, a, b, c: emit.fused(emit.spread(a), b, c))


@intrinsic
def multiplied(typing: Any, factor: Any, value: Any, total: Any) -> Any:
    """factor × value + total, for a complex factor."""

    def write(emit: _Emit, factor: Any, value: Any, total: Any) -> Any:
        real, imaginary = (emit.spread(emit.builder.extract_value(factor, k)) for k in (0, 1))
        imaginary = emit.builder.fmul(imaginary, emit.vector([-1.0, 1.0] * LANES))
        swapped = emit.shuffle(value, [k ^ 1 for k in range(_SIZE)])
        return emit.fused(imaginary, swapped, emit.fused(real, value, total))

    return _code(value, (factor, value, value), write)


@intrinsic
def times_i(typing: Any, value: Any, total: Any) -> Any:
    """i × value + total."""

    def write(emit: _Emit, value: Any, total: Any) -> Any:
        swapped = emit.shuffle(value, [k ^ 1 for k in range(_SIZE)])
        return emit.fused(emit.vector([-1.0, 1.0] * LANES), swapped, total)

    return _code(value, (value, value), write)


@intrinsic
def product(typing: Any, factors: Any, value: Any, total: Any) -> Any:
    """factors × value + total, lane by lane."""

    def write(emit: _Emit, factors: Any, value: Any, total: Any) -> Any:
        real, imaginary = (
            emit.shuffle(factors, [k - k % 2 + j for k in range(_SIZE)]) for j in (0, 1)
        )
        imaginary = emit.builder.fmul(imaginary, emit.vector([-1.0, 1.0] * LANES))
        swapped = emit.shuffle(value, [k ^ 1 for k in range(_SIZE)])
        return emit.fused(imaginary, swapped, emit.fused(real, value, total))

    return _code(value, (value, value, value), write)


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring array[index : index + LANES] into the cache. Any index is safe."""

    def write(emit: _Emit, _: Any, at: Any) -> Any:
        for k in (*range(0, LANES, _LINE // (2 * emit.bits)), LANES - 1):
            emit.fetch(0, emit.builder.add(at, _LONG(k)))
        return emit.context.get_dummy_value()

    return _code(types.none, (array, types.int64), write)


@intrinsic
def coded_dot(typing: Any, values: Any, x: Any, entries: Any, first: Any, last: Any) -> Any:
    """Σ values[code] x[column] over the (column, code) of entries[first:last], `QUAD` at a time."""

    def write(emit: _Emit, *arguments: Any) -> Any:
        builder, size = emit.builder, 2 * QUAD
        kind = ir.VectorType(_DOUBLE, size)
        sums = [cgutils.alloca_once(builder, kind) for _ in range(2)]
        for total in sums:
            builder.store(kind([0.0] * size), total)
        with cgutils.for_range_slice(builder, arguments[3], arguments[4], _LONG(QUAD)) as (at, _):

            def index(k: int) -> Any:
                place = builder.add(builder.add(at, at), _LONG(k))
                return builder.zext(builder.load(emit.address(2, place, _INT)), _LONG)

            for k in range(0, size, 2):  # x lies beyond the nearest caches, in no order
                emit.fetch(1, index(k + 2 * AHEAD))
            emit.fetch(2, builder.add(builder.add(at, at), _LONG(512)))
            factors = emit.joined([index(k) for k in range(1, size, 2)])
            entry = emit.joined([index(k) for k in range(0, size, 2)], argument=1)
            swapped = emit.shuffle(entry, [k ^ 1 for k in range(size)])
            for total, part in zip(sums, (entry, swapped), strict=True):
                fused = f"llvm.fmuladd.v{size}f64"
                builder.store(emit.call(fused, kind, factors, part, builder.load(total)), total)
        real = builder.fmul(builder.load(sums[0]), kind([1.0, -1.0] * QUAD))
        both = emit.shuffle(
            real, [k // 2 + k % 2 * size for k in range(2 * size)], builder.load(sums[1])
        )
        while (count := both.type.count) > 2:
            halves = (list(range(start, start + count // 2)) for start in (0, count // 2))
            both = builder.fadd(*(emit.shuffle(both, half) for half in halves))
        parts = [builder.extract_element(both, _INT(k)) for k in range(2)]
        return cgutils.make_anonymous_struct(builder, parts)

    return _code(types.complex128, (values, x, entries, types.int64, types.int64), write)
