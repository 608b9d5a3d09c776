"""Links from a message to its entry in the manual. They stand beside the message, which stays plain text."""

import re

from PySide6.QtCore import QAbstractItemModel, QEvent, QRect, Qt
from PySide6.QtGui import QMouseEvent, QPainter
from PySide6.QtWidgets import QPushButton, QStyledItemDelegate, QStyleOptionViewItem, QTableView, QWidget

from app.manual import GRAVE, WHEN_IT_STOPS, Explanation, explanation_of
from widgets.common.manual import open_manual
from widgets.common.parts import Index, icon, tip

_WORDS = "What to do"


def _open(within: QWidget, entry: Explanation | None) -> None:
    if entry:
        open_manual(within, WHEN_IT_STOPS, entry.anchor)


_OPTION = re.compile(r"(?:^| )--[a-z-]+(?:[ ,;]|\.?$)")


def without_options(notice: str) -> str:
    """Less the clauses that tell of a command's options, for which the window has fields."""
    clauses = re.split(r"(?<=[.;:]) ", notice)
    kept = [
        each if not _OPTION.search(after) else each.rstrip(".;:") + "."
        for each, after in zip(clauses, [*clauses[1:], ""], strict=True)
        if not _OPTION.search(each)
    ]
    return " ".join(kept) or notice


class WhatToDo(QPushButton):
    """It shows only while the manual has an entry for its message."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(icon("help-circle-outline"), _WORDS, parent)
        self.entry: Explanation | None = None
        self.setAutoDefault(False)
        # A barcode scanner's field keeps the keyboard.
        self.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.clicked.connect(lambda: _open(self, self.entry))
        self.hide()

    def explain(self, message: str, *, is_grave: bool = False) -> None:
        """`is_grave`: it is known to be a trip or a fault."""
        self.entry = explanation_of(message, is_grave)
        self.setToolTip(tip(f"Opens the manual at: {self.entry.heading}" if self.entry else ""))
        self.setVisible(self.entry is not None)


class RowLinks(QStyledItemDelegate):
    """Ends each coloured row of a table in a link, which a click or Enter follows."""

    def __init__(self, table: QTableView) -> None:
        super().__init__(table)
        self._table = table
        table.setItemDelegate(self)
        table.activated.connect(lambda index: _open(table, self._entry(index)))

    def _entry(self, index: Index) -> Explanation | None:
        last = index.sibling(index.row(), index.model().columnCount() - 1)
        if last.data(Qt.ItemDataRole.ForegroundRole) is None:
            return None
        # An event's kind stands before its text.
        return explanation_of(last.data(), last.siblingAtColumn(last.column() - 1).data() in GRAVE)

    def _link(self, index: Index) -> QRect | None:
        if index.column() < index.model().columnCount() - 1 or not self._entry(index):
            return None
        place = self._table.visualRect(index)
        place.setLeft(place.right() - self._table.fontMetrics().horizontalAdvance(_WORDS) - 16)
        return place

    def paint(self, painter: QPainter, option: QStyleOptionViewItem, index: Index) -> None:
        rest = QStyleOptionViewItem(option)
        if link := self._link(index):
            rest.rect = option.rect.adjusted(0, 0, -link.width(), 0)
            font = self._table.font()
            font.setUnderline(True)
            painter.save()
            painter.setFont(font)
            painter.setPen(option.palette.link().color())
            painter.drawText(link, Qt.AlignmentFlag.AlignCenter, _WORDS)
            painter.restore()
        super().paint(painter, rest, index)

    def editorEvent(
        self, event: QEvent, model: QAbstractItemModel, option: QStyleOptionViewItem, index: Index
    ) -> bool:
        is_click = event.type() == QEvent.Type.MouseButtonRelease
        link = self._link(index) if is_click else None
        if link and isinstance(event, QMouseEvent) and link.contains(event.position().toPoint()):
            _open(self._table, self._entry(index))
        return False
