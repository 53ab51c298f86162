"""The public functions: `denoise`, `iterate` and `cost`."""

import functools
import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from napari_gcd.engine import planning
from napari_gcd.engine.measures import evaluate
from napari_gcd.engine.run import Run
from napari_gcd.model import checks, evidence, psf
from napari_gcd.model.axes import default_joint_axis, guess_axes, joining_notice, kind_of
from napari_gcd.model.checks import Array
from napari_gcd.model.job import Job
from napari_gcd.model.kernel_checks import kernel_warning
from napari_gcd.model.layout import Layout
from napari_gcd.model.outcome import Outcome
from napari_gcd.model.settings import PerChannel, Settings
from napari_gcd.pipeline import Pipeline
from napari_gcd.tuning import choice

F = TypeVar("F", bound=Callable[..., Any])
# An axis of one of these lengths suggests RGB or RGBA, if both other axes exceed _MAX_SHORT_AXIS.
_COLOUR_COUNTS = (3, 4)
_MAX_SHORT_AXIS = 8


def _with_options(function: F) -> F:
    """Show the fields of `Settings`, with their types and their help, in place of **options."""
    signature = inspect.signature(function)
    _beta, *keywords = inspect.signature(Settings).parameters.values()
    parameters = [*list(signature.parameters.values())[:-1], *keywords]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    function.__doc__ = f"{inspect.getdoc(function)}\n\n{inspect.getdoc(Settings)}"
    return function


@_with_options
def denoise(image: Array, beta: PerChannel = None, **options: Any) -> Array:
    """Remove noise from `image` and keep its edges. The first stage minimises

        J(x) = sum_j w_j phi([Ax - y]_j) + 2 beta sum_pairs kappa_jl psi(x_j - x_l)

    where y is the image, in its own units, to the tolerance `tol`. It gives a `ConvergenceWarning`
    if `max_iterations` comes first. A second stage may then improve on the minimiser: see `refine`.

    The result has the image's shape, and is float64 if the image is and float32 otherwise.
    A NumPy, CuPy or xarray input gives an array of the same kind. A Dask input gives a lazy array
    that is solved in tiles.
    NaN, Inf and masked pixels are missing: they touch no neighbour, and come back as NaN.

    Examples
    --------
    >>> import numpy as np
    >>> step = np.repeat([[0.0, 100.0]], 32, axis=1).repeat(64, axis=0)
    >>> noisy = step + np.random.default_rng(0).normal(0, 10, step.shape)
    >>> bool(np.std(denoise(noisy) - step) < 3)
    True
    """
    pipeline = Pipeline(*_check_arguments(image, beta, options))
    pipeline = pipeline.choose(remote=checks.is_dask(pipeline.job.image))
    if checks.is_dask(pipeline.job.image):
        from napari_gcd.tiles import lazy

        # No tile knows how many pixels are repaired or saturated in all, so the counts are
        # estimated from the sample. The tiles warn of such pixels only if the sample held none.
        counts_warning = evidence.pixel_warnings(pipeline.estimated_counts, estimated=True)
        if text := f"{evidence.noise_warnings(pipeline.noise_checks)} {counts_warning}".strip():
            warnings.warn(text, stacklevel=2)
        dtype = pipeline.job.image.dtype
        warn_for_tile = functools.partial(Outcome.warn, dtype=dtype, about_noise=not counts_warning)
        return _copy_labels(image, lazy.denoise_lazily(pipeline, warn_for_tile))
    result, outcome = pipeline.run()
    outcome.warn(pipeline.job.image.dtype)
    return _copy_labels(image, result)


