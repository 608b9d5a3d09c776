"""What the Review page's tabs are built from."""

from collections.abc import Callable, Iterator, Sequence
from heapq import nlargest

from PySide6.QtCore import QItemSelectionModel, QModelIndex, QPoint, QRect, Qt, Signal
from PySide6.QtGui import QColor, QPainter, QPaintEvent, QResizeEvent, QShowEvent
from PySide6.QtWidgets import QLayout, QStackedWidget, QWidget

from app.analysis.charts import Chart
from app.analysis.opened import OpenedLog
from app.analysis.sheets import Sheet, sort_key
from widgets import theme
from widgets.parts import Table, column, holder, label
from widgets.review.newest import Newest

_MEASURED_ROWS, _WIDEST_COLUMN = 10, 52
_SWATCH, _WIDEST_LABEL, _MOST_LEGEND_LINES = 22, 220, 3


class SheetTable(Table):
    """Rows are named by their place in the sheet, however they are sorted."""

    picked = Signal(int)
    opened = Signal(int)
    selected = Signal()

    def __init__(self, name: str, *, sorts: bool = False) -> None:
        super().__init__(())
        self.setAccessibleName(name)
        self._sheet, self._order = Sheet((), ()), list[int]()
        self._sorts = sorts
        header = self.horizontalHeader()
        header.setSectionsClickable(sorts)
        header.setSortIndicatorShown(sorts)
        header.setSortIndicatorClearable(True)
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        header.sortIndicatorChanged.connect(lambda *_: self.show_sheet(self._sheet, self.chosen()))
        self.selectionModel().currentRowChanged.connect(lambda index, _: self._pick(index))
        self.selectionModel().selectionChanged.connect(lambda *_: self.selected.emit())
        self.clicked.connect(self._pick)
        self.activated.connect(lambda index: self.opened.emit(self._order[index.row()]))

    def chosen(self) -> list[int]:
        return [
            self._order[row] for row in sorted(index.row() for index in self.selectionModel().selectedRows())
        ]

    def show_sheet(self, sheet: Sheet, chosen: Sequence[int] = ()) -> None:
        header, order = self.horizontalHeader(), list(range(len(sheet.rows)))
        if self._sorts and 0 <= (by := header.sortIndicatorSection()) < len(sheet.headings):
            is_falling = header.sortIndicatorOrder() == Qt.SortOrder.DescendingOrder
            order.sort(key=lambda row: sort_key(sheet.rows[row][by]), reverse=is_falling)
            order.sort(key=lambda row: not sheet.rows[row][by])
        self.selectionModel().clear()
        self._sheet, self._order = sheet, order
        if list(sheet.headings) != list(self._rows.headings):
            self._rows.beginResetModel()
            self._rows.headings, self._rows.count = sheet.headings, 0
            self._rows.endResetModel()
        self.show_rows(len(order), lambda row: sheet.rows[order[row]], lambda row: sheet.mark(order[row]))
        flags = QItemSelectionModel.SelectionFlag
        for row in chosen:
            self.selectionModel().select(self._rows.index(order.index(row), 0), flags.Select | flags.Rows)
        metrics = self.fontMetrics()
        widest = _WIDEST_COLUMN * metrics.horizontalAdvance("0") * 5 // max(5, len(sheet.headings) - 2)
        for index, heading in enumerate(sheet.headings[:-1]):
            # A row that is marked is bold, and a heading that sorts has an arrow.
            longest = nlargest(_MEASURED_ROWS, {row[index] for row in sheet.rows}, key=len)
            width = max(map(metrics.horizontalAdvance, longest), default=0)
            width = max(
                int(width * (1.15 if "bad" in sheet.marks else 1)),
                metrics.horizontalAdvance(heading) + 12 * self._sorts,
            )
            self.setColumnWidth(index, min(width, widest) + 18)

    def _pick(self, index: QModelIndex) -> None:
        if index.isValid():
            self.picked.emit(self._order[index.row()])


class Legend(QWidget):
    """Painted, because a label that could show colours would read a DUT's name as markup."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: Sequence[tuple[str, int]] = ()

    def show_entries(self, entries: Sequence[tuple[str, int]]) -> None:
        """Each label with the number of its colour."""
        self.entries = entries
        self.setFixedHeight(max((place.bottom() + 1 for place, _, _ in self._places()), default=0))
        self.update()

    def resizeEvent(self, event: QResizeEvent) -> None:
        self.show_entries(self.entries)

    def paintEvent(self, event: QPaintEvent) -> None:
        colours = theme.current()
        with QPainter(self) as painter:
            painter.setPen(QColor(colours.text))
            for place, text, colour in self._places():
                swatch = QRect(place.left(), place.center().y() - 1, _SWATCH - 6, 4)
                painter.fillRect(swatch, QColor(colours.curves[colour % len(colours.curves)]))
                painter.drawText(place.adjusted(_SWATCH, 0, 0, 0), Qt.AlignmentFlag.AlignVCenter, text)

    def _places(self) -> Iterator[tuple[QRect, str, int]]:
        metrics, corner = self.fontMetrics(), QPoint(4, 0)
        for name, colour in self.entries:
            text = metrics.elidedText(" ".join(name.split()), Qt.TextElideMode.ElideMiddle, _WIDEST_LABEL)
            width = _SWATCH + metrics.horizontalAdvance(text) + 12
            if corner.x() + width > self.width() and corner.x() > 4:
                corner = QPoint(4, corner.y() + metrics.height())
            if corner.y() < _MOST_LEGEND_LINES * metrics.height():
                yield QRect(corner.x(), corner.y(), width, metrics.height()), text, colour
            corner += QPoint(width, 0)


class OrMessage(QStackedWidget):
    """Its content; or, in its place, why there is none and what to do."""

    def __init__(self, message: str = "") -> None:
        super().__init__()
        self.message = label(message, "quiet", wrap=True)
        self.message.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.addWidget(holder(column(self.message, margin=12), card=True))

    def set_content(self, content: QWidget | QLayout) -> None:
        self.addWidget(holder(content) if isinstance(content, QLayout) else content)

    def say(self, message: str) -> None:
        """With no message, the content shows."""
        self.message.setText(message)
        self.setCurrentIndex(0 if message else 1)


class LogTab(OrMessage):
    """A view of the open logs, which reads nothing until somebody looks at it."""

    def __init__(self) -> None:
        super().__init__("No log is open. Double-click one under Logs, or drop a file on the window.")
        self.logs: Sequence[OpenedLog] = ()
        self.work = Newest(self, self.say)
        self._is_stale = False

    def show_logs(self, logs: Sequence[OpenedLog]) -> None:
        """The first is the one that the tables are of; the others are laid over its plots."""
        self.logs, self._is_stale = logs, True
        self.work.cancel()
        self.say("Reading...")
        if self.isVisible():
            self._catch_up()

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._catch_up()

    def load(self) -> None:
        raise NotImplementedError

    def apply_theme(self) -> None:
        self.update()

    def charts(self) -> Callable[[], Sequence[Chart]]:
        """What makes its picture, on any thread."""
        return list

    def _catch_up(self) -> None:
        if self._is_stale:
            self._is_stale = False
            self.load()
