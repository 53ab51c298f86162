"""The kernels for the CPU. `napari_gcd.kernels.interface` says what each does."""

import numpy as xp

from napari_gcd.kernels.cpu.blur import correlate, irfftn, multiplier, rfftn, separable
from napari_gcd.kernels.cpu.ct.projector import Projector
from napari_gcd.kernels.cpu.dual.duals import Duals
from napari_gcd.kernels.cpu.frames import mix_frames, variance_map
from napari_gcd.kernels.cpu.linear_algebra import (
    combine,
    curvature,
    dot,
    extrapolate,
    normal_product,
)
from napari_gcd.kernels.cpu.memory import free_bytes, put, release, using
from napari_gcd.kernels.cpu.primal.fad import fad_pixels, fad_stars
from napari_gcd.kernels.cpu.primal.gcd import gcd_sweeps
from napari_gcd.kernels.cpu.primal.measures import cost, gradient_gap
from napari_gcd.kernels.cpu.wiener.patch_filter import wiener_filter
from napari_gcd.kernels.cpu.wiener.spot_recovery import add_back_residual, peaks
