"""The process that paints a picture as PNG, or a report as PDF. See `app.reports.painting`."""

import json
import sys
import unicodedata
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PySide6.QtCore import QBuffer, QByteArray, QIODevice, QMarginsF, QPointF, QRectF, Qt
from PySide6.QtGui import (
    QAbstractTextDocumentLayout,
    QColor,
    QFont,
    QFontDatabase,
    QFontMetrics,
    QGuiApplication,
    QImage,
    QPageSize,
    QPainter,
    QPalette,
    QPdfWriter,
    QTextDocument,
    QTextTable,
)
from PySide6.QtSvg import QSvgRenderer

from app import VERSION
from app.logs.records import from_plain
from app.reports.painting import PaintJob, Passage
from app.reports.svg import Picture

_PNG_SCALE = 2
# A page is laid out in CSS pixels, as a browser would.
_DPI = 96
_SIDE, _HEAD, _FOOT = 50, 52, 56
_GAP, _CELL_PADDING = 5, 2
# What is left of a page is used if a picture need shrink no further, or this much of a table fits.
_LEAST_SCALE, _LEAST_PART = 0.85, 110


def paint_main(job_file: str, out: str) -> int:
    application = QGuiApplication(sys.argv[:1])
    if not QFontDatabase.families():
        print("this computer has no fonts. Install some, such as DejaVu", file=sys.stderr)
        return 1
    job = from_plain(PaintJob, json.loads(_spelled_out(Path(job_file).read_text("ascii"))))
    painted = QBuffer(application)
    painted.open(QIODevice.OpenModeFlag.WriteOnly)
    if len(job.parts) == 1 and isinstance(job.parts[0], Picture):
        _paint_png(job.parts[0], painted)
    else:
        _paint_pdf(job, painted)
    Path(out).write_bytes(painted.data().data())
    return 0


def _spelled_out(job: str) -> str:
    """A character that no font has would be an empty box, and two DUTs could then look the same."""
    text, metrics = json.dumps(json.loads(job), ensure_ascii=False), QFontMetrics(QFont())
    visible = (each for each in set(text) if unicodedata.category(each)[0] not in "CMZ")
    return text.translate(
        {ord(each): f"[U+{ord(each):04X}]" for each in visible if not metrics.inFontUcs4(ord(each))}
    )


def _draw(picture: Picture, place: QRectF, painter: QPainter) -> None:
    renderer = QSvgRenderer(QByteArray(picture.svg.encode()))
    if not renderer.isValid():
        raise ValueError(f"Qt cannot read the picture of {picture.title}")
    renderer.render(painter, place)


def _paint_png(picture: Picture, out: QIODevice) -> None:
    image = QImage(_PNG_SCALE * picture.width, _PNG_SCALE * picture.height, QImage.Format.Format_RGB32)
    image.fill(Qt.GlobalColor.white)
    with QPainter(image) as painter:
        _draw(picture, QRectF(image.rect()), painter)
    image.save(out, "PNG")  # type: ignore[call-overload]


class _Text:
    """A passage laid out at the page's width, and where it may be cut."""

    def __init__(self, passage: Passage, style: str, writer: QPdfWriter, width: float) -> None:
        font = QFont()
        font.setPixelSize(12)
        font.setHintingPreference(QFont.HintingPreference.PreferNoHinting)
        self.document = document = QTextDocument()
        layout = document.documentLayout()
        layout.setPaintDevice(writer)
        document.setDefaultFont(font)
        document.setUseDesignMetrics(True)
        document.setDocumentMargin(0)
        document.setDefaultStyleSheet(style)
        document.setHtml(f"<body>{passage.html}</body>")
        document.setTextWidth(width)
        # A table that cannot wrap enough is made smaller, and never cut off.
        self.scale = min(1.0, width / document.size().width())
        self.height = self.scale * document.size().height()
        self.lines, self.rows, self.head = [], [], 0.0
        for number in range(document.blockCount()):
            block = document.findBlockByNumber(number)
            top, lines = layout.blockBoundingRect(block).top(), block.layout()
            self.lines += [self.scale * (top + lines.lineAt(index).y()) for index in range(lines.lineCount())]
        for table in document.rootFrame().childFrames():
            if isinstance(table, QTextTable):
                cells = (table.cellAt(row, 0) for row in range(1, table.rows()))
                tops = (layout.blockBoundingRect(cell.firstCursorPosition().block()).top() for cell in cells)
                self.rows = [self.scale * (top - _CELL_PADDING) for top in tops]
                self.head = self.rows[0] if table.format().headerRowCount() and self.rows else 0.0

    def cut(self, start: float, room: float, *, must: bool) -> float:
        """Between rows; or, if it `must` and one row is longer than the room, between that row's lines."""
        if self.height - start <= room:
            return self.height
        for places in (self.rows or self.lines, *([self.lines, [start + room]] if must else [])):
            if fitting := [each for each in places if max(start, self.head) < each <= start + room]:
                return max(fitting)
        return start

    def draw(self, start: float, end: float, place: QPointF, painter: QPainter) -> None:
        context = QAbstractTextDocumentLayout.PaintContext()
        context.clip = QRectF(0, start / self.scale, self.document.size().width(), (end - start) / self.scale)
        context.palette = QPalette(Qt.GlobalColor.white)
        painter.translate(place - QPointF(0, start))
        painter.scale(self.scale, self.scale)
        painter.setClipRect(context.clip)
        # Or the rows that only touch the cut would be in the file's text twice.
        context.clip = context.clip.adjusted(0, 1, 0, -1)
        self.document.documentLayout().draw(painter, context)


