"""What a plot is drawn from: its curves, the bands behind them and its time axis."""

from bisect import bisect_left, bisect_right
from functools import cache
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPainterPath, QPen, QTransform

from app.analysis.charts import Across, tick_spacing, tick_text
from app.analysis.pyramid import Times, Values
from widgets import theme
from widgets.theme import Tone

_MOST_BANDS = 200
_MOST_BOLD_SWINGS = 150
_TINT = 0.09


class TimeAxis(pg.AxisItem):  # type: ignore[misc]
    kind, room = Across.TIME, 95

    def tickSpacing(self, minVal: float, maxVal: float, size: float) -> list[tuple[float, float]]:
        return [(tick_spacing(self.kind, (maxVal - minVal) / max(size / self.room, 1)), 0)]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        return [tick_text(self.kind, value, spacing) for value in values]


class ViewFilling(pg.GraphicsObject):  # type: ignore[misc]
    def viewTransformChanged(self) -> None:
        self.prepareGeometryChange()
        super().viewTransformChanged()

    def boundingRect(self) -> QRectF:
        view = self.getViewBox()
        return QRectF(view.viewRect()) if view else QRectF()


def _is_dense(values: Values | Times) -> bool:
    """Such a curve is a band already, and the slowest kind to draw."""
    return len(values) > 1 and bool(np.abs(np.diff(values)).sum() > _MOST_BOLD_SWINGS * float(np.ptp(values)))


class Curves(ViewFilling):
    """All channels of a plot in one item. An item each would spend more time on bounds than on drawing."""

    def __init__(self) -> None:
        super().__init__()
        self.values: Values | Times = np.empty((0, 0), np.float32)
        self.pens: list[QPen] = []
        self._paths: list[QPainterPath] = []
        self._is_bold = False

    def set_values(self, *runs: tuple[Times, Values | Times]) -> None:
        """The times and values of each run.

        A slow instrument is missing from most rows, which is passed over.
        """
        self.values, self._paths = runs[0][1], []
        for times_s, values in runs:
            present = np.isfinite(values)
            for channel, is_whole in enumerate(np.atleast_1d(present.all(axis=0))):
                kept = slice(None) if is_whole else present[:, channel]
                self._paths.append(pg.arrayToQPath(times_s[kept], values[kept, channel], finiteCheck=False))
        self._is_bold = len(self._paths) == 1 and not _is_dense(self.values[np.isfinite(self.values)])
        self.update()

    def paint(self, painter: QPainter, *_: Any) -> None:
        # A pen wider than a pixel is many times slower, so a lone curve is drawn again beside itself.
        shifts = ((0, 0), (0, 1), (1, 0)) if self._is_bold else ((0, 0),)
        place = painter.transform()
        for right, down in shifts:
            painter.setTransform(place * QTransform.fromTranslate(right, down))
            for path, pen in zip(self._paths, self.pens, strict=False):
                painter.setPen(pen)
                painter.drawPath(path)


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
