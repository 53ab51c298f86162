"""The controls that make up the settings, and their arrangement."""

from typing import Any

from magicgui.widgets import CheckBox, ComboBox, FloatSpinBox, LineEdit, PushButton, Slider, SpinBox
from qtpy.QtCore import Qt, Signal
from qtpy.QtGui import QIcon, QPixmap
from qtpy.QtWidgets import QComboBox, QFormLayout, QHBoxLayout, QVBoxLayout, QWidget
from superqt import QCollapsible

from napari_gcd.model.potentials import DATA_FITS, POTENTIALS
from napari_gcd.model.settings import DEFAULTS
from napari_gcd.widget.plots import Sketch
from napari_gcd.widget.slider import LogSlider

PROBLEMS = {
    "Gaussian or shot noise": {"data_fit": "l2", "potential": "huber"},
    "Hot pixels, salt and pepper": {"data_fit": "l1", "potential": "tv-iso"},
    "Blurred": {"data_fit": "l2", "potential": "huber"},
}
NOISE, IMPULSES, BLUR = PROBLEMS

_SOLVERS = [
    ("Automatic", "auto"),
    ("GCD (the paper's)", "gcd"),
    ("Dual (exact TV)", "dual"),
    ("FAD", "fad"),
    ("IRN", "irn"),
]

# Each control's label and tooltip.
_WORDS = {
    "layer": ("Layer", "The image to denoise. It follows the layer that you select, and is never changed."),
    "axes": ("Smooth", "The axes that are smoothed together. Leave out time and channels."),
    "problem": ("Problem", "What is wrong with the image. The method follows from it."),
    "blur": ("Blur width", "The standard deviation of a Gaussian blur, in pixels: one number, or one for each smoothed axis."),
    "psf": ("PSF", "Undo a Gaussian blur, or a measured one from a layer. The layer is scaled to sum to 1."),
    "beta": ("Strength β", "Larger smooths more. Drag, or type a number such as 1e-6."),
    "auto": ("", "Choose the strength and the edge size from the noise in the image."),
    "potential": ("Potential", "How differences between neighbours are penalised. Huber suits most images; total variation gives flat regions."),
    "delta": ("Edge size δ", "Differences well above this, in the image's units, are kept as edges."),
    "live": ("", "Update the picture at every change. On a large layer, preview what is on screen."),
    "q": ("Power q", "Nearer 1 keeps edges sharper; 2 blurs them."),
    "diagonals": ("Neighbours", "With diagonals there are 8 neighbours in 2D and 26 in 3D: rounder shapes. Without, 4 or 6: faster."),
    "spacing": ("Spacing", "Smooth less along an axis whose pixels are further apart, by the layer's scale and units."),
    "distance_weighting": ("Distance", "Let a neighbour count less the further away it is."),
    "lo": ("Lowest value", "No pixel of the result is below this. Leave it empty for no limit."),
    "hi": ("Highest value", "No pixel of the result is above this. Leave it empty for no limit."),
    "data_fit": ("Data fit", "How departures from the image are penalised. All but least squares shrug off outliers."),
    "data_delta": ("Outlier size", "Departures well above this, in the image's units, count as outliers."),
    "p": ("Power p", "Nearer 1 shrugs off outliers more."),
    "weights": ("Weights", "How much each pixel is trusted. Where this is 0, the pixel is filled in from its neighbours."),
    "kappa": ("Local strength", "Scales the smoothing at each pixel (kappa). Where this is 0, nothing is smoothed."),
    "reference": ("Reference", "A clean image of the same shape, to plot the PSNR against."),
    "solver": ("Solver", "Automatic takes the fastest exact method. For total variation, GCD needs less memory but stops short."),
    "inner_iterations": ("Inner MM steps", "Majorise-minimise steps at each visit to a pixel. More make a sweep better and slower."),
    "momentum": ("Momentum", "Converge in far fewer sweeps, for more memory."),
    "max_iterations": ("Most sweeps", "Stop after this many, even if not converged."),
    "tol": ("Tolerance", "Stop this near to the exact answer, as a share of the noise. 0 never stops early."),
    "device": ("Device", "Automatic uses a GPU if one works."),
}  # fmt: skip

_FIRST_VIEW = ("layer", "axes", "problem", "psf", "blur", "beta", "potential", "delta")
_FOLDS = {
    "Model": ("q", "diagonals", "spacing", "distance_weighting", "lo", "hi", "data_fit", "data_delta", "p"),
    "Layers to use": ("weights", "kappa", "reference"),
    "Solver": ("solver", "inner_iterations", "momentum", "max_iterations", "tol", "device"),
}  # fmt: skip


