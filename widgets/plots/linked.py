"""Plots stacked on one time axis. Each frame draws only what the pyramids give for the pixels in view."""

import html
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, Qt, QTimer, Signal
from PySide6.QtGui import QColor, QResizeEvent, QShowEvent

from app.analysis.recorded.traces import TRACES, Trace
from app.logs.pyramid import Pyramid, Times
from instruments.units import clock_text
from widgets.common import theme
from widgets.common.theme import Tone
from widgets.plots.items import Curves, Drawn, ScaleAxis, StepBands


class Panel:
    def __init__(
        self,
        trace: Trace,
        colours: Sequence[int],
        limits: Sequence[float] = (),
        *,
        is_last: bool,
        view: pg.ViewBox | None = None,
    ) -> None:
        """`colours` are the numbers of each curve's."""
        self.trace = trace
        self._colours = colours
        self._label = html.escape(trace.axis_title)
        self.plot = plot = pg.PlotItem(
            viewBox=view, axisItems={"bottom": ScaleAxis("bottom")}, enableMenu=False
        )
        plot.hideButtons()
        plot.setMouseEnabled(x=True, y=False)
        plot.disableAutoRange()
        plot.getAxis("left").setWidth(62)
        for side in ("left", "bottom"):
            plot.getAxis(side).enableAutoSIPrefix(False)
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

    def set_label(self, *lines: str) -> None:
        if self._label != (text := "<br>".join(map(html.escape, lines))):
            self._label = text
            self.plot.getAxis("left").setWidth(62 if len(lines) == 1 else 80)
            self.plot.setLabel("left", text, color=theme.current().text)

    def apply_theme(self) -> None:
        colours = theme.current()
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setPen(colours.quiet)
            self.plot.getAxis(side).setTextPen(colours.text)
        self.plot.setLabel("left", self._label, color=colours.text)
        self.curves.colours = [QColor(colours.curves[each % len(colours.curves)]) for each in self._colours]
        for line in self._limit_lines:
            line.setPen(pg.mkPen(colours.bad, style=Qt.PenStyle.DashLine))
            line.label.setColor(colours.bad)
        self.crosshair.setPen(pg.mkPen(colours.quiet))

    def draw(self, *runs: Drawn) -> None:
        self.curves.set_values(*runs)
        low, high = (
            float(pick.reduce([pick.reduce(values, axis=None, initial=math.nan) for _, values, _ in runs]))
            for pick in (np.fmin, np.fmax)
        )
        if not math.isfinite(high - low):
            return
        # A limit comes into the picture as the curve nears it.
        near = [limit for limit in self._limits if low - (high - low) / 3 <= limit <= high + (high - low) / 3]
        low, high = self.trace.axis_range(min((low, *near)), max((high, *near)))
        self.plot.setYRange(low, high, padding=0)
        for limit, line in zip(self._limits, self._limit_lines, strict=True):
            line.setVisible(low < limit < high)


