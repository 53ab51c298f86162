"""The kernels in CUDA, through CuPy. `napari_gcd.kernels.interface` says what each does."""

import cupy as xp

from napari_gcd.kernels.cuda.dual import Duals
from napari_gcd.kernels.cuda.gcd import extrapolate, gcd_sweep
from napari_gcd.kernels.cuda.measures import cost, gradient_gap
from napari_gcd.kernels.cuda.memory import free_bytes, prove, put, release, using
