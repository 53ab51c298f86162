"""The controls of the reconstruction widget, and the request that they describe."""

import contextlib
import re
from typing import Any

from magicgui.widgets import ComboBox, LineEdit, PushButton
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QFormLayout, QWidget

from napari_gcd.model.geometry import ConeBeam, FanBeam, ParallelBeam
from napari_gcd.model.potentials import POTENTIALS
from napari_gcd.reader import SCAN_KEY
from napari_gcd.widget.layers.source import finest_level
from napari_gcd.widget.panels.slider import ColumnSlider, LogSlider
from napari_gcd.widget.worker.reconstructing import ScanRequest

_HALF_TURN = "0:180"
_LABELS_AND_TOOLTIPS = {
    "layer": ("Projections", "A stack of projections, or one sinogram, with the angle first."),
    "angles": (
        "Angles",
        "In degrees: 0:180 stops a step short of its end, and 0..180 on it. Or a file's name.",
    ),
    "kind": ("Beam", "Parallel at a synchrotron, a cone in a laboratory scanner."),
    "lengths": (
        "Distances",
        "From the axis to the source, from the axis to the detector, and a detector pixel's size. "
        "For a helical cone beam, also the travel in one turn.",
    ),
    "center": ("Axis", "The detector column of the rotation axis. If it is off, edges show arcs."),
    "beta": ("Strength", "Larger removes more noise and streaks."),
    "potential": ("Penalty", "How differences between neighbours are weighed."),
    "device": ("Device", "Automatic takes a GPU if one works."),
}


class ScanControls(QWidget):
    """Emits `changed` after an edit, and `rejected` with the reason for refusing a typed value."""

    changed = Signal()
    rejected = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.layer, self.angles, self.lengths = ComboBox(), LineEdit(), LineEdit()
        self.kind = ComboBox(
            choices=[("Parallel", ParallelBeam), ("Fan", FanBeam), ("Cone", ConeBeam)]
        )
        self.center, self.beta = ColumnSlider("Axis"), LogSlider("Strength", allow_zero=True)
        self.auto_center, self.auto_beta = PushButton(text="Auto"), PushButton(text="Auto")
        self.potential = ComboBox(
            choices=[(p.label, name) for name, p in POTENTIALS.items() if name != "lq-iso"]
        )
        self.device = ComboBox(choices=[("Automatic", "auto"), ("CPU", "cpu"), ("GPU", "cuda")])
        self.delta: float | None = None
        self.center.row.addWidget(self.auto_center.native)
        self.beta.row.addWidget(self.auto_beta.native)
        self.lengths.native.setPlaceholderText("source, detector, pixel")
        self.layer.native.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self._form = QFormLayout(self)
        self._form.setContentsMargins(0, 0, 0, 0)
        self._form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for name, (label, tooltip) in _LABELS_AND_TOOLTIPS.items():
            native = getattr(control := getattr(self, name), "native", control)
            native.setToolTip(tooltip)
            self._form.addRow(label, native)
        self._connect()
        self._show_lengths()

    def _connect(self) -> None:
        for slider in (self.center, self.beta):
            slider.edited.connect(self.changed)
            slider.rejected.connect(self.rejected)
        self.device.changed.connect(lambda: self.changed.emit())
        self.auto_center.changed.connect(lambda: self.reset_to_auto(center=True, beta=False))
        for control in (self.auto_beta, self.potential):
            control.changed.connect(lambda: self.reset_to_auto(center=False, beta=True))
        self.kind.changed.connect(lambda: self.reset_to_auto(center=True, beta=True))
        for line in (self.angles.native, self.lengths.native):
            line.editingFinished.connect(lambda line=line: self._line_edited(line))

    def _line_edited(self, line: Any) -> None:
        if line.isModified():
            line.setModified(False)
            self.reset_to_auto(center=True, beta=True)

    def reset_to_auto(self, *, center: bool, beta: bool) -> None:
        """Clear the rotation axis, the strength or both, so that they are chosen again."""
        if center:
            self.center.set(None)
        if beta:
            self.beta.set(None)
            self.delta = None
        self._show_lengths()
        self.changed.emit()

    def use_layer(self) -> None:
        """Reset the controls for a newly selected layer."""
        is_raw_scan = self.layer.value is not None and SCAN_KEY in self.layer.value.metadata
        self.angles.native.setPlaceholderText("the scan's own" if is_raw_scan else _HALF_TURN)
        if is_raw_scan:
            self.angles.value = ""
        self.reset_to_auto(center=True, beta=True)

    def show_found(self, values: dict[str, float]) -> None:
        """Show the automatic `values`, except where the user has set a value meanwhile."""
        if "center" in values and self.center.value is None:
            self.center.set(values["center"])
        if "beta" in values and self.beta.value is None:
            self.beta.set(values["beta"], recentre=True)
        self.delta = values.get("delta", self.delta)

    def request(self, *, whole: bool) -> ScanRequest:
        """Return the request for the current controls. Raise ValueError if they are invalid."""
        if (layer := self.layer.value) is None:
            raise ValueError("Open a scan, or choose a layer of projections.")
        data, scan_metadata = finest_level(layer), layer.metadata.get(SCAN_KEY, {})
        weights = scan_metadata.get("weights")
        weights = weights if weights is not None and weights.shape == data.shape else None
        angles = self.angles.value.strip() or scan_metadata.get("angles", _HALF_TURN)
        options = {name: getattr(self, name).value for name in ("beta", "potential", "device")}
        geometry = angles, self.kind.value, self._parse_lengths(), self.center.value
        return ScanRequest(data, weights, *geometry, options | {"delta": self.delta}, whole)

    def _parse_lengths(self) -> tuple[float, ...]:
        """Return the typed distances, as `ScanRequest.lengths` holds them."""
        if self.kind.value is ParallelBeam:
            return ()
        with contextlib.suppress(ValueError):
            lengths = tuple(map(float, re.findall(r"[^\s,;]+", self.lengths.value)))
            if len(lengths) == 3 or (len(lengths) == 4 and self.kind.value is ConeBeam):
                return lengths
        raise ValueError(
            "Type three distances in one unit: from the axis to the source, from the axis to the "
            "detector, and from one detector pixel to the next. For a helical cone beam, add the "
            "travel in one turn."
        )

    def _show_lengths(self) -> None:
        """Show the row of distances, unless the beam is parallel."""
        for widget in (self.lengths.native, self._form.labelForField(self.lengths.native)):
            widget.setVisible(self.kind.value is not ParallelBeam)
