"""Loops and branches that are decided when the kernel runs.

Python's own ``for`` and ``if`` are decided while it is compiled, so they unroll and specialise.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from napari_gcd.kernels.jit.values import Index, Mask, Trace, Value, alike, assign, cast, emit


class Variable:
    """What a `loop` or a `when` may change. A plain name cannot carry a value out of either."""

    def __init__(self, first: Any) -> None:
        (self._like,) = alike(first)
        self._place = f"%{Trace.current.name()}"
        Trace.current.variables.append(f"{self._place} = alloca {self._like.type}")
        self.value = first

    @property
    def value(self) -> Any:
        like = self._like
        return Value(assign(f"load {like.type}, ptr {self._place}"), like.code, like.lanes)

    @value.setter
    def value(self, new: Any) -> None:
        emit(f"store {cast(new, self._like.code, self._like.lanes)}, ptr {self._place}")


def _enter(label: str) -> None:
    emit(f"br label %{label}\n{label}:")


def _branch(condition: Mask, otherwise: str) -> None:
    label = Trace.current.name()
    emit(f"br {cast(condition, '?')}, label %{label}, label %{otherwise}\n{label}:")


def loop(start: Index, stop: Index = None, step: Index = 1) -> Iterator[Index]:
    """As `range` with a positive step. The body must not ``break`` or ``return``."""
    start, stop = (0, start) if stop is None else (start, stop)
    counter, test, after = Variable(cast(start, "q")), Trace.current.name(), Trace.current.name()
    _enter(test)
    index = counter.value
    _branch(index < stop, after)
    yield index
    counter.value = index + step
    emit(f"br label %{test}\n{after}:")


@contextlib.contextmanager
def when(condition: Mask) -> Iterator[None]:
    after = Trace.current.name()
    _branch(condition, after)
    yield
    _enter(after)
