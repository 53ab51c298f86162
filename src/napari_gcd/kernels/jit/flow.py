"""Loops and branches that are decided when the kernel runs.

Python's ``for`` and ``if`` are decided while the kernel is traced, so ``for`` unrolls a loop and
``if`` specialises the kernel.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from napari_gcd.kernels.jit.values import Index, Mask, Trace, Value, assign, cast, emit, promote


class Variable:
    """A mutable value, which the body of a `loop` or a `when` may change through `value`.

    A plain Python name cannot carry a result out of such a body. The type is that of `initial`.
    """

    def __init__(self, initial: Any) -> None:
        (self._prototype,) = promote(initial)
        self._address = f"%{Trace.current.new_name()}"
        Trace.current.variables.append(f"{self._address} = alloca {self._prototype.type}")
        self.value = initial

    @property
    def value(self) -> Any:
        prototype = self._prototype
        return Value(
            assign(f"load {prototype.type}, ptr {self._address}"), prototype.code, prototype.lanes
        )

    @value.setter
    def value(self, new: Any) -> None:
        emit(f"store {cast(new, self._prototype.code, self._prototype.lanes)}, ptr {self._address}")


def _jump_to_new_label(label: str) -> None:
    """Define `label` at this point of the trace, and continue from there."""
    emit(f"br label %{label}\n{label}:")


def _jump_unless(condition: Mask, target: str) -> None:
    """Jump to the label `target` if `condition` is false, and otherwise continue."""
    label = Trace.current.new_name()
    emit(f"br {cast(condition, '?')}, label %{label}, label %{target}\n{label}:")


def loop(start: Index, stop: Index = None, step: Index = 1) -> Iterator[Index]:
    """Loop at run time, as over a `range` with a positive step.

    The body is traced once, and must not ``break`` or ``return``.
    """
    start, stop = (0, start) if stop is None else (start, stop)
    counter, test_label, end_label = (
        Variable(cast(start, "q")),
        Trace.current.new_name(),
        Trace.current.new_name(),
    )
    _jump_to_new_label(test_label)
    index = counter.value
    _jump_unless(index < stop, end_label)
    yield index
    counter.value = index + step
    emit(f"br label %{test_label}\n{end_label}:")


@contextlib.contextmanager
def when(condition: Mask) -> Iterator[None]:
    """Run the body of the ``with`` statement only if the scalar `condition` is true at run time."""
    end_label = Trace.current.new_name()
    _jump_unless(condition, end_label)
    yield
    _jump_to_new_label(end_label)
