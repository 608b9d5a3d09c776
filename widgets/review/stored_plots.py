"""Linked plots of stored logs.

A frame draws what is at hand, while a thread reads what the view needs next.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QEvent, QPointF, Qt, Signal
from PySide6.QtGui import QColor, QPainter, QPolygonF

from app.analysis.recorded.envelope import Envelope, envelope
from app.analysis.recorded.stored_log import StoredLog
from app.analysis.recorded.time_charts import marked_events, readout, whole_span_s
from controllers.sequence.execution.state import Event, EventKind
from widgets.common import theme
from widgets.common.latest_job import LatestJob
from widgets.common.theme import Tone
from widgets.plots.items import ViewFilling
from widgets.plots.linked import Panel, PanelStack

_LEAST_SPAN_S = 0.01
_MOST_MARKS = 300
_NEAR_PIXELS = 5
_GRAVE = (EventKind.TRIP, EventKind.FAULT, EventKind.UNCONFIRMED)


@dataclass(frozen=True)
class _Stretch:
    """A view's width to either side of the view that it was read for."""

    from_s: float
    to_s: float
    pixel_s: float

    def serves(self, from_s: float, to_s: float, pixel_s: float, spare: float = 0.0) -> bool:
        """`spare` is the share of the view's width that must be left on both sides."""
        room_s = spare * (to_s - from_s)
        is_sharp = 0.7 < self.pixel_s / pixel_s < 1.15
        return is_sharp and self.from_s <= from_s - room_s and to_s + room_s <= self.to_s


