"""The options of `denoise`, `iterate` and `cost`: their types, defaults and meaning."""

import copy
import dataclasses
import math
import os
import re
from collections.abc import Sequence
from typing import Any

from napari_gcd.model import checks, psf, refinement
from napari_gcd.model.checks import Array
from napari_gcd.model.joint import MAX_COLOURS
from napari_gcd.model.methods import SOLVERS
from napari_gcd.model.potentials import DATA_FITS, POTENTIALS, QGG, Curve, Potential
from napari_gcd.model.psf import PSF

PerChannel = float | Sequence[float] | None

DEFAULT_TOL = 0.01
PER_CHANNEL = ("beta", "delta", "data_delta")
PER_PIXEL = ("weights", "kappa", "initial")
ARRAYS = (*PER_PIXEL, "noise")
"""The options that belong to one image, and are not stored with settings."""
RECONSTRUCTION_OPTIONS = (
    "beta", "potential", "delta", "q", "neighbors", "spacing", "distance_weighting", "kappa",
    "bounds", "max_iterations", "tol", "initial", "device",
)  # fmt: skip
"""The options of `denoise` that mean the same in `reconstruct`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """Options
    -------
    beta : float, one float per channel, or None
        Strength of the penalty. Larger smooths more. By default it is chosen from the image.
    potential : str
        The penalty psi on the difference of two neighbours, one of
        {potentials}.
        "tv" is total variation, and "-iso" acts on the norm of the gradient.
    delta : float, one float per channel, or None
        Differences well above `delta` count as edges. In the image's units, and by default
        chosen from it. Used by "huber", "fair", "hyperbola" and "qgg".
    q : float
        The exponent of "qgg" (1 < q <= 2) and "lq-iso" (1 <= q <= 2). Smaller keeps edges.
    neighbors : int or None
        4 or 8 in 2D, 6 or 26 in 3D; None takes the fewer. Isotropic potentials have no choice.
    spacing : sequence of float, or None
        The pixel size along each smoothed axis, in the order of `axes`. Only ratios matter,
        unless `psf` is `Optics`.
    distance_weighting : bool
        Whether the penalty on a pair is divided by its distance.
    axes : sequence of int, or None
        The one to three axes smoothed together; slices along any other are independent.
        None takes every axis but `channel_axis` and `joint_axis`.
    channel_axis : int or None
        An axis that is not smoothed, and along which automatic values may differ.
    joint_axis : int or None
        An axis along which the same scene is seen again, such as time, colour or wavelength.
        Its frames help each other in the second stage, so they are no longer independent.
        An exact minimiser shares nothing. It may also be the `channel_axis`. An xarray's time
        or RGB axis is joined by default, unless `beta`, `axes` or None is given.
    weights : array or None
        Non-negative trust in each pixel, broadcast to the image. 0 fills the pixel in.
    kappa : array or None
        Non-negative local strength, broadcast to the image. 0 cuts a pixel from its neighbours.
    bounds : (lo, hi) or None
        Limits on the result. Either may be None.
    data_fit : str
        The penalty phi on a pixel's departure from the data: "l2", or for outliers "huber",
        "l1" or "lp" (the absolute value to the power `p`, over `p`).
    data_delta : float, one float per channel, or None
        The threshold of ``data_fit="huber"``. By default it is chosen from the noise.
    p : float
        The exponent of ``data_fit="lp"``, from 1 to 2.
    psf : Optics, one Optics per channel, float, tuple of float, array, sparse matrix or None
        The blur to undo. `Optics` need `spacing` in microns. A number, or one per smoothed axis,
        is the standard deviation of a Gaussian in pixels. An array is a kernel, applied as
        `scipy.ndimage.convolve` does, and is not normalised. A minimiser reflects the image at its
        edges. A SciPy sparse matrix acts on the smoothed axes, flattened in C order.
    refine : bool or None
        Whether the minimiser goes on to guide a Wiener filter, which gives a better image that
        is not the minimiser. With a `psf`, that image is then deconvolved by Richardson and Lucy's
        iteration. By default it does if `beta` is automatic, unless `data_fit` is robust.
    refinement : list or None
        The noise model and the choices of that stage, as an export records them for each channel.
        By default they are chosen from the image.
    repair : bool
        Whether a refined result has its dead, hot and noisy pixels replaced: those that stand out
        alone. A warning says how many there were.
    noise : array or None
        Noise alone, such as a crop of empty background or dark frames, for the automatic choices
        to go by. It has the image's axes, or only the smoothed ones. Any before them are repeats.
    solver : str
        One of {solvers}.
    inner_iterations : int
        Majorise-minimise steps per visit to a pixel, in "gcd".
    momentum : bool
        Over-relaxation or Nesterov's acceleration, for fewer sweeps. It can cost memory.
    max_iterations : int
        The most sweeps to run.
    tol : float
        Stop once the root-mean-square distance to the minimiser is below `tol` times the noise's
        standard deviation. That is proved if the solver gives a gap, to a factor of 2 under total
        variation, and is otherwise estimated. 0 runs exactly `max_iterations` sweeps.
    initial : array or None
        The image to start from; by default the input.
    device : str
        "auto" (a GPU if one works, else the CPU), "cpu", "cuda" or "cuda:N".
    """

    beta: PerChannel = None
    _: dataclasses.KW_ONLY
    potential: str = "huber"
    delta: PerChannel = None
    q: float = 1.2
    neighbors: int | None = None
    spacing: Sequence[float] | None = None
    distance_weighting: bool = True
    axes: Sequence[int] | None = None
    channel_axis: int | None = None
    joint_axis: int | None = None
    weights: Array | None = None
    kappa: Array | None = None
    bounds: tuple[float | None, float | None] | None = None
    data_fit: str = "l2"
    data_delta: PerChannel = None
    p: float = 1.5
    psf: Any = None
    refine: bool | None = None
    refinement: Any = None
    repair: bool = True
    noise: Array | None = None
    solver: str = "auto"
    inner_iterations: int = 1
    momentum: bool = True
    max_iterations: int = 5000
    tol: float = DEFAULT_TOL
    initial: Array | None = None
    device: str = "auto"

    def __post_init__(self) -> None:
        """Check all that does not depend on the image, and store each value in one form."""
        self._set(
            {name: value for name, value in vars(self).items() if value is not DEFAULTS[name]}
        )

    def _set(self, values: dict[str, Any]) -> None:
        """Check and store `values`, then check the options that depend on each other."""
        for name, value in values.items():
            optional = value is None and DEFAULTS[name] is None
            object.__setattr__(self, name, None if optional else _CHECKS[name](name, value))
        if self.psi.has_power:
            checks.number("q", self.q, 1, 2, above=self.psi.kind == QGG)
        if self.psf is not None and {"psf", "spacing"} & set(values):
            object.__setattr__(self, "psf", psf.with_spacing(self.psf, self.spacing))
        if self.refine and self.psf is not None and not self.may_deconvolve:
            raise ValueError(
                "refine can be used with a psf only if data_fit is 'l2', and the psf is no sparse "
                "matrix and has no negative entry. Leave out refine."
            )

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Settings":
        """Return settings from a dictionary, with a helpful error for a misspelt key."""
        for name in options:
            if name not in DEFAULTS:
                raise TypeError(f"There is no option {name!r}.{checks.hint(name, DEFAULTS)}")
        return cls(**options)

    def replace(self, **changes: Any) -> "Settings":
        changed = copy.copy(self)
        changed._set(changes)
        return changed

    @property
    def psi(self) -> Potential:
        """The potential of the penalty."""
        return POTENTIALS[self.potential]

    @property
    def phi(self) -> Potential:
        """The curve of the data fit."""
        return DATA_FITS[self.data_fit]

    @property
    def is_l2_denoising(self) -> bool:
        """Whether this is denoising by least squares, with no blur and no robust fit."""
        return self.psf is None and self.data_fit == "l2"

    @property
    def psfs(self) -> tuple[PSF, ...]:
        """The point-spread functions: none, one for all the channels, or one for each."""
        return () if self.psf is None else checks.as_tuple(self.psf)

    @property
    def refines(self) -> bool:
        """Whether the minimiser is refined, with the default of `refine` resolved."""
        if self.refine is not None:
            return self.refine
        if self.psf is None:
            return self.beta is None and self.is_l2_denoising
        return self.beta is None and self.solver == "auto" and self.may_deconvolve

    @property
    def may_deconvolve(self) -> bool:
        """Whether Richardson and Lucy's iteration suits the PSFs and the data fit."""
        usable = all(each.shift_invariant and each.non_negative for each in self.psfs)
        return usable and self.data_fit == "l2"

    @property
    def deconvolves(self) -> bool:
        """Whether the image is denoised and then deconvolved, in place of minimising the cost."""
        return self.psf is not None and self.refines

    def without_blur(self) -> "Settings":
        """Return the settings of the denoising that comes before a deconvolution."""
        return self.replace(
            psf=None,
            refine=True,
            joint_axis=None,
            bounds=None,
            initial=None,
            tol=self.tol or DEFAULT_TOL,
            max_iterations=DEFAULTS["max_iterations"],
        )

    @property
    def fit_power(self) -> float:
        """The power of the residual with which the data fit grows near zero."""
        return {"l1": 1.0, "lp": self.p}.get(self.data_fit, 2.0)

    @property
    def penalty_power(self) -> float:
        """The power of the differences with which the penalty grows, if delta grows with them."""
        return 2 if self.psi.smooth else self.q if self.psi.has_power else 1

    @property
    def numeric_bounds(self) -> tuple[float, float]:
        """`bounds`, with infinities where there are none."""
        lo, hi = self.bounds or (None, None)
        return -math.inf if lo is None else lo, math.inf if hi is None else hi

    @property
    def auto_fields(self) -> list[str]:
        """The names of the values that are needed and still to be chosen from the image."""
        needed = {"beta": True, "delta": self.psi.has_delta, "data_delta": self.phi.has_delta}
        names = [name for name in needed if needed[name] and getattr(self, name) is None]
        return names + ["refinement"] * (self.refines and not self._has_refinement)

    @property
    def _has_refinement(self) -> bool:
        """Whether `refinement` is given, with its choices for any blur or joint axis."""
        if self.refinement and self.psf is not None:
            return all(each.deconvolution for each in self.refinement)
        return bool(self.refinement and (self.joint_axis is None or self.refinement[0].joint))

    @property
    def may_join(self) -> bool:
        """Whether time or colour may be joined by default: all is automatic, and is refined."""
        return self.beta is None and self.refines and self.refinement is self.psf is None

    def with_colours_as_channels(self, shape: tuple[int, ...]) -> "Settings":
        """Return the settings with a joint axis as short as RGBA as the channel axis too.

        Each colour then gets its own noise and strength. Values that are given for a single channel
        rule that out.
        """
        axis = self.joint_axis
        if axis is None or self.channel_axis is not None or not -len(shape) <= axis < len(shape):
            return self
        single = self.refinement is not None and len(self.refinement) == 1
        return self if single or shape[axis] > MAX_COLOURS else self.replace(channel_axis=axis)

    @property
    def joins(self) -> bool:
        """Whether frames may share: there is a joint axis, and it has not been found useless."""
        if self.joint_axis is None or not self.refines or self.psf is not None:
            return False
        return not self._has_refinement or any(r.joint and r.joint.shares for r in self.refinement)

    def for_channel(self, name: str, channel: int) -> Any:
        """Return one channel's `beta`, `delta`, `data_delta`, `psf` or `refinement`, by `name`."""
        value = getattr(self, name)
        return value[channel] if isinstance(value, tuple) else value

    def curves(self, channel: int) -> tuple[Curve, Curve]:
        """Return psi and phi for one channel."""
        return (
            Curve(self.psi.kind, self.for_channel("delta", channel) or 1.0, self.q),
            Curve(self.phi.kind, self.for_channel("data_delta", channel) or 1.0, self.p),
        )


