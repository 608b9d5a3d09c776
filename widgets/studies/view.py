"""The result of any study: a tab for each section, with its warnings, plots and tables."""

from collections.abc import Sequence

from PySide6.QtCore import Qt
from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QTabBar, QTabWidget, QWidget

from app.studies.results import Result, Section
from widgets import theme
from widgets.parts import Table, column, icon, label, splitter, tip
from widgets.studies.plots import StudyPlots

_HINT = "Double-click a plot to enlarge it. The wheel zooms."
_MOST_CAUTIONS = 3


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], bad_rows: frozenset[int]) -> Table:
    table = Table(headings)
    table.show_rows(len(rows), rows.__getitem__, lambda index: "bad" if index in bad_rows else "")
    table.setHorizontalScrollMode(Table.ScrollMode.ScrollPerPixel)
    # While the last column stretches, it cannot be given a width of its own.
    table.horizontalHeader().setStretchLastSection(False)
    table.resizeColumnsToContents()
    for index in range(len(headings) - 1):
        table.setColumnWidth(index, table.columnWidth(index) + 3)
    table.horizontalHeader().setStretchLastSection(True)
    return table


class ResultView(QWidget):
    def __init__(self, name: str) -> None:
        super().__init__()
        self.result: Result | None = None
        self.tabs, self.plots, self.tables = QTabBar(), StudyPlots(), QTabWidget()
        self.tabs.setExpanding(False)
        self.tabs.setAccessibleName("Section")
        self.tables.setTabBarAutoHide(True)
        self.tables.setDocumentMode(True)
        self.tables.setTabPosition(QTabWidget.TabPosition.South)
        self.cautions, self.note = label(role="warning", wrap=True), label(role="quiet", wrap=True)
        self.readout = label(_HINT, "quiet", shrink=True)
        self._upper = QWidget()
        self._upper.setLayout(column((self.plots, 1), self.readout, spacing=2))
        self.plots.setMinimumHeight(160)
        self._halves = splitter(
            f"study-{name}", Qt.Orientation.Vertical, (self._upper, 330), (self.tables, 200)
        )
        self.setLayout(column(self.tabs, self.cautions, self.note, (self._halves, 1), spacing=4))
        self.tabs.currentChanged.connect(lambda _: self._show_section())
        self.plots.pointed.connect(lambda text: self.readout.setText(text or _HINT))

    @property
    def section(self) -> Section | None:
        return self.result.sections[self.tabs.currentIndex()] if self.result else None

    def show_result(self, result: Result) -> None:
        """It stays on the section, and at the row, that the operator is watching."""
        titles = [section.title for section in result.sections]
        place = (
            self.tables.currentIndex(),
            [each.verticalScrollBar().value() for each in self._shown_tables()],
        )
        if titles != [self.tabs.tabText(index) for index in range(self.tabs.count())]:
            self.result, place = None, (0, [])
            while self.tabs.count():
                self.tabs.removeTab(0)
            for title in titles:
                self.tabs.addTab(title)
        self.result = result
        self._mark_tabs()
        self._show_section()
        self.tables.setCurrentIndex(place[0])
        for table, first_row in zip(self._shown_tables(), place[1], strict=False):
            table.verticalScrollBar().setMaximum(max(first_row, table.verticalScrollBar().maximum()))
            table.verticalScrollBar().setValue(first_row)

    def apply_theme(self) -> None:
        self._mark_tabs()
        self.plots.draw()

    def _mark_tabs(self) -> None:
        for index, section in enumerate(self.result.sections if self.result else ()):
            self.tabs.setTabIcon(
                index, icon("alert", theme.current().warning) if section.cautions else QIcon()
            )

    def _shown_tables(self) -> list[Table]:
        return [
            each
            for index in range(self.tables.count())
            if isinstance(each := self.tables.widget(index), Table)
        ]

    def _show_section(self) -> None:
        if not (section := self.section):
            return
        texts = [caution.text for caution in section.cautions]
        more = [f"And {len(texts) - _MOST_CAUTIONS} more: point here."] * (len(texts) > _MOST_CAUTIONS)
        self.cautions.setText("\n".join((*texts[:_MOST_CAUTIONS], *more)))
        self.cautions.setToolTip(tip("\n".join(texts)))
        self.cautions.setVisible(bool(texts))
        self.note.setText(section.note)
        self.note.setVisible(bool(section.note))
        self._upper.setVisible(bool(section.plots))
        self.plots.show_plots(section.plots)
        for table in self._shown_tables():
            table.deleteLater()
        self.tables.clear()
        if figures := section.figures:
            bad_rows = frozenset(index for index, figure in enumerate(figures) if figure.is_bad)
            rows = [figure.texts for figure in figures]
            self.tables.addTab(_table(("Figure", "Ours", "Paper's", "Remark"), rows, bad_rows), "Figures")
        if grid := section.grid:
            table = _table([each.label for each in grid.columns], grid.texts, grid.bad_rows)
            self.tables.insertTab(int(grid.is_detail), table, "Table")
        self.tables.setCurrentIndex(0)
