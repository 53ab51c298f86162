"""Explicit vectors for numba: a `Pack` is LANES numbers that behave as one.

Arithmetic, comparisons and the functions here work lane by lane, and a plain number beside a
pack is converted to the pack's precision. So a formula reads as it does in the paper, and still
always vectorises: LLVM maps packs to whatever registers the CPU has. An auto-vectoriser gives up
on in-place, stride-two loops with branches, which is what coordinate descent is made of.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from napari_gcd.kernels.cpu.compiler import inline

LANES = 32
SHORT_LANES = 8
"""For code that holds many values at once, which would not fit in registers as full packs."""

Pack = Any
Emit = Callable[..., ir.Value]
_I32 = ir.IntType(32)


class PackType(types.Type):
    def __init__(self, dtype: types.Type, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Pack({dtype}, {lanes})")


@register_model(PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pack: PackType) -> None:
        lane = manager.lookup(pack.dtype).get_value_type()
        super().__init__(manager, pack, ir.VectorType(lane, pack.lanes))


_MASK = PackType(types.boolean)


# Helpers that emit LLVM


def _integers(values: Any) -> ir.Constant:
    values = list(values)
    return ir.Constant(ir.VectorType(_I32, len(values)), values)


def _splat(builder: ir.IRBuilder, value: ir.Value, lanes: int = LANES) -> ir.Value:
    single = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _I32(0))
    return builder.shuffle_vector(single, single, _integers([0] * lanes))


def _mangled(vector: ir.VectorType) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *args: ir.Value) -> ir.Value:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _unary(name: str) -> Emit:
    return lambda builder, a: _call(builder, f"llvm.{name}.{_mangled(a.type)}", a.type, a)


def _common(*operands: types.Type) -> PackType | None:
    """The one pack type among `operands`, if the rest are plain numbers."""
    packs = {kind for kind in operands if not isinstance(kind, types.Number)}
    pack = packs.pop() if len(packs) == 1 else None
    return pack if isinstance(pack, PackType) else None


def _lanewise(emit: Emit, masks: int = 0) -> Emit:
    """Wrap `emit` as numba code that turns plain numbers, after the first `masks`, into packs."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pack: Any = _common(*signature.args[masks:])
        packed = [
            arg
            if isinstance(kind, PackType)
            else _splat(builder, context.cast(builder, arg, kind, pack.dtype), pack.lanes)
            for arg, kind in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *packed)

    return generate


def _define(functions: list[Any], arity: int, emit: Emit, result: PackType | None = None) -> None:
    """Teach numba Python's own `functions` on packs."""

    def one(a: Any) -> Any:
        return _common(a)

    def two(a: Any, b: Any) -> Any:
        return _common(a, b) and (result or _common(a, b))

    mixes = [(PackType, PackType), (PackType, types.Number), (types.Number, PackType)]
    for function in functions:
        type_callable(function)(lambda _: one if arity == 1 else two)
        for operands in [(PackType,)] if arity == 1 else mixes:
            lower_builtin(function, *operands)(_lanewise(emit))


def _arithmetic(name: str) -> Emit:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Emit:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _pick(symbol: str) -> Emit:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, b, a), b, a)


_define([operator.add, operator.iadd], 2, _arithmetic("fadd"))
_define([operator.sub, operator.isub], 2, _arithmetic("fsub"))
_define([operator.mul, operator.imul], 2, _arithmetic("fmul"))
_define([operator.truediv], 2, _arithmetic("fdiv"))
_define([operator.and_], 2, lambda builder, a, b: builder.and_(a, b))
_define([operator.neg], 1, lambda builder, a: builder.fneg(a))
_define([abs], 1, _unary("fabs"))
for _function, _symbol in [(operator.lt, "<"), (operator.le, "<="), (operator.gt, ">")]:
    _define([_function], 2, _comparison(_symbol), _MASK)