@_with_options
def iterate(image: Array, beta: PerChannel = None, **options: Any) -> Iterator["Record"]:
    """Solve as `denoise` does, and yield a `Record` after each sweep.

    The last record's `converged` says whether `tol` was met, and its `image` is what `denoise`
    returns, refined or not. Its `cost` and `gap` are the last sweep's. A Dask array is read whole.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = np.random.default_rng(0).normal(0, 10, (64, 64))
    >>> costs = [record.cost for record in iterate(noisy, 2.0, delta=5.0)]
    >>> costs == sorted(costs, reverse=True)
    True
    """
    run = Pipeline(*_check_arguments(image, beta, options)).choose().start()
    # The last record reports convergence, so no ConvergenceWarning is given.
    run.outcome._replace(converged=True).warn(run.plan.job.image.dtype)
    return _yield_records(run, _Replay(run.plan), image)


@_with_options
def cost(x: Array, image: Array, beta: PerChannel, **options: Any) -> float:
    """Return J(x) for the noisy `image`, computed in float64.

    The options are those of `denoise`. Missing pixels are left out. `bounds` is not checked.
    """
    job = Job.of(*_check_arguments(image, beta, options))
    x = checks.real_array("x", x)
    if x.shape != job.image.shape:
        raise ValueError(f"x has shape {x.shape}. It must have the image's, {job.image.shape}.")
    return evaluate(x, choice.choose(job.replace(refine=False)).job)


class Record:
    """The state after one sweep. `image`, `cost` and `gap` are computed when they are read.

    Attributes
    ----------
    iteration : int
        The number of sweeps so far, from 1.
    seconds : float
        Time spent sweeping so far, without the time spent in the caller's loop.
    converged : bool
        Whether `tol` has been met. If so, this is the last record.
    """

    def __init__(self, run: Run, replay: "_Replay", seconds: float, source: Array) -> None:
        self.iteration, self.seconds, self.converged = run.iteration, seconds, run.converged
        self._run: Run | None = run
        self._replay, self._source = replay, source

    @property
    def image(self) -> Array:
        """The iterate. It is valid until the next sweep: copy it to keep it."""
        if self._run is None:
            raise RuntimeError(
                f"The image of iteration {self.iteration} has been overwritten by later sweeps. "
                "Copy it inside the loop: record.image.copy()."
            )
        return _copy_labels(self._source, self._run.image())

    @functools.cached_property
    def cost(self) -> float:
        """The cost J of this iterate."""
        return self._run.cost() if self._run else self._replay.cost_and_gap(self.iteration)[0]

    @functools.cached_property
    def gap(self) -> float | None:
        """An upper bound on ``cost`` minus the least cost, or None if the solver has none."""
        return self._run.gap() if self._run else self._replay.cost_and_gap(self.iteration)[1]

    def __repr__(self) -> str:
        return f"Record(iteration={self.iteration}, converged={self.converged})"


class _Replay:
    """Solves again, for a cost or gap that is first read after its iterate is gone.

    That happens in ``[r.cost for r in list(iterate(...))]``. Runs are repeatable, so the numbers
    equal those of the first run.
    """

    def __init__(self, plan: planning.Plan) -> None:
        self._plan = plan
        self._run: Run | None = None
        self._costs_and_gaps: list[tuple[float, float | None]] = []

    def cost_and_gap(self, iteration: int) -> tuple[float, float | None]:
        """Return the cost and the gap after sweep number `iteration`."""
        while len(self._costs_and_gaps) < iteration:
            self._run = self._run or Run(self._plan)
            self._run.step()
            self._costs_and_gaps.append((self._run.cost(), self._run.gap()))
        return self._costs_and_gaps[iteration - 1]


def _yield_records(run: Run, replay: _Replay, source: Array) -> Iterator[Record]:
    """Sweep until `run` has finished, and yield a `Record` after each sweep."""
    seconds = 0.0
    while True:
        started = time.perf_counter()
        run.step()
        if run.finished:
            run.complete()
        seconds += time.perf_counter() - started
        record = Record(run, replay, seconds, source)
        yield record
        if run.finished:
            run.plan.device.release()
            return
        record._run = None


