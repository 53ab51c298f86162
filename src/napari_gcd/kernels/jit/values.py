"""Symbolic numbers. Arithmetic on a `Value` computes nothing: it adds a line of LLVM's text.

A value is one number, or a pack of several that behave as one. A single number beside a pack is
converted to the pack's type, so a formula reads as it does in the paper.
"""

import itertools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

# What a kernel computes with. Each is a `Value`, or a Python number that is known in advance.
Vector = Any
Mask = Any
Index = Any
Real = Any

TYPES = {"?": "i1", "i": "i32", "q": "i64", "f": "float", "d": "double"}
"""LLVM's name for each of `struct`'s codes. Where two meet, the later one wins."""
_RANK = {code: rank for rank, code in enumerate(TYPES)}


class Trace:
    """The text of the function that is being compiled. There is one at a time."""

    current: "Trace"

    def __init__(self) -> None:
        self.variables: list[str] = []
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self._numbers = itertools.count()

    def name(self) -> str:
        return f"v{next(self._numbers)}"


def type_of(code: str, lanes: int) -> str:
    return f"<{lanes} x {TYPES[code]}>" if lanes else TYPES[code]


def emit(line: str) -> None:
    Trace.current.lines.append(line)


def assign(instruction: str) -> str:
    name = f"%{Trace.current.name()}"
    emit(f"{name} = {instruction}")
    return name


def call(function: str, result: str, *arguments: Any) -> str:
    """The instruction that calls one of LLVM's own functions, on values or their text."""
    types = ", ".join(a.type if isinstance(a, Value) else a.rsplit(" ", 1)[0] for a in arguments)
    Trace.current.declarations[f"declare {result} @llvm.{function}({types})"] = None
    return f"call {result} @llvm.{function}({', '.join(map(str, arguments))})"


def _binary(for_floats: str, for_integers: str) -> Callable[[Any, Any], Any]:
    def operator(a: Any, b: Any) -> Any:
        a, b = alike(a, b)
        instruction = for_floats if a.is_float else for_integers
        if not instruction:
            raise TypeError(f"{for_floats or for_integers} does not take {a.type}")
        code = "?" if "cmp" in instruction else a.code
        return Value(assign(f"{instruction} {a}, {b.name}"), code, a.lanes)

    return operator


