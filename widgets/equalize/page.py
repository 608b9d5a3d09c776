"""The Equalize page: one click to level a pack, and a view of whichever strategy is running."""

import math
import threading
from collections.abc import Callable
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QStackedWidget, QWidget

from app.analysis.equalization import (
    Flows,
    flows,
    index_texts,
    latest_balance,
    least_left_text,
    module_rows,
    offered_strategies,
    spread_note,
    usual_sequence,
)
from app.benches.board_checks import TEST_WARNING, examine_board, inrush_lines, predict_inrush
from app.config.bench import Bench
from app.logs.follow import History
from app.runs.watching import wording
from controllers.balancing.indices import Balance
from controllers.sequence.execution.state import gap_times_s
from widgets.common import dialogs
from widgets.common.background import Background
from widgets.common.choices import Choices
from widgets.common.parts import ComboBox, Table, button, column, holder, label, row, splitter, tip
from widgets.common.runs import Runs
from widgets.equalize.flow_bars import FlowBars
from widgets.equalize.heat_map import HeatMap
from widgets.plots.slot import PlotSlot
from widgets.run.banner import Banner

_NO_BOARD = (
    "This bench has no balancing board. Add one on the Bench page, or try the bench Virtual equalizer."
)


class EqualizePage(QWidget):
    def __init__(
        self, choices: Choices, runs: Runs, banner: Banner, start: Callable[[tuple[str, str]], None]
    ) -> None:
        """`start` takes a sequence's name and text."""
        super().__init__()
        self._choices, self._runs, self._banner = choices, runs, banner
        self._background = Background(self)
        self._history: History | None = None
        self._is_checking = False
        self._cancelled = threading.Event()
        self.strategy, self.module = ComboBox(), ComboBox()
        self.strategy.setAccessibleName("Strategy")
        self.strategy.setSizeAdjustPolicy(ComboBox.SizeAdjustPolicy.AdjustToContents)
        self.about, self.doing = label(role="quiet", shrink=True), label(role="heading", shrink=True)
        self.start = button(
            "Equalize",
            lambda: start(("equalize", self._sequence())),
            "scale-balance",
            role="start",
        )
        self.hot_swap = button(
            "Hot-swap check",
            self._check_hot_swap,
            "swap-horizontal",
            hint="Predicts the inrush of docking each module",
        )
        self.test_board = button(
            "Test the board...",
            self._offer_test,
            "clipboard-check-outline",
            hint="Checks its firmware against the protocol",
        )
        self.bars, self.heat_map, self.slot = FlowBars(), HeatMap(), PlotSlot()
        self.note = label(role="quiet", wrap=True)
        self.note.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.note.setFixedHeight(2 * self.fontMetrics().lineSpacing())
        self.indices = Table(("Index", "Value"), (19,))

        def card(heading: QWidget, *rest: QWidget) -> QWidget:
            return holder(
                column(row((heading, 1), *rest[:-1]), (rest[-1], 1), margin=8, spacing=2), card=True
            )

        across, down = Qt.Orientation.Horizontal, Qt.Orientation.Vertical
        left = splitter(
            "equalize-left",
            down,
            (card(self.doing, holder(column(self.note, (self.bars, 1), spacing=0))), 260),
            (card(label("Spread over time", "heading"), self.slot), 230),
        )
        self.converters = Table(("No.", "Share", "Output", "Duty", "SOC"), (3, 6, 8, 8, 6))
        matrix = self._detail = QStackedWidget()
        matrix.addWidget(card(label("mA from row to column", "heading"), self.module, self.heat_map))
        matrix.addWidget(self.converters)
        right = splitter("equalize-right", down, (self.indices, 260), (matrix, 230))
        self.setLayout(
            column(
                banner,
                row(self.strategy, self.start, (self.about, 1), self.hot_swap, self.test_board),
                (splitter("equalize-across", across, (left, 860), (right, 360)), 1),
            )
        )
        choices.bench_changed.connect(self._offer_strategies)
        for signal in (
            runs.changed,
            runs.shown_changed,
            runs.advanced,
            self.strategy.currentIndexChanged,
            self.module.activated,
        ):
            signal.connect(lambda *_: self._refresh())
        self._offer_strategies()

    def apply_theme(self) -> None:
        self.slot.apply_theme()

    def cancel(self) -> None:
        self._cancelled.set()

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._refresh()

    def _sequence(self) -> str:
        bench, name = self._choices.bench, self.strategy.currentText()
        return usual_sequence(bench, name) if bench and name else ""

    def _offer_strategies(self) -> None:
        self._offered = offered_strategies(self._choices.bench)
        names = list(self._offered)
        if names != [self.strategy.itemText(index) for index in range(self.strategy.count())]:
            self.strategy.clear()
            self.strategy.addItems(names)
        self._refresh()

    def _refresh(self) -> None:
        if not self.isVisible():
            return
        bench, name = self._choices.bench, self.strategy.currentText()
        is_free = not (self._runs.is_busy(self._choices.bench_path) or self._is_checking)
        self._banner.refresh()
        about, action = self._offered.get(name, (_NO_BOARD, "Equalize"))
        self.about.setText("Talking to the board. ALL OFF cancels." if self._is_checking else about)
        self.start.setToolTip(tip(self._sequence().strip()))
        self.start.setText(action)
        self.strategy.setVisible(bool(name))
        for control in (self.strategy, self.start, self.hot_swap, self.test_board):
            control.setEnabled(is_free and (bool(name) or control is self.test_board))
        self.hot_swap.setVisible(bench is not None and bench.pack.strings > 1)
        self.test_board.setVisible(bench is not None and bench.own_board is not None)
        history = self._runs.history
        self._show_run(history if history and history.spreads and history.last else None)

    def _show_run(self, history: History | None) -> None:
        if history is not self._history:
            self._history = history
            self.slot.clear()
            self.module.clear()
            if history:
                self.slot.plots.set_traces(history.spreads, {})
                self.module.addItems(
                    [f"Module {index + 1}" for index in range(history.contents.header.modules)]
                )
        balance = latest_balance(history.contents) if history else None
        self.doing.setText(
            self._doing(balance) if history else "Each cell shows here once a run with a board has started."
        )
        texts = list(index_texts(balance).items()) if balance else []
        self.indices.show_rows(len(texts), texts.__getitem__)
        self.module.setVisible(self.module.count() > 1 and balance is not None and bool(balance.matrix))
        self.heat_map.show_matrix(
            balance.matrix[self.module.currentIndex() :: balance.modules] if balance else ()
        )
        rows = module_rows(history.contents) if history else []
        self.converters.show_rows(len(rows), rows.__getitem__)
        self._detail.setCurrentIndex(bool(rows))
        self.note.setText(spread_note(history.contents, history.newest("cell_voltage")) if history else "")
        if history is None:
            self.bars.show_cells((), (), Flows([], []), 1, math.nan)
            return
        self.slot.plots.set_times(history.times_s, [], gap_times_s(history.contents.events))
        self.bars.show_cells(
            history.newest("cell_voltage"),
            history.newest("cell_soc"),
            flows(history.contents),
            history.contents.header.modules,
            balance.voltage.first.overall if balance else math.nan,
        )

    def _doing(self, balance: Balance | None) -> str:
        glance = self._runs.glance
        if not (balance and glance and self._runs.is_live and glance.progress.is_balancing):
            return "No strategy is running"
        left = least_left_text(balance) if glance.progress.ends_s is None else wording.time_left(glance)
        return f"{balance.strategy}: {balance.doing or 'Looking at the cells'}; {left}"

    def _offer_test(self) -> None:
        test = partial(
            self._check,
            "The board's firmware",
            lambda bench: examine_board(bench, self._cancelled.is_set).lines(),
        )
        if self._choices.bench and self._choices.bench.is_virtual:
            test()
        else:
            dialogs.ask(self, "Test the board?", TEST_WARNING, {"No cells are connected: test": test})

    def _check_hot_swap(self) -> None:
        self._check("Hot-swap check", lambda bench: inrush_lines(predict_inrush(bench)))

    def _check(self, title: str, work: Callable[[Bench], list[str]]) -> None:
        def over(show: Callable[[str], object], text: str) -> None:
            self._is_checking = False
            self._refresh()
            show(text)

        if bench := self._choices.bench:
            self._is_checking = True
            self._cancelled.clear()
            self._background.run(
                lambda: "\n".join(work(bench)),
                partial(over, lambda text: dialogs.ask(self, title, text, {}, "Close")),
                partial(over, self._runs.complain),
                must_finish=True,
            )
            self._refresh()
