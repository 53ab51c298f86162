"""The controls that make up the settings, and their arrangement."""

from typing import Any

from magicgui.widgets import CheckBox, ComboBox, LineEdit, PushButton, SpinBox
from qtpy.QtCore import QEvent, Qt, Signal
from qtpy.QtGui import QIcon, QPixmap
from qtpy.QtWidgets import QComboBox, QFormLayout, QHBoxLayout, QLabel, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_gcd.model.methods import SOLVERS
from napari_gcd.model.optics import MODES
from napari_gcd.model.potentials import DATA_FITS, POTENTIALS
from napari_gcd.model.settings import DEFAULTS
from napari_gcd.widget.panels.plots import Sketch
from napari_gcd.widget.panels.slider import CountSlider, LogSlider
from napari_gcd.widget.panels.tooltips import TOOLTIPS

PROBLEMS = {
    "Gaussian or shot noise": {"data_fit": "l2", "potential": "huber", "refine": True},
    "Hot pixels, salt and pepper": {"data_fit": "l1", "potential": "tv-iso", "refine": False},
    "Blurred": {"data_fit": "l2", "potential": "huber", "refine": True},
}
NOISE, IMPULSES, BLUR = PROBLEMS

OPTICS_CONTROLS = (
    "mode", "na", "immersion", "wavelength", "excitation", "pinhole", "sheet", "sample", "depth",
)  # fmt: skip
_MAIN_CONTROLS = (
    "layer", "axes", "spacing", "problem", "psf", "blur", *OPTICS_CONTROLS, "beta", "potential",
    "inner_iterations", "delta",
)  # fmt: skip
_FOLDED_CONTROLS = {
    "Model": (
        "repair",
        "q",
        "diagonals",
        "distance_weighting",
        "lo",
        "hi",
        "data_fit",
        "data_delta",
        "p",
    ),
    "Layers to use": ("weights", "kappa", "reference"),
    "Solver": ("solver", "momentum", "max_iterations", "tol", "device"),
}


