"""The noise model, and noise that is drawn from it."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from napari_gcd.model.noise_model import Stripes
from napari_gcd.noise.power import along_axes, interpolation
from napari_gcd.noise.tolerances import NEGLIGIBLE


class Noise(NamedTuple):
    brightness: np.ndarray
    variance: np.ndarray
    """At each brightness. It goes linearly between them, and beyond the last."""
    sigmas: np.ndarray
    """The standard deviation at each pixel of the sample; 0 where it is blank or missing."""
    spectrum: np.ndarray
    """The relative power of a patch's cosine coefficients. Empty for white noise."""
    stretch: np.ndarray
    """How many times each axis is oversampled."""
    stripes: tuple[Stripes, ...] = ()
    photon: float = 0.0
    """If the image counts few photons, the value of one."""
    doubtful: bool = False
    """Whether detail could not be told from noise. The variance is then a low guess."""

    mismatch: float = 1.0
    """If the user gave the noise and the image contradicts it: its sigma over the image's."""

    @classmethod
    def white(cls, y: np.ndarray, sigma: float) -> "Noise":
        """Return noise with one `sigma` at every pixel of `y` that is not missing."""
        sigmas = np.where(np.isfinite(y), np.float32(sigma), 0)
        return cls(np.zeros(1), np.full(1, sigma**2), sigmas, np.empty(0), np.ones(y.ndim, int))

    @property
    def sigma(self) -> float:
        """The root mean square of the noise, over the pixels that have any."""
        stripes = sum(each.variance * self._dark_variance for each in self.stripes)
        return math.sqrt(np.mean(self._variances, dtype=np.float64) + stripes)

    @property
    def _variances(self) -> np.ndarray:
        noisy = self.sigmas[self.sigmas > 0]
        return np.square(noisy) if noisy.size else self.variance[:1]

    @property
    def _dark_variance(self) -> float:
        """What stripes are relative to. They are as strong in the dark, where they show most."""
        return float(max(np.quantile(self._variances, 1 / 4), self._variances.mean() / 4))

    @property
    def kind(self) -> str:
        words = "counted" if self.photon else "correlated" if self.spectrum.size else "white"
        return words + ", striped" * bool(self.stripes)

    def with_stripes(self, variances: dict[tuple[int, ...], float]) -> "Noise":
        """Return the noise with stripes, given their variances by the axes that they lie along."""
        ratios = {along: variance / self._dark_variance for along, variance in variances.items()}
        found = (Stripes(along, float(f"{ratio:.3g}")) for along, ratio in ratios.items())
        return self._replace(stripes=tuple(found))

    def weakened(self, factor: float) -> "Noise":
        """Return the same noise with `factor` times the standard deviation."""
        variance, sigmas = self.variance * factor**2, self.sigmas * factor
        return self._replace(variance=variance, sigmas=sigmas, photon=0.0)

    def probe(self, y: np.ndarray, size: float) -> np.ndarray:
        """Return noise like that in `y`, but `size` times as large, and the same at every call."""
        rng = np.random.default_rng(0)

        def signs(shape: list[int]) -> np.ndarray:
            return rng.integers(0, 2, shape, np.int8) * np.float32(2) - 1

        if self.photon:  # few photons are no small change to anything, so some are taken away
            counts = np.rint(np.nan_to_num(y - self.brightness[0]) / self.photon).astype(int)
            # Up to half, if that is what it takes for the number lost to vary only slightly.
            lost = np.clip(NEGLIGIBLE**-2 / max(counts.sum(), 1), size**2 / (1 + size**2), 1 / 2)
            change = (lost * counts - rng.binomial(counts.clip(0), lost)) / (1 - lost)
            return (self.photon * change * (self.sigmas > 0)).astype(np.float32)
        if self.spectrum.size:
            shape = [scipy.fft.next_fast_len(n, real=True) for n in y.shape]
            pairs = zip(self.spectrum.shape, shape, strict=True)
            power = along_axes(
                [interpolation(own, np.arange(n) / n) for own, n in pairs], self.spectrum
            )
            amplitude = np.sqrt(power / power.mean(), dtype=np.float32)
            field = scipy.fft.idctn(signs(shape) * amplitude, norm="ortho")
            field = field[tuple(map(slice, y.shape))]
        else:
            field = signs(list(y.shape))
        field = self.sigmas * field
        for along, variance in self.stripes:
            lines = signs([1 if axis in along else n for axis, n in enumerate(y.shape)])
            field += math.sqrt(variance * self._dark_variance) * lines * (self.sigmas > 0)
        return (size * field).astype(np.float32)