Settings.__doc__ = (Settings.__doc__ or "").format(
    potentials=", ".join(map(repr, POTENTIALS)), solvers=", ".join(map(repr, SOLVERS))
)
DEFAULTS = {field.name: field.default for field in dataclasses.fields(Settings)}


def _check_per_channel(name: str, value: Any) -> float | tuple[float, ...]:
    values = [checks.number(name, v, 0, above=name != "beta") for v in checks.as_tuple(value)]
    return tuple(values) if checks.is_sequence(value) else values[0]


def _check_bounds(name: str, value: Any) -> tuple[float | None, float | None]:
    if not checks.is_sequence(value) or len(value) != 2:
        raise ValueError(f"bounds must be a pair (lo, hi), where either may be None, not {value}.")
    lo, hi = (
        None if bound is None or bound == unbounded else checks.number(name, bound)
        for bound, unbounded in zip(value, (-math.inf, math.inf), strict=True)
    )
    if lo is not None and hi is not None and lo > hi:
        raise ValueError(f"bounds are crossed: {lo:g} is above {hi:g}. Pass them as (lo, hi).")
    return lo, hi


def _check_device(name: str, value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"(?i)auto|cpu|cuda(:\d+)?", value.strip()):
        raise ValueError(f"device must be 'auto', 'cpu', 'cuda' or 'cuda:N', not {value!r}.")
    return value.strip().lower()


