"""Fast, exact, edge-preserving denoising.

The names in `__all__` and the `napari-gcd` command are public, and later releases keep them
working. Every submodule is internal.
"""

from napari_gcd.api import ConvergenceWarning, Record, cost, denoise, iterate
from napari_gcd.files.formats import load_settings
from napari_gcd.files.recipes import save_settings

__all__ = [
    "ConvergenceWarning",
    "Record",
    "cost",
    "denoise",
    "iterate",
    "load_settings",
    "save_settings",
]
