"""The kernels in CUDA, through CuPy. `napari_gcd.kernels.interface` says what each does."""

import cupy as xp

from napari_gcd.kernels.cuda.blur import correlate, multiplier
from napari_gcd.kernels.cuda.dual import Duals
from napari_gcd.kernels.cuda.fad import fad_pixels, fad_stars
from napari_gcd.kernels.cuda.gcd import gcd_sweep
from napari_gcd.kernels.cuda.measures import cost, gradient_gap
from napari_gcd.kernels.cuda.memory import free_bytes, prove, put, release, using
from napari_gcd.kernels.cuda.vectors import combine, curvature, dot, extrapolate, stiffness