class PanelStack(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    """The panels and the stretch of time that they show. What they draw is up to a subclass."""

    # The values under the crosshair; and that the operator has moved the view.
    pointed = Signal(str)
    moved = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.ci.setContentsMargins(4, 6, 10, 2)
        self.ci.setSpacing(2)
        self.panels: dict[str, Panel] = {}
        self.view_s = (0.0, 1.0)
        self._redraw = QTimer(self, singleShot=True, interval=0)
        self._redraw.timeout.connect(self.draw)
        self.scene().sigMouseMoved.connect(self._hover)
        self.apply_theme()

    @property
    def pixels(self) -> int:
        return max(100, int(self.width()) - 80)

    def apply_theme(self) -> None:
        self.setBackground(theme.current().panel)
        for panel in self.panels.values():
            panel.apply_theme()

    def draw(self) -> None:
        raise NotImplementedError

    def point_at(self, time_s: float | None) -> None:
        """None once the pointer has left the plots."""
        raise NotImplementedError

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._redraw.start()

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        # pyqtgraph calls this before the timer exists.
        if event is not None:
            self._fit_labels()
            self._redraw.start()

    def _fit_labels(self) -> None:
        """A panel too low for its title has it in two lines, or else cut short above its unit."""
        metrics, panels = self.fontMetrics(), self.panels.values()
        room = (self.height() - 2 * metrics.height()) // max(1, len(panels)) - 4
        is_folded = any(metrics.horizontalAdvance(each.trace.axis_title) > room for each in panels)
        for panel in panels:
            trace = panel.trace
            title = metrics.elidedText(trace.title, Qt.TextElideMode.ElideRight, room)
            panel.set_label(
                *((title, trace.unit and f"({trace.unit})") if is_folded else (trace.axis_title,))
            )

    def _set_panels(self, panels: dict[str, Panel]) -> None:
        self.ci.clear()
        self.panels = panels
        for index, panel in enumerate(panels.values()):
            self.ci.addItem(panel.plot, row=index, col=0)
            panel.plot.vb.sigRangeChangedManually.connect(lambda _, view=panel.plot.vb: self._take_view(view))
        self._fit_labels()
        self.apply_theme()

    def _show_crosshair(self, time_s: float | None, text: str = "") -> None:
        for panel in self.panels.values():
            panel.crosshair.setVisible(time_s is not None)
            panel.crosshair.setPos(time_s or 0.0)
        self.pointed.emit(text)

    def _take_view(self, view: pg.ViewBox) -> None:
        self.view_s = tuple(view.viewRange()[0])
        # At once, or the dragged panel would be painted first with its old curves.
        self.draw()
        self.moved.emit()

    def _hover(self, position: QPointF) -> None:
        views = (panel.plot.vb for panel in self.panels.values())
        view = next((view for view in views if view.sceneBoundingRect().contains(position)), None)
        self.point_at(None if view is None else view.mapSceneToView(position).x())


class LinkedPlots(PanelStack):
    """A run whose rows are in memory, and may still grow."""

    def __init__(self) -> None:
        super().__init__()
        self._pyramids: Mapping[str, Pyramid] = {}
        self._times_s: Times = np.empty(0)
        self._gaps_s: Sequence[float] = ()
        # How much is shown up to the newest row; None leaves the view where the operator put it.
        self._span_s: float | None = math.inf

    def set_traces(self, pyramids: Mapping[str, Pyramid], limits: Mapping[str, Sequence[float]]) -> None:
        self._pyramids, self._times_s = pyramids, np.empty(0)
        self._set_panels(
            {
                name: Panel(
                    TRACES[name],
                    TRACES[name].colours(pyramid.channels),
                    limits.get(name, ()),
                    is_last=index == len(pyramids) - 1,
                )
                for index, (name, pyramid) in enumerate(pyramids.items())
            }
        )

    def set_times(
        self, times_s: Times, bands: list[tuple[float, float, Tone]], gaps_s: Sequence[float] = ()
    ) -> None:
        """After the pyramids have grown to match."""
        self._times_s, self._gaps_s = times_s, gaps_s
        for panel in self.panels.values():
            panel.bands.set_bands(bands)
        self._redraw.start()

    def follow(self, span_s: float | None) -> None:
        self._span_s = span_s
        self._redraw.start()

    def draw(self) -> None:
        times_s = self._times_s
        if not len(times_s) or not self.isVisible():
            return
        if self._span_s is not None:
            from_s = max(0.0, times_s[-1] - self._span_s)
            to_s = from_s + 1.01 * max(times_s[-1] - from_s, 10.0)
            # The view stays while the newest row is in it, and then its axes need no new layout.
            if not (from_s == self.view_s[0] and to_s / 1.01 <= self.view_s[1] <= to_s):
                self.view_s = (from_s, to_s)
        for name, panel in self.panels.items():
            panel.plot.setXRange(*self.view_s, padding=0)
            panel.draw((*self._pyramids[name].envelope(times_s, *self.view_s, self.pixels), self._gaps_s))

    def point_at(self, time_s: float | None) -> None:
        times_s = self._times_s
        if time_s is None or not len(times_s):
            self._show_crosshair(None)
            return
        after = min(int(times_s.searchsorted(time_s)), len(times_s) - 1)
        row = after - 1 if after and time_s - times_s[after - 1] < times_s[after] - time_s else after
        readouts = (TRACES[name].readout(each.rows[row].tolist()) for name, each in self._pyramids.items())
        self._show_crosshair(float(times_s[row]), "    ".join((clock_text(times_s[row]), *readouts)))

    def _take_view(self, view: pg.ViewBox) -> None:
        self._span_s = None
        super()._take_view(view)