# Functions of packs


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of the two; `a` if either is NaN."""
    return _common(a, b)(a, b), _lanewise(_pick(">"))  # type: ignore[misc]


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """The smaller of the two; `a` if either is NaN."""
    return _common(a, b)(a, b), _lanewise(_pick("<"))  # type: ignore[misc]


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    select = _lanewise(lambda builder, *args: builder.select(*args), masks=1)
    return _common(a, b)(mask, a, b), select  # type: ignore[misc]


@intrinsic
def present(_: Any, a: Any) -> Any:
    """The mask of the lanes that are not NaN."""
    return _MASK(a), _lanewise(lambda builder, a: builder.fcmp_ordered("ord", a, a))


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    def emit(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
        bits = builder.bitcast(mask, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), _lanewise(emit)


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return a(a), _lanewise(_unary("sqrt"))


@intrinsic
def reciprocal(_: Any, a: Any) -> Any:
    """1 / a to within a few roundings, for finite, nonzero `a`. Faster than dividing."""

    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        return builder.fdiv(
            a.type([1.0] * a.type.count), a, flags=["arcp", "contract", "ninf", "afn"]
        )

    return a(a), _lanewise(emit)


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the precision of the array or pack `like`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return _splat(builder, context.cast(builder, args[1], value, like.dtype))

    return PackType(like.dtype)(like, value), generate


@intrinsic
def is_single(_: Any, a: Any) -> Any:
    """Whether `a` is float32. Known when compiling."""
    return types.boolean(a), lambda *_: ir.IntType(1)(a.dtype == types.float32)


@intrinsic
def widen(_: Any, a: Any) -> Any:
    """`a` in float64."""
    wide = ir.VectorType(ir.DoubleType(), LANES)
    emit = _lanewise(lambda builder, a: a if a.type == wide else builder.fpext(a, wide))
    return PackType(types.float64)(a), emit


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes, in a fixed order."""

    def emit(builder: ir.IRBuilder, a: ir.Value) -> ir.Value:
        while (half := a.type.count // 2) > 0:
            low, high = (_integers(range(at, at + half)) for at in (0, half))
            a = builder.fadd(builder.shuffle_vector(a, a, low), builder.shuffle_vector(a, a, high))
        return builder.extract_element(a, _I32(0))

    return a.dtype(a), _lanewise(emit)


def _bit_layout(pack: PackType) -> tuple[Callable[[int], ir.Constant], int, int]:
    """A maker of integer constants as wide as `pack`, its mantissa's length and exponent's bias."""
    integers = ir.VectorType(ir.IntType(pack.dtype.bitwidth), LANES)
    mantissa, bias = (23, 127) if pack.dtype == types.float32 else (52, 1023)
    return lambda value: integers([value] * LANES), mantissa, bias


@intrinsic
def frexp(_: Any, a: Any) -> Any:
    """(m, e) such that a = m * 2**e, with m between 1 / sqrt(2) and sqrt(2). For normal a > 0."""
    constant, mantissa, bias = _bit_layout(a)
    root_half = int((bias - 2 + 2**0.5) * 2**mantissa)

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        floats, bits = args[0].type, builder.bitcast(args[0], constant(0).type)
        e = builder.ashr(builder.sub(bits, constant(root_half)), constant(mantissa))
        m = builder.bitcast(builder.sub(bits, builder.shl(e, constant(mantissa))), floats)
        return context.make_tuple(builder, signature.return_type, [m, builder.sitofp(e, floats)])

    return types.UniTuple(a, 2)(a), generate


@intrinsic
def ldexp(_: Any, a: Any, carrier: Any) -> Any:
    """a * 2**e, where e is the integer in the lowest bits of the float `carrier`."""
    constant, mantissa, _bias = _bit_layout(a)

    def emit(builder: ir.IRBuilder, a: ir.Value, carrier: ir.Value) -> ir.Value:
        integers = constant(0).type
        shift = builder.shl(builder.bitcast(carrier, integers), constant(mantissa))
        return builder.bitcast(builder.add(builder.bitcast(a, integers), shift), a.type)

    return a(a, carrier), _lanewise(emit)


def _shuffler(first: list[int], second: list[int]) -> Any:
    @intrinsic
    def shuffle(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            halves = [builder.shuffle_vector(*args, _integers(lanes)) for lanes in (first, second)]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(a, 2)(a, b), generate

    return shuffle


_WOVEN = [n // 2 + n % 2 * LANES for n in range(2 * LANES)]
unzip = _shuffler(list(range(0, 2 * LANES, 2)), list(range(1, 2 * LANES, 2)))
"""The even and the odd lanes of two packs laid end to end."""
weave = _shuffler(_WOVEN[:LANES], _WOVEN[LANES:])
"""The inverse of `unzip`."""


@intrinsic
def transpose(_: Any, rows: Any) -> Any:
    """The columns of a tuple of eight short packs, by the three shuffles that CPUs have for it."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        packs = cgutils.unpack_tuple(builder, args[0])
        for apart, lanes, shift in _TRANSPOSITION:
            for n in (n for n in range(SHORT_LANES) if not n & apart):
                pair, masks = (packs[n], packs[n + apart]), (lanes, [m + shift for m in lanes])
                low, high = (builder.shuffle_vector(*pair, _integers(mask)) for mask in masks)
                packs[n], packs[n + apart] = low, high
        return context.make_tuple(builder, rows, [packs[n] for n in (0, 2, 1, 3, 4, 6, 5, 7)])

    return rows(rows), generate


_TRANSPOSITION = (
    (1, [0, 8, 1, 9, 4, 12, 5, 13], 2),
    (2, [0, 1, 8, 9, 4, 5, 12, 13], 2),
    (4, [0, 1, 2, 3, 8, 9, 10, 11], 4),
)


# Memory. Arrays are flat, and an index counts elements.


def _address(
    context: Any, builder: ir.IRBuilder, kind: Any, array: Any, at: Any, lanes: int = LANES
) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), lanes)
    return builder.bitcast(builder.gep(data, [at]), vector.as_pointer()), vector


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, array: Any, at: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
            address, vector = _address(context, builder, array, args[0], args[1], lanes)
            return builder.load(address, align=1, typ=vector)

        return PackType(array.dtype, lanes)(array, types.int64), generate

    return load


load = _loader(LANES)
"""array[at : at + LANES], unchecked."""
load_short = _loader(SHORT_LANES)
"""The same for a short pack, which takes arithmetic and `store`, but no comparison."""


@intrinsic
def store(_: Any, array: Any, at: Any, values: Any) -> Any:
    """array[at : at + LANES] = values, unchecked."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], values.lanes)[0]
        builder.store(args[2], address, align=1)

    return types.none(array, types.int64, PackType(array.dtype, values.lanes)), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Hint that a pack will be loaded. Harmless outside the array."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        start = builder.bitcast(_address(context, builder, array, *args)[0], cgutils.voidptr_t)
        for line in range(0, LANES * array.dtype.bitwidth // 8, 64):
            hint = builder.gep(start, [_I32(line)]), _I32(0), _I32(2), _I32(1)
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), *hint)

    return types.none(array, types.int64), generate


def _first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    return builder.icmp_signed("<", _integers(range(LANES)), _splat(builder, count))


@intrinsic
def _load_first(_: Any, array: Any, at: Any, count: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        address, vector = _address(context, builder, array, *args[:2])
        operands = address, _I32(1), _first_lanes(builder, args[2]), vector([math.nan] * LANES)
        return _call(builder, f"llvm.masked.load.{_mangled(vector)}.p0", vector, *operands)

    return PackType(array.dtype)(array, types.int64, types.int32), generate


@intrinsic
def _store_first(_: Any, array: Any, at: Any, count: Any, values: Any) -> Any:
    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        address, vector = _address(context, builder, array, *args[:2])
        operands = args[3], address, _I32(1), _first_lanes(builder, args[2])
        _call(builder, f"llvm.masked.store.{_mangled(vector)}.p0", ir.VoidType(), *operands)

    return types.none(array, types.int64, types.int32, PackType(array.dtype)), generate


@inline
def read(array: np.ndarray, at: int, end: int) -> Pack:
    """`load`, with NaN in place of whatever lies at or past index `end`."""
    return load(array, at) if at + LANES <= end else _load_first(array, at, end - at)


@inline
def write(array: np.ndarray, at: int, end: int, values: Pack) -> None:
    """`store`, touching nothing at or past index `end`."""
    if at + LANES <= end:
        store(array, at, values)
    else:
        _store_first(array, at, end - at, values)


def aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """A flat array of zeros that starts on a cache line."""
    raw = np.zeros(size + 64, dtype)
    skip = -raw.__array_interface__["data"][0] % 64 // raw.itemsize
    return raw[skip : skip + size]
