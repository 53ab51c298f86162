"""Between the controls and the settings: what the values mean, and which of them apply."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from napari_gcd.model import checks
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.potentials import DATA_FITS, POTENTIALS
from napari_gcd.model.refinement import check_fit
from napari_gcd.model.settings import PER_CHANNEL, Settings
from napari_gcd.widget.layers.source import Source, finest
from napari_gcd.widget.panels.controls import BLUR, IMPULSES, NOISE, PROBLEMS, Controls
from napari_gcd.widget.worker.requests import Request

_DIRECT = (
    "potential", "q", "distance_weighting", "data_fit", "p", "solver", "inner_iterations",
    "momentum", "max_iterations", "device",
)  # fmt: skip
"""The options that are simply the value of the control with their name."""
_RESHAPING = ("potential", "q", "diagonals", "distance_weighting", "axes", "spacing")
"""A change to one of these changes what beta means, so beta is chosen to match."""
_LARGEST_PSF = 2**22
_GAUSSIAN, _STORED = "Gaussian", "From the settings file"


class Form:
    def __init__(self, controls: Controls) -> None:
        self.controls = controls
        self.source: Source | None = None
        self.resolved: Settings | None = None
        """The last settings that had every value."""
        self._like: Settings | None = None
        self._refinement: Any = None
        """It stays while only the strength changes."""
        self._chosen_lo: str | None = None
        """The lowest value, if it was chosen and not typed."""
        self._loaded: dict[str, Any] = {}
        """Values from a settings file that no control can show."""
        self._layers: list[Any] = []

    @contextlib.contextmanager
    def quietly(self) -> Iterator[Controls]:
        before, self.controls.quiet = self.controls.quiet, True
        try:
            yield self.controls
        finally:
            self.controls.quiet = before

    def offer(self, layers: list[Any]) -> None:
        """Fill the lists of layers to choose from."""
        self._layers = layers
        images = [(layer.name, layer) for layer in layers if isinstance(layer, Image)]
        maps: list[tuple[str, Any]] = [
            ("None", None),
            *((name, (layer, None)) for name, layer in images),
        ]
        for layer in layers:
            if isinstance(layer, Labels):
                maps += [(f"{layer.name}: painted is {on:d}", (layer, on)) for on in (False, True)]
        stored = [(_STORED, _STORED)] * ("psf" in self._loaded)
        with self.quietly() as c:
            _refill(c.layer, images)
            _refill(c.psf, [(_GAUSSIAN, _GAUSSIAN), *stored, *images])
            _refill(c.reference, [("None", None), *images])
            _refill(c.weights, maps)
            _refill(c.kappa, maps)

    def use(self, source: Source | None) -> None:
        """Turn to another layer, whose values are still to be chosen."""
        self.source, self.resolved = source, None
        self._loaded.pop("spacing", None)
        self._loaded.pop("channel_axis", None)
        self.unchoose()
        with self.quietly() as c:
            c.axes.choices = source.choices() if source else []
            if source:
                c.layer.value, c.axes.value = source.layer, source.guess()[0]
                for box in (c.weights, c.kappa, c.reference):
                    chosen = box.value[0] if isinstance(box.value, tuple) else box.value
                    if chosen is not None and not _fits(finest(chosen), source):
                        box.value = None
        self.refresh()

    def unchoose(self) -> None:
        self._like = self._refinement = None
        for name in PER_CHANNEL:
            getattr(self.controls, name).set(None)
        if self.controls.lo.value == self._chosen_lo:
            self.controls.lo.value, self._chosen_lo = "", None

    def react(self, name: str) -> None:
        """Do what follows from the user's change to the control `name`."""
        with self.quietly() as c:
            if name == "problem":
                for option, value in (PROBLEMS[c.problem.value] | {"solver": "auto"}).items():
                    getattr(c, option).value = value
            elif name == "potential" and c.potential.value == "qgg" and c.q.value == 1:
                c.q.value = 1.2
            if name in ("spacing", "axes"):
                self._loaded.pop("spacing", None)
            if name in _RESHAPING:
                self._refinement = None
            if name in ("auto", "problem", "data_fit", "p"):
                self.unchoose()
            elif name in _RESHAPING and self.resolved is not None:
                self._like = self.resolved
                c.beta.set(None)
                if self._channel_axis() != self.resolved.channel_axis:
                    self.unchoose()
            elif name == "beta":
                self._like = None
        self.refresh()

    def take(self, settings: Settings) -> None:
        """Show the values that were chosen."""
        self.resolved, self._like = settings, None
        self._refinement = settings.refinement or self._refinement
        if (
            settings.psf is not None
            and settings.bounds
            and not self.controls.lo.value.strip()
            and settings.bounds[0] is not None
        ):
            self.controls.lo.value = self._chosen_lo = repr(settings.bounds[0])
        for name in PER_CHANNEL:
            if (slider := getattr(self.controls, name)).value is None:
                slider.set(getattr(settings, name), centre=True)

    def request(self) -> Request:
        """What the controls ask for. Raises ValueError or TypeError for what makes no sense."""
        c, source = self.controls, self.source
        if source is None:
            raise ValueError("There is no image to denoise. Open one, or try File > Open Sample.")
        axes = c.axes.value
        options = {name: getattr(c, name).value for name in (*_DIRECT, *PER_CHANNEL)}
        lo, hi = _typed("Lowest value", c.lo.value), _typed("Highest value", c.hi.value)
        isotropic = POTENTIALS[c.potential.value].isotropic
        options |= {
            "axes": axes,
            "channel_axis": self._channel_axis(),
            "neighbors": None if isotropic else NEIGHBOR_COUNTS[len(axes)][c.diagonals.value],
            "spacing": self._spacing(),
            "bounds": None if lo is None and hi is None else (lo, hi),
            "tol": _typed("Tolerance", c.tol.value) or 0.0,
            "psf": self._psf() if c.problem.value == BLUR else None,
            "refine": (refine := c.refine.value and c.problem.value != BLUR),
            "refinement": self._refinement if refine else None,
        }
        masks = {}
        for name, (layer, painted) in self.maps().items():
            array = checks.real_array(name, finest(layer))
            options[name] = (
                array[..., None] if source.rgb and array.ndim == source.layer.ndim else array
            )
            if painted is not None:
                masks[name] = painted
        reference = None if c.reference.value is None else finest(c.reference.value)
        if reference is not None and reference.shape != source.data.shape:
            raise ValueError(
                f"The reference has shape {reference.shape}. Choose one with the layer's, "
                f"{source.data.shape}, or None."
            )
        settings = Settings.of(options)
        return Request(
            source.data,
            settings,
            self._like,
            alpha=source.alpha,
            masks=masks,
            reference=reference,
            tag=source,
        )

    def maps(self) -> dict[str, tuple[Any, bool | None]]:
        """The layers that give weights and kappa, and for labels what a painted pixel is."""
        chosen = {name: getattr(self.controls, name).value for name in ("weights", "kappa")}
        return {name: value for name, value in chosen.items() if value is not None}

    def load(self, settings: Settings) -> str:
        """Set the controls. Returns a remark if something does not suit the layer."""
        source, remark = self.source, ""
        self._like, self._loaded = None, {}
        with self.quietly() as c:
            if settings.device not in c.device.choices:
                c.device.set_choice(settings.device, settings.device)
            c.inner_iterations.max = max(c.inner_iterations.max, settings.inner_iterations)
            for name in ("q", "p"):
                getattr(c, name).native.setDecimals(max(2, len(repr(getattr(settings, name))) - 2))
            for name in _DIRECT:
                value = getattr(settings, name)
                getattr(c, name).value = min(max(value, 1), 2) if name == "q" else value
            for name in PER_CHANNEL:
                getattr(c, name).set(getattr(settings, name), centre=True)
            c.refine.value = settings.refines
            c.diagonals.value = settings.neighbors in (8, 26)
            c.lo.value, c.hi.value = (
                "" if v is None else repr(v) for v in settings.bounds or (None, None)
            )
            c.tol.value = repr(settings.tol)
            c.problem.value = (
                NOISE if settings.plain else IMPULSES if settings.psf is None else BLUR
            )
            if isinstance(settings.psf, tuple):
                c.blur.value = " ".join(map(repr, settings.psf))
            elif settings.psf is not None:
                self._loaded["psf"] = settings.psf
            self.offer(self._layers)
            c.psf.value = _STORED if "psf" in self._loaded else _GAUSSIAN
            if source is not None:
                remark = self._load_axes(settings, source)
                self._refinement = self._fitting(settings.refinement, source)
        self.refresh()
        return remark

    def _fitting(self, refinement: Any, source: Source) -> Any:
        """`refinement`, or None if it was chosen for another kind of image."""
        axis = self._channel_axis()
        with contextlib.suppress(ValueError):
            check_fit(
                refinement or (),
                1 if axis is None else source.shape[axis],
                len(self.controls.axes.value),
            )
            return refinement
        return None

    def _load_axes(self, settings: Settings, source: Source) -> str:
        c, ndim = self.controls, len(source.shape)
        given = [axis + ndim * (axis < 0) for axis in settings.axes or c.axes.value]
        if tuple(sorted(given)) not in c.axes.choices or len(settings.spacing or given) != len(
            given
        ):
            return "The file's axes and spacing do not fit this layer, which keeps its own."
        c.axes.value = tuple(sorted(given))
        if settings.channel_axis is not None and -ndim <= settings.channel_axis < ndim:
            self._loaded["channel_axis"] = settings.channel_axis % ndim
        if settings.spacing is not None:
            order = np.argsort(given)
            self._loaded["spacing"] = tuple(settings.spacing[n] for n in order)
            if isinstance(settings.psf, tuple) and len(settings.psf) == len(given):
                c.blur.value = " ".join(repr(settings.psf[n]) for n in order)
        c.spacing.value = settings.spacing is not None or settings.axes is None
        return ""

    def refresh(self) -> None:
        """Enable the controls that apply, and give the reason for each that does not."""
        c = self.controls
        psi, phi, blurred = (
            POTENTIALS[c.potential.value],
            DATA_FITS[c.data_fit.value],
            c.problem.value == BLUR,
        )
        by_gcd = c.solver.value == "gcd" or (
            c.solver.value == "auto" and psi.smooth and phi.smooth and not blurred
        )
        reasons = {
            "delta": (psi.has_delta, "this potential has no edge size."),
            "q": (psi.has_power, "only qGG and Power q have one."),
            "diagonals": (not psi.isotropic, "an isotropic potential has no neighbours to choose."),
            "spacing": (c.distance_weighting.value, "distance is switched off."),
            "data_delta": (phi.has_delta, "only the Huber data fit has one."),
            "p": (phi.has_power, "only the data fit Power p has one."),
            "inner_iterations": (by_gcd, "only GCD has them. Choose it as the solver."),
            "momentum": (c.solver.value != "fad" or blurred, "FAD has none."),
            "refine": (not blurred, "it would bring the blur back."),
            "blur": (c.psf.value == _GAUSSIAN, "the PSF is not a Gaussian."),
            "axes": (len(c.axes.choices) > 1, "there is no other choice for this layer."),
            "auto": (self.source is not None, "there is no image."),
        }
        for name, (applies, reason) in reasons.items():
            c.allow(name, "" if applies else reason)
        c.reveal("psf", blurred)
        c.reveal("blur", blurred)
        spacing = self._spacing() if self.source else None
        c.spacing.text = " × ".join(f"{step:.3g}" for step in spacing or ()) or "from the layer"  # noqa: RUF001

    def _channel_axis(self) -> int | None:
        axis = self._loaded.get("channel_axis", self.source.guess()[1] if self.source else None)
        return None if axis in (self.controls.axes.value or ()) else axis

    def _spacing(self) -> tuple[float, ...] | None:
        if not self.controls.spacing.value or self.source is None:
            return None
        return self._loaded.get("spacing") or self.source.spacing(self.controls.axes.value)

    def _psf(self) -> Any:
        chosen = self.controls.psf.value
        if chosen == _GAUSSIAN:
            words = self.controls.blur.value.replace(", ", " ").split()
            return tuple(_typed("Blur width", word) for word in words or ["?"])
        if chosen == _STORED:
            return self._loaded["psf"]
        if np.prod(finest(chosen).shape) > _LARGEST_PSF:
            raise ValueError(
                f"The layer {chosen.name!r} is too large for a PSF. Crop it around the spot."
            )
        kernel = checks.on_host(finest(chosen)).astype(np.float64)
        return kernel / total if np.isfinite(total := kernel.sum()) and total else kernel


def _refill(box: Any, choices: list[tuple[str, Any]]) -> None:
    chosen = box.value
    box.choices = []
    box.choices = choices
    if any(chosen is value or chosen == value for _, value in choices):
        box.value = chosen


def _fits(array: Any, source: Source) -> bool:
    shape = source.shape[: source.layer.ndim]
    return tuple(array.shape) in (tuple(source.data.shape), shape[-len(array.shape) :])


def _typed(name: str, text: str) -> float | None:
    try:
        return float(text.replace(",", ".")) if text.strip() else None
    except ValueError:
        raise ValueError(f"{name} must be a number, not {text!r}.") from None
