"""The controls of the reconstruction widget, and what they ask for."""

import contextlib
import re
from typing import Any

from magicgui.widgets import ComboBox, LineEdit, PushButton
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QFormLayout, QWidget

from napari_gcd.model.geometry import ConeBeam, FanBeam, ParallelBeam
from napari_gcd.model.potentials import POTENTIALS
from napari_gcd.reader import SCAN
from napari_gcd.widget.layers.source import finest
from napari_gcd.widget.panels.slider import ColumnSlider, LogSlider
from napari_gcd.widget.worker.reconstructing import ScanRequest

_HALF_TURN = "0:180"
_ROWS = {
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
    changed = Signal()
    rejected = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.layer, self.angles, self.lengths = ComboBox(), LineEdit(), LineEdit()
        self.kind = ComboBox(
            choices=[("Parallel", ParallelBeam), ("Fan", FanBeam), ("Cone", ConeBeam)]
        )
        self.center, self.beta = ColumnSlider("Axis"), LogSlider("Strength", zero=True)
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
        for name, (label, tooltip) in _ROWS.items():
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
        self.auto_center.changed.connect(lambda: self.reopen(center=True, beta=False))
        for control in (self.auto_beta, self.potential):
            control.changed.connect(lambda: self.reopen(center=False, beta=True))
        self.kind.changed.connect(lambda: self.reopen(center=True, beta=True))
        for line in (self.angles.native, self.lengths.native):
            line.editingFinished.connect(lambda line=line: self._typed(line))

    def _typed(self, line: Any) -> None:
        if line.isModified():
            line.setModified(False)
            self.reopen(center=True, beta=True)

    def reopen(self, *, center: bool, beta: bool) -> None:
        """Have the axis found, or the strength chosen, again."""
        if center:
            self.center.set(None)
        if beta:
            self.beta.set(None)
            self.delta = None
        self._show_lengths()
        self.changed.emit()

    def use_layer(self) -> None:
        own = self.layer.value is not None and SCAN in self.layer.value.metadata
        self.angles.native.setPlaceholderText("the scan's own" if own else _HALF_TURN)
        if own:
            self.angles.value = ""
        self.reopen(center=True, beta=True)

    def take(self, values: dict[str, float]) -> None:
        """Show what was found, unless the user has set it meanwhile."""
        if "center" in values and self.center.value is None:
            self.center.set(values["center"])
        if "beta" in values and self.beta.value is None:
            self.beta.set(values["beta"], centre=True)
        self.delta = values.get("delta", self.delta)

    def request(self, *, whole: bool) -> ScanRequest:
        if (layer := self.layer.value) is None:
            raise ValueError("Open a scan, or choose a layer of projections.")
        data, own = finest(layer), layer.metadata.get(SCAN, {})
        weights = own.get("weights")
        weights = weights if weights is not None and weights.shape == data.shape else None
        angles = self.angles.value.strip() or own.get("angles", _HALF_TURN)
        options = {name: getattr(self, name).value for name in ("beta", "potential", "device")}
        geometry = angles, self.kind.value, self._lengths(), self.center.value
        return ScanRequest(data, weights, *geometry, options | {"delta": self.delta}, whole)

    def _lengths(self) -> tuple[float, ...]:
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
        for widget in (self.lengths.native, self._form.labelForField(self.lengths.native)):
            widget.setVisible(self.kind.value is not ParallelBeam)
