"""A section's plots side by side, and the same as a picture. A double click enlarges one."""

import html
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QBuffer, QPointF, QRectF, QSaveFile, Qt, Signal
from PySide6.QtGui import QGuiApplication, QImage, QPainter
from PySide6.QtSvg import QSvgGenerator
from PySide6.QtWidgets import QGraphicsTextItem

from app.studies.results import Curve, Line, Plot
from instruments.errors import InputError
from widgets import theme

# A pen wider than a pixel is slow for more points than this.
_MOST_POINTS_IN_BOLD = 2500
_PICTURE_SCALE = 2
_MARKS = {Line.SOLID: "━", Line.DASHED: "╍", Line.POINTS: "●"}
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


class _LogAxis(pg.AxisItem):  # type: ignore[misc]
    """Its values are logarithms."""

    def tickValues(self, minVal: float, maxVal: float, size: float) -> list[tuple[float, list[float]]]:
        low, high = max(minVal, -30), min(maxVal, 30)
        decades = 42 * (high - low) / max(size, 1)
        steps = range(1, 10) if decades < 0.06 else (1, 2, 5) if decades < 0.3 else (1,)
        every = max(1, math.ceil(decades))
        powers = [power for power in range(math.floor(low), math.ceil(high) + 1) if power % every == 0]
        return [(1, [power + math.log10(step) for power in powers for step in steps])]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        thousands = (min(3, max(-3, math.floor(value / 3 + 1e-9))) for value in values)
        return [
            f"{10 ** (value - 3 * each):.3g}{_PREFIXES[each]}"
            for value, each in zip(values, thousands, strict=True)
        ]


class _Caption(pg.GraphicsWidget):  # type: ignore[misc]
    """A title and a legend, which wrap above the plot and so hide none of it."""

    def __init__(self, markup: str) -> None:
        super().__init__()
        self._text = QGraphicsTextItem(self)
        self._text.setDefaultTextColor(pg.mkColor(theme.current().text))
        self._text.document().setDocumentMargin(1)
        self._text.setHtml(markup)
        self.setPreferredSize(10, 10)

    def resizeEvent(self, event: Any) -> None:
        self._text.setTextWidth(self.width())
        self.setMinimumHeight(self._text.boundingRect().height())


def _colours(curves: Sequence[Curve]) -> list[str]:
    """A dashed curve that is named after the one before it shares its colour."""
    shades, colours = theme.current().curves, list[str]()
    for index, curve in enumerate(curves):
        is_twin = index and curve.line is Line.DASHED and curve.label.startswith(curves[index - 1].label)
        colours.append(colours[-1] if is_twin else shades[len(set(colours)) % len(shades)])
    return colours


class _Panel:
    def __init__(self, plot: Plot) -> None:
        self.plot, colours = plot, _colours(plot.curves)
        self._x_size, x_label = plot.x.scaled([curve.x for curve in plot.curves])
        self._y_size, y_label = plot.y.scaled([curve.y for curve in plot.curves])
        self.item = item = pg.PlotItem(
            axisItems={"bottom": _LogAxis("bottom")} if plot.x.is_log else None, enableMenu=False
        )
        item.showGrid(x=True, y=not plot.bars, alpha=0.18)
        item.setPreferredSize(10, 10)
        for side, text in (("bottom", x_label), ("left", y_label)):
            axis = item.getAxis(side)
            axis.setPen(theme.current().quiet)
            axis.setTextPen(theme.current().text)
            axis.enableAutoSIPrefix(False)
            axis.setStyle(
                maxTickLevel=0, maxTextLevel=0, hideOverlappingLabels=not plot.bars or side == "bottom"
            )
            axis.setTickDensity(1.2 if side == "left" else 0.8)
            if text:
                axis.setLabel(html.escape(text), color=theme.current().text)
        if plot.bars:
            self._draw_bars(colours[0])
        for curve, colour in () if plot.bars else zip(plot.curves, colours, strict=True):
            self._draw(curve, colour)
        legend = (
            f"<span style='color: {colour}'>{_MARKS[curve.line]}</span>&nbsp;"
            + html.escape(curve.label).replace(" ", "&nbsp;").replace("-", "&#8209;")
            for curve, colour in zip(plot.curves, colours, strict=True)
        )
        shown = f"<small>{' &nbsp;'.join(legend)}</small>" if len(plot.curves) > 1 else ""
        self.caption = _Caption(f"<b>{html.escape(plot.title)}</b> &nbsp;{shown}")

    def readout(self, position: QPointF) -> str:
        """Of the curve's point that is nearest on the screen."""
        plot, view = self.plot, self.item.vb
        pointer, shown = view.mapSceneToView(position), view.viewRect()
        pixel_x, pixel_y = shown.width() / view.width(), shown.height() / view.height()
        points = []
        for curve in plot.curves:
            x, y = self._placed(curve)
            apart = np.hypot((x - pointer.x()) / pixel_x * (not plot.bars), (y - pointer.y()) / pixel_y)
            points.append((float(apart.min()), int(apart.argmin()), curve))
        _, index, curve = min(points, key=lambda point: point[0])
        x_text = plot.x.unit.text(curve.x[index])
        return (
            f"{plot.bars[index]}: {x_text}"
            if plot.bars
            else f"{curve.label}: {plot.y.unit.text(curve.y[index])} at {x_text}"
        )

    def _placed(self, curve: Curve) -> tuple[Any, Any]:
        return np.log10(curve.x) if self.plot.x.is_log else curve.x / self._x_size, curve.y / self._y_size

    def _draw(self, curve: Curve, colour: str) -> None:
        if curve.line is Line.POINTS:
            self.item.addItem(pg.ScatterPlotItem(*self._placed(curve), pen=None, brush=colour, size=8))
            return
        is_bold = len(curve.x) <= _MOST_POINTS_IN_BOLD
        style = Qt.PenStyle.DashLine if curve.line is Line.DASHED else Qt.PenStyle.SolidLine
        pen = pg.mkPen(
            colour,
            width=1.6 * QGuiApplication.primaryScreen().devicePixelRatio() if is_bold else 1,
            style=style,
        )
        drawn = pg.PlotCurveItem(*self._placed(curve), pen=pen, antialias=is_bold)
        self.item.addItem(drawn)

    def _draw_bars(self, colour: str) -> None:
        lengths, places = self._placed(self.plot.curves[0])
        self.item.addItem(
            pg.BarGraphItem(x0=0, x1=lengths, y=places, height=0.65, brush=colour, pen=pg.mkPen(None))
        )
        names = self.item.getAxis("left")
        font = names.font()
        font.setPointSizeF(0.85 * font.pointSizeF())
        names.setTickFont(font)
        names.setStyle(textFillLimits=[(0, math.inf)])
        names.setTicks([list(enumerate(self.plot.bars))])
        self.item.invertY(True)
        self.item.setMouseEnabled(x=False, y=False)


