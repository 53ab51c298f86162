"""The noise model, and noise that is drawn from it."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.model.noise_model import Stripes
from napari_gcd.noise.power import interpolation_matrix, multiply_along_axes
from napari_gcd.noise.tolerances import NEGLIGIBLE


class Noise(NamedTuple):
    """The noise of one sample, in the sample's unit."""

    brightness: np.ndarray
    variance: np.ndarray
    """The variance at each `brightness`. It is linear between the entries, and beyond the last."""
    sigmas: np.ndarray
    """The sigma at each pixel of the sample. It is 0 where the pixel is blank or missing."""
    spectrum: np.ndarray
    """The relative power of a patch's cosine coefficients. Empty for white noise."""
    oversampling: np.ndarray
    """How many times each axis is oversampled."""
    stripes: tuple[Stripes, ...] = ()
    photon: float = 0.0
    """The value of one photon if the image counts few photons, and otherwise 0."""
    doubtful: bool = False
    """Whether detail could not be told from noise. The variance is then a low guess."""
    mismatch: float = 1.0
    """The sigma of the user's noise over the image's, if the two disagree. Otherwise 1."""

    @classmethod
    def white(cls, y: np.ndarray, sigma: float) -> "Noise":
        """Return noise with one `sigma` at every pixel of `y` that is not missing."""
        sigmas = np.where(np.isfinite(y), np.float32(sigma), 0)
        return cls(np.zeros(1), np.full(1, sigma**2), sigmas, np.empty(0), np.ones(y.ndim, int))

    @property
    def sigma(self) -> float:
        """The root mean square of the noise, over the pixels that have any."""
        stripe_variance = sum(stripe.variance * self._dark_variance for stripe in self.stripes)
        return math.sqrt(np.mean(self._variances, dtype=np.float64) + stripe_variance)

    @property
    def _variances(self) -> np.ndarray:
        noisy = self.sigmas[self.sigmas > 0]
        return np.square(noisy) if noisy.size else self.variance[:1]

    @property
    def _dark_variance(self) -> float:
        """The variance in the dark, to which the variances of the stripes are relative.

        Stripes are as strong in the dark as elsewhere, and show most there.
        """
        return float(max(np.quantile(self._variances, 1 / 4), self._variances.mean() / 4))

    @property
    def kind(self) -> str:
        name = "counted" if self.photon else "correlated" if self.spectrum.size else "white"
        return name + ", striped" * bool(self.stripes)

    def with_stripes(self, variances: dict[tuple[int, ...], float]) -> "Noise":
        """Return the noise with stripes, given their variances by the axes that they lie along."""
        ratios = {along: variance / self._dark_variance for along, variance in variances.items()}
        stripes = (Stripes(along, float(f"{ratio:.3g}")) for along, ratio in ratios.items())
        return self._replace(stripes=tuple(stripes))

    def weakened(self, factor: float) -> "Noise":
        """Return this noise with `factor` times the sigma."""
        variance, sigmas = self.variance * factor**2, self.sigmas * factor
        return self._replace(variance=variance, sigmas=sigmas, photon=0.0)

    def probe(self, y: np.ndarray, amplitude: float, seed: int = 0) -> np.ndarray:
        """Return noise like that in `y`, but `amplitude` times as large."""
        rng = np.random.default_rng(seed)

        def random_signs(shape: list[int]) -> np.ndarray:
            return rng.integers(0, 2, shape, np.int8) * np.float32(2) - 1

        # Where photons are few, no added noise is a small change. So the probe takes photons away.
        if self.photon:
            counts = np.rint(np.nan_to_num(y - self.brightness[0]) / self.photon).astype(int)
            # Up to half are taken, if that is needed for the number lost to vary only slightly.
            lost_fraction = np.clip(
                NEGLIGIBLE**-2 / max(counts.sum(), 1), amplitude**2 / (1 + amplitude**2), 1 / 2
            )
            lost = rng.binomial(counts.clip(0), lost_fraction)
            change = (lost_fraction * counts - lost) / (1 - lost_fraction)
            return (self.photon * change * (self.sigmas > 0)).astype(np.float32)
        if self.spectrum.size:
            shape = [scipy.fft.next_fast_len(n, real=True) for n in y.shape]
            pairs = zip(self.spectrum.shape, shape, strict=True)
            power = multiply_along_axes(
                [interpolation_matrix(length, np.arange(n) / n) for length, n in pairs],
                self.spectrum,
            )
            gains = np.sqrt(power / power.mean(), dtype=np.float32)
            field = scipy.fft.idctn(random_signs(shape) * gains, norm="ortho")
            field = field[tuple(map(slice, y.shape))]
        else:
            field = random_signs(list(y.shape))
        field = self.sigmas * field
        for along, variance in self.stripes:
            offsets_shape = [1 if axis in along else n for axis, n in enumerate(y.shape)]
            line_offsets = random_signs(offsets_shape)
            field += math.sqrt(variance * self._dark_variance) * line_offsets * (self.sigmas > 0)
        return (amplitude * field).astype(np.float32)
