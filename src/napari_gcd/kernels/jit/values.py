"""Symbolic values. Arithmetic on a `Value` computes nothing: it adds an instruction to the trace.

The trace is text in LLVM's intermediate representation (IR). A value is a scalar, or a SIMD (single
instruction, multiple data) vector, whose lanes are operated on together. A scalar that is combined
with a vector is broadcast and converted to the vector's type, so a formula reads as it does in the
paper.
"""

import itertools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

# Annotations for what a kernel computes with: a SIMD vector, booleans, an integer and a float.
# Each stands for a `Value`, or for a Python number that is known at trace time.
Vector = Any
Mask = Any
Index = Any
Real = Any

TYPES = {"?": "i1", "i": "i32", "q": "i64", "f": "float", "d": "double"}
"""The LLVM type for each type code of `struct`. Mixed types are promoted to the later entry."""
_RANK = {code: rank for rank, code in enumerate(TYPES)}


class Trace:
    """The IR recorded so far for the kernel that is being compiled.

    Only one kernel is traced at a time, and its trace is `Trace.current`.
    """

    current: "Trace"

    def __init__(self) -> None:
        self.variables: list[str] = []
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}
        self._counter = itertools.count()

    def new_name(self) -> str:
        """Return an unused name for a register or a label."""
        return f"v{next(self._counter)}"


def type_of(code: str, lanes: int) -> str:
    """Return the LLVM type of a vector of `lanes` elements, or of a scalar if `lanes` is 0."""
    return f"<{lanes} x {TYPES[code]}>" if lanes else TYPES[code]


def emit(line: str) -> None:
    """Append a line of IR to the current trace."""
    Trace.current.lines.append(line)


def assign(instruction: str) -> str:
    """Emit `instruction`, and return the name of the new register that holds its result."""
    name = f"%{Trace.current.new_name()}"
    emit(f"{name} = {instruction}")
    return name


def call(intrinsic: str, result_type: str, *arguments: Any) -> str:
    """Declare an LLVM intrinsic, and return the instruction that calls it, without emitting that.

    Each argument is a `Value`, or IR text of the form "type operand".
    """
    types = ", ".join(a.type if isinstance(a, Value) else a.rsplit(" ", 1)[0] for a in arguments)
    Trace.current.declarations[f"declare {result_type} @llvm.{intrinsic}({types})"] = None
    return f"call {result_type} @llvm.{intrinsic}({', '.join(map(str, arguments))})"


def _binary_operator(float_opcode: str, integer_opcode: str) -> Callable[[Any, Any], Any]:
    """Return an operator method that emits the opcode for its operands' type.

    An empty opcode means that the operator does not support that type.
    """

    def operator(a: Any, b: Any) -> Any:
        a, b = promote(a, b)
        opcode = float_opcode if a.is_float else integer_opcode
        if not opcode:
            raise TypeError(f"{float_opcode or integer_opcode} does not take {a.type}")
        code = "?" if "cmp" in opcode else a.code
        return Value(assign(f"{opcode} {a}, {b.name}"), code, a.lanes)

    return operator


