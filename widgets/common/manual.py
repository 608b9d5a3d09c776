"""The manual in a window of its own, since a lab's computer may have nothing that shows Markdown."""

from collections.abc import Iterator

from PySide6.QtCore import QPoint, Qt, QUrl
from PySide6.QtGui import (
    QColor,
    QImage,
    QKeyEvent,
    QKeySequence,
    QResizeEvent,
    QShortcut,
    QTextBlock,
    QTextCursor,
    QTextFormat,
    QTextTable,
)
from PySide6.QtWidgets import (
    QDialog,
    QDialogButtonBox,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QTextBrowser,
    QWidget,
)

from app.manual import CONTENTS, Section, anchor_of, manual_folder, sections_about
from widgets.common import theme
from widgets.common.parts import button, column, named, row
from widgets.common.titled import DESCRIPTION, TwoLines

_MARGIN = 16


def _address(page: str, anchor: str = "") -> QUrl:
    url = QUrl.fromLocalFile(str(manual_folder() / page))
    if anchor:
        url.setFragment(anchor)
    return url


class _Browser(QTextBrowser):
    """Qt's Markdown has no anchors and hardly any spacing, and shows a picture at its full size."""

    def __init__(self) -> None:
        super().__init__()
        font = self.font()
        font.setPointSizeF(1.1 * font.pointSizeF())
        self.setFont(font)
        # Or the width that the pictures are fitted to would change as the bar comes and goes.
        self.setVerticalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOn)
        # `source()` is still the page before while this one is being arranged.
        self._page = QUrl()
        self.sourceChanged.connect(self._arrange)

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        if event.size().width() != event.oldSize().width():
            self._fit_pictures()

    def _blocks(self) -> Iterator[QTextBlock]:
        return map(self.document().findBlockByNumber, range(self.document().blockCount()))

    def _arrange(self, url: QUrl) -> None:
        self._page, document = url, self.document()
        whole = QTextCursor(document)
        whole.beginEditBlock()
        document.setDocumentMargin(_MARGIN)
        for table in document.rootFrame().childFrames():
            if isinstance(table, QTextTable):
                form = table.format()
                form.setCellPadding(4)
                form.setTopMargin(8)
                form.setBottomMargin(4)
                table.setFormat(form)
        for block in self._blocks():
            _space_out(block)
        self._fit_pictures()
        whole.endEditBlock()
        for block in self._blocks():
            if block.blockFormat().headingLevel() and anchor_of(block.text()) == url.fragment():
                # Asking for its size lays the whole page out, so that the bar reaches that far.
                layout = document.documentLayout()
                layout.documentSize()
                self.verticalScrollBar().setValue(round(layout.blockBoundingRect(block).top()) - 4)
                break

    def _fit_pictures(self) -> None:
        for block in self._blocks():
            cursor = QTextCursor(block)
            cursor.movePosition(QTextCursor.MoveOperation.Right, QTextCursor.MoveMode.KeepAnchor)
            if (picture := cursor.charFormat().toImageFormat()).isValid():
                address = self._page.resolved(QUrl(picture.name()))
                if not (image := QImage(address.toLocalFile())).isNull():
                    width = max(1, min(image.width(), self.viewport().width() - 2 * _MARGIN - 2))
                    # Qt would shrink it by dropping pixels.
                    smooth = image.scaledToWidth(
                        round(width * self.devicePixelRatio()), Qt.TransformationMode.SmoothTransformation
                    )
                    self.document().addResource(self.document().ResourceType.ImageResource, address, smooth)
                    picture.setName(address.toString())
                    picture.setWidth(width)
                    cursor.setCharFormat(picture)


def _space_out(block: QTextBlock) -> None:
    form, cursor = block.blockFormat(), QTextCursor(block)
    is_code = form.hasProperty(QTextFormat.Property.BlockCodeLanguage)
    is_quote = form.hasProperty(QTextFormat.Property.BlockQuoteLevel)
    if is_code or is_quote:
        form.setBackground(QColor(theme.current().window))
        form.setNonBreakableLines(False)
        form.setTopMargin(0)
        form.setBottomMargin(0)
    elif form.headingLevel():
        form.setTopMargin(22)
        form.setBottomMargin(8)
    elif not cursor.currentTable():
        form.setTopMargin(5 if block.textList() else 9)
        form.setBottomMargin(5 if block.textList() else 9)
    cursor.setBlockFormat(form)


class Manual(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("Cellbench's manual")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.browser = browser = _Browser()
        back = button("Back", browser.backward, "arrow-left")
        back.setShortcut("Alt+Left")
        back.setEnabled(False)
        browser.backwardAvailable.connect(back.setEnabled)
        contents = button("Contents", lambda: browser.setSource(_address(CONTENTS)), "home-outline")
        # A box of buttons is given an ALL OFF, since this may cover the window's.
        box = QDialogButtonBox()
        for each in (back, contents, button("Close", self.close)):
            box.addButton(each, QDialogButtonBox.ButtonRole.ActionRole)
        self.search = named(
            QLineEdit(placeholderText="Search the manual", maxLength=200), "Search the manual"
        )
        self.found = QListWidget()
        self.found.setAccessibleName("Sections that were found")
        self.found.setItemDelegate(TwoLines(self))
        self.found.setFixedWidth(270)
        self.found.hide()
        self._sections: list[Section] = []
        self.search.textChanged.connect(self._search)
        self.search.returnPressed.connect(self._show_next)
        self.found.currentRowChanged.connect(self._show_section)
        QShortcut(QKeySequence.StandardKey.Find, self).activated.connect(self.search.setFocus)
        self.setLayout(column(self.search, (row(self.found, (browser, 1)), 1), box, margin=8))
        browser.setFocus()
        room = self.screen().availableSize()
        self.resize(min(940, room.width() - 40), min(800, room.height() - 80))

    def keyPressEvent(self, event: QKeyEvent) -> None:
        """Enter is the search's, and would otherwise press a button too."""
        if event.key() not in (Qt.Key.Key_Return, Qt.Key.Key_Enter):
            super().keyPressEvent(event)

    def _search(self, words: str) -> None:
        self._sections = sections_about(words)
        self.found.clear()
        for each in self._sections:
            QListWidgetItem(each.heading, self.found).setData(DESCRIPTION, each.page_title)
        if not self._sections:
            QListWidgetItem("Nothing was found", self.found).setData(DESCRIPTION, "Try fewer words.")
        self.found.setVisible(bool(words.strip()))

    def _show_next(self) -> None:
        self.found.setCurrentRow((self.found.currentRow() + 1) % max(1, self.found.count()))

    def _show_section(self, index: int) -> None:
        if 0 <= index < len(self._sections):
            section, browser = self._sections[index], self.browser
            browser.setSource(_address(section.page, anchor_of(section.heading)))
            browser.setTextCursor(browser.cursorForPosition(QPoint(_MARGIN, _MARGIN)))
            browser.find(self.search.text().split()[0])


def open_manual(within: QWidget, page: str = CONTENTS, anchor: str = "") -> Manual:
    """A dialog has a manual of its own, since it blocks the window's."""
    window = within.window()
    shown = window.findChildren(Manual, options=Qt.FindChildOption.FindDirectChildrenOnly)
    manual = next((each for each in shown if each.isVisible()), None) or Manual(window)
    manual.show()
    manual.browser.setSource(_address(page, anchor))
    manual.raise_()
    manual.activateWindow()
    return manual
