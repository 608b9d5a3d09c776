"""The Review page: the logs of a folder, the open ones in every way, and cells matched into packs."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from PySide6.QtWidgets import QTabWidget, QWidget

from app.analysis.recorded.stored_log import StoredLog
from app.logs.recognition import is_log
from app.review.catalog import OF_LOT
from app.review.opening import open_several
from widgets.common.background import Background
from widgets.common.choices import Choices
from widgets.common.latest_job import LatestJob
from widgets.common.lazy_page import LazyPage
from widgets.common.parts import column
from widgets.common.runs import Runs
from widgets.common.theme import Tone
from widgets.common.what_to_do import without_options
from widgets.exchange.exporting import start_export
from widgets.exchange.importing import start_import
from widgets.review.chart_tabs import CellsTab, CurvesTab, CyclesTab, SweepsTab
from widgets.review.details_tab import DetailsTab
from widgets.review.header import Header
from widgets.review.life_tab import LifeTab
from widgets.review.log_tab import LogTab
from widgets.review.logs_tab import LogsTab
from widgets.review.match_tab import MatchTab
from widgets.review.plots_tab import PlotsTab
from widgets.review.results_tab import ResultsTab
from widgets.review.saver import Saver

_VIEWS: dict[str, type[LogTab]] = {
    "Plots": PlotsTab,
    "Result": ResultsTab,
    "Cycles": CyclesTab,
    "Curves": CurvesTab,
    "Cells": CellsTab,
    "Sweeps": SweepsTab,
    "Details": DetailsTab,
}


class ReviewPage(QWidget):
    def __init__(self, choices: Choices, runs: Runs) -> None:
        super().__init__()
        self._runs = runs
        self.logs: Sequence[StoredLog] = ()
        self._paths: list[Path] = []
        self._opening, self._saver = LatestJob(self, runs.complain), Saver(self, runs)
        self.header = Header(
            self._saver, self._export, lambda: self._open(self._paths), self._import_with_options
        )
        self.list = LogsTab(
            choices,
            self.open_files,
            self._import_with_options,
            lambda folder: self._import_many(folder, lambda _: self.list.look()),
        )
        self.match = MatchTab(choices, self.list, self._saver, lambda log: self.open_files([log]))
        self.life = LifeTab(self.list, self._saver)
        # Each is built when it is first looked at, so that the first picture does not wait for the others.
        self.views = {name: LazyPage(partial(self._build, kind)) for name, kind in _VIEWS.items()}
        self._built: list[LogTab] = []
        self.tabs = QTabWidget(documentMode=True)
        for name, tab in {
            "Logs": self.list,
            **self.views,
            "Life": self.life,
            "Match cells": self.match,
        }.items():
            self.tabs.addTab(tab, name)
        self.tabs.tabBar().setDrawBase(False)
        self.tabs.setStyleSheet("QTabWidget::pane { border: none; margin-top: 5px; }")
        self.tabs.currentChanged.connect(lambda _: self._follow_tab())
        self.setLayout(column(self.header, (self.tabs, 1)))
        runs.ended.connect(lambda _: self.list.look())

    def apply_theme(self) -> None:
        self.life.apply_theme()
        for view in self._built:
            view.apply_theme()

    def open_files(self, paths: Sequence[Path]) -> None:
        """Logs are overlaid, other files are imported and join them, and a folder is listed."""
        logs: list[Path] = []
        others: list[Path] = []
        for path in (each.absolute() for each in paths):
            if path.is_dir():
                self.list.show_folder(path)
                self.tabs.setCurrentWidget(self.list)
            else:
                (logs if is_log(path) else others).append(path)
        if len(others) > 1:
            self._import_many(others, lambda made: self._open([*logs, *made]) if made else None)
        elif others:
            start_import(
                self, others[0], self.list.folder, partial(self._imported, logs), self._runs.complain
            )
        if logs:
            self._open(logs)

    def _import_many(self, sources: Sequence[Path] | Path, done: Callable[[list[Path]], object]) -> None:
        from widgets.exchange.many_files import start_many

        start_many(self, sources, self.list.folder, done, self._runs.complain, self._import_with_options)

    def _import_with_options(self, source: Path) -> None:
        done = partial(self._imported, [])
        start_import(self, source, self.list.folder, done, self._runs.complain, asks_first=True)

    def match_lot(self, folder: Path, lot: str) -> None:
        self.list.show_folder(folder)
        self.list.search.setText(f"{OF_LOT}{lot}")
        self.tabs.setCurrentWidget(self.match)

    def _imported(self, logs: list[Path], log: Path) -> None:
        from app.exchange.cyclers.store import import_warnings

        def announce(warnings: tuple[str, ...]) -> None:
            notice = without_options(" ".join(warnings))
            text = (
                f"Imported as {log.name}. {notice} If that is wrong, press Import again."
                if warnings
                else f"The file is imported as {log}"
            )
            self._runs.said.emit(text, Tone.WAITING if warnings else Tone.GOOD)

        Background(self).run(partial(import_warnings, log), announce, self._runs.complain)
        self._open([*logs, log])
        self.list.look()

    def _open(self, paths: Sequence[Path]) -> None:
        self.header.show_opening(paths[0].name)
        self._opening.run(partial(open_several, tuple(paths)), lambda found: self._show(*found))

    def _show(self, logs: list[StoredLog], problems: list[str]) -> None:
        if problems:
            self._runs.complain("\n".join(problems))
        self.logs = logs or self.logs
        self.header.show_logs(self.logs)
        if logs:
            self._paths = [log.path for log in logs]
            self.life.opened = logs[0].path if len(logs) == 1 else None
            for view in self._built:
                view.show_logs(logs)
            if self.tabs.currentWidget() not in self.views.values():
                self.tabs.setCurrentWidget(self.views["Plots"])

    def _build(self, kind: type[LogTab]) -> LogTab:
        self._built.append(view := kind())
        if self.logs:
            view.show_logs(self.logs)
        return view

    def _follow_tab(self) -> None:
        tab = self.tabs.currentWidget()
        self.header.show_tab(
            tab.page if isinstance(tab, LazyPage) and tab is not self.views["Details"] else None
        )

    def _export(self, log: Path) -> None:
        start_export(self, log, partial(self._saver.announce, "export"), self._runs.complain)
