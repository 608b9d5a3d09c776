"""The window: toolbar, menus, pages, and what happens when it opens and closes."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from PySide6.QtCore import QByteArray, QSize, Qt, Signal
from PySide6.QtGui import QCloseEvent, QDragEnterEvent, QDropEvent, QResizeEvent
from PySide6.QtWidgets import (
    QApplication,
    QListWidget,
    QListWidgetItem,
    QMainWindow,
    QMenu,
    QSplitter,
    QStackedWidget,
    QWidget,
)

from app import VERSION
from app.config.texts import Shelf, read_text
from app.diagnostics import explain_unexpected
from app.lab.stations import Station
from app.logs.journal import journal_path, log_path
from app.manual import WHEN_IT_STOPS
from app.runs.watching.control import Request
from app.runs.watching.overview import Tile
from app.runs.watching.registry import Life
from widgets.bench.page import BenchPage
from widgets.common import dialogs, theme
from widgets.common.choices import Choices
from widgets.common.lazy_page import LazyPage
from widgets.common.manual import open_manual
from widgets.common.parts import column, holder, icon, row
from widgets.common.runs import Runs
from widgets.equalize.page import EqualizePage
from widgets.overview.card import Actions
from widgets.overview.page import OverviewPage
from widgets.overview.starting import ask_to_start
from widgets.run.banner import Banner
from widgets.run.continuing import Continuing
from widgets.run.page import RunPage
from widgets.run.welcome import Welcome
from widgets.sequence.page import SequencePage
from widgets.window.all_off import AllOffEverywhere
from widgets.window.status_bar import MessageStrip, StatusBar
from widgets.window.toolbar import Toolbar

if TYPE_CHECKING:
    from widgets.impedance.page import ImpedancePage
    from widgets.lot.page import LotPage
    from widgets.models.page import ModelsPage
    from widgets.review.page import ReviewPage
    from widgets.studies.page import StudiesPage

_LOGS = "Logs (*.h5 *.journal)"


def _add(menu: QMenu, text: str, action: Callable[[], object], keys: str = "") -> None:
    added = menu.addAction(text)
    added.setShortcut(keys)
    added.triggered.connect(lambda: action())


class MainWindow(QMainWindow):
    theme_changed = Signal()

    def __init__(self, logs: Sequence[Path] = ()) -> None:
        super().__init__()
        self.setWindowTitle("Cellbench")
        self.setAcceptDrops(True)
        self.choices, self.runs = Choices(self), Runs(self)
        self._may_close = False
        self._errors_seen: set[tuple[type, str]] = set()
        self._launch_seen = self.runs.launch
        usual = "dark" if QApplication.styleHints().colorScheme() == Qt.ColorScheme.Dark else "light"
        self.set_theme(self.choices.get("theme", usual))

        self.offer_resume = Continuing(self, self.runs).offer
        welcome = Welcome(self.choices, self.try_demo, self.set_up_bench)
        self.run_page = RunPage(self.choices, self.runs, self.offer_resume, self.open_files, welcome)
        self.run_page.change_asked.connect(self._change_run)
        self.sequence_page = SequencePage(self.choices, self.runs.complain)
        actions = Actions(self._offer_start, self._show_station, self.offer_resume)
        self.overview_page = OverviewPage(self.choices, self.runs, actions, self.set_up_bench)
        self.toolbar = Toolbar(self.choices, self.runs, self.all_off, self.sequence_page.open)
        self.bench_page = BenchPage(
            self.choices,
            self.runs,
            partial(self.toolbar.request_start, manual=True),
            self.toolbar.request_start,
        )
        self.equalize_page = EqualizePage(
            self.choices,
            self.runs,
            Banner(self.choices, self.runs, self.offer_resume),
            self.toolbar.request_start,
        )
        self.lot = LazyPage(self._build_lot)
        self.impedance = LazyPage(self._build_impedance)
        self.models = LazyPage(self._build_models)
        self.review = LazyPage(self._build_review)
        self.studies = LazyPage(self._build_studies)
        self.status = StatusBar(self.choices, self.runs)
        self.setStatusBar(self.status)
        self.strip = MessageStrip(self, self.status)
        self._pages, self._page_list = QStackedWidget(), QListWidget()
        self._add_pages(
            {
                "Overview": (self.overview_page, "view-grid-outline"),
                "Run": (self.run_page, "chart-line"),
                "Lot": (self.lot, "barcode-scan"),
                "Sequence": (self.sequence_page, "format-list-numbered"),
                "Impedance": (self.impedance, "sine-wave"),
                "Models": (self.models, "chart-bell-curve-cumulative"),
                "Equalize": (self.equalize_page, "scale-balance"),
                "Review": (self.review, "file-chart-outline"),
                "Studies": (self.studies, "math-compass"),
                "Bench": (self.bench_page, "power-plug-outline"),
            }
        )
        self.setCentralWidget(
            holder(column(self.toolbar, (row(self._page_list, (self._pages, 1)), 1), margin=8, spacing=8))
        )
        self._add_menus()
        # After the pages, since every event of their making would pass through it.
        AllOffEverywhere(self, self.all_off)

        self.runs.said.connect(self.strip.say)
        self.runs.starting.connect(self.strip.withdraw_refusal)
        self.runs.ended.connect(self._announce)
        self.runs.first_look.connect(partial(self._attach, logs))
        self.toolbar.start.pressed.connect(self.strip.hide)
        self.runs.changed.connect(self._follow_launch)
        for page in (self.run_page, self.sequence_page, self.equalize_page):
            self.theme_changed.connect(page.apply_theme)
        self._restore_layout()

    def all_off(self) -> None:
        self.equalize_page.cancel()
        self.runs.all_off(self.choices.bench_path)

    def report_unexpected(self, error: BaseException) -> None:
        """Once for each kind: an error in drawing would come again ten times a second."""
        if (kind := (type(error), str(error)[:40])) not in self._errors_seen and len(self._errors_seen) < 10:
            self._errors_seen.add(kind)
            text = (
                f"{explain_unexpected(error)}\n\nRuns are not affected: "
                "they keep to their limits and go on logging."
            )
            dialogs.ask(self, "Something went wrong in the window", text, {}, "Close")

    def set_theme(self, name: str) -> None:
        application = QApplication.instance()
        assert isinstance(application, QApplication)
        theme.apply(application, theme.DARK if name == "dark" else theme.LIGHT)
        self.theme_changed.emit()

    def set_up_messages(self) -> None:
        from widgets.window.messages import MessagesDialog

        MessagesDialog(self).open()

    def show_page(self, page: QWidget) -> None:
        self._page_list.setCurrentRow(self._pages.indexOf(page))

    def _change_run(self) -> None:
        from widgets.sequence.change_dialog import ChangeDialog

        if self.runs.tile:
            ChangeDialog(self, self.runs, self.runs.tile.entry)

    def try_demo(self) -> None:
        self.toolbar.choose_bench(Shelf.BENCH.bundled("virtual"))
        self.toolbar.speed.setCurrentText("1000 x")
        self.toolbar.request_start(("grade-cell", read_text(Shelf.SEQUENCE.bundled("grade-cell"))))

    def set_up_bench(self) -> None:
        self.show_page(self.bench_page)
        self.bench_page.show_guide()

    def _show_station(self, station: Station) -> None:
        if station.tile:
            self.show_run(station.tile)
        else:
            self.toolbar.choose_bench(station.bench_path)
            self.show_page(self.run_page if station.can_start else self.bench_page)

    def _offer_start(self, station: Station) -> None:
        self.toolbar.choose_bench(station.bench_path)
        ask_to_start(self, self.choices, self._start_dut)

    def _start_dut(self, dut: str, asks: bool = True) -> None:
        self.toolbar.dut.setText(dut)
        self.toolbar.request_start(asks=asks)

    def show_run(self, tile: Tile) -> None:
        if Path(tile.entry.bench_path).is_file():
            self.choices.choose_bench(Path(tile.entry.bench_path))
        self.open_log(Path(tile.entry.log))

    def open_files(self, paths: Sequence[Path]) -> None:
        """For review; but a run that has no log yet shows on the Run page, where it can be told things."""
        unwritten = [path for path in paths if journal_path(log_path(path)).exists()]
        if unwritten:
            self.open_log(unwritten[0])
        if others := [path for path in paths if path not in unwritten]:
            self.show_page(self.review)
            self.review.page.open_files(others)

    def resizeEvent(self, event: QResizeEvent) -> None:
        self.strip.place()

    def dragEnterEvent(self, event: QDragEnterEvent) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: QDropEvent) -> None:
        self.open_files([Path(url.toLocalFile()) for url in event.mimeData().urls() if url.isLocalFile()])

    def open_log(self, path: Path) -> None:
        self.runs.show(log_path(path))
        self.show_page(self.run_page)

    def closeEvent(self, event: QCloseEvent) -> None:
        running = self.runs.running
        if running and not self._may_close:
            event.ignore()
            names = ", ".join(tile.entry.bench for tile in running)
            text = (
                f"Still running: {names}.\n\nA run does not need the window. It keeps to its limits, "
                "and shows again when you open Cellbench."
            )
            dialogs.ask(
                self,
                "Close the window?",
                text,
                {
                    "Stop and close": partial(self._close, running),
                    "Keep running and close": partial(self._close, []),
                },
            )
            return
        settings = self.choices.settings
        settings.setValue("geometry", self.saveGeometry())
        settings.setValue("page", self._page_list.currentItem().text())
        for splitter in self._pages.findChildren(QSplitter):
            settings.setValue(f"splitter/{splitter.objectName()}", splitter.saveState())
        settings.sync()
        self.runs.close()
        event.accept()

    def _build_lot(self) -> "LotPage":
        from widgets.lot.page import LotPage
        from widgets.review.saver import Saver

        def match(lot: str) -> None:
            self.show_page(self.review)
            self.review.page.match_lot(self.choices.log_folder, lot)

        page = LotPage(
            self.choices, self.runs, self._start_dut, self.open_files, match, Saver(self, self.runs).ask
        )
        self.toolbar.dut.returnPressed.connect(lambda: page.take_stray_scan(self.toolbar.dut.text()))
        return page

    def _build_impedance(self) -> "ImpedancePage":
        from widgets.impedance.page import ImpedancePage

        page = ImpedancePage(self.choices, self.runs, self.toolbar.request_start)
        self.theme_changed.connect(page.apply_theme)
        return page

    def _build_models(self) -> "ModelsPage":
        from widgets.models.page import ModelsPage

        page = ModelsPage(self.choices, self.runs)
        self.theme_changed.connect(page.apply_theme)
        return page

    def _build_review(self) -> "ReviewPage":
        from widgets.review.page import ReviewPage

        page = ReviewPage(self.choices, self.runs)
        self.theme_changed.connect(page.apply_theme)
        return page

    def _build_studies(self) -> "StudiesPage":
        from widgets.studies.page import StudiesPage

        page = StudiesPage(self.choices, self.runs)
        self.theme_changed.connect(page.apply_theme)
        return page

    def _close(self, stopping: list[Tile]) -> None:
        for tile in stopping:
            self.runs.tell(Request.STOP, entry=tile.entry)
        self._may_close = True
        self.close()

    def _add_menus(self) -> None:
        choices, toolbar, pages = self.choices, self.toolbar, self._page_list

        def asking(title: str, use: Callable[[Path], object], kinds: str = _LOGS) -> Callable[[], object]:
            return lambda: dialogs.choose_file(self, title, choices.log_folder, kinds, use)

        def choose_theme(name: str) -> None:
            choices.put("theme", name)
            self.set_theme(name)

        file, run, view, about = (
            self.menuBar().addMenu(name) for name in ("&File", "&Run", "&View", "&Help")
        )
        _add(file, "Set up a &new bench...", self.set_up_bench)
        _add(file, "Open &bench...", lambda: toolbar.choose_bench(None))
        _add(file, "Open &sequence...", lambda: self.sequence_page.open(None), "Ctrl+O")
        _add(file, "Open &log...", asking("Open a log", lambda path: self.open_files([path])), "Ctrl+L")
        file.addSeparator()
        keep_folder = asking("Where new logs go", lambda path: choices.put("log_folder", str(path)), "")
        _add(file, "Choose the log &folder...", keep_folder)
        _add(file, "Show the log folder", lambda: dialogs.open_outside(self, choices.log_folder))
        _add(file, "&Messages when you are away...", self.set_up_messages)
        file.addSeparator()
        _add(file, "&Quit", self.close, "Ctrl+Q")

        for text, control, keys in (
            ("&Start", toolbar.start, "F5"),
            ("&Pause or continue", toolbar.pause, "F6"),
            ("&Next step", toolbar.next, "F7"),
            ("S&top", toolbar.stop, "F8"),
        ):
            _add(run, text, control.animateClick, keys)
        run.addSeparator()
        _add(run, "Choose the &cell...", toolbar.choose_pack, "Ctrl+K")
        _add(run, "S&how the cell", self.run_page.banner.look.animateClick, "F4")
        _add(run, "&Queue sequences...", toolbar.queue.animateClick)
        _add(run, "&DUT's lot, mass and fields...", toolbar.describe_dut, "Ctrl+D")
        run.addSeparator()
        _add(run, "Save a s&napshot...", self.run_page.save_snapshot)
        resume = asking("Continue a run", lambda path: self.offer_resume(log_path(path)))
        _add(run, "Continue a run that ended &early...", resume)
        _add(
            run, "Re&cover a log...", asking("Recover a log", lambda path: self.runs.recover(log_path(path)))
        )
        run.addSeparator()
        _add(run, "ALL OFF\tF12", self.all_off)

        for index in range(pages.count()):
            _add(
                view,
                pages.item(index).text(),
                partial(pages.setCurrentRow, index),
                f"Ctrl+{(index + 1) % 10}",
            )
        view.addSeparator()
        for name in ("light", "dark"):
            _add(view, f"{name.capitalize()} theme", partial(choose_theme, name))

        _add(about, "&Manual", partial(open_manual, self), "F1")
        _add(about, "&When it stops", partial(open_manual, self, WHEN_IT_STOPS))
        said = "Battery testing on the instruments you already own."
        _add(about, "&About", lambda: dialogs.ask(self, f"Cellbench {VERSION}", said, {}, "Close"))

    def _add_pages(self, pages: dict[str, tuple[QWidget, str]]) -> None:
        self._page_list.setObjectName("pages")
        self._page_list.setIconSize(QSize(20, 20))
        for name, (page, symbol) in pages.items():
            self._pages.addWidget(page)
            item = QListWidgetItem(icon(symbol), name, self._page_list)
            item.setSizeHint(QSize(0, self.fontMetrics().height() + 20))
        self._page_list.setFixedWidth(self.fontMetrics().horizontalAdvance("Impedance") + 50)
        self._page_list.currentRowChanged.connect(self._pages.setCurrentIndex)
        self.show_page(self.run_page)

    def _restore_splitters(self, within: QWidget) -> None:
        """Those of pages that are not built yet follow when they are."""
        for splitter in within.findChildren(QSplitter):
            if isinstance(
                state := self.choices.settings.value(f"splitter/{splitter.objectName()}"), QByteArray
            ):
                splitter.restoreState(state)
        for page in within.findChildren(LazyPage):
            page.built.connect(partial(self._restore_splitters, page))

    def _restore_layout(self) -> None:
        settings = self.choices.settings
        geometry = settings.value("geometry")
        if not (isinstance(geometry, QByteArray) and self.restoreGeometry(geometry)):
            self.resize(QSize(1360, 800).boundedTo(self.screen().availableSize() - QSize(6, 40)))
        self._restore_splitters(self._pages)
        for item in self._page_list.findItems(self.choices.get("page"), Qt.MatchFlag.MatchExactly):
            self._page_list.setCurrentItem(item)

    def _attach(self, logs: Sequence[Path]) -> None:
        """What needs the operator comes first; then a run that is going on; then the bench's last."""
        tiles = self.runs.tiles
        urgent = [tile for tile in tiles if tile.may_be_on or tile.life is Life.INTERRUPTED]
        own = [tile for tile in self.runs.running if tile.entry.bench_path == str(self.choices.bench_path)]
        if logs and not urgent:
            self.open_files(logs)
        elif notable := urgent or own or self.runs.running:
            self.show_run(notable[-1])
            if len({tile.entry.run_id for tile in (*urgent, *self.runs.running)}) > 1:
                self.show_page(self.overview_page)
            if logs:
                self.review.page.open_files(logs)
        elif self.runs.follower is None:
            self.runs.show_bench(self.choices.bench_path)

    def _follow_launch(self) -> None:
        launch = self.runs.launch
        shows_it = self._pages.currentWidget() in (
            self.overview_page,
            self.lot,
            self.equalize_page,
            self.impedance,
        )
        if launch and launch is not self._launch_seen and not (launch.job.manual or shows_it):
            self.show_page(self.run_page)
        self._launch_seen = self.runs.launch

    def _announce(self, tile: Tile) -> None:
        QApplication.alert(self)
        QApplication.beep()
        # Only these pages show in large letters how the run that is shown has ended.
        large = (self.overview_page, self.run_page, self.lot, self.equalize_page)
        if tile is not self.runs.tile or (tile.tone == "bad" and self._pages.currentWidget() not in large):
            self.strip.say(f"{tile.entry.bench}: {tile.state}. {tile.detail}", theme.Tone(tile.tone))