class Controls(QWidget):
    """Only the widgets. `Form` knows what their values mean."""

    changed = Signal(str)
    """The name of a control that the user changed."""

    def __init__(self) -> None:
        super().__init__()
        self.quiet = False
        """While True, changes are the program's own and are not signalled."""
        self.layer, self.axes, self.psf = ComboBox(), ComboBox(), ComboBox()
        self.weights, self.kappa, self.reference = ComboBox(), ComboBox(), ComboBox()
        self.problem = ComboBox(choices=list(PROBLEMS))
        self.blur = LineEdit(value="1.5")
        self.beta, self.delta = LogSlider("Strength", zero=True), LogSlider("Edge size")
        self.data_delta = LogSlider("Outlier size")
        self.auto, self.live = PushButton(text="Auto"), CheckBox(text="Live", value=True)
        self.potential = ComboBox(choices=[(p.label, name) for name, p in POTENTIALS.items()])
        self.data_fit = ComboBox(choices=[(p.label, name) for name, p in DATA_FITS.items()])
        self.q, self.p = (
            FloatSpinBox(value=DEFAULTS[name], min=1, max=2, step=0.05) for name in "qp"
        )
        self.diagonals = CheckBox(text="with diagonals")
        self.spacing = CheckBox(text="from the layer", value=True)
        self.distance_weighting = CheckBox(text="weakens a pair", value=True)
        self.lo, self.hi, self.tol = LineEdit(), LineEdit(), LineEdit(value=str(DEFAULTS["tol"]))
        self.solver = ComboBox(choices=_SOLVERS)
        self.inner_iterations = Slider(value=1, min=1, max=16)
        self.momentum = CheckBox(text="on", value=True)
        self.max_iterations = SpinBox(value=DEFAULTS["max_iterations"], min=1, max=2**31 - 1)
        self.device = ComboBox(choices=[("Automatic", "auto"), ("CPU", "cpu"), ("GPU", "cuda")])
        self.sketch = Sketch()

        for name in _WORDS:
            self._wire(name)
        self._forms: dict[str, QFormLayout] = {}
        self.beta.layout().addWidget(self.auto.native)
        self.setLayout(self._form(_FIRST_VIEW))
        self.more = QWidget()
        """What folds away. The dock places it."""
        column = QVBoxLayout(self.more)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(3)
        self.folds = {title: _fold(title) for title in _FOLDS}
        for title, fold in self.folds.items():
            content = QWidget()
            content.setLayout(self._form(_FOLDS[title]))
            fold.addWidget(content)
            column.addWidget(fold)
        self._forms["q"].insertRow(0, self.sketch)

    def native(self, name: str) -> QWidget:
        control = getattr(self, name)
        return getattr(control, "native", control)

    def allow(self, name: str, objection: str = "") -> None:
        """Enable a control, or disable it and say why."""
        allow(self.native(name), _WORDS[name][1], objection)

    def reveal(self, name: str, shown: bool) -> None:
        self.native(name).setVisible(shown)
        self._forms[name].labelForField(self.native(name)).setVisible(shown)

    def _wire(self, name: str) -> None:
        control, native = getattr(self, name), self.native(name)
        self.allow(name)
        if isinstance(native, QComboBox):  # a long layer name must not widen the dock
            native.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
            native.setMinimumContentsLength(12)
        if isinstance(control, LogSlider):
            signal = control.edited
        else:
            signal = native.editingFinished if isinstance(control, LineEdit) else control.changed

        def tell(*_: Any) -> None:
            # A line reports the end of editing even when nothing was typed.
            untouched = isinstance(control, LineEdit) and not native.isModified()
            if isinstance(control, LineEdit):
                native.setModified(False)
            if not (self.quiet or untouched):
                self.changed.emit(name)

        signal.connect(tell)

    def _form(self, names: tuple[str, ...]) -> QFormLayout:
        form = QFormLayout()
        form.setContentsMargins(0, 0, 0, 0)
        form.setVerticalSpacing(4)
        form.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
        for name in names:
            label, tooltip = _WORDS[name]
            form.addRow(label, self.native(name))
            form.labelForField(self.native(name)).setToolTip(tooltip)
            self._forms[name] = form
        return form


def _fold(title: str) -> QCollapsible:
    """Its arrow is text, which follows the theme as an icon would not."""
    blank = QPixmap(1, 1)
    blank.fill(Qt.GlobalColor.transparent)
    fold = QCollapsible(f"▸ {title}", expandedIcon=QIcon(blank), collapsedIcon=QIcon(blank))
    fold.toggled.connect(lambda shown: fold.setText(f"{'▾' if shown else '▸'} {title}"))
    fold.layout().setContentsMargins(0, 0, 0, 0)
    fold.layout().setSpacing(0)
    fold.setDuration(0)
    return fold


def allow(widget: Any, tooltip: str, objection: str = "") -> None:
    widget.setEnabled(not objection)
    widget.setToolTip(f"{tooltip}\n\nNot available: {objection}" if objection else tooltip)


def row(*widgets: QWidget) -> QHBoxLayout:
    layout = QHBoxLayout()
    for widget in widgets:
        layout.addWidget(widget)
    return layout