class _Pages:
    """Qt's own pages leave headings behind, split rows and turn pictures into pixels."""

    def __init__(self, body: QRectF) -> None:
        self.pages: list[list[Callable[[QPainter], None]]] = [[]]
        self._body, self._y = body, body.top()
        self._heading: _Text | None = None

    def add_heading(self, heading: _Text) -> None:
        self._heading = heading

    def add_picture(self, picture: Picture) -> None:
        self._begin(_LEAST_SCALE * picture.height)
        scale = min(1.0, self._room / picture.height)
        place = QRectF(self._body.left(), self._y, scale * picture.width, scale * picture.height)
        self.pages[-1].append(partial(_draw, picture, place))
        self._y += place.height() + _GAP

    def add_text(self, text: _Text) -> None:
        self._begin(min(text.height, _LEAST_PART))
        start, is_new_page = 0.0, False
        while True:
            end = text.cut(start, self._room, must=is_new_page)
            self._put(text, start, end)
            if end == text.height:
                break
            self._turn()
            self._put(text, 0, text.head if end else 0)
            start, is_new_page = end, True
        self._y += _GAP

    @property
    def _room(self) -> float:
        return self._body.bottom() - self._y

    def _begin(self, needed: float) -> None:
        heading, self._heading = self._heading, None
        if self.pages[-1] and self._room < needed + (heading.height + 3 * _GAP if heading else 0):
            self._turn()
        if heading:
            self._y += 2 * _GAP * bool(self.pages[-1])
            self._put(heading, 0, heading.height)
            self._y += _GAP

    def _put(self, text: _Text, start: float, end: float) -> None:
        if end > start:
            self.pages[-1].append(partial(text.draw, start, end, QPointF(self._body.left(), self._y)))
            self._y += end - start

    def _turn(self) -> None:
        self.pages.append([])
        self._y = self._body.top()


def _paint_pdf(job: PaintJob, out: QIODevice) -> None:
    writer = QPdfWriter(out)
    writer.setPageSize(QPageSize(QPageSize.PageSizeId.A4))
    writer.setPageMargins(QMarginsF())
    writer.setResolution(_DPI)
    writer.setTitle(job.title)
    writer.setCreator(f"Cellbench {VERSION}")
    body = QRectF(0, 0, writer.width(), writer.height()).adjusted(_SIDE, _HEAD, -_SIDE, -_FOOT)
    laid = _Pages(body)
    for part in job.parts:
        if isinstance(part, Picture):
            laid.add_picture(part)
        else:
            add = laid.add_heading if part.is_heading else laid.add_text
            add(_Text(part, job.style, writer, body.width()))
    with QPainter(writer) as painter:
        for number, page in enumerate(laid.pages, 1):
            if number > 1:
                writer.newPage()
            page.append(partial(_paint_margins, job, body, f"Page {number} of {len(laid.pages)}"))
            for draw in page:
                painter.save()
                draw(painter)
                painter.restore()


def _paint_margins(job: PaintJob, body: QRectF, page: str, painter: QPainter) -> None:
    font, align = QFont(), Qt.AlignmentFlag
    font.setPixelSize(10)
    painter.setFont(font)
    painter.setPen(QColor("#5b6470"))
    foot = QRectF(body.left(), body.bottom() + 12, body.width(), 20)
    footer = painter.fontMetrics().elidedText(
        job.footer, Qt.TextElideMode.ElideMiddle, int(body.width()) - 110
    )
    painter.drawText(foot, align.AlignLeft, footer)
    painter.drawText(foot, align.AlignRight, page)
    font.setPixelSize(13)
    font.setBold(True)
    painter.setFont(font)
    painter.setPen(QColor("#7a3fa0"))
    painter.drawText(QRectF(body.left(), body.top() - 28, body.width(), 22), align.AlignCenter, job.warning)
