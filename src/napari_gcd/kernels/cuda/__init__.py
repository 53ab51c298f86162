"""The kernels in CUDA, through CuPy. `napari_gcd.kernels.interface` says what each does."""

import cupy as xp

from napari_gcd.kernels.cuda.dual import Duals
from napari_gcd.kernels.cuda.gcd import gcd_sweeps
from napari_gcd.kernels.cuda.memory import count, current, free_bytes, probe, put, release, using
from napari_gcd.kernels.cuda.projector import Projector
from napari_gcd.kernels.cuda.refine import (
    add_back_residual,
    mix_frames,
    peaks,
    variance_map,
    wiener_filter,
)
from napari_gcd.kernels.cuda.simple_kernels import (
    combine,
    correlate,
    cost,
    curvature,
    dot,
    extrapolate,
    fad_pixels,
    fad_stars,
    gradient_gap,
    irfftn,
    multiplier,
    normal_product,
    rfftn,
    separable,
)
