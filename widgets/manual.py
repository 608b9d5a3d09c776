"""The manual in a window of its own, since a lab's computer may have nothing that shows Markdown."""

import re
import sys
from pathlib import Path

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QTextCursor, QTextTable
from PySide6.QtWidgets import QDialog, QTextBrowser, QWidget

import resources
from widgets.parts import button, column, row

_WIDEST_PICTURE = 860


def first_page() -> Path | None:
    """The package and a checkout have the manual. A wheel has not."""
    folder = (
        Path(sys.executable).resolve().parent if getattr(sys, "frozen", False) else resources.FOLDER.parent
    )
    return folder / "README.md" if (folder / "docs" / "safety.md").is_file() else None


class Manual(QDialog):
    def __init__(self, parent: QWidget, page: Path) -> None:
        super().__init__(parent)
        self.setWindowTitle("Cellbench's manual")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.browser = browser = QTextBrowser()
        browser.sourceChanged.connect(self._arrange)
        controls = row(
            button("Back", browser.backward, "arrow-left"),
            button("Contents", browser.home, "home-outline"),
            None,
            button("Close", self.close),
        )
        self.setLayout(column(controls, (browser, 1), margin=8))
        self.resize(min(1000, parent.width()), parent.height() - 40)
        browser.setSource(QUrl.fromLocalFile(str(page)))

    def _arrange(self, url: QUrl) -> None:
        """Qt's Markdown has no anchors, pads no table, and shows a picture at its full size."""
        document, target = self.browser.document(), None
        for table in document.rootFrame().childFrames():
            if isinstance(table, QTextTable):
                form = table.format()
                form.setCellPadding(4)
                form.setBottomMargin(12)
                table.setFormat(form)
        for block in map(document.findBlockByNumber, range(document.blockCount())):
            cursor = QTextCursor(block)
            cursor.movePosition(QTextCursor.MoveOperation.Right, QTextCursor.MoveMode.KeepAnchor)
            if (picture := cursor.charFormat().toImageFormat()).isValid():
                picture.setWidth(_WIDEST_PICTURE)
                cursor.setCharFormat(picture)
            anchor = re.sub(r"[^\w -]", "", block.text().lower()).replace(" ", "-")
            if block.blockFormat().headingLevel() and anchor == url.fragment():
                target = block
        if target:
            top = document.documentLayout().blockBoundingRect(target).top()
            self.browser.verticalScrollBar().setValue(round(top))
