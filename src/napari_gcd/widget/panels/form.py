"""Between the controls and the settings: what the values mean, and which of them apply."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from napari_gcd.model import checks
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.potentials import DATA_FITS, POTENTIALS
from napari_gcd.model.psf import KernelPSF
from napari_gcd.model.settings import PER_CHANNEL, Settings
from napari_gcd.model.units import SYMBOLS
from napari_gcd.widget.layers.source import Source, finest
from napari_gcd.widget.layers.versions import Versions
from napari_gcd.widget.panels.choices import Choices
from napari_gcd.widget.panels.controls import BLUR, PROBLEMS, Controls
from napari_gcd.widget.panels.tooltips import TOOLTIPS
from napari_gcd.widget.worker.requests import Request

DIRECT = (
    "potential", "distance_weighting", "data_fit", "solver", "inner_iterations", "momentum",
    "max_iterations", "device", "repair",
)  # fmt: skip
"""The options that are simply the value of the control with their name."""
GAUSSIAN, STORED = "Gaussian", "From the settings file"
_SHARED = ("layer", "live", "auto", "device", "spacing")
"""The controls whose values are no layer's own, or follow from something else."""
_NEW_LAYER = {"lo": "", "hi": "", "weights": None, "kappa": None, "reference": None}
"""A new layer starts with these. It takes the model and the solver over from the last."""
_RESHAPING = ("potential", "q", "diagonals", "distance_weighting", "spacing")
"""A change to one of these changes what beta means, so beta is chosen to match."""
_LINK = '<a href="#" style="color: #3d9be9">Use that</a>'
_LARGEST_PSF = 2**22
_SAME_SPACING = 0.01  # the relative difference within which a file's spacing is the one in use


