"""The run in rows: its sequence with the running step marked; its events, steps, cycles and limits."""

from PySide6.QtCore import Qt
from PySide6.QtGui import QColor, QFont
from PySide6.QtWidgets import QAbstractItemView, QLineEdit, QListWidget, QListWidgetItem

from app.analysis.recorded.summary import by_cycle
from app.charts.table import TextTable
from app.config.bench import Bench
from app.logs.contents import Contents
from app.runs.preparing.limits_in_force import limits_of_plan, limits_of_run
from app.runs.watching.control import LONGEST_NOTE, Request
from app.sequences.edits import step_lines
from controllers.sequence.execution.state import EventKind
from instruments.units import clock_text, duration_text
from widgets.common import theme
from widgets.common.parts import Table, TabsWithTools, button, holder, icon, row
from widgets.common.runs import Runs
from widgets.common.table_view import SheetTable
from widgets.common.what_to_do import RowLinks

_MARKS = dict.fromkeys((EventKind.TRIP, EventKind.FAULT, EventKind.UNCONFIRMED), "bad") | dict.fromkeys(
    (EventKind.WARNING, EventKind.RETRY, EventKind.GAP), "warning"
)


class StepList(QListWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setWordWrap(True)
        # No spacing: Qt leaves it out when it wraps a line, and then cuts off one that just fitted.
        self.setTextElideMode(Qt.TextElideMode.ElideNone)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.setSelectionMode(QAbstractItemView.SelectionMode.NoSelection)
        self.setAccessibleName("Steps of the sequence")
        self._text: str | None = None
        self._items: dict[int, QListWidgetItem] = {}
        self._icons = {
            "running": icon("play"),
            "waiting": icon("circle-small"),
            "inner": icon("subdirectory-arrow-right"),
        }
        self.running_line = 0

    def show_sequence(self, text: str, running_line: int) -> None:
        if text != self._text:
            self.clear()
            self._text, self._items, self.running_line = text, {}, 0
            for number, depth, code in step_lines(text):
                item = self._items[number] = QListWidgetItem("  " * max(0, depth - 1) + code, self)
                item.setData(Qt.ItemDataRole.UserRole, "inner" if depth else "waiting")
                self._mark(number, is_running=False)
        if running_line != self.running_line:
            self._mark(self.running_line, is_running=False)
            self._mark(running_line, is_running=True)
            self.running_line = running_line

    def apply_theme(self) -> None:
        self._mark(self.running_line, is_running=True)

    def _mark(self, line: int, *, is_running: bool) -> None:
        if item := self._items.get(line):
            font = QFont()
            font.setBold(is_running)
            item.setFont(font)
            item.setIcon(self._icons["running" if is_running else item.data(Qt.ItemDataRole.UserRole)])
            item.setData(
                Qt.ItemDataRole.BackgroundRole, QColor(theme.current().selection) if is_running else None
            )
            if is_running:
                self.scrollToItem(item)


class RunTables(TabsWithTools):
    def __init__(self, runs: Runs) -> None:
        super().__init__()
        self._runs = runs
        self.events = Table(("Time", "Kind", "What happened"), (9, 12))
        self.steps = Table(
            ("Step", "Cycle", "Does", "Took", "Charge Ah", "Discharge Ah", "Ended on"), (5, 5, 48, 12, 10, 12)
        )
        RowLinks(self.events)
        RowLinks(self.steps)
        self.cycles = Table(
            ("Cycle", "Charge Ah", "Discharge Ah", "Charge Wh", "Discharge Wh"), (6, 12, 12, 12)
        )
        self.limits = SheetTable("Limits in force", is_cut=False)
        self._limited: object = None
        tables = {"Events": self.events, "Steps": self.steps, "Cycles": self.cycles, "Limits": self.limits}
        for name, table in tables.items():
            self.addTab(table, name)
        self.note = QLineEdit(placeholderText="Type a note for the log, then Enter", maxLength=LONGEST_NOTE)
        self.note.setMinimumWidth(420)
        self.note.returnPressed.connect(self._add_note)
        self._note_row = holder(row(self.note, button("Add note", self._add_note)))
        self.set_tools(self._note_row)
        self.setDocumentMode(True)
        self.tabBar().setDrawBase(False)
        self._shown: tuple[int, ...] = ()

    def refresh(self, contents: Contents | None, bench: Bench | None) -> None:
        """With no run to show, the limits are those of `bench`."""
        self._note_row.setEnabled(self._runs.is_live)
        if self._limited != (limited := contents.in_force if contents else bench):
            self._limited = limited
            self.limits.show_sheet(
                limits_of_run(contents.in_force)
                if contents
                else limits_of_plan(bench)
                if bench
                else TextTable((), ())
            )
        events, steps = (contents.events, contents.steps) if contents else ([], [])
        if self._shown == (shown := (id(contents), len(events), len(steps))):
            return
        self._shown = shown
        cycles = list(by_cycle(steps).items())

        def step_cells(index: int) -> tuple[str, ...]:
            step = steps[index]
            run, moved = step.run, step.moved
            return (
                str(run.number),
                str(run.cycle or ""),
                run.text,
                duration_text(run.elapsed_s),
                f"{moved.charge_ah:.4f}",
                f"{moved.discharge_ah:.4f}",
                f"{step.reason}. Not as written: {run.mark}" if run.mark else step.reason,
            )

        def cycle_cells(index: int) -> tuple[str, ...]:
            cycle, totals = cycles[index]
            return (
                str(cycle),
                f"{totals.charge_ah:.4f}",
                f"{totals.discharge_ah:.4f}",
                f"{totals.charge_wh:.3f}",
                f"{totals.discharge_wh:.3f}",
            )

        self.events.show_rows(
            len(events),
            lambda index: (clock_text(events[index].time_s), events[index].kind, events[index].text),
            lambda index: _MARKS.get(events[index].kind, ""),
            follow=True,
        )
        self.steps.show_rows(
            len(steps), step_cells, lambda index: "warning" if steps[index].run.mark else "", follow=True
        )
        self.cycles.show_rows(len(cycles), cycle_cells, follow=True)

    def _add_note(self) -> None:
        if text := self.note.text().strip():
            self._runs.tell(Request.NOTE, text)
            self.note.clear()