def _check_arguments(
    image: Array, beta: PerChannel, options: dict[str, Any]
) -> tuple[Array, Settings]:
    """Return the validated image and settings.

    If the user named no axes, take them from the dimension names of an xarray that has time or
    colours to join, or more than three axes. Otherwise warn if smoothing along every axis looks
    like a mistake.
    """
    names = [str(name) for name in image.dims] if checks.is_labelled(image) else []
    image, settings = checks.real_array("image", image), Settings.of({"beta": beta, **options})
    if warning := kernel_warning(settings.psfs):
        warnings.warn(warning, stacklevel=3)
    if names and any(isinstance(each, psf.OpticalPSF) for each in settings.psfs):
        return image, _with_optical_axes(settings, image.shape, names)
    if settings.joint_axis is not None:
        return image, settings.with_colours_as_channels(image.shape)
    if settings.axes is not None:
        return image, settings
    if settings.may_join and (joint_axis := default_joint_axis(image.shape, names)) is not None:
        axes, channel_axis = guess_axes(image.shape, names)
        if settings.channel_axis is not None:
            channel_axis = settings.channel_axis
        named_channels = settings.channel_axis in (joint_axis, joint_axis - image.ndim)
        axes = tuple(n for n in axes if n not in (joint_axis, channel_axis))
        if axes and not named_channels and len(settings.spacing or axes) == len(axes):
            settings = settings.replace(axes=axes, channel_axis=channel_axis)
            if "joint_axis" in options:  # as None
                return image, settings
            notice = joining_notice(names[joint_axis], "pass joint_axis=None")
            warnings.warn(notice, stacklevel=3)
            return image, settings.replace(joint_axis=joint_axis)
    if settings.channel_axis is not None:
        return image, settings
    if len(names) > 3 and all(map(kind_of, names)):
        axes, channel_axis = guess_axes(image.shape, names)
        return image, settings.replace(axes=axes, channel_axis=channel_axis)
    if warning := _axes_warning(image.shape, names, settings):
        remedy = "Pass joint_axis, channel_axis or axes to say what is meant."
        warnings.warn(f"{warning} {remedy}", stacklevel=3)
    return image, settings


def _with_optical_axes(settings: Settings, shape: tuple[int, ...], names: list[str]) -> Settings:
    """Return `settings` with the smoothed axes that `names` suggest, and any named z the first."""
    axes, channel_axis = guess_axes(shape, names)
    if settings.axes is None and all(map(kind_of, names)):
        channel_axis = channel_axis if settings.channel_axis is None else settings.channel_axis
        settings = settings.replace(axes=axes, channel_axis=channel_axis)
    axes = Layout(shape, settings).user_axes
    order = sorted(range(len(axes)), key=lambda n: names[axes[n]].lower() != "z")
    if len(axes) == 2 and names[axes[order[0]]].lower() == "z":
        raise ValueError("Optics describe a stack or the plane of focus, not a section along z.")
    assert settings.spacing
    return settings.replace(
        axes=[axes[n] for n in order], spacing=[settings.spacing[n] for n in order]
    )


def _axes_warning(shape: tuple[int, ...], names: list[str], settings: Settings) -> str:
    """Return why smoothing along every axis may be a mistake, or "" if nothing suggests so."""
    for name, size in zip(names, shape, strict=False):
        if kind_of(name) in ("channel", "time") and size > 1 and len(shape) > 1:
            return f"The axis {name!r} is smoothed along, as if it were space."
    if len(shape) == 3 and not names and settings.spacing is None:
        for axis in (0, 2):
            if shape[axis] in _COLOUR_COUNTS and min(shape[1], shape[2 - axis]) > _MAX_SHORT_AXIS:
                return f"Axis {axis} of the shape {shape} looks like colours, and they are mixed."
    return ""


def _copy_labels(source: Array, result: Array) -> Array:
    """Return `result`, with the labels of `source` if `source` is an xarray."""
    if not checks.is_labelled(source):
        return result
    labelled = source.copy(deep=False, data=result)
    # The encoding describes how the source was stored, which may be in another dtype.
    labelled.encoding = {}
    return labelled