def _reflected(operator: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: operator(b, a)


class Value:
    def __init__(self, name: str, code: str, lanes: int = 0) -> None:
        """`lanes` is 0 for a single number."""
        self.name, self.code, self.lanes = name, code, lanes
        self.type, self.is_float = type_of(code, lanes), code in "fd"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("This is not known until the kernel runs. Use `when` or `where`.")

    def made(self, instruction: str) -> Any:
        """The result of an instruction, which has this value's type."""
        return Value(assign(instruction), self.code, self.lanes)

    @property
    def suffix(self) -> str:
        """How LLVM's own functions are named for this type."""
        lane = {"f": "f32", "d": "f64"}.get(self.code, TYPES[self.code])
        return f"v{self.lanes}{lane}" if self.lanes else lane

    def through(self, function: str) -> Any:
        return self.made(call(f"{function}.{self.suffix}", self.type, self))

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the work to us
    __add__ = __radd__ = _binary("fadd contract", "add")
    __mul__ = __rmul__ = _binary("fmul contract", "mul")
    __sub__ = _binary("fsub contract", "sub")
    __rsub__ = _reflected(__sub__)
    __truediv__ = _binary("fdiv contract", "")
    __rtruediv__ = _reflected(__truediv__)
    __and__ = __rand__ = _binary("", "and")
    __or__ = __ror__ = _binary("", "or")
    __lshift__ = _binary("", "shl")
    __rshift__ = _binary("", "ashr")
    __rrshift__ = _reflected(__rshift__)
    __lt__ = _binary("fcmp olt", "icmp slt")
    __le__ = _binary("fcmp ole", "icmp sle")
    __gt__ = _binary("fcmp ogt", "icmp sgt")
    __ge__ = _binary("fcmp oge", "icmp sge")
    __eq__ = _binary("fcmp oeq", "icmp eq")
    __ne__ = _binary("fcmp une", "icmp ne")
    _quotient = _binary("", "sdiv")

    def __neg__(self) -> Any:
        return self.made(f"fneg {self}") if self.is_float else 0 - self

    def __invert__(self) -> Any:
        return self.made(f"xor {self}, {cast(-1, self.code, self.lanes).name}")

    def __abs__(self) -> Any:
        return self.through("fabs") if self.is_float else maximum(self, -self)

    def __floordiv__(self, divisor: Any) -> Any:
        """Rounded down, as in Python. The divisor must be positive."""
        if isinstance(divisor, int) and divisor.bit_count() == 1:
            return self >> (divisor.bit_length() - 1)
        quotient = self._quotient(divisor)
        return where(quotient * divisor > self, quotient - 1, quotient)

    def __mod__(self, divisor: Any) -> Any:
        return self - self // divisor * divisor

    def __divmod__(self, divisor: Any) -> tuple[Any, Any]:
        return self // divisor, self % divisor


def _literal(number: Any, code: str) -> str:
    if code == "?":
        return "true" if number else "false"
    if code in "iq":
        return str(int(number))
    with np.errstate(over="ignore"):
        rounded = float(np.dtype(code).type(number))
    return f"0x{struct.pack('>d', rounded).hex()}"


def cast(value: Any, code: str, lanes: int | None = None) -> Any:
    """`value` as another type, and in every one of `lanes`. Floats are cut off towards zero."""
    if not isinstance(value, Value):
        literal = _literal(value, code)
        return Value(f"splat ({TYPES[code]} {literal})" if lanes else literal, code, lanes or 0)
    if value.code != code:
        wider, floats = _RANK[code] > _RANK[value.code], (value.is_float, code in "fd")
        instruction = {
            (True, True): "fpext" if wider else "fptrunc",
            (True, False): "fptosi",
            (False, True): "uitofp" if value.code == "?" else "sitofp",
            (False, False): "zext" if value.code == "?" else "sext" if wider else "trunc",
        }[floats]
        name = assign(f"{instruction} {value} to {type_of(code, value.lanes)}")
        value = Value(name, code, value.lanes)
    if lanes and not value.lanes:
        pack = type_of(code, lanes)
        first = assign(f"insertelement {pack} poison, {value}, i32 0")
        spread = f"shufflevector {pack} {first}, {pack} poison, <{lanes} x i32> zeroinitializer"
        value = Value(assign(spread), code, lanes)
    return value


def alike(*operands: Any, lanes: int = 0) -> list[Any]:
    """`operands` as values of one type: that of the packs, or else of the other values."""
    values = [each for each in operands if isinstance(each, Value)]
    packs = [each for each in values if each.lanes]
    codes = [each.code for each in packs or values] or ["q"]
    code = max(codes, key=_RANK.__getitem__)
    floats = (e.is_float if isinstance(e, Value) else isinstance(e, float) for e in operands)
    if code not in "fd" and any(floats):
        code = "d"
    return [cast(each, code, packs[0].lanes if packs else lanes) for each in operands]


def where(mask: Mask, a: Any, b: Any) -> Any:
    if not isinstance(mask, Value):
        return a if mask else b
    a, b = alike(a, b, lanes=mask.lanes)
    return a.made(f"select {mask}, {a}, {b}")


def maximum(a: Any, b: Any) -> Any:
    """The larger of the two; `a` if either is NaN."""
    return where(b > a, b, a)


def minimum(a: Any, b: Any) -> Any:
    """The smaller of the two; `a` if either is NaN."""
    return where(b < a, b, a)


def not_nan(a: Vector) -> Mask:
    """Where `a` is not NaN."""
    return Value(assign(f"fcmp ord {a}, {a.name}"), "?", a.lanes)


def sqrt(a: Vector) -> Vector:
    return a.through("sqrt")


def reciprocal(a: Vector) -> Vector:
    """1 / a to within a few roundings, for finite, nonzero `a`. It spares the divider."""
    return a.made(f"fdiv arcp contract ninf afn {cast(1, a.code, a.lanes)}, {a.name}")
