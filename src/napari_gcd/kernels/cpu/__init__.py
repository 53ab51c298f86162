"""The kernels in numba. `napari_gcd.kernels.interface` says what each does."""

import numpy as xp

from napari_gcd.kernels.cpu.dual import Duals
from napari_gcd.kernels.cpu.gcd import extrapolate, gcd_sweep
from napari_gcd.kernels.cpu.measures import cost, gradient_gap
from napari_gcd.kernels.cpu.memory import free_bytes, put, release, using
