"""A cell's life from all of its files, or several cells' side by side."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from PySide6.QtCore import Qt, Signal
from PySide6.QtGui import QHideEvent, QShowEvent
from PySide6.QtWidgets import QCheckBox, QSpinBox

from app.analysis.ageing import views
from app.analysis.ageing.fade import USUAL_END
from app.charts.table import TextTable
from app.files import safe_name
from app.reports.report import write_life
from app.review.lives import Lives, read_lives
from instruments.errors import InputError
from widgets.common import dialogs
from widgets.common.latest_job import LatestJob
from widgets.common.parts import ComboBox, button, column, holder, label, named, row, splitter, tip
from widgets.common.table_view import OrMessage, SheetTable
from widgets.plots.charts import ChartGrid
from widgets.review.logs_tab import LogsTab
from widgets.review.saver import Saver

_TABLES = ("Fade", "Lots", "Discharges", "Files")
_FORMATS = "PDF (*.pdf);;HTML (*.html);;Pictures (*.png *.svg)"


class LifeTab(OrMessage):
    _told = Signal(str)

    def __init__(self, logs: LogsTab, saver: Saver) -> None:
        super().__init__()
        self._logs, self._saver = logs, saver
        self._added: list[Path] = []
        self.lives: Lives | None = None
        # The log that was opened last, whose cell is the one to show first.
        self.opened: Path | None = None
        self.end = named(QSpinBox(minimum=1, maximum=99, suffix=" %"), "The retention at which a life ends")
        self.end.setValue(round(100 * USUAL_END))
        self.end.setKeyboardTracking(False)
        self.as_one = QCheckBox("All one cell")
        self.as_one.setToolTip("Joins the files whatever DUT they name")
        self.cell, self.which = named(ComboBox(), "Cells to show"), named(ComboBox(), "Table")
        self.cell.setMinimumContentsLength(14)
        self.which.addItems(_TABLES)
        self.grid, self.table, self.stage = ChartGrid(), SheetTable("Life", sorts=True), OrMessage()
        self.source, self.notes = label(role="quiet", shrink=True), label(role="warning", shrink=True)
        self.report = button("Life report...", self._save, "file-chart-outline")
        self.clear = button(
            "Clear", lambda: self._take_files([]), "close", hint="Goes back to the listed logs"
        )
        tools = row(
            button(
                "Add a file...", self._choose, "folder-open-outline", hint="Another tester's file, or a log"
            ),
            self.clear,
            (self.source, 1),
            self.as_one,
            self.cell,
            label("Life ends at"),
            self.end,
            self.report,
        )
        below = holder(column(row(self.which, (self.notes, 1), None), (self.table, 1), spacing=3))
        self.stage.set_content(
            splitter("review-life", Qt.Orientation.Vertical, (self.grid, 380), (below, 130))
        )
        self.set_content(column(tools, (self.stage, 1)))
        self.say("")
        self._work = LatestJob(self, self.stage.say)
        self._told.connect(self._show_progress)
        for signal in (logs.changed, self.end.valueChanged, self.as_one.toggled):
            signal.connect(lambda *_: self._read())
        for box in (self.cell, self.which):
            box.activated.connect(lambda _: self._show())

    def apply_theme(self) -> None:
        self.grid.apply_theme()

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._logs.look()
        self._read()

    def hideEvent(self, event: QHideEvent) -> None:
        self._work.cancel()

    def add_file(self, path: Path) -> None:
        self._take_files([*self._added, path])

    def _take_files(self, paths: Sequence[Path]) -> None:
        self._added = list(paths)
        self._read()

    def _choose(self) -> None:
        start = self._added[-1].parent if self._added else self._logs.folder
        dialogs.choose_file(self, "Add a test of the cell", start, "Tests (*)", self.add_file)

    def _read(self) -> None:
        if not self.isVisible():
            return
        listed, search = [each.log for each in reversed(self._logs.shown)], self._logs.search.text().strip()
        paths, end, dut = (
            [*listed, *self._added],
            self.end.value() / 100,
            "One cell" * self.as_one.isChecked(),
        )
        logs = (
            f"the {len(listed)} log{'s' * (len(listed) > 1)} listed under Logs"
            + f" for “{search}”" * bool(search)
        )
        sources = [*[logs] * bool(listed), *(path.name for path in self._added)]
        self.source.setText(f"From {', '.join(sources)}" * bool(sources))
        self.clear.setVisible(bool(self._added))
        self.report.setEnabled(False)
        self._work.cancel()
        self.stage.say(
            "Reading..."
            if paths
            else "No logs are listed. Search for a cell under Logs, or add its files here."
        )

        def progress(text: str) -> None:
            if not self._work.is_wanted():
                raise InputError("Cancelled.")
            self._told.emit(f"{text}... Leaving this tab stops it.")

        if paths:
            self._work.run(lambda: read_lives(paths, dut, end, progress=progress, skips=True), self._take)

    def _show_progress(self, text: str) -> None:
        if self._work.is_busy and self._work.is_wanted():
            self.stage.say(text)

    def _take(self, lives: Lives) -> None:
        opened = (
            life.name for life in lives.cells if any(each.summary.log == self.opened for each in life.parts)
        )
        self.lives, chosen, self.opened = lives, next(opened, self.cell.currentText()), None
        self.cell.clear()
        self.cell.addItems(["All cells", *(life.name for life in lives.cells)])
        self.cell.setCurrentText(chosen)
        self.cell.setVisible(len(lives.cells) > 1)
        self.notes.setText(" ".join(["VIRTUAL BENCH."] * lives.is_virtual + lives.notes))
        self.notes.setToolTip(tip("\n".join(lives.notes)))
        self.report.setEnabled(True)
        self.stage.say("")
        self._show()

    def _shown(self) -> Lives:
        assert self.lives is not None
        index = self.cell.currentIndex()
        return replace(self.lives, cells=self.lives.cells[index - 1 : index]) if index > 0 else self.lives

    def _show(self) -> None:
        cells, end = self._shown().cells, self._shown().end
        sheets: tuple[Callable[[], TextTable], ...] = (
            lambda: views.fade_sheet(cells, end),
            lambda: views.lot_sheet(cells, end),
            lambda: views.discharge_sheet(cells),
            lambda: views.file_sheet(cells),
        )
        self.grid.show_charts(views.life_charts(cells, end))
        self.table.show_sheet(sheets[self.which.currentIndex()]())

    def _save(self) -> None:
        lives = self._shown()
        start = self._logs.folder / f"{safe_name(lives.name)}_life.pdf"
        self._saver.ask("report", start, _FORMATS, lambda out, _: write_life(lives, out))