class Form:
    def __init__(self, controls: Controls, versions: Versions) -> None:
        self.controls, self._versions = controls, versions
        self.source: Source | None = None
        self.choices = Choices()
        self._kept: dict[Any, Choices] = {}
        self._layers: list[Any] = []

    @contextlib.contextmanager
    def quietly(self) -> Iterator[Controls]:
        before, self.controls.quiet = self.controls.quiet, True
        try:
            yield self.controls
        finally:
            self.controls.quiet = before

    def offer(self, layers: list[Any] | None = None) -> None:
        """Fill the lists of layers to choose from, anew if no `layers` are given."""
        self._layers = layers = self._layers if layers is None else layers
        self._kept = {layer: kept for layer, kept in self._kept.items() if layer in layers}
        images = [(layer.name, layer) for layer in layers if isinstance(layer, Image)]
        maps: list[tuple[str, Any]] = [
            ("None", None),
            *((name, (layer, None)) for name, layer in images),
        ]
        for layer in layers:
            if isinstance(layer, Labels):
                maps += [(f"{layer.name}: painted is {on:d}", (layer, on)) for on in (False, True)]
        stored = [(STORED, STORED)] * (self.choices.psf is not None)
        with self.quietly() as c:
            _refill(c.layer, [("None", None)] * (self.source is None) + images)
            _refill(c.psf, [(GAUSSIAN, GAUSSIAN), *stored, *images])
            _refill(c.reference, [("None", None), *images])
            _refill(c.weights, maps)
            _refill(c.kappa, maps)

    def use(self, source: Source | None, *, afresh: bool = False) -> bool:
        """Turn to a layer, and say whether it is new. If not, it gets its own choices back."""
        c = self.controls
        if self.source is not None:
            self.choices.values = {n: getattr(c, n).value for n in TOOLTIPS if n not in _SHARED}
        kept = self._kept.get(source.layer) if source and not afresh else None
        # A layer that has been given another shape while it was not the source starts afresh.
        known = source is not None and kept is not None and kept.shape == source.shape
        self.source, self.choices = (
            source,
            kept if kept and known else Choices(source.shape if source else ()),
        )
        self.offer()
        with self.quietly():
            c.axes.choices = source.choices() if source else []
            c.layer.value = source and source.layer
            if source is not None:
                self._kept[source.layer] = self.choices
                new = _NEW_LAYER | dict.fromkeys(PER_CHANNEL) | {"axes": source.guess()[0]}
                self._restore(self.choices.values if known else new)
        self.refresh()
        return not known

    def _restore(self, values: dict[str, Any]) -> None:
        for name, value in values.items():
            control = getattr(self.controls, name)
            if name in PER_CHANNEL:
                control.set(value, centre=True)
            elif hasattr(control, "choices") and value not in control.choices:  # a deleted layer
                control.value = control.choices[0]
            else:
                control.value = value

    def relabel(self) -> bool:
        """Heed new labels of the axes. Says whether that changes what is smoothed."""
        if (source := self.source) is None:
            return False
        with self.quietly() as c:
            before = c.axes.value, list(c.beta.channels)
            _refill(c.axes, source.choices())
            if not self.choices.picked_axes:
                c.axes.value = source.guess()[0]
            if changed := before != (c.axes.value, source.channel_names(self.channel_axis())):
                self.unchoose()
        self.refresh()
        return changed

    def unchoose(self) -> None:
        choices, c = self.choices, self.controls
        choices.match_strength_of, choices.refinement, choices.resolved, choices.automatic = (
            None,
            None,
            None,
            True,
        )
        for name in PER_CHANNEL:
            getattr(c, name).set(None)
        if c.lo.value == choices.automatic_lo:
            c.lo.value, choices.automatic_lo = "", None

    def pixels_changed(self) -> None:
        """The noise is measured again. A strength that the user set stays."""
        self.choices.refinement = None
        if self.choices.automatic:
            self.unchoose()

    def react(self, name: str) -> None:
        """Do what follows from the user's change to the control `name`."""
        choices = self.choices
        with self.quietly() as c:
            if name == "problem":
                for option, value in (PROBLEMS[c.problem.value] | {"solver": "auto"}).items():
                    getattr(c, option).value = value
            elif name == "potential" and c.potential.value == "qgg" and c.q.value in ("1", "1.0"):
                c.q.value = "1.2"
            choices.picked_axes |= name == "axes"
            if name in ("auto", "problem", "data_fit", "p", "axes"):
                self.unchoose()
            elif name in _RESHAPING:
                choices.refinement, choices.noise_checks = None, ()
                if choices.resolved is not None:
                    choices.match_strength_of = choices.resolved
                    c.beta.set(None)
            elif name in PER_CHANNEL:
                choices.match_strength_of, choices.automatic = (
                    None if name == "beta" else choices.match_strength_of,
                    False,
                )
        self.refresh()

    def read_spacing(self) -> None:
        """Take what was typed for the spacing. Raises ValueError if it makes no sense."""
        axes, text = self.controls.axes.value or (), self.controls.spacing.value
        words = text.replace(", ", " ").replace("×", " ").replace("x", " ").split()  # noqa: RUF001
        try:
            steps = [_typed("Spacing", word) or 0.0 for word in words]
            if steps and (len(steps) != len(axes) or not all(0 < step < np.inf for step in steps)):
                raise ValueError(
                    f"Spacing must be {len(axes)} positive numbers, one per axis, not {text!r}."
                )
            self.choices.spacing = dict(zip(axes, steps, strict=False))
            self.choices.spacing_unit = "" if steps else None
        finally:
            self.refresh()

    def use_file_spacing(self) -> None:
        sized = {
            n: axis
            for n, axis in enumerate(self.choices.file_axes)
            if axis.step and axis.name in "ZYX"
        }
        self.choices.spacing = {n: float(f"{axis.step:.7g}") for n, axis in sized.items()}
        self.choices.spacing_unit = next(axis.unit or "" for axis in sized.values())

    def take(self, settings: Settings, noise: tuple[NoiseCheck, ...]) -> None:
        """Show the values that were chosen."""
        choices, c = self.choices, self.controls
        choices.resolved, choices.match_strength_of, choices.noise_checks = settings, None, noise
        choices.refinement = settings.refinement or choices.refinement
        if (
            (lo := (settings.bounds or [None])[0]) is not None
            and c.beta.value is None
            and not c.lo.value.strip()
        ):
            c.lo.value = choices.automatic_lo = repr(lo)
        for name in PER_CHANNEL:
            if (slider := getattr(c, name)).value is None:
                slider.set(getattr(settings, name), centre=True)

    def request(self) -> Request:
        """What the controls ask for. Raises ValueError or TypeError for what makes no sense."""
        c, source = self.controls, self.source
        if source is None:
            raise ValueError("There is no image to denoise. Open one, or try File > Open Sample.")
        if finest(source.layer).shape != source.data.shape:
            raise ValueError("The layer has changed its shape. Choose it again.")
        axes = c.axes.value
        options = {name: getattr(c, name).value for name in (*DIRECT, *PER_CHANNEL)}
        lo, hi = _typed("Lowest value", c.lo.value), _typed("Highest value", c.hi.value)
        isotropic = POTENTIALS[c.potential.value].isotropic
        options |= {
            "axes": axes,
            "channel_axis": self.channel_axis(),
            "neighbors": None if isotropic else NEIGHBOR_COUNTS[len(axes)][c.diagonals.value],
            "spacing": self._spacing(),
            "bounds": None if lo is None and hi is None else (lo, hi),
            **{name: _typed(f"Power {name}", getattr(c, name).value) or 0.0 for name in "qp"},
            "tol": _typed("Tolerance", c.tol.value) or 0.0,
            "psf": self._psf() if c.problem.value == BLUR else None,
            "refine": (refine := c.refine.value and c.problem.value != BLUR),
            "refinement": self.choices.refinement if refine else None,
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
            self.choices.match_strength_of,
            alpha=source.alpha,
            masks=masks,
            reference=reference,
            source=source,
            inputs=tuple(
                (role, layer, self._versions.of(layer)) for role, layer in self.inputs().items()
            ),
            spacing_unit=self.choices.spacing_unit
            if set(axes) <= set(self.choices.spacing)
            else None,
            noise_checks=self.choices.noise_checks
            if self.choices.automatic and c.beta.value
            else (),
        )

    def inputs(self) -> dict[str, Any]:
        """The layers that bear on the result, by their roles."""
        c, found = self.controls, {name: layer for name, (layer, _) in self.maps().items()}
        if c.problem.value == BLUR and isinstance(c.psf.value, Image):
            found["psf"] = c.psf.value
        return found | ({"source": self.source.layer} if self.source else {})

    def maps(self) -> dict[str, tuple[Any, bool | None]]:
        """The layers that give weights and kappa, and for labels what a painted pixel is."""
        chosen = {name: getattr(self.controls, name).value for name in ("weights", "kappa")}
        return {name: value for name, value in chosen.items() if value is not None}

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
            "repair": (
                c.refine.value and not blurred and c.data_fit.value == "l2",
                "it is part of Refine, under a least-squares fit.",
            ),
            "blur": (c.psf.value == GAUSSIAN, "the PSF is not a Gaussian."),
            "axes": (len(c.axes.choices) > 1, "there is no other choice for this layer."),
            "auto": (self.source is not None, "there is no image."),
        }
        for name, (applies, reason) in reasons.items():
            c.allow(name, "" if applies else reason)
        c.reveal("psf", blurred)
        c.reveal("blur", blurred)
        for name in PER_CHANNEL:
            getattr(c, name).name_channels(
                self.source.channel_names(self.channel_axis()) if self.source else []
            )
        self._show_spacing()

    def _show_spacing(self) -> None:
        c, axes = self.controls, self.choices.file_axes
        used = self._spacing() if self.source else ()
        with self.quietly():
            c.spacing.value = _steps(used)
        own = [axes[axis].step or 0.0 for axis in c.axes.value] if axes and used else [0.0]
        if differs := all(own) and not np.allclose(own, used, rtol=_SAME_SPACING, atol=0):
            unit = SYMBOLS.get(axes[c.axes.value[-1]].unit or "", "")
            c.spacing_note.setText(f"Its file says {_steps(own)} {unit}. {_LINK}")
        c.spacing_note.setVisible(differs)

    def channel_axis(self) -> int | None:
        axis = self.choices.channel_axis
        axis = self.source.guess()[1] if axis is None and self.source else axis
        return None if axis in (self.controls.axes.value or ()) else axis

    def _spacing(self) -> tuple[float, ...]:
        assert self.source
        axes, given = self.controls.axes.value, self.choices.spacing
        return (
            tuple(given[a] for a in axes) if set(axes) <= set(given) else self.source.spacing(axes)
        )

    def _psf(self) -> Any:
        chosen = self.controls.psf.value
        if chosen == GAUSSIAN:
            words = self.controls.blur.value.replace(", ", " ").split()
            return tuple(_typed("Blur width", word) for word in words or ["?"])
        if chosen == STORED:
            return self.choices.psf
        if np.prod(finest(chosen).shape) > _LARGEST_PSF:
            raise ValueError(
                f"The layer {chosen.name!r} is too large for a PSF. Crop it around the spot."
            )
        return KernelPSF.normalised(finest(chosen))


def _refill(box: Any, choices: list[tuple[str, Any]]) -> None:
    chosen = box.value
    box.choices = []
    box.choices = choices
    if any(chosen is value or chosen == value for _, value in choices):
        box.value = chosen


def _steps(steps: Any) -> str:
    return " × ".join(f"{step:.4g}" for step in steps)  # noqa: RUF001


def _typed(name: str, text: str) -> float | None:
    try:
        return float(text.replace(",", ".")) if text.strip() else None
    except ValueError:
        raise ValueError(f"{name} must be a number, not {text!r}.") from None
