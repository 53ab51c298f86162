"""Fast, exact, edge-preserving denoising and reconstruction.

The names in `__all__` and the `napari-gcd` command are public, and later releases keep them
working. Every submodule is internal.
"""

from napari_gcd.api import Record, cost, denoise, iterate
from napari_gcd.files.formats import load_settings
from napari_gcd.files.settings_io import save_settings
from napari_gcd.model.geometry import ConeBeam, FanBeam, FourierSampling, ParallelBeam
from napari_gcd.model.optics import Optics
from napari_gcd.model.outcome import ConvergenceWarning
from napari_gcd.reconstruction.api import project, reconstruct

__all__ = [
    "ConeBeam",
    "ConvergenceWarning",
    "FanBeam",
    "FourierSampling",
    "Optics",
    "ParallelBeam",
    "Record",
    "cost",
    "denoise",
    "iterate",
    "load_settings",
    "project",
    "reconstruct",
    "save_settings",
]
