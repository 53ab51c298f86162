"""Finding the value at which a detector saturates, from the largest values of an image."""

import math

import numpy as np

from napari_gcd.noise.blanks import piles_up
from napari_gcd.noise.tolerances import MIN_BITS, MIN_SAMPLES


def find(values: np.ndarray, counts: np.ndarray) -> float | None:
    """Return the largest of the distinct, ascending `values` if pixels pile up on it.

    The `values` occur `counts` times. Two pixels are enough if their value is the full scale of an
    analogue-to-digital converter, such as 4095.
    """
    if len(values) <= 2 or counts[-1] < 2:
        return None
    maximum = float(values[-1])
    bits = math.log2(maximum + 1) if maximum > 0 else 0.0
    stands_out = counts[-1] > 2 * counts[-1 - MIN_SAMPLES : -1].max()
    full_scale = bits.is_integer() and bits >= MIN_BITS
    return maximum if full_scale or stands_out or piles_up(counts[::-1]) else None