class Controls(QWidget):
    """The widgets for the settings. `Form` knows what their values mean."""

    changed = Signal(str)
    """Emitted with the name of a control that the user changed."""
    rejected = Signal(str)
    """Emitted with the reason why a typed value was rejected."""

    def __init__(self) -> None:
        super().__init__()
        self.quiet = False
        """While True, changes are the program's own and are not signalled."""
        self.layer, self.axes, self.psf = ComboBox(), ComboBox(), ComboBox()
        self.weights, self.kappa, self.reference = ComboBox(), ComboBox(), ComboBox()
        self.problem = ComboBox(choices=list(PROBLEMS))
        self.blur = LineEdit(value="1.5")
        self.mode, self.show_psf = ComboBox(choices=list(MODES)), PushButton(text="Show the PSF")
        self.na, self.immersion, self.wavelength, self.excitation = (LineEdit() for _ in range(4))
        self.pinhole, self.sheet, self.sample, self.depth = (LineEdit() for _ in range(4))
        self.beta, self.delta = LogSlider("Strength", allow_zero=True), LogSlider("Edge size")
        self.data_delta = LogSlider("Outlier size")
        self.auto, self.live = PushButton(text="Auto"), CheckBox(text="Live", value=True)
        self.refine = CheckBox(text="Refine", value=True)
        self.repair = CheckBox(text="repair them", value=True)
        self.potential = ComboBox(choices=[(p.label, name) for name, p in POTENTIALS.items()])
        self.data_fit = ComboBox(choices=[(p.label, name) for name, p in DATA_FITS.items()])
        self.q, self.p = (LineEdit(value=str(DEFAULTS[name])) for name in "qp")
        self.diagonals = CheckBox(text="with diagonals")
        self.spacing = LineEdit()
        self.spacing_note = QLabel(wordWrap=True, toolTip="Smooth, and save, at that spacing.")
        """A note that the layer's file holds another spacing, with a link to use that spacing."""
        self.distance_weighting = CheckBox(text="weakens a pair", value=True)
        self.lo, self.hi, self.tol = LineEdit(), LineEdit(), LineEdit(value=str(DEFAULTS["tol"]))
        self.solver = ComboBox(choices=[(label, name) for name, label in SOLVERS.items()])
        self.inner_iterations = CountSlider("Inner MM steps", 16)
        self.momentum = CheckBox(text="on", value=True)
        self.max_iterations = SpinBox(value=DEFAULTS["max_iterations"], min=1, max=2**31 - 1)
        self.device = ComboBox(choices=[("Automatic", "auto"), ("CPU", "cpu"), ("GPU", "cuda")])
        self.sketch = Sketch()

        for name in TOOLTIPS:
            self._wire(name)
        self._forms: dict[str, QFormLayout] = {}
        self.beta.row.addWidget(self.auto.native)
        self.setLayout(self._form(_MAIN_CONTROLS))
        self.layout().insertRow(_MAIN_CONTROLS.index("spacing") + 1, self.spacing_note)
        self.spacing_note.hide()
        self.layout().insertRow(_MAIN_CONTROLS.index("beta") + 1, self.show_psf.native)
        self.show_psf.native.setToolTip("Add the point-spread function in use as a layer.")
        self.more = QWidget()
        """The collapsible sections. The dock adds this widget to its layout."""
        column = QVBoxLayout(self.more)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(3)
        self.folds = {title: _make_fold(title) for title in _FOLDED_CONTROLS}
        for title, fold in self.folds.items():
            content = QWidget()
            content.setLayout(self._form(_FOLDED_CONTROLS[title]))
            fold.addWidget(content)
            column.addWidget(fold)
        self._forms["q"].insertRow(1, self.sketch)

    def native(self, name: str) -> QWidget:
        """Return the Qt widget of the control `name`."""
        control = getattr(self, name)
        return getattr(control, "native", control)

    def allow(self, name: str, reason: str = "") -> None:
        """Enable the control `name`, or disable it if there is a `reason`."""
        set_available(self.native(name), TOOLTIPS[name][1], reason)

    def reveal(self, name: str, shown: bool) -> None:
        """Show or hide the control `name`, with its label."""
        self.native(name).setVisible(shown)
        self._forms[name].labelForField(self.native(name)).setVisible(shown)

    def _wire(self, name: str) -> None:
        """Set up the control `name`, so that the user's edits emit `changed`."""
        control, native = getattr(self, name), self.native(name)
        self.allow(name)
        if isinstance(native, QComboBox):  # a long layer name must not widen the dock
            native.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
            native.setMinimumContentsLength(12)
        if isinstance(control, LogSlider | CountSlider):
            signal = control.edited
            control.rejected.connect(self.rejected)
        else:
            signal = native.editingFinished if isinstance(control, LineEdit) else control.changed

        def emit_changed(*_: Any) -> None:
            # A line edit reports the end of editing even when nothing was typed.
            untouched = isinstance(control, LineEdit) and not native.isModified()
            if isinstance(control, LineEdit):
                native.setModified(False)
            if not (self.quiet or untouched):
                self.changed.emit(name)

        signal.connect(emit_changed)

    def _form(self, names: tuple[str, ...]) -> QFormLayout:
        """Return a form layout with a labelled row for each of the controls `names`."""
        form = QFormLayout()
        form.setContentsMargins(0, 0, 0, 0)
        form.setVerticalSpacing(3)
        form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for name in names:
            label, tooltip = TOOLTIPS[name]
            if name == "axes":  # its choices are whole phrases, which need the dock's width
                form.addRow(self.native(name))
            else:
                form.addRow(label, self.native(name))
                form.labelForField(self.native(name)).setToolTip(tooltip)
            self._forms[name] = form
        return form


def _make_fold(title: str) -> QCollapsible:
    """Return a collapsible section. Its arrow is text, which follows the theme, unlike an icon."""
    blank = QPixmap(1, 1)
    blank.fill(Qt.GlobalColor.transparent)
    fold = QCollapsible(f"▸ {title}", expandedIcon=QIcon(blank), collapsedIcon=QIcon(blank))
    fold.toggled.connect(lambda expanded: fold.setText(f"{'▾' if expanded else '▸'} {title}"))
    fold.layout().setContentsMargins(0, 0, 0, 0)
    fold.layout().setSpacing(0)
    fold.setDuration(0)
    return fold


def set_available(widget: Any, tooltip: str, reason: str = "") -> None:
    """Enable `widget`, or, if there is a `reason`, disable it and add the reason to its tooltip."""
    widget.setEnabled(not reason)
    widget.setToolTip(f"{tooltip}\n\nNot available: {reason}" if reason else tooltip)


def row(*widgets: QWidget) -> QHBoxLayout:
    layout = QHBoxLayout()
    for widget in widgets:
        layout.addWidget(widget)
    return layout


def is_closing(widget: QWidget, event: QEvent) -> bool:
    """Say whether `event` closes `widget`.

    Closing a dock sends no close event: the widget only loses its parent.
    """
    orphaned = event.type() == QEvent.Type.ParentChange and widget.parent() is None
    return bool(orphaned or event.type() == QEvent.Type.Close)
