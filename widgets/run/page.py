"""The Run page: the banner, the steps, the plots, the cells and the events of one run."""

import math
from collections.abc import Callable
from pathlib import Path

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QStackedWidget, QWidget

from app.analysis.equalization import flows
from app.logs.follow import History
from app.runs.watching.headline import limit_lines, step_bands
from controllers.sequence.execution.state import Status, gap_times_s
from widgets.common import dialogs
from widgets.common.choices import Choices
from widgets.common.parts import ComboBox, button, column, holder, label, row, splitter
from widgets.common.runs import Runs
from widgets.common.theme import Tone
from widgets.plots.slot import PlotSlot
from widgets.run.banner import Banner
from widgets.run.cell_bars import CellBars
from widgets.run.named_values import ValuesPanel, steps_as_run
from widgets.run.queue_bar import QueueBar
from widgets.run.tables import RunTables, StepList
from widgets.run.welcome import Welcome

_SPANS_S = {"Whole run": math.inf, "Last hour": 3600.0, "Last 10 minutes": 600.0, "Last minute": 60.0}
_HINT = "Point for values, drag to pan, scroll to zoom"


class RunPage(QWidget):
    change_asked = Signal()

    def __init__(
        self,
        choices: Choices,
        runs: Runs,
        offer_resume: Callable[[Path], None],
        review: Callable[[list[Path]], None],
        welcome: Welcome,
    ) -> None:
        super().__init__()
        self._choices = choices
        self._runs = runs
        self._history: History | None = None
        self._limits: dict[str, float] = {}
        self.banner = Banner(choices, runs, offer_resume)
        self.queue, self.values = QueueBar(choices, runs), ValuesPanel(choices)
        self.steps, self.slot, self.cells, self.tables = (
            StepList(),
            PlotSlot(),
            CellBars(),
            RunTables(runs),
        )
        self.readout = label(_HINT, "quiet", shrink=True)
        self.span = ComboBox(placeholderText="As zoomed")
        self.span.addItems(list(_SPANS_S))
        self.span.setCurrentIndex(0)
        self.snapshot = button(
            "Snapshot",
            self.save_snapshot,
            "content-save-outline",
            hint="Saves what is recorded so far as an HDF5 file",
        )
        self.review = button(
            "Review and report",
            lambda: review([runs.follower.log] if runs.follower else []),
            "file-chart-outline",
        )
        self.welcome = welcome
        self._middle = QStackedWidget()
        self._middle.addWidget(holder(column(welcome), card=True))
        self._middle.addWidget(
            holder(
                column(
                    row((self.readout, 1), welcome.reminder, self.span, self.snapshot, self.review),
                    (self.slot, 1),
                    margin=5,
                    spacing=0,
                ),
                card=True,
            )
        )
        self.change = button(
            "Change...",
            self.change_asked.emit,
            "pencil-outline",
            hint="Go to another step, or change those that are yet to run",
        )
        self.next_caption = label("Start will run these steps:", "quiet", shrink=True)
        steps = holder(column((self.values, 2), self.next_caption, (self.steps, 1), self.change))
        across = splitter(
            "run-across", Qt.Orientation.Horizontal, (steps, 235), (self._middle, 790), (self.cells, 190)
        )
        self.setLayout(
            column(
                self.banner,
                self.queue,
                (splitter("run-down", Qt.Orientation.Vertical, (across, 400), (self.tables, 130)), 1),
            )
        )

        self.slot.pointed.connect(lambda text: self.readout.setText(text or _HINT))
        self.slot.moved.connect(lambda: self.span.setCurrentIndex(-1))
        self.span.currentTextChanged.connect(lambda text: self.slot.plots.follow(_SPANS_S.get(text)))
        for signal in (runs.changed, runs.live_view.changed, choices.bench_changed, choices.sequence_changed):
            signal.connect(self._refresh)
        for signal in (runs.shown_changed, runs.advanced):
            signal.connect(self._advance)
        self._refresh()

    def apply_theme(self) -> None:
        self.slot.apply_theme()
        self.steps.apply_theme()

    def save_snapshot(self) -> None:
        runs = self._runs
        if runs.follower and runs.is_live:
            log = runs.follower.log
            dialogs.choose_file(
                self,
                "Save a snapshot",
                log.with_stem(f"{log.stem}_snapshot"),
                "Logs (*.h5)",
                runs.snapshot,
                save_as="h5",
            )
        else:
            runs.complain("A snapshot is of a run that is going on. A finished log can simply be copied.")

    def _advance(self) -> None:
        history = self._runs.history
        limits = history.contents.in_force.limits if history else {}
        if history is not self._history or limits != self._limits:
            self._history, self._limits = history, limits
            self.slot.clear()
            if history:
                self.slot.plots.set_traces(history.traces, limit_lines(history.contents.in_force))
            self._middle.setCurrentIndex(int(history is not None))
            self.span.setCurrentIndex(0)
        if history:
            self.slot.plots.set_times(
                history.times_s,
                [(start_s, end_s, Tone(tone)) for start_s, end_s, tone in step_bands(history.contents)],
                gap_times_s(history.contents.events),
            )
        self._refresh()

    def _refresh(self) -> None:
        runs, history = self._runs, self._runs.history
        self.banner.refresh()
        self.values.refresh(is_idle=not (runs.is_live or runs.is_checking))
        self.change.setVisible(bool(runs.is_live and runs.tile and not runs.tile.entry.is_manual))
        self.tables.refresh(history.contents if history else None, self._choices.bench)
        has_log = bool(runs.follower and runs.follower.is_finished)
        self.snapshot.setEnabled(runs.is_live)
        self.snapshot.setVisible(not has_log)
        self.review.setVisible(has_log)
        glance = runs.glance
        is_its_own = bool(history) and (
            runs.is_live or not runs.tile or runs.tile.status is Status.INTERRUPTED
        )
        self.next_caption.setVisible(
            bool(history) and not (is_its_own or runs.is_checking or self.values.fields)
        )
        if runs.launch and runs.is_checking and "sequence" in runs.launch.job.texts:
            self.steps.show_sequence(steps_as_run(runs.launch.job.texts["sequence"][1]), 0)
        elif history and is_its_own:
            self.steps.show_sequence(
                steps_as_run(history.contents.in_force.texts.get("sequence", ("", ""))[1]),
                glance.progress.line if glance else 0,
            )
        else:
            self.steps.show_sequence(self.values.steps_text, 0)
        if (glimpse := runs.live_view.glimpse) and not runs.is_live:
            bench = self._choices.bench
            range_v = (
                (bench.limits.cell_voltage_min_v, bench.limits.cell_voltage_max_v) if bench else (0.0, 5.0)
            )
            self.cells.show_cells(
                glimpse.cell_voltage, range_v, math.nan, is_watched=bool(glimpse.cell_voltage)
            )
        elif history and history.last:
            limits = history.contents.in_force.limits
            range_v = (limits.get("cell_voltage_min_v", 0.0), limits.get("cell_voltage_max_v", 5.0))
            self.cells.show_cells(
                history.newest("cell_voltage"),
                range_v,
                float(history.last["soc"]),
                is_watched="cell_voltage" in history.last,
                balancing=[
                    number for number, each in enumerate(flows(history.contents).currents_a, 1) if each
                ],
            )
        else:
            self.cells.show_cells((), (0.0, 1.0), math.nan)