def _check_noise(name: str, value: Any) -> Array:
    if isinstance(value, str | os.PathLike):
        raise TypeError(
            f"noise must be an array, not the name {str(value)!r}. Read the file first."
        )
    if (array := checks.real_array(name, value)).ndim == 0:
        raise TypeError(
            "noise must be an array that holds noise alone, such as a crop of empty background, "
            f"not the number {value}. For white noise of that sigma, pass "
            f"np.random.default_rng(0).normal(0, {value}, (128, 128))."
        )
    return array


_CHECKS = {
    **dict.fromkeys(PER_CHANNEL, _check_per_channel),
    **dict.fromkeys(PER_PIXEL, checks.real_array),
    "potential": lambda name, v: checks.choice(name, v, POTENTIALS),
    "q": checks.number,
    "neighbors": checks.integer,
    "spacing": lambda name, v: tuple(
        checks.number(name, step, 0, above=True) for step in checks.as_tuple(v)
    ),
    "distance_weighting": checks.flag,
    "axes": lambda name, v: tuple(checks.integer(name, axis) for axis in checks.as_tuple(v)),
    "channel_axis": checks.integer,
    "joint_axis": checks.integer,
    "bounds": _check_bounds,
    "data_fit": lambda name, v: checks.choice(name, v, DATA_FITS),
    "p": lambda name, v: checks.number(name, v, 1, 2),
    "psf": psf.from_option,
    "refine": checks.flag,
    "refinement": refinement.checked,
    "repair": checks.flag,
    "noise": _check_noise,
    "solver": lambda name, v: checks.choice(name, v, SOLVERS),
    "inner_iterations": lambda name, v: checks.integer(name, v, 1),
    "momentum": checks.flag,
    "max_iterations": lambda name, v: checks.integer(name, v, 1),
    "tol": lambda name, v: checks.number(name, v, 0),
    "device": _check_device,
}
