"""How a result was reached, and the warnings that follow from it."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from napari_gcd.model import checks, evidence
from napari_gcd.model.evidence import NoiseCheck, PixelCounts
from napari_gcd.model.settings import Settings


class ConvergenceWarning(UserWarning):
    """`max_iterations` was reached before `tol` was."""


class Outcome(NamedTuple):
    """How a result was reached.

    Each of the `..._warning` members is a text for the user, and is empty if all is well.
    """

    settings: Settings
    """The settings, with every automatic choice made."""
    iterations: int
    converged: bool
    device: str
    notice: str = ""
    """What was done differently from what the user expects, and why."""
    noise_checks: tuple[NoiseCheck, ...] = ()
    """The check of each channel's noise, if the strength was automatic."""
    pixel_counts: tuple[PixelCounts, ...] = ()
    """The counts of each channel's pixels, if the result is refined."""
    needs_float64: bool = False
    """Whether float32 is too coarse to hold the result's values."""

    @property
    def noise_warning(self) -> str:
        """The warning about the check of the noise, and about repaired and saturated pixels."""
        about_noise = evidence.noise_warnings(self.noise_checks)
        return f"{about_noise} {evidence.pixel_warnings(self.pixel_counts)}".strip()

    def rounding_warning(self, dtype: np.dtype | str, remedy: str) -> str:
        """Return what to tell the user if the result is kept as `dtype`, and that is too coarse."""
        cause = "The values are so large beside their noise that float32 rounds them coarsely."
        return f"{cause} {remedy}" if self.needs_float64 and dtype == "float32" else ""

    @property
    def convergence_warning(self) -> str:
        """The warning about a finished solve that missed its tolerance."""
        if self.converged or not self.settings.tol:
            return ""
        return (
            f"Stopped at max_iterations={self.iterations} before reaching "
            f"tol={self.settings.tol:g}. Raise either one."
        )

    def warn(self, dtype: Any = None, *, about_noise: bool = True) -> None:
        """Issue every warning, at the line that called the public function.

        `dtype` is the input image's type. Without `about_noise`, `noise_warning` is left out.
        """
        result_dtype = checks.result_dtype(np.dtype(dtype))
        rounding = self.rounding_warning(result_dtype, "Convert the image to float64 first.")
        for message, category in (
            (self.noise_warning if about_noise else "", UserWarning),
            (rounding, UserWarning),
            (self.notice, UserWarning),
            (self.convergence_warning, ConvergenceWarning),
        ):
            if message:
                warnings.warn(message, category, stacklevel=3)
