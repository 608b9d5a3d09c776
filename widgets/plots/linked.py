"""Plots stacked on one time axis. Each frame draws only what the pyramids give for the pixels in view."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, islice

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, Qt, QTimer, Signal
from PySide6.QtGui import QResizeEvent, QShowEvent

from app.analysis.pyramid import Pyramid, Times
from app.runs.wording import clock_text, figure
from widgets import theme
from widgets.plots.items import Curves, StepBands, TimeAxis
from widgets.theme import Tone

_MOST_SPELLED_OUT = 4


@dataclass(frozen=True)
class Trace:
    title: str
    unit: str
    decimals: int
    # The least that the axis spans, so that noise does not fill the plot.
    least_span: float
    colour: int = 0


TRACES = {
    "voltage": Trace("Voltage", "V", 3, 0.02),
    "current": Trace("Current", "A", 3, 0.05, colour=1),
    "cell_voltage": Trace("Cells", "V", 3, 0.02),
    "temperature": Trace("Temp.", "°C", 1, 2.0, colour=2),
    "spread": Trace("ΔV", "mV", 1, 5.0),
    "soc_spread": Trace("ΔSOC", "%", 1, 1.0, colour=1),
}


class _Panel:
    def __init__(self, trace: Trace, pyramid: Pyramid, limits: Sequence[float], *, is_last: bool) -> None:
        self.trace = trace
        self.pyramid = pyramid
        self.plot = plot = pg.PlotItem(axisItems={"bottom": TimeAxis("bottom")}, enableMenu=False)
        plot.hideButtons()
        plot.setMouseEnabled(x=True, y=False)
        plot.disableAutoRange()
        plot.getAxis("left").setWidth(62)
        plot.getAxis("left").enableAutoSIPrefix(False)
        plot.getAxis("left").setStyle(maxTickLevel=0, maxTextLevel=0, hideOverlappingLabels=True)
        plot.getAxis("left").setTickDensity(1.4)
        plot.getAxis("bottom").setStyle(showValues=is_last)
        plot.showGrid(x=True, y=True, alpha=0.18)
        self.bands = StepBands()
        self.curves = Curves()
        self._limits = limits
        self._limit_lines = [
            pg.InfiniteLine(
                limit,
                angle=0,
                label=f"limit {limit:g} {trace.unit}",
                labelOpts={"position": 0.0, "anchors": [(0, 0), (0, 1)]},
            )
            for limit in limits
        ]
        self.crosshair = pg.InfiniteLine(angle=90)
        self.crosshair.hide()
        for item in (self.bands, self.curves, *self._limit_lines, self.crosshair):
            plot.addItem(item, ignoreBounds=True)

    def apply_theme(self) -> None:
        colours = theme.current()
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setPen(colours.quiet)
            self.plot.getAxis(side).setTextPen(colours.text)
        self.plot.setLabel("left", f"{self.trace.title} ({self.trace.unit})", color=colours.text)
        shades = islice(cycle(colours.curves), self.trace.colour, self.trace.colour + self.pyramid.channels)
        self.curves.pens = [pg.mkPen(shade) for shade in shades]
        for line in self._limit_lines:
            line.setPen(pg.mkPen(colours.bad, style=Qt.PenStyle.DashLine))
            line.label.setColor(colours.bad)
        self.crosshair.setPen(pg.mkPen(colours.quiet))

    def draw(self, times_s: Times, from_s: float, to_s: float, pixels: int) -> None:
        shown_s, values = self.pyramid.envelope(times_s, from_s, to_s, pixels)
        self.curves.set_values(shown_s, values)
        low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
        if math.isnan(low):
            return
        # A limit comes into the picture as the curve nears it.
        near = [limit for limit in self._limits if low - (high - low) / 3 <= limit <= high + (high - low) / 3]
        low, high = min((low, *near)), max((high, *near))
        middle, half = (low + high) / 2, 0.56 * max(high - low, self.trace.least_span)
        self.plot.setYRange(middle - half, middle + half, padding=0)
        for limit, line in zip(self._limits, self._limit_lines, strict=True):
            line.setVisible(abs(limit - middle) < half)

    def readout(self, row: int) -> str:
        trace, values = self.trace, self.pyramid.rows[row]
        if len(values) == 1:
            return figure(float(values[0]), trace.decimals, trace.unit)
        if len(values) > _MOST_SPELLED_OUT:
            return (
                f"{trace.title} {np.fmin.reduce(values):.{trace.decimals}f} to "
                f"{figure(float(np.fmax.reduce(values)), trace.decimals, trace.unit)}"
            )
        return (
            f"{trace.title} "
            f"{' '.join(figure(float(value), trace.decimals, '') for value in values)}{trace.unit}"
        )


class LinkedPlots(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    # The values under the crosshair; and that the operator has moved the view.
    pointed = Signal(str)
    moved = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.ci.setContentsMargins(4, 6, 10, 2)
        self.ci.setSpacing(2)
        self.panels: dict[str, _Panel] = {}
        self._times_s: Times = np.empty(0)
        # How much is shown up to the newest row; None leaves the view where the operator put it.
        self._span_s: float | None = math.inf
        self._view_s = (0.0, 1.0)
        self._redraw = QTimer(self, singleShot=True, interval=0)
        self._redraw.timeout.connect(self.draw)
        self.scene().sigMouseMoved.connect(self._point)
        self.apply_theme()

    def set_traces(self, pyramids: Mapping[str, Pyramid], limits: Mapping[str, Sequence[float]]) -> None:
        self.ci.clear()
        self._times_s = np.empty(0)
        self.panels = {
            name: _Panel(TRACES[name], pyramid, limits.get(name, ()), is_last=index == len(pyramids) - 1)
            for index, (name, pyramid) in enumerate(pyramids.items())
        }
        for index, panel in enumerate(self.panels.values()):
            self.ci.addItem(panel.plot, row=index, col=0)
            panel.plot.vb.sigRangeChangedManually.connect(lambda _, view=panel.plot.vb: self._take_view(view))
        self.apply_theme()

    def set_times(self, times_s: Times, bands: list[tuple[float, float, Tone]]) -> None:
        """After the pyramids have grown to match."""
        self._times_s = times_s
        for panel in self.panels.values():
            panel.bands.set_bands(bands)
        self._redraw.start()

    def follow(self, span_s: float | None) -> None:
        self._span_s = span_s
        self._redraw.start()

    def apply_theme(self) -> None:
        self.setBackground(theme.current().panel)
        for panel in self.panels.values():
            panel.apply_theme()

    def draw(self) -> None:
        times_s = self._times_s
        if not len(times_s) or not self.isVisible():
            return
        if self._span_s is not None:
            from_s = max(0.0, times_s[-1] - self._span_s)
            self._view_s = (from_s, from_s + 1.01 * max(times_s[-1] - from_s, 10.0))
        for panel in self.panels.values():
            panel.plot.setXRange(*self._view_s, padding=0)
            panel.draw(times_s, *self._view_s, max(100, self.width() - 80))

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._redraw.start()

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        # pyqtgraph calls this before the timer exists.
        if event is not None:
            self._redraw.start()

    def _take_view(self, view: pg.ViewBox) -> None:
        self._span_s, self._view_s = None, tuple(view.viewRange()[0])
        self._redraw.start()
        self.moved.emit()

    def _point(self, position: QPointF) -> None:
        view = next(
            (
                panel.plot.vb
                for panel in self.panels.values()
                if panel.plot.vb.sceneBoundingRect().contains(position)
            ),
            None,
        )
        times_s, text = self._times_s, ""
        for panel in self.panels.values():
            panel.crosshair.setVisible(view is not None and len(times_s) > 0)
        if view is not None and len(times_s):
            time_s = view.mapSceneToView(position).x()
            after = min(int(times_s.searchsorted(time_s)), len(times_s) - 1)
            row = after - 1 if after and time_s - times_s[after - 1] < times_s[after] - time_s else after
            for panel in self.panels.values():
                panel.crosshair.setPos(times_s[row])
            text = "    ".join(
                (clock_text(times_s[row]), *(panel.readout(row) for panel in self.panels.values()))
            )
        self.pointed.emit(text)