class _EventMarks(ViewFilling):
    def __init__(self, events: Sequence[Event], *, has_flags: bool) -> None:
        super().__init__()
        self.setZValue(-50)
        self._events, self._has_flags = events, has_flags

    def paint(self, painter: QPainter, *_: Any) -> None:
        view, colours, place = self.boundingRect(), theme.current(), painter.transform()
        shown = _between(self._events, view.left(), view.right())
        if len(shown) > _MOST_MARKS:
            grave = [event for event in shown if event.kind in _GRAVE][:_MOST_MARKS]
            shown = [*shown[:: len(shown) // _MOST_MARKS + 1], *grave]
        painter.resetTransform()
        for event in shown:
            colour = QColor(colours.bad if event.kind in _GRAVE else colours.warning)
            top, bottom = (place.map(QPointF(event.time_s, y)) for y in (view.bottom(), view.top()))
            painter.setPen(pg.mkPen(colour, style=Qt.PenStyle.DotLine))
            painter.drawLine(top, bottom)
            if self._has_flags:
                painter.setPen(Qt.PenStyle.NoPen)
                painter.setBrush(colour)
                painter.drawPolygon(QPolygonF([top + QPointF(*each) for each in ((-5, 0), (5, 0), (0, 9))]))


def _between(events: Sequence[Event], from_s: float, to_s: float) -> Sequence[Event]:
    first = bisect_left(events, from_s, key=lambda event: event.time_s)
    return events[first : bisect_right(events, to_s, key=lambda event: event.time_s)]


class _MarkingView(pg.ViewBox):  # type: ignore[misc]
    """Dragging with Shift or the right button marks a region, and does not pan."""

    marked = Signal(float, float)

    def mouseDragEvent(self, event: Any, axis: int | None = None) -> None:
        if (
            event.button() == Qt.MouseButton.RightButton
            or event.modifiers() & Qt.KeyboardModifier.ShiftModifier
        ):
            event.accept()
            ends = (event.buttonDownScenePos(), event.scenePos())
            self.marked.emit(*sorted(self.mapSceneToView(each).x() for each in ends))
        else:
            super().mouseDragEvent(event, axis)


class StoredPlots(PanelStack):
    region_changed = Signal()

    def __init__(self, failed: Callable[[str], object]) -> None:
        super().__init__()
        self.setAccessibleName("Plots")
        self.region_s: tuple[float, float] | None = None
        self._logs: Sequence[StoredLog] = ()
        self._events: Sequence[Event] = ()
        self._regions: list[pg.LinearRegionItem] = []
        self._envelopes: list[Envelope] = []
        self._held: _Stretch | None = None
        self._asked: _Stretch | None = None
        self._reading, self._pointing = LatestJob(self, failed), LatestJob(self, failed)

    @property
    def is_sharp(self) -> bool:
        """Whether all that is in view has been read, as finely as it can be shown."""
        return self._held is not None and self._held.serves(*self.view_s, self._pixel_s)

    @property
    def is_drawn(self) -> bool:
        return not self._redraw.isActive()

    @property
    def _pixel_s(self) -> float:
        return (self.view_s[1] - self.view_s[0]) / self.pixels

    def show_logs(self, logs: Sequence[StoredLog], names: Sequence[str]) -> None:
        """The view and the region stay."""
        is_alone = len(logs) == 1
        self._logs, self._events = logs, marked_events(logs[0]) if is_alone else []
        self._envelopes, self._held, self._asked, self._regions = [], None, None, []
        self._reading.cancel()
        self._pointing.cancel()
        bands = [(start_s, end_s, Tone(tone)) for start_s, end_s, tone in logs[0].bands] if is_alone else []
        (first_s, last_s), panels = whole_span_s(logs), {}
        for name in names:
            trace, counts = logs[0].traces[name], [log.samples.channels.get(name, 0) for log in logs]
            of_logs = [index for index, count in enumerate(counts) for _ in range(count)]
            view = _MarkingView(enableMenu=False)
            panel = panels[name] = Panel(
                trace, trace.colours(counts[0]) if is_alone else of_logs, is_last=name == names[-1], view=view
            )
            room_s = (last_s - first_s) / 2
            view.setLimits(xMin=first_s - room_s, xMax=last_s + room_s, minXRange=_LEAST_SPAN_S)
            view.marked.connect(lambda *ends_s: self.mark(ends_s))
            panel.bands.set_bands(bands)
            region = pg.LinearRegionItem(swapMode="sort")
            region.sigRegionChanged.connect(lambda item: self.mark(item.getRegion()))
            self._regions.append(region)
            for item in (region, _EventMarks(self._events, has_flags=name == names[0])):
                panel.plot.addItem(item, ignoreBounds=True)
        self._set_panels(panels)
        self._place_regions()
        self._redraw.start()

    def zoom(self, from_s: float, to_s: float) -> None:
        """With a little room on both sides."""
        room_s = max(0.02 * (to_s - from_s), _LEAST_SPAN_S)
        self.view_s = (from_s - room_s, to_s + room_s)
        self._redraw.start()

    def mark(self, region_s: tuple[float, float] | None) -> None:
        if region_s != self.region_s:
            self.region_s = region_s
            self._place_regions()
            self.region_changed.emit()

    def apply_theme(self) -> None:
        super().apply_theme()
        accent = theme.current().accent
        # The base class calls this before there are any.
        for region in getattr(self, "_regions", ()):
            region.setBrush(theme.faded(accent, 40))
            region.setHoverBrush(theme.faded(accent, 60))
            for line in region.lines:
                line.setPen(pg.mkPen(accent, width=2))
                line.setHoverPen(pg.mkPen(accent, width=4))
                line.setCursor(Qt.CursorShape.SizeHorCursor)

    def draw(self) -> None:
        if not self.panels or not self.isVisible():
            return
        self._read_ahead()
        parts = [
            (each, each.between(*self.view_s), log)
            for each, log in zip(self._envelopes, self._logs, strict=False)
        ]
        for name, panel in self.panels.items():
            panel.plot.setXRange(*self.view_s, padding=0)
            runs = [
                (each.times_s[shown], panel.trace.scale * each.values[name][shown], log.gaps_s)
                for each, shown, log in parts
                if name in each.values
            ]
            panel.draw(*runs or [(np.empty(0), np.empty((0, 0)), [])])

    def point_at(self, time_s: float | None) -> None:
        if time_s is None:
            self._pointing.cancel()
            self._show_crosshair(None)
            return
        near_s = _NEAR_PIXELS * self._pixel_s
        told = "".join(
            f"    {each.kind}: {each.text}"
            for each in _between(self._events, time_s - near_s, time_s + near_s)[:1]
        )
        self._pointing.run(
            partial(readout, self._logs, list(self.panels), time_s),
            lambda found: self._show_crosshair(found[0], found[1] + told),
            keep=True,
        )

    def leaveEvent(self, event: QEvent) -> None:
        super().leaveEvent(event)
        self.point_at(None)

    def _read_ahead(self) -> None:
        (from_s, to_s), pixels, logs, names = self.view_s, self.pixels, self._logs, list(self.panels)
        if self._asked and self._asked.serves(from_s, to_s, self._pixel_s, spare=0.6):
            return
        asked = self._asked = _Stretch(2 * from_s - to_s, 2 * to_s - from_s, self._pixel_s)

        def read() -> list[Envelope]:
            return [
                envelope(
                    log.samples,
                    [each for each in names if each in log.traces],
                    asked.from_s,
                    asked.to_s,
                    3 * pixels,
                )
                for log in logs
            ]

        self._reading.run(read, partial(self._take, asked), keep=True)

    def _take(self, stretch: _Stretch, envelopes: list[Envelope]) -> None:
        self._held, self._envelopes = stretch, envelopes
        self._redraw.start()

    def _place_regions(self) -> None:
        for region in self._regions:
            region.setVisible(self.region_s is not None)
            if self.region_s and region.getRegion() != self.region_s:
                region.blockSignals(True)
                region.setRegion(self.region_s)
                region.blockSignals(False)