def _reflected(operator: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return `operator` with its operands swapped, for methods such as `__rsub__`."""
    return lambda a, b: operator(b, a)


class Value:
    """A scalar or a SIMD vector in the trace.

    `name` is its register or literal in the IR, and `code` its type code, a key of `TYPES`. `lanes`
    is the length of a vector, and 0 for a scalar.
    """

    def __init__(self, name: str, code: str, lanes: int = 0) -> None:
        self.name, self.code, self.lanes = name, code, lanes
        self.type, self.is_float = type_of(code, lanes), code in "fd"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("This is not known until the kernel runs. Use `when` or `where`.")

    def assign_like(self, instruction: str) -> Any:
        """Emit `instruction`, whose result has this value's type, and return the result."""
        return Value(assign(instruction), self.code, self.lanes)

    @property
    def suffix(self) -> str:
        """The suffix that selects an LLVM intrinsic for this type, such as "v16f32"."""
        element = {"f": "f32", "d": "f64"}.get(self.code, TYPES[self.code])
        return f"v{self.lanes}{element}" if self.lanes else element

    def apply_intrinsic(self, intrinsic: str) -> Any:
        """Return the result of a one-argument LLVM intrinsic, such as "sqrt", on this value."""
        return self.assign_like(call(f"{intrinsic}.{self.suffix}", self.type, self))

    __array_ufunc__ = None  # makes a NumPy scalar on the left defer to the reflected operators
    __add__ = __radd__ = _binary_operator("fadd contract", "add")
    __mul__ = __rmul__ = _binary_operator("fmul contract", "mul")
    __sub__ = _binary_operator("fsub contract", "sub")
    __rsub__ = _reflected(__sub__)
    __truediv__ = _binary_operator("fdiv contract", "")
    __rtruediv__ = _reflected(__truediv__)
    __and__ = __rand__ = _binary_operator("", "and")
    __or__ = __ror__ = _binary_operator("", "or")
    __lshift__ = _binary_operator("", "shl")
    __rshift__ = _binary_operator("", "ashr")
    __rrshift__ = _reflected(__rshift__)
    __lt__ = _binary_operator("fcmp olt", "icmp slt")
    __le__ = _binary_operator("fcmp ole", "icmp sle")
    __gt__ = _binary_operator("fcmp ogt", "icmp sgt")
    __ge__ = _binary_operator("fcmp oge", "icmp sge")
    __eq__ = _binary_operator("fcmp oeq", "icmp eq")
    __ne__ = _binary_operator("fcmp une", "icmp ne")
    _quotient = _binary_operator("", "sdiv")

    def __neg__(self) -> Any:
        return self.assign_like(f"fneg {self}") if self.is_float else 0 - self

    def __invert__(self) -> Any:
        return self.assign_like(f"xor {self}, {cast(-1, self.code, self.lanes).name}")

    def __abs__(self) -> Any:
        return self.apply_intrinsic("fabs") if self.is_float else maximum(self, -self)

    def __floordiv__(self, divisor: Any) -> Any:
        """Divide and round down, as Python does. The divisor must be positive."""
        if isinstance(divisor, int) and divisor.bit_count() == 1:
            return self >> (divisor.bit_length() - 1)
        quotient = self._quotient(divisor)
        return where(quotient * divisor > self, quotient - 1, quotient)

    def __mod__(self, divisor: Any) -> Any:
        return self - self // divisor * divisor

    def __divmod__(self, divisor: Any) -> tuple[Any, Any]:
        return self // divisor, self % divisor


def _literal(number: Any, code: str) -> str:
    """Return `number` as an IR literal of the type `code`."""
    if code == "?":
        return "true" if number else "false"
    if code in "iq":
        return str(int(number))
    with np.errstate(over="ignore"):
        rounded = float(np.dtype(code).type(number))
    return f"0x{struct.pack('>d', rounded).hex()}"


def cast(value: Any, code: str, lanes: int | None = None) -> Any:
    """Convert `value` to the type `code`, and broadcast a scalar to `lanes` lanes if given.

    A float that is converted to an integer is truncated towards zero.
    """
    if not isinstance(value, Value):
        literal = _literal(value, code)
        return Value(f"splat ({TYPES[code]} {literal})" if lanes else literal, code, lanes or 0)
    if value.code != code:
        wider, are_floats = _RANK[code] > _RANK[value.code], (value.is_float, code in "fd")
        instruction = {
            (True, True): "fpext" if wider else "fptrunc",
            (True, False): "fptosi",
            (False, True): "uitofp" if value.code == "?" else "sitofp",
            (False, False): "zext" if value.code == "?" else "sext" if wider else "trunc",
        }[are_floats]
        name = assign(f"{instruction} {value} to {type_of(code, value.lanes)}")
        value = Value(name, code, value.lanes)
    if lanes and not value.lanes:
        vector_type = type_of(code, lanes)
        first_lane = assign(f"insertelement {vector_type} poison, {value}, i32 0")
        broadcast = (
            f"shufflevector {vector_type} {first_lane}, {vector_type} poison, "
            f"<{lanes} x i32> zeroinitializer"
        )
        value = Value(assign(broadcast), code, lanes)
    return value


def promote(*operands: Any, lanes: int = 0) -> list[Any]:
    """Convert `operands` to values of one type and one number of lanes.

    The type is the widest among the vectors or, with no vector, among the scalar `Value`s. An
    integer type gives way to float64 if any operand is a float. `lanes` applies only if there is no
    vector.
    """
    values = [operand for operand in operands if isinstance(operand, Value)]
    vectors = [operand for operand in values if operand.lanes]
    codes = [operand.code for operand in vectors or values] or ["q"]
    code = max(codes, key=_RANK.__getitem__)
    are_floats = (
        operand.is_float if isinstance(operand, Value) else isinstance(operand, float)
        for operand in operands
    )
    if code not in "fd" and any(are_floats):
        code = "d"
    return [cast(operand, code, vectors[0].lanes if vectors else lanes) for operand in operands]


def where(mask: Mask, a: Any, b: Any) -> Any:
    """Return `a` where `mask` is true and `b` elsewhere, as `np.where` does."""
    if not isinstance(mask, Value):
        return a if mask else b
    a, b = promote(a, b, lanes=mask.lanes)
    return a.assign_like(f"select {mask}, {a}, {b}")


def maximum(a: Any, b: Any) -> Any:
    """Return the larger of `a` and `b`, or `a` if either is NaN."""
    return where(b > a, b, a)


def minimum(a: Any, b: Any) -> Any:
    """Return the smaller of `a` and `b`, or `a` if either is NaN."""
    return where(b < a, b, a)


def not_nan(a: Vector) -> Mask:
    """Return a mask that is true where `a` is not NaN."""
    return Value(assign(f"fcmp ord {a}, {a.name}"), "?", a.lanes)


def sqrt(a: Vector) -> Vector:
    return a.apply_intrinsic("sqrt")


def reciprocal(a: Vector) -> Vector:
    """Return 1 / a to within a few rounding errors, for finite, nonzero `a`.

    LLVM may use the CPU's approximate reciprocal, which avoids the slow division instruction.
    """
    return a.assign_like(f"fdiv arcp contract ninf afn {cast(1, a.code, a.lanes)}, {a.name}")
