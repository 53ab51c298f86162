"""Between the controls and the settings: what the values mean, and which of them apply."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from napari_gcd.model import checks
from napari_gcd.model.evidence import NoiseCheck
from napari_gcd.model.joint import MAX_COLOURS
from napari_gcd.model.neighbourhoods import NEIGHBOR_COUNTS
from napari_gcd.model.potentials import DATA_FITS, POTENTIALS
from napari_gcd.model.settings import PER_CHANNEL, Settings
from napari_gcd.model.units import METRES, SYMBOLS
from napari_gcd.reader import OPTICS_KEY
from napari_gcd.tuning import beads
from napari_gcd.widget.layers.source import Source, finest_level
from napari_gcd.widget.layers.versions import Versions
from napari_gcd.widget.panels import optics
from napari_gcd.widget.panels.choices import Choices
from napari_gcd.widget.panels.controls import BLUR, OPTICS_CONTROLS, PROBLEMS, Controls
from napari_gcd.widget.panels.tooltips import TOOLTIPS
from napari_gcd.widget.worker.requests import Request

DIRECT_OPTIONS = (
    "potential", "distance_weighting", "data_fit", "solver", "inner_iterations", "momentum",
    "max_iterations", "device", "repair",
)  # fmt: skip
"""The options whose value is simply that of the control with the same name."""
GAUSSIAN_PSF, OPTICAL_PSF = "Gaussian", "From the optics"
STORED_PSF = "From the settings file"
"""The choices of point spread function (PSF) that are not layers."""
_NOT_REMEMBERED = ("layer", "live", "auto", "device", "spacing")
"""The controls whose values are not remembered per layer, or that follow from something else."""
_NEW_LAYER_VALUES = {"lo": "", "hi": "", "weights": None, "kappa": None, "reference": None}
"""The values that a new layer starts with. It inherits the model and the solver from the last."""
_RESCALES_BETA = ("potential", "q", "diagonals", "distance_weighting", "spacing")
"""The controls that change what beta means. After a change, beta is chosen to match in strength."""
_USE_SPACING_LINK = '<a href="#" style="color: #3d9be9">Use that</a>'
_MAX_PSF_PIXELS = 2**23  # the beads in a larger layer would take seconds to find, on the GUI thread
_SPACING_RTOL = 0.01  # the relative difference within which a file's spacing is the one in use


class Form:
    """Turns the controls into a `Request`, and remembers each source layer's `Choices`."""

    def __init__(self, controls: Controls, versions: Versions) -> None:
        self.controls, self._versions = controls, versions
        self.source: Source | None = None
        self.choices = Choices()
        self._choices_by_layer: dict[Any, Choices] = {}
        self._layers: list[Any] = []
        self._measured: tuple[Any, Any] = None, None
        """The last layer of beads with its version and voxels, and the PSF that they gave."""
        self._roles: tuple[tuple[int, ...], int | None] | None = None
        """The chosen axes, as they were before any change of the layer's labels."""

    @contextlib.contextmanager
    def quietly(self) -> Iterator[Controls]:
        """Yield the controls, which do not emit `changed` within this context."""
        was_quiet, self.controls.quiet = self.controls.quiet, True
        try:
            yield self.controls
        finally:
            self.controls.quiet = was_quiet

    def list_layers(self, layers: list[Any] | None = None) -> None:
        """Fill the combo boxes that list layers, from `layers` or else from the previous list."""
        self._layers = layers = self._layers if layers is None else layers
        self._choices_by_layer = {
            layer: choices for layer, choices in self._choices_by_layer.items() if layer in layers
        }
        images = [(layer.name, layer) for layer in layers if isinstance(layer, Image)]
        map_choices: list[tuple[str, Any]] = [
            ("None", None),
            *((name, (layer, None)) for name, layer in images),
        ]
        for layer in layers:
            if isinstance(layer, Labels):
                map_choices += [
                    (f"{layer.name}: painted is {painted:d}", (layer, painted))
                    for painted in (False, True)
                ]
        stored_psf = [(STORED_PSF, STORED_PSF)] * (self.choices.psf is not None)
        with self.quietly() as c:
            _refill(c.layer, [("None", None)] * (self.source is None) + images)
            _refill(c.psf, [(GAUSSIAN_PSF,) * 2, (OPTICAL_PSF,) * 2, *stored_psf, *images])
            _refill(c.reference, [("None", None), *images])
            _refill(c.weights, map_choices)
            _refill(c.kappa, map_choices)

    def use(self, source: Source | None, *, reset: bool = False) -> bool:
        """Switch to `source`, and say whether its layer is new. If not, restore its choices."""
        c = self.controls
        if self.source is not None:
            self.choices.values = {
                n: getattr(c, n).value for n in TOOLTIPS if n not in _NOT_REMEMBERED
            }
        remembered = self._choices_by_layer.get(source.layer) if source and not reset else None
        # A layer that has been given another shape while it was not the source starts afresh.
        is_remembered = (
            source is not None and remembered is not None and remembered.shape == source.shape
        )
        self.source = source
        self.choices = (
            remembered if remembered and is_remembered else Choices(source.shape if source else ())
        )
        self.list_layers()
        with self.quietly():
            c.axes.choices = source.choices() if source else []
            c.layer.value = source and source.layer
            if source is not None:
                self._choices_by_layer[source.layer] = self.choices
                initial_values = (
                    _NEW_LAYER_VALUES
                    | dict.fromkeys(PER_CHANNEL)
                    | {"axes": source.default_choice()}
                )
                self._restore(self.choices.values if is_remembered else initial_values)
                if not is_remembered and (stated := source.layer.metadata.get(OPTICS_KEY)):
                    self.use_optics(stated)
        self.refresh()
        return not is_remembered

    def _restore(self, values: dict[str, Any]) -> None:
        """Set the controls to `values`, which are by control name."""
        for name, value in values.items():
            control = getattr(self.controls, name)
            if name in PER_CHANNEL:
                control.set(value, recentre=True)
            elif name == "axes" and self.source:
                self.select_axes(*self.source.roles(value))
            elif hasattr(control, "choices") and value not in control.choices:  # a deleted layer
                control.value = control.choices[0]
            else:
                control.value = value

    def relabel(self) -> bool:
        """Take up new axis labels, and say whether the smoothed axes or the channels changed."""
        if (source := self.source) is None:
            return False
        with self.quietly() as c:
            before = self._roles, list(c.beta.channels)
            _refill(c.axes, source.choices())
            if not self.choices.user_picked_axes:
                c.axes.value = source.default_choice()
            elif self._roles:
                self.select_axes(*self._roles)
            if changed := before != (self.roles(), source.channel_names(self.channel_axis())):
                self.reset_to_auto()
        self.refresh()
        return changed

    def reset_to_auto(self) -> None:
        """Clear the automatic values and the refinement, so that all are chosen again."""
        choices, c = self.choices, self.controls
        choices.match_strength_of = choices.refinement = choices.resolved = None
        choices.automatic = True
        for name in PER_CHANNEL:
            getattr(c, name).set(None)
        if c.lo.value == choices.automatic_lo:
            c.lo.value, choices.automatic_lo = "", None

    def pixels_changed(self) -> None:
        """Have the noise measured again. A strength that the user set is kept."""
        self.choices.refinement = None
        if self.choices.automatic:
            self.reset_to_auto()

    def apply_change(self, name: str) -> None:
        """Update the other controls and the choices after the user changed the control `name`."""
        choices = self.choices
        with self.quietly() as c:
            if name == "problem":
                for option, value in (PROBLEMS[c.problem.value] | {"solver": "auto"}).items():
                    getattr(c, option).value = value
            elif name == "potential" and c.potential.value == "qgg" and c.q.value in ("1", "1.0"):
                c.q.value = "1.2"
            choices.user_picked_axes |= name == "axes"
            # Under a blur, the strength of a refined result is that of its denoising.
            new_method = name == "refine" and c.problem.value == BLUR
            if new_method or name in ("auto", "problem", "data_fit", "p", "axes"):
                self.reset_to_auto()
            elif name in ("psf", "blur", *OPTICS_CONTROLS):
                choices.refinement = None
            elif name in _RESCALES_BETA:
                choices.refinement, choices.noise_checks = None, ()
                if choices.resolved is not None:
                    choices.match_strength_of = choices.resolved
                    c.beta.set(None)
            elif name in PER_CHANNEL:
                choices.match_strength_of = None if name == "beta" else choices.match_strength_of
                choices.automatic = False
        self.refresh()

    def read_spacing(self) -> None:
        """Parse and store the typed spacing. Raise ValueError if the text is invalid."""
        axes, text = self.roles()[0], self.controls.spacing.value
        words = text.replace(", ", " ").replace("×", " ").replace("x", " ").split()  # noqa: RUF001
        try:
            steps = [_parse_number("Spacing", word) or 0.0 for word in words]
            if steps and (len(steps) != len(axes) or not all(0 < step < np.inf for step in steps)):
                raise ValueError(
                    f"Spacing must be {len(axes)} positive numbers, one per axis, not {text!r}."
                )
            self.choices.spacing = dict(zip(axes, steps, strict=False))
            self.choices.spacing_unit = "" if steps else None
        finally:
            self.refresh()

    def use_file_spacing(self) -> None:
        """Use the spacing of the layer's file in place of the layer's scale."""
        spatial_axes = {
            n: axis
            for n, axis in enumerate(self.choices.file_axes)
            if axis.step and axis.name in "ZYX"
        }
        self.choices.spacing = {n: float(f"{axis.step:.7g}") for n, axis in spatial_axes.items()}
        self.choices.spacing_unit = next(axis.unit or "" for axis in spatial_axes.values())

    def show_chosen(self, settings: Settings, noise_checks: tuple[NoiseCheck, ...]) -> None:
        """Show the automatic values that the worker chose, in the controls that are still empty."""
        choices, c = self.choices, self.controls
        choices.resolved, choices.match_strength_of, choices.noise_checks = (
            settings,
            None,
            noise_checks,
        )
        choices.refinement = settings.refinement or choices.refinement
        if (
            (lo := (settings.bounds or [None])[0]) is not None
            and c.beta.value is None
            and not c.lo.value.strip()
        ):
            c.lo.value = choices.automatic_lo = repr(lo)
        for name in PER_CHANNEL:
            if (slider := getattr(c, name)).value is None:
                slider.set(getattr(settings, name), recentre=True)

    def request(self) -> Request:
        """Return the request for the current controls. Raise ValueError or TypeError if invalid."""
        c, source = self.controls, self.source
        if source is None:
            raise ValueError("There is no image to denoise. Open one, or try File > Open Sample.")
        if finest_level(source.layer).shape != source.data.shape:
            raise ValueError("The layer has changed its shape. Choose it again.")
        axes, joint_axis = self.roles()
        options = {name: getattr(c, name).value for name in (*DIRECT_OPTIONS, *PER_CHANNEL)}
        lo, hi = (
            _parse_number("Lowest value", c.lo.value),
            _parse_number("Highest value", c.hi.value),
        )
        isotropic = POTENTIALS[c.potential.value].isotropic
        options |= {
            "axes": axes,
            "channel_axis": self.channel_axis(),
            "joint_axis": joint_axis,
            "neighbors": None if isotropic else NEIGHBOR_COUNTS[len(axes)][c.diagonals.value],
            "spacing": self._spacing(),
            "bounds": None if lo is None and hi is None else (lo, hi),
            **{
                name: _parse_number(f"Power {name}", getattr(c, name).value) or 0.0 for name in "qp"
            },
            "tol": _parse_number("Tolerance", c.tol.value) or 0.0,
            "psf": self._psf() if c.problem.value == BLUR else None,
        }
        if c.problem.value == BLUR and c.psf.value == OPTICAL_PSF:
            if not (source.calibrated or self.choices.spacing):
                raise ValueError("The PSF needs the size of a voxel. Type the Spacing, in microns.")
            options["spacing"] = self._microns()
        # Under a blur, only some models can be refined. The others give their minimiser.
        refine = c.refine.value and (not options["psf"] or Settings.of(options).may_deconvolve)
        options |= {"refine": refine, "refinement": self.choices.refinement if refine else None}
        masks = {}
        for name, (layer, painted) in self.map_layers().items():
            array = checks.real_array(name, finest_level(layer))
            options[name] = (
                array[..., None] if source.rgb and array.ndim == source.layer.ndim else array
            )
            if painted is not None:
                masks[name] = painted
        reference = None if c.reference.value is None else finest_level(c.reference.value)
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
                (role, layer, self._versions.version_of(layer))
                for role, layer in self.inputs().items()
            ),
            spacing_unit=self.choices.spacing_unit
            if set(axes) <= set(self.choices.spacing)
            else None,
            noise_checks=self.choices.noise_checks
            if self.choices.automatic and c.beta.value
            else (),
        )

    def inputs(self) -> dict[str, Any]:
        """Return the layers that affect the result, by role."""
        c, layers = self.controls, {name: layer for name, (layer, _) in self.map_layers().items()}
        if c.problem.value == BLUR and isinstance(c.psf.value, Image):
            layers["psf"] = c.psf.value
        return layers | ({"source": self.source.layer} if self.source else {})

    def map_layers(self) -> dict[str, tuple[Any, bool | None]]:
        """Return (layer, painted) for "weights" and for "kappa", where a layer is selected.

        `painted` says whether a painted label means 1 or 0, and is None for an image layer.
        """
        selected = {name: getattr(self.controls, name).value for name in ("weights", "kappa")}
        return {name: value for name, value in selected.items() if value is not None}

    def refresh(self) -> None:
        """Enable the controls that apply, and give the reason for each that does not."""
        c = self.controls
        psi, phi = POTENTIALS[c.potential.value], DATA_FITS[c.data_fit.value]
        blurred = c.problem.value == BLUR
        uses_gcd = c.solver.value == "gcd" or (
            c.solver.value == "auto"
            and psi.smooth
            and phi.smooth
            and (c.refine.value or not blurred)
        )
        reasons = {
            "delta": (psi.has_delta, "this potential has no edge size."),
            "q": (psi.has_power, "only qGG and Power q have one."),
            "diagonals": (not psi.isotropic, "an isotropic potential has no neighbours to choose."),
            "spacing": (c.distance_weighting.value, "distance is switched off."),
            "data_delta": (phi.has_delta, "only the Huber data fit has one."),
            "p": (phi.has_power, "only the data fit Power p has one."),
            "inner_iterations": (uses_gcd, "only GCD has them. Choose it as the solver."),
            "momentum": (c.solver.value != "fad" or blurred, "FAD has none."),
            "refine": (
                not blurred or c.data_fit.value == "l2",
                "with a blur, it needs a least-squares fit.",
            ),
            "repair": (
                c.refine.value and c.data_fit.value == "l2",
                "it is part of Refine, under a least-squares fit.",
            ),
            "axes": (len(c.axes.choices) > 1, "there is no other choice for this layer."),
            "auto": (self.source is not None, "there is no image."),
        }
        for name, (applies, reason) in reasons.items():
            c.allow(name, "" if applies else reason)
        c.reveal("psf", blurred)
        c.reveal("blur", blurred and c.psf.value == GAUSSIAN_PSF)
        for name in OPTICS_CONTROLS:
            c.reveal(name, blurred and c.psf.value == OPTICAL_PSF and optics.applies(c, name))
        c.show_psf.native.setVisible(blurred)
        for name in PER_CHANNEL:
            getattr(c, name).name_channels(
                self.source.channel_names(self.channel_axis()) if self.source else []
            )
        self._show_spacing()
        self._roles = self.roles() if self.source else None

    def _show_spacing(self) -> None:
        """Show the spacing in use, and a note if the layer's file holds a different one."""
        c, axes = self.controls, self.choices.file_axes
        spacing = self._spacing() if self.source else ()
        with self.quietly():
            c.spacing.value = _format_spacing(spacing)
        in_file = [axes[axis] for axis in self.roles()[0]] if axes and spacing else []
        file_spacing = [(axis.name != "T" and axis.step) or 0.0 for axis in in_file] or [0.0]
        if differs := all(file_spacing) and not np.allclose(
            file_spacing, spacing, rtol=_SPACING_RTOL, atol=0
        ):
            unit = SYMBOLS.get(in_file[-1].unit or "", "")
            c.spacing_note.setText(
                f"Its file says {_format_spacing(file_spacing)} {unit}. {_USE_SPACING_LINK}"
            )
        c.spacing_note.setVisible(differs)

    def channel_axis(self) -> int | None:
        """Return the loaded or guessed channel axis, or None if there is none or it is smoothed."""
        (axes, joint_axis), axis = self.roles(), self.choices.channel_axis
        if axis is None and self.source:
            axis = self.source.guess_axes()[1]
            if axis is not None and axis == joint_axis and self.source.shape[axis] > MAX_COLOURS:
                return None  # the bands of a spectrum that is joined have one strength
        return None if axis in axes else axis

    def roles(self) -> tuple[tuple[int, ...], int | None]:
        """Return the smoothed axes and the joint axis that are chosen."""
        return self.source.roles(self.controls.axes.value or ()) if self.source else ((), None)

    def select_axes(self, axes: tuple[int, ...], joint_axis: int | None) -> None:
        """Choose these axes, and add them to the list if it lacks them."""
        assert self.source
        box, choice = self.controls.axes, self.source.choice_for(axes, joint_axis)
        if choice not in box.choices:
            box.set_choice(self.source.describe(axes, joint_axis), choice)
        box.value = choice

    def _spacing(self) -> tuple[float, ...]:
        """Return the user's spacing if it covers every smoothed axis, else the layer's."""
        assert self.source
        axes, user_spacing = self.roles()[0], self.choices.spacing
        return (
            tuple(user_spacing[a] for a in axes)
            if set(axes) <= set(user_spacing)
            else self.source.spacing(axes)
        )

    def _psf(self) -> Any:
        """Return the `psf` option: optics, Gaussian widths, the loaded PSF, or that of beads."""
        assert self.source
        selected = self.controls.psf.value
        if selected == GAUSSIAN_PSF:
            words = self.controls.blur.value.replace(", ", " ").split()
            return tuple(_parse_number("Blur width", word) for word in words or ["?"])
        if selected == OPTICAL_PSF:
            return optics.read(
                self.controls, len(self.source.channel_names(self.channel_axis())) or 1
            )
        if selected == STORED_PSF:
            return self.choices.psf
        if np.prod(finest_level(selected).shape) > _MAX_PSF_PIXELS:
            raise ValueError(
                f"The layer {selected.name!r} is too large for a PSF. Crop it around a few beads."
            )
        layer, axes = Source(selected, self.source.dims), self.roles()[0]
        steps = layer.spacing(tuple(range(selected.ndim))) if layer.microns_per_unit else ()
        arguments = (
            tuple(step * (layer.microns_per_unit or 1) for step in steps),
            self._microns() if self.source.microns_per_unit or self.choices.spacing else (),
            len(axes),
        )
        if self._measured[0] != (key := (selected, self._versions.version_of(selected), arguments)):
            self._measured = key, beads.measure(layer.data, *arguments)
        return self._measured[1].psf

    @property
    def psf_report(self) -> str:
        """What was done to the layer of beads, if the PSF comes from one."""
        in_use = "psf" in self.inputs() and self._measured[1] is not None
        return self._measured[1].report if in_use else ""

    def _microns(self) -> tuple[float, ...]:
        """Return the spacing in microns. One that has no unit is taken to be in microns."""
        assert self.source
        file_unit = METRES.get(self.choices.spacing_unit or "", 0) / METRES["micrometer"]
        factor = file_unit or self.source.microns_per_unit or 1
        return tuple(float(f"{step * factor:.7g}") for step in self._spacing())

    def use_optics(self, channels: list[dict[str, Any]]) -> None:
        """Fill in the microscope's numbers, and choose them as the PSF if the aperture is known."""
        with self.quietly() as c:
            self._restore(optics.texts(channels or [{}]))
            if c.na.value and c.psf.value == GAUSSIAN_PSF:
                c.psf.value = OPTICAL_PSF


def _refill(box: Any, choices: list[Any]) -> None:
    """Replace the choices of the combo `box`, and keep its value if that is still a choice."""
    selected = box.value
    box.choices = []
    box.choices = choices
    if any(selected is value or selected == value for _, value in choices):
        box.value = selected


def _format_spacing(steps: Any) -> str:
    return " × ".join(f"{step:.4g}" for step in steps)  # noqa: RUF001


def _parse_number(name: str, text: str) -> float | None:
    """Return `text` as a number, or None if it is blank. `name` is for the error message."""
    try:
        return float(text.replace(",", ".")) if text.strip() else None
    except ValueError:
        raise ValueError(f"{name} must be a number, not {text!r}.") from None
