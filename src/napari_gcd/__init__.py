"""Fast, exact, edge-preserving denoising.

The names in `__all__` and the `napari-gcd` command are public, and later releases keep them
working. Every submodule is internal.
"""

from napari_gcd.api import ConvergenceWarning, Record, cost, denoise, iterate

__all__ = ["ConvergenceWarning", "Record", "cost", "denoise", "iterate"]
