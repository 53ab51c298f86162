"""The curves of the last few runs, and the sketch of the potential."""

import collections
import csv
import dataclasses
import html
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from magicgui.widgets import ComboBox
from napari.utils.theme import get_theme
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QHBoxLayout, QLabel, QVBoxLayout, QWidget

from napari_gcd.files import atomic
from napari_gcd.widget.worker.requests import Point

_MAX_TRACES = 4
_PLAIN_POWERS = range(-2, 5)  # powers of ten at which a number is shorter without an exponent
_COLOURS = ("#3d9be9", "#e69f00", "#1fae83", "#cc79a7")


@dataclasses.dataclass
class Trace:
    """The curve of one run."""

    label: str
    colour: str
    points: list[Point] = dataclasses.field(default_factory=list)
    ended: bool = False


class _Axis(pg.AxisItem):
    """An axis whose tick labels have as many digits as it takes to tell them apart."""

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        if self.logMode or not (largest := max(map(abs, values), default=0) * scale):
            return list(super().tickStrings(values, scale, spacing))
        power = math.floor(math.log10(largest))
        decimals = max(0, power - math.floor(math.log10(spacing * scale)))
        if power in _PLAIN_POWERS:
            return [f"{value * scale:.{max(0, decimals - power)}f}" for value in values]
        return [f"{value * scale / 10**power:.{decimals}f}e{power}" for value in values]


class _Plot(pg.PlotWidget):
    """A plot that follows napari's theme, and that the mouse cannot pan or zoom."""

    def __init__(self) -> None:
        super().__init__(enableMenu=False, axisItems={"left": _Axis("left")})
        self.setMouseEnabled(False, False)
        self.plotItem.hideButtons()
        self.text_colour = "#888"

    def sizeHint(self) -> Any:
        return self.minimumSize()

    def use_theme(self, name: str) -> None:
        theme = get_theme(name)
        self.text_colour = theme.text.as_hex()
        self.setBackground(theme.background.as_hex())
        for side in ("left", "bottom"):
            self.getAxis(side).setPen(theme.secondary.as_hex())
            self.getAxis(side).setTextPen(self.text_colour)


class Sketch(_Plot):
    """A small plot of the potential."""

    def __init__(self) -> None:
        super().__init__()
        self.setFixedHeight(70)
        self.plotItem.hideAxis("left")
        self.line = self.plot(pen=pg.mkPen(_COLOURS[0], width=2))
        self.setToolTip("The penalty on a difference between neighbours. Flatter sides keep edges.")


class Curves(QWidget):
    """A plot of the cost, the duality gap or the PSNR, against iterations or seconds."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.traces: collections.deque[Trace] = collections.deque(maxlen=_MAX_TRACES)
        self.plot = _Plot()
        self.plot.setMinimumHeight(110)
        self.plot.setToolTip("The last few runs. The thick line is the newest.")
        self._legend = QLabel(wordWrap=True, styleSheet="font-size: 8pt")
        self._lines = [self.plot.plot() for _ in range(_MAX_TRACES)]
        self._colours = itertools.cycle(_COLOURS)
        self.measure = ComboBox(
            choices=[("Cost", "cost"), ("Gap", "gap"), ("PSNR (dB)", "psnr")],
            tooltip="Cost: what is minimised. Gap: at most how far the cost is above its least. "
            "PSNR: nearness to the reference layer, chosen under Layers to use.",
        )
        self.against = ComboBox(
            choices=[("by iteration", "iteration"), ("by seconds", "seconds")],
            tooltip="What runs along the bottom of the plot.",
        )
        self.row = QHBoxLayout()
        for box in (self.measure, self.against):
            box.changed.connect(self._redraw_all)
            self.row.addWidget(box.native, 1)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self.plot, 1)
        layout.addWidget(self._legend)
        layout.addLayout(self.row)
        layout.setSpacing(2)
        self._redraw_all()

    def use_theme(self, name: str) -> None:
        self.plot.use_theme(name)
        self._redraw_all()

    def begin(self, label: str) -> None:
        """Start a trace. It replaces one that was cut short within a few sweeps, as in a drag."""
        if self.traces and not self.traces[-1].ended and len(self.traces[-1].points) < 10:
            self.traces[-1] = Trace(label, self.traces[-1].colour)
        else:
            self.traces.append(Trace(label, next(self._colours)))
        self._fully_drawn = False

    def clear(self) -> None:
        self.traces.clear()
        self._redraw_all()

    def redraw(self) -> None:
        """Redraw the newest trace, or every trace and the legend if those are stale."""
        measure, against = self.measure.value, self.against.value
        if not self._fully_drawn:
            self._legend.setText(" &nbsp; ".join(map(_legend_entry, self.traces)))
        for line, trace in itertools.zip_longest(self._lines, self.traces):
            newest = trace is not None and trace is self.traces[-1]
            if self._fully_drawn and not newest:
                continue
            pairs = [
                (getattr(p, against), getattr(p, measure)) for p in (trace.points if trace else ())
            ]
            pairs = [(x, y) for x, y in pairs if y is not None and (y > 0 or measure != "gap")]
            line.setData(*np.reshape(pairs, (-1, 2)).T)
            if trace and not self._fully_drawn:
                line.setPen(trace.colour, width=2 if newest else 1)
        self._fully_drawn = True

    def write_csv(self, path: Path) -> None:
        with (
            atomic.replacing(path) as temporary,
            temporary.open("w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.writer(file)
            writer.writerow(["run", "settings", *Point._fields])
            for n, trace in enumerate(self.traces, 1):
                label = trace.label.replace("β", "beta")
                writer.writerows([n, label, *point] for point in trace.points)

    def _redraw_all(self) -> None:
        """Redraw everything, after a change of the axes, the theme or the traces."""
        self._fully_drawn = False
        for line in self._lines:
            line.clear()
        self.plot.setLogMode(y=self.measure.value == "gap")
        self.redraw()
        self.changed.emit()


def _legend_entry(trace: Trace) -> str:
    """Return the HTML of a trace's legend entry, which wraps only after a comma or a slash."""
    label = (
        html.escape(trace.label)
        .replace(" ", "&nbsp;")
        .replace(",&nbsp;", ", ")
        .replace("/&nbsp;", "/ ")
    )
    return f'<span style="color: {trace.colour}">■</span>&nbsp;{label}'
