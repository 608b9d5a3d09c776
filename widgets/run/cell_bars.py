"""A bar for each cell, between its limits, with the spread."""

import math
from collections.abc import Sequence

from PySide6.QtCore import QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPaintEvent
from PySide6.QtWidgets import QFrame, QWidget

from controllers.reading import extremes
from instruments.units import figure
from widgets.common import theme
from widgets.common.parts import Scroller, column, label

_MOST_NAMED = 6


class _Bars(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.voltages_v: Sequence[float] = ()
        self.range_v = (0.0, 1.0)

    @property
    def pitch(self) -> int:
        return self.fontMetrics().height() + (12 if len(self.voltages_v) <= 8 else 4)

    def paintEvent(self, event: QPaintEvent) -> None:
        colours, metrics = theme.current(), self.fontMetrics()
        number_width = metrics.horizontalAdvance(f"{len(self.voltages_v)}") + 8
        value_width = metrics.horizontalAdvance("▲ 0.000 V") + 6
        low_v, high_v = extremes(tuple(self.voltages_v))
        bottom_v, top_v = self.range_v
        middle = Qt.AlignmentFlag.AlignVCenter
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), QColor(colours.panel))
            for index, voltage_v in enumerate(self.voltages_v):
                line = QRectF(0, index * self.pitch, self.width(), self.pitch)
                track = line.adjusted(number_width, 3, -value_width, -3)
                painter.fillRect(track, theme.faded(colours.border, 110))
                if not math.isnan(voltage_v):
                    track.setWidth(
                        track.width() * min(1.0, max(0.01, (voltage_v - bottom_v) / (top_v - bottom_v)))
                    )
                    painter.fillRect(track, QColor(colours.curves[index % len(colours.curves)]))
                mark = {high_v: "▲ ", low_v: "▼ "}.get(voltage_v, "") if low_v < high_v else ""
                painter.setPen(QColor(colours.text))
                painter.drawText(line, middle, str(index + 1))
                painter.drawText(line, middle | Qt.AlignmentFlag.AlignRight, mark + figure(voltage_v, 3, "V"))


class CellBars(QFrame):
    def __init__(self) -> None:
        super().__init__()
        self.setProperty("role", "card")
        self.bars = _Bars()
        self.summary = label(wrap=True)
        area = Scroller()
        area.setWidget(self.bars)
        self.setLayout(column(label("Cells", "heading"), self.summary, (area, 1), margin=8))
        self.setMinimumWidth(150)

    def show_cells(
        self,
        voltages_v: Sequence[float],
        range_v: tuple[float, float],
        soc: float,
        *,
        is_watched: bool = True,
        balancing: Sequence[int] = (),
    ) -> None:
        self.bars.voltages_v, self.bars.range_v = voltages_v, range_v
        self.bars.setMinimumHeight(self.bars.pitch * len(voltages_v))
        self.bars.update()
        low_v, high_v = extremes(tuple(voltages_v))
        lines = [] if math.isnan(soc) else [f"About {soc:.0%} charged"]
        if len(voltages_v) > 1:
            shifted = ", under the board's current" if balancing else ""
            lines.append(f"Spread {figure(1000 * (high_v - low_v), 0, 'mV')}{shifted}")
        if balancing:
            few = (
                ", ".join(map(str, balancing)) if len(balancing) <= _MOST_NAMED else f"{len(balancing)} cells"
            )
            lines.append(f"Balancing {few}")
        self.summary.setText(
            "\n".join(lines if is_watched else [*lines, "The single cells are not watched."])
            or ("" if voltages_v else "Each cell shows here during a run.")
        )
