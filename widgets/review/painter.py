"""The process that paints a picture as PNG, or a report as PDF. See `app.reports.painting`."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

from PySide6.QtCore import QBuffer, QByteArray, QIODevice, QMarginsF, QRectF, QSizeF, Qt, QUrl
from PySide6.QtGui import (
    QAbstractTextDocumentLayout,
    QColor,
    QFont,
    QFontDatabase,
    QGuiApplication,
    QImage,
    QPageSize,
    QPainter,
    QPalette,
    QPdfWriter,
    QTextDocument,
)
from PySide6.QtSvg import QSvgRenderer

from app import VERSION
from app.logs.records import from_plain
from app.reports.painting import PaintJob
from app.reports.svg import Picture

_PNG_SCALE = 2
# A page is laid out in CSS pixels, as a browser would.
_DPI = 96
_SIDE, _HEAD, _FOOT = 50, 52, 56


def paint_main(job_file: str, out: str) -> int:
    application = QGuiApplication(sys.argv[:1])
    if not QFontDatabase.families():
        print("this computer has no fonts. Install some, such as DejaVu", file=sys.stderr)
        return 1
    job = from_plain(PaintJob, json.loads(Path(job_file).read_text("ascii")))
    painted = QBuffer(application)
    painted.open(QIODevice.OpenModeFlag.WriteOnly)
    if job.html:
        _paint_pdf(job, painted)
    else:
        _paint_png(job.pictures[0], painted)
    Path(out).write_bytes(painted.data().data())
    return 0


def _draw(painter: QPainter, picture: Picture, place: QRectF) -> None:
    renderer = QSvgRenderer(QByteArray(picture.svg.encode()))
    if not renderer.isValid():
        raise ValueError(f"Qt cannot read the picture of {picture.title}")
    renderer.render(painter, place)


def _paint_png(picture: Picture, out: QIODevice) -> None:
    image = QImage(_PNG_SCALE * picture.width, _PNG_SCALE * picture.height, QImage.Format.Format_RGB32)
    image.fill(Qt.GlobalColor.white)
    with QPainter(image) as painter:
        _draw(painter, picture, QRectF(image.rect()))
    image.save(out, "PNG")  # type: ignore[call-overload]


def _picture_places(document: QTextDocument, job: PaintJob) -> Iterator[tuple[Picture, QRectF]]:
    """The document only keeps room for them. They are drawn over it, and so stay lines and text."""
    block = document.begin()
    while block.isValid():
        for each in block.textFormats():
            if each.format.isImageFormat():
                picture = job.pictures[int(each.format.toImageFormat().name())]
                corner = document.documentLayout().blockBoundingRect(block).topLeft()
                corner += block.layout().lineAt(0).position()
                yield picture, QRectF(corner, QSizeF(picture.width, picture.height))
        block = block.next()


def _paint_pdf(job: PaintJob, out: QIODevice) -> None:
    writer = QPdfWriter(out)
    writer.setPageSize(QPageSize(QPageSize.PageSizeId.A4))
    writer.setPageMargins(QMarginsF())
    writer.setResolution(_DPI)
    writer.setTitle(job.title)
    writer.setCreator(f"Cellbench {VERSION}")
    body = QRectF(0, 0, writer.width(), writer.height()).adjusted(_SIDE, _HEAD, -_SIDE, -_FOOT)
    font = QFont()
    font.setPixelSize(12)
    font.setHintingPreference(QFont.HintingPreference.PreferNoHinting)
    document = QTextDocument()
    document.documentLayout().setPaintDevice(writer)
    document.setDefaultFont(font)
    document.setUseDesignMetrics(True)
    document.setDocumentMargin(0)
    blank = QImage(1, 1, QImage.Format.Format_RGB32)
    blank.fill(Qt.GlobalColor.white)
    document.setHtml(job.html)
    for index in range(len(job.pictures)):
        document.addResource(QTextDocument.ResourceType.ImageResource, QUrl(str(index)), blank)
    document.setPageSize(body.size())
    pages, places = document.pageCount(), list(_picture_places(document, job))
    with QPainter(writer) as painter:
        for page in range(pages):
            if page:
                writer.newPage()
            shown = QRectF(0, page * body.height(), body.width(), body.height())
            painter.save()
            painter.translate(body.left(), body.top() - shown.top())
            painter.setClipRect(shown)
            context = QAbstractTextDocumentLayout.PaintContext()
            context.clip = shown
            context.palette = QPalette(Qt.GlobalColor.white)
            document.documentLayout().draw(painter, context)
            for picture, place in places:
                if shown.contains(place.center()):
                    _draw(painter, picture, place)
            painter.restore()
            _paint_margins(painter, job, body, f"Page {page + 1} of {pages}")


def _paint_margins(painter: QPainter, job: PaintJob, body: QRectF, page: str) -> None:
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