class StudyPlots(pg.GraphicsLayoutWidget):  # type: ignore[misc]
    # The values under the pointer.
    pointed = Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self.panels: list[_Panel] = []
        self._plots: Sequence[Plot] = ()
        self._enlarged: int | None = None
        self.scene().sigMouseMoved.connect(self._point)
        self.scene().sigMouseClicked.connect(self._click)

    def show_plots(self, plots: Sequence[Plot]) -> None:
        """A plot that was enlarged stays so while only its numbers change."""
        if [plot.title for plot in plots] != [plot.title for plot in self._plots]:
            self._enlarged = None
        self._plots = plots
        self.draw()

    def draw(self) -> None:
        self.setBackground(theme.current().panel)
        self.ci.clear()
        shown = self._plots if self._enlarged is None else [self._plots[self._enlarged]]
        self.panels = [_Panel(plot) for plot in shown]
        # A new layout each time, as a grid never forgets a row or a column.
        grid, across = self.addLayout(0, 0), 2 if len(shown) == 4 else 3
        grid.setContentsMargins(0, 0, 4, 0)
        grid.layout.setVerticalSpacing(0)
        grid.layout.setHorizontalSpacing(14)
        for index, panel in enumerate(self.panels):
            line, place = divmod(index, across)
            grid.addItem(panel.caption, 2 * line, place)
            grid.addItem(panel.item, 2 * line + 1, place)
            grid.layout.setRowStretchFactor(2 * line, 0)
            grid.layout.setRowStretchFactor(2 * line + 1, 1)

    def save(self, path: Path, *, as_svg: bool) -> None:
        """Whole or not at all. Raises InputError."""
        area, picture = QRectF(self.viewport().rect()), QBuffer()
        picture.open(QBuffer.OpenModeFlag.WriteOnly)
        if as_svg:
            # The version that can clip a curve to its plot.
            drawing = QSvgGenerator(QSvgGenerator.SvgVersion.Svg11)
            drawing.setOutputDevice(picture)
            drawing.setResolution(self.logicalDpiX())
            drawing.setSize(area.size().toSize())
            drawing.setViewBox(area)
            with QPainter(drawing) as painter:
                self._paint(painter, area)
        else:
            image = QImage(area.size().toSize() * _PICTURE_SCALE, QImage.Format.Format_RGB32)
            image.setDevicePixelRatio(_PICTURE_SCALE)
            with QPainter(image) as painter:
                self._paint(painter, area)
            image.save(picture, "PNG")  # type: ignore[call-overload]
        file = QSaveFile(str(path))
        if not (file.open(QSaveFile.OpenModeFlag.WriteOnly) and file.write(picture.data()) and file.commit()):
            raise InputError(f"{path} cannot be saved: {file.errorString()}. Choose another place.")

    def _paint(self, painter: QPainter, area: QRectF) -> None:
        painter.fillRect(area, pg.mkColor(theme.current().panel))
        self.scene().prepareForPaint()
        self.scene().render(painter, area, area)

    def _panel_at(self, position: QPointF) -> _Panel | None:
        return next(
            (each for each in self.panels if each.item.vb.sceneBoundingRect().contains(position)), None
        )

    def _point(self, position: QPointF) -> None:
        panel = self._panel_at(position)
        self.pointed.emit(panel.readout(position) if panel and not panel.item.vb.rect().isEmpty() else "")

    def _click(self, event: Any) -> None:
        if event.double() and (panel := self._panel_at(event.scenePos())):
            self._enlarged = self.panels.index(panel) if self._enlarged is None else None
            self.draw()
