"""What a plot is drawn from: its curves, the bands behind them and its time axis."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pyqtgraph as pg
from numpy.typing import NDArray
from PySide6.QtCore import QRectF, QSize, Qt
from PySide6.QtGui import QColor, QImage, QPainter, QPainterPath, QTransform

from app.analysis.raster import LAYER_CURVES, curve_outlines, curve_pixels
from app.charts.chart import Scale, ticks
from app.logs.pyramid import Times, Values
from widgets.common import theme
from widgets.common.theme import Tone

_MOST_BANDS = 200
_MOST_SMOOTH_CURVES, _MOST_SMOOTH_SWINGS = 8, 150
# In pixels: of a lone curve, and of one among several.
_THICKNESS, _THINNER = 1.7, 1.2
_TINT = 0.09
# One run's times, its values, and the times at which its readings took up again after a gap.
Drawn = tuple[Times, Values | Times, Sequence[float]]


class ScaleAxis(pg.AxisItem):  # type: ignore[misc]
    """`room` is the least distance between two ticks, in pixels."""

    kind, room = Scale.CLOCK, 95

    def tickValues(self, minVal: float, maxVal: float, size: float) -> list[tuple[float, list[float]]]:
        low, high = sorted((minVal, maxVal))
        self._texts = ticks(self.kind, low, high, (high - low) / max(size / self.room, 1))
        return [(1, list(self._texts))]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        return [self._texts.get(value, "") for value in values]


class ViewFilling(pg.GraphicsObject):  # type: ignore[misc]
    def viewTransformChanged(self) -> None:
        self.prepareGeometryChange()
        super().viewTransformChanged()

    def boundingRect(self) -> QRectF:
        view = self.getViewBox()
        return QRectF(view.viewRect()) if view else QRectF()


def _swings(values: Values | Times) -> float:
    """How many times the curves together travel their height."""
    known = values.T[np.isfinite(values.T)]
    height = float(np.ptp(known)) if len(known) else 0.0
    return float(np.abs(np.diff(known)).sum()) / height if height else 0.0


class Curves(ViewFilling):
    """All channels of a plot in one item. An item each would spend more time on bounds than on drawing.

    No pen draws them. Qt's thin one drops pixels between points that lie close, and its wide one is slow.
    """

    def __init__(self) -> None:
        super().__init__()
        self.values: Values | Times = np.empty((0, 0), np.float32)
        self.colours: Sequence[QColor] = ()
        self._runs: Sequence[Drawn] = ()
        self._made_for: object = None
        self._outlines: list[tuple[QPainterPath, QColor]] = []
        self._layers: list[NDArray[np.uint32]] = []

    def set_values(self, *runs: Drawn) -> None:
        """Missing values are passed over, but a gap stays empty."""
        self.values, self._runs, self._made_for = runs[0][1], runs, None
        self.update()

    def paint(self, painter: QPainter, *_: Any) -> None:
        place = painter.transform()
        if (frame := place.mapRect(self.boundingRect()).toAlignedRect()).isEmpty():
            return
        ratio = round(painter.deviceTransform().m11() / place.m11(), 3)
        # Moving the crosshair repaints the same curves.
        if self._made_for != (wanted := (place, frame, ratio, self.colours)):
            self._made_for = wanted
            self._make(place * QTransform.fromTranslate(-frame.left(), -frame.top()), frame.size(), ratio)
        painter.setTransform(QTransform.fromTranslate(frame.left(), frame.top()))
        for pixels in self._layers:
            image = QImage(
                pixels.data, pixels.shape[1], len(pixels), QImage.Format.Format_ARGB32_Premultiplied
            )
            image.setDevicePixelRatio(ratio)
            painter.drawImage(0, 0, image)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        for outline, colour in self._outlines:
            painter.fillPath(outline, colour)

    def _make(self, place: QTransform, size: QSize, ratio: float) -> None:
        """Smooth edges cost by their length, so many curves, or a few that fill the plot, go without."""
        count = sum(values.shape[1] for _, values, _ in self._runs)
        is_smooth = count <= _MOST_SMOOTH_CURVES and (
            sum(_swings(values) for _, values, _ in self._runs) < _MOST_SMOOTH_SWINGS
        )
        scale, colours = 1.0 if is_smooth else ratio, iter(self.colours)
        width, height = math.ceil(scale * size.width()), math.ceil(scale * size.height())
        self._outlines, self._layers = [], []
        for times_s, values, gaps_s in self._runs:
            breaks = times_s.searchsorted(gaps_s).tolist()
            x = scale * (place.m11() * times_s + place.dx())
            y = (scale * place.m22() * values + scale * place.dy()).astype(np.float32, copy=False)
            own = list(islice(colours, y.shape[1]))
            if len(x) > 1 and is_smooth:
                outlines = curve_outlines(x, y, width, height, _THICKNESS if count == 1 else _THINNER, breaks)
                self._outlines += (
                    (pg.arrayToQPath(*corners, finiteCheck=False), own[curve]) for curve, *corners in outlines
                )
            elif len(x) > 1:
                for start in range(0, len(own), LAYER_CURVES):
                    layer = slice(start, start + LAYER_CURVES)
                    rgb = tuple(each.rgb() for each in own[layer])
                    self._layers.append(curve_pixels(x, y[:, layer], width + -width % 4, height, rgb, breaks))


class StepBands(ViewFilling):
    """Shades charges and discharges. One item draws them all, and only those in view."""

    def __init__(self) -> None:
        super().__init__()
        self.setZValue(-100)
        self._bands: list[tuple[float, float, Tone]] = []

    def set_bands(self, bands: list[tuple[float, float, Tone]]) -> None:
        self._bands = bands
        self.update()

    def paint(self, painter: QPainter, *_: Any) -> None:
        view = self.boundingRect()
        first = bisect_left(self._bands, view.left(), key=lambda band: band[1])
        last = bisect_right(self._bands, view.right(), key=lambda band: band[0])
        if last - first <= _MOST_BANDS:
            colours = theme.current().curves
            left, right, top, height = view.left(), view.right(), view.top(), view.height()
            painter.setPen(Qt.PenStyle.NoPen)
            for tone, colour in zip((Tone.CHARGE, Tone.DISCHARGE), colours, strict=False):
                painter.setBrush(_tinted(theme.current().panel, colour))
                cut = (
                    (max(start_s, left), min(end_s, right))
                    for start_s, end_s, each in self._bands[first:last]
                    if each is tone
                )
                painter.drawRects([QRectF(start_s, top, end_s - start_s, height) for start_s, end_s in cut])


@cache
def _tinted(ground: str, colour: str) -> QColor:
    """Opaque, which fills several times faster than a colour that lets the ground through."""
    below, above = (np.array(QColor(each).getRgb()) for each in (ground, colour))
    return QColor(*np.rint(below + _TINT * (above - below)).astype(int).tolist())
