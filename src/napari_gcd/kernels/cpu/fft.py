"""Fourier transforms of small blocks, with one block in each lane of a short pack.

Element n of the blocks has its real part at 2 n lanes, and its imaginary part next. The transform
takes its input in bit-reversed order along each axis, and is not scaled.
"""

import numpy as np

from napari_gcd.kernels.cpu.compiler import inline, kernel
from napari_gcd.kernels.cpu.simd import SHORT_LANES, Pack, load_short, store
from napari_gcd.model.wiener import LONGEST_SIDE, Triple

Complex = tuple[Pack, Pack]
_LARGE_PLANE = 64  # elements; a smaller one is not worth a call
_ROOT_HALF = 0.5**0.5


@inline
def get(z: np.ndarray, n: int) -> Complex:
    return load_short(z, 2 * n * SHORT_LANES), load_short(z, (2 * n + 1) * SHORT_LANES)


@inline
def put(z: np.ndarray, n: int, value: Complex) -> None:
    store(z, 2 * n * SHORT_LANES, value[0])
    store(z, (2 * n + 1) * SHORT_LANES, value[1])


@inline
def _times(a: Complex, re: float, im: float) -> Complex:
    return a[0] * re - a[1] * im, a[0] * im + a[1] * re


@inline
def _turned(a: Complex, twiddles: np.ndarray, n: int) -> Complex:
    return _times(a, twiddles[np.uint64(2 * n)], twiddles[np.uint64(2 * n + 1)])


@inline
def _two(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _four(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    (a, b), (c, d) = _two(a, b), _two(c, d)
    (a, c), (b, d) = _two(a, c), _two(b, (d[1], -d[0]))
    return a, b, c, d


@inline
def _get_four(z: np.ndarray, at: int, apart: int) -> tuple[Complex, ...]:
    return get(z, at), get(z, at + apart), get(z, at + 2 * apart), get(z, at + 3 * apart)


@inline
def _put_two(z: np.ndarray, at: int, apart: int, a: Complex, b: Complex) -> None:
    a, b = _two(a, b)
    put(z, at, a)
    put(z, at + apart, b)


@inline
def _put_four(z: np.ndarray, at: int, apart: int, values: tuple[Complex, ...]) -> None:
    for n in range(4):
        put(z, at + n * apart, values[n])


@inline
def line_start(count: int, step: int, length: int) -> int:
    """Where line number `count` starts, among those of `length` elements `step` apart."""
    within = count & (step - 1)
    return (count - within) * length + within


@inline
def transform(z: np.ndarray, size: int, sides: Triple, twiddles: np.ndarray, half: bool) -> None:
    """Transform the blocks in the first `size` elements of `z`, in place.

    With `half`, the planes of negative frequency hold zeros: the odd ones from the fourth.
    """
    depth, height, width = sides
    plane = height * width
    # A large plane is finished while it is in the nearest cache. Small ones go all at once.
    length = plane if plane >= _LARGE_PLANE else size
    for n in range(size // length):
        if not (half and n & 1 and n & (depth - 1) > 1):
            _along(z[2 * n * length * SHORT_LANES :], length, width, 1, twiddles)
            _along(z[2 * n * length * SHORT_LANES :], length, height, width, twiddles)
    _along(z, size, depth, plane, twiddles)


@kernel
def _along(z: np.ndarray, size: int, side: int, step: int, twiddles: np.ndarray) -> None:
    """Transform every line of `side` elements that lie `step` apart."""
    # The shortest transforms need no twiddles. Each further stage joins four of them.
    done = side
    while done > 8:
        done //= 4
    if done == 2:
        for count in range(size // 2):
            at = line_start(count, step, 2)
            _put_two(z, at, step, get(z, at), get(z, at + step))
    elif done == 4:
        for count in range(size // 4):
            at = line_start(count, step, 4)
            _put_four(z, at, step, _four(*_get_four(z, at, step)))
    elif done == 8:
        for count in range(size // 8):
            at = line_start(count, step, 8)
            even, odd = (
                _four(*_get_four(z, at, step)),
                _four(*_get_four(z, at + 4 * step, step)),
            )
            _put_two(z, at, 4 * step, even[0], odd[0])
            _put_two(z, at + step, 4 * step, even[1], _times(odd[1], _ROOT_HALF, -_ROOT_HALF))
            _put_two(z, at + 2 * step, 4 * step, even[2], (odd[2][1], -odd[2][0]))
            _put_two(z, at + 3 * step, 4 * step, even[3], _times(odd[3], -_ROOT_HALF, -_ROOT_HALF))
    while done < side:
        turn = LONGEST_SIDE // (4 * done)
        for count in range(size // (4 * done)):
            first = line_start(count, step, 4 * done)
            for m in range(done):
                a, b, c, d = _get_four(z, first + m * step, done * step)
                b, c = _turned(b, twiddles, 2 * m * turn), _turned(c, twiddles, m * turn)
                joined = _four(a, b, c, _turned(d, twiddles, 3 * m * turn))
                _put_four(z, first + m * step, done * step, joined)
        done *= 4
