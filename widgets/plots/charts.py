"""Charts side by side, each of which can be zoomed and pointed at."""

import html
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, Qt
from PySide6.QtWidgets import QFrame, QGridLayout, QWidget

from app.analysis.charts import Across, Chart, tick_text
from widgets import theme
from widgets.parts import column, label, row
from widgets.plots.items import TimeAxis
from widgets.plots.legend import Legend

_MOST_DOTS = 150
_NEAR_PIXELS = 30


class ChartView(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("role", "card")
        self.chart: Chart | None = None
        self.title, self.readout, self.legend = (
            label(role="heading"),
            label(role="quiet", shrink=True),
            Legend(),
        )
        self.readout.setAlignment(Qt.AlignmentFlag.AlignRight)
        self._axes = {side: TimeAxis(side) for side in ("left", "bottom")}
        self.plot = pg.PlotWidget(axisItems=self._axes, enableMenu=False)
        self.plot.setMinimumHeight(90)
        self.plot.hideButtons()
        self.plot.showGrid(x=True, y=True, alpha=0.18)
        self.plot.setToolTip("Drag to pan, scroll to zoom, double-click to see all")
        self._axes["left"].setWidth(62)
        self._axes["left"].kind, self._axes["left"].room = Across.NUMBER, 26
        self.plot.scene().sigMouseMoved.connect(self._point)
        self.plot.scene().sigMouseClicked.connect(lambda click: self.show_all() if click.double() else None)
        self.setLayout(
            column(row(self.title, (self.readout, 1)), self.legend, (self.plot, 1), margin=6, spacing=0)
        )

    def show_chart(self, chart: Chart) -> None:
        self.chart, bottom = chart, self._axes["bottom"]
        self.title.setText(f"{chart.title}: nothing was measured" if chart.is_empty else chart.title)
        self.readout.clear()
        self.legend.show_entries([(each.label, each.colour) for each in chart.series if each.label])
        bottom.kind, bottom.room = chart.across, 95 if chart.across is Across.TIME else 55
        self.plot.setAspectLocked(chart.across is Across.SAME_SCALE)
        self.apply_theme()
        self.show_all()

    def show_all(self) -> None:
        if self.chart:
            x_range, y_range = self.chart.ranges()
            self.plot.setRange(xRange=x_range, yRange=y_range, padding=0)

    def apply_theme(self) -> None:
        colours, chart = theme.current(), self.chart
        self.plot.setBackground(colours.panel)
        self.plot.clear()
        if chart is None:
            return
        for axis, title in zip(self._axes.values(), (chart.y_title, chart.x_title), strict=True):
            axis.enableAutoSIPrefix(False)
            axis.setPen(colours.quiet)
            axis.setTextPen(colours.text)
            axis.setLabel(html.escape(title), color=colours.text)
        for series in chart.series:
            present, colour = (
                np.isfinite(series.x + series.y),
                colours.curves[series.colour % len(colours.curves)],
            )
            style = Qt.PenStyle.DashLine if series.is_dashed else Qt.PenStyle.SolidLine
            dots = {"symbol": "o", "symbolSize": 6, "symbolBrush": colour, "symbolPen": None}
            self.plot.plot(
                series.x[present],
                series.y[present],
                pen=pg.mkPen(
                    colour,
                    style=style,
                    width=1 if chart.across is Across.TIME else 1.6 * self.devicePixelRatio(),
                ),
                antialias=True,
                **(dots if series.has_dots and present.sum() <= _MOST_DOTS else {}),
            )

    def _point(self, position: QPointF) -> None:
        """Names the nearest point."""
        view, text, nearest = self.plot.getViewBox(), "", float(_NEAR_PIXELS)
        at, (across, up) = view.mapSceneToView(position), view.viewPixelSize()
        for series in self.chart.series if self.chart else ():
            pixels = np.nan_to_num(
                np.hypot((series.x - at.x()) / across, (series.y - at.y()) / up), nan=np.inf
            )
            if self.chart and len(pixels) and pixels.min() < nearest:
                x, y, nearest = series.x[pixels.argmin()], series.y[pixels.argmin()], float(pixels.min())
                kind = self.chart.across
                x_text = tick_text(kind, x, 1) if kind in (Across.TIME, Across.DECADES) else f"{x:.5g}"
                text = f"{series.label}   {x_text}:  {y:.5g}"
        self.readout.setText(text)


class ChartGrid(QWidget):
    def __init__(self, count: int) -> None:
        super().__init__()
        self.views = [ChartView() for _ in range(count)]
        self.charts: Sequence[Chart] = ()
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        for index, view in enumerate(self.views):
            grid.addWidget(view, *divmod(index, 2))
            grid.setColumnStretch(index % 2, 1)
            grid.setRowStretch(index // 2, 1)

    def show_charts(self, charts: Sequence[Chart]) -> None:
        self.charts = charts
        for view, chart in zip(self.views, charts, strict=False):
            view.show_chart(chart)

    def apply_theme(self) -> None:
        for view in self.views:
            view.apply_theme()
