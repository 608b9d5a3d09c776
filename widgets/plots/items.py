"""What a plot is drawn from: its curves, the bands behind them and its time axis."""

import math
from bisect import bisect_left, bisect_right
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF
from PySide6.QtGui import QPainter, QPainterPath, QPen, QTransform

from app.analysis.pyramid import Times, Values
from app.runs.wording import clock_text
from widgets import theme
from widgets.theme import Tone

_SPACINGS_S = (
    0.1,
    0.2,
    0.5,
    1,
    2,
    5,
    10,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    7200,
    10800,
    21600,
    43200,
    86400,
)
_MOST_BANDS = 200


class TimeAxis(pg.AxisItem):  # type: ignore[misc]
    def tickSpacing(self, minVal: float, maxVal: float, size: float) -> list[tuple[float, float]]:
        wanted_s = (maxVal - minVal) / max(size / 95, 1)
        days = 2 ** math.ceil(math.log2(max(wanted_s / 86400, 1)))
        return [(next((each for each in _SPACINGS_S if each >= wanted_s), 86400 * days), 0)]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        tenths = [round(value * 10) for value in values]
        return [
            clock_text(each / 10) + (f".{each % 10}" if spacing < 1 else "") if each >= 0 else ""
            for each in tenths
        ]


class _ViewFilling(pg.GraphicsObject):  # type: ignore[misc]
    def viewTransformChanged(self) -> None:
        self.prepareGeometryChange()
        super().viewTransformChanged()

    def boundingRect(self) -> QRectF:
        view = self.getViewBox()
        return QRectF(view.viewRect()) if view else QRectF()


class Curves(_ViewFilling):
    """All channels of a plot in one item. An item each would spend more time on bounds than on drawing."""

    def __init__(self) -> None:
        super().__init__()
        self.values: Values = np.empty((0, 0), np.float32)
        self.pens: list[QPen] = []
        self._paths: list[QPainterPath] = []

    def set_values(self, times_s: Times, values: Values) -> None:
        """A slow instrument is missing from most rows, so missing values are passed over."""
        self.values, self._paths = values, []
        present = np.isfinite(values)
        for channel, is_whole in enumerate(np.atleast_1d(present.all(axis=0))):
            kept = slice(None) if is_whole else present[:, channel]
            self._paths.append(pg.arrayToQPath(times_s[kept], values[kept, channel], finiteCheck=False))
        self.update()

    def paint(self, painter: QPainter, *_: Any) -> None:
        # A pen wider than a pixel is many times slower, so a lone curve is drawn again beside itself.
        shifts = ((0, 0), (0, 1), (1, 0)) if len(self._paths) == 1 else ((0, 0),)
        place = painter.transform()
        for right, down in shifts:
            painter.setTransform(place * QTransform.fromTranslate(right, down))
            for path, pen in zip(self._paths, self.pens, strict=False):
                painter.setPen(pen)
                painter.drawPath(path)


class StepBands(_ViewFilling):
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
            shades = {Tone.CHARGE: theme.faded(colours[0], 22), Tone.DISCHARGE: theme.faded(colours[1], 22)}
            for start_s, end_s, tone in self._bands[first:last]:
                start_s, end_s = max(start_s, view.left()), min(end_s, view.right())
                painter.fillRect(QRectF(start_s, view.top(), end_s - start_s, view.height()), shades[tone])
