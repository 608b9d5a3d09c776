"""The guided set-up: from the instruments to a first test, with the parts of the other tabs."""

import contextlib
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path

from PySide6.QtWidgets import QLineEdit, QListWidget, QStackedWidget, QWidget

from app.benches.draft import Draft
from app.benches.fields import new_bench_path
from app.benches.first_test import first_test, wiring_advice
from app.benches.wiring_plan import wiring_plan
from app.config.bench import Bench
from app.config.texts import read_text
from app.files import save_text
from instruments.errors import InputError
from instruments.links.traffic import Traffic
from widgets.bench.check_tab import CheckTab
from widgets.bench.connection_test import ConnectionTest
from widgets.bench.diagram import WiringDiagram
from widgets.bench.forms import pack_form, without_place
from widgets.bench.instrument_form import InstrumentForm
from widgets.common.choices import Choices
from widgets.common.parts import Scroller, button, column, holder, icon, label, restyle, row
from widgets.common.runs import Runs


class Stage(IntEnum):
    INSTRUMENTS = 0
    # Before the wiring and the check, since no current may flow until the cell's limits are known.
    CELL = 1
    WIRE = 2
    CHECK = 3
    TEST = 4


_STAGES = {
    Stage.INSTRUMENTS: (
        "Find and identify",
        "Switch the instruments on, with no cell connected. Press Find or type an address, then press "
        "Identify. Do so for the supply, the load and any meter or board.",
    ),
    Stage.CELL: (
        "Cell",
        "Choose the cell that you will usually test. Its limits protect it from here on. "
        "Any other can be chosen later, at the start of a test.",
    ),
    Stage.WIRE: ("Wire", "The bench is saved. Now wire it like this."),
    Stage.CHECK: (
        "Check",
        "The check finds wrong wiring, and proves that the instruments stop by themselves.",
    ),
    Stage.TEST: (
        "First test",
        "This short test shows that everything works. Stay beside the bench. "
        "When it has ended, Review and report on the Run page makes a PDF of it.",
    ),
}


class Guide(QWidget):
    def __init__(
        self, choices: Choices, runs: Runs, traffic: Traffic, start: Callable[[tuple[str, str]], None]
    ) -> None:
        """`start` takes a sequence's name and text."""
        super().__init__()
        self._choices, self._runs, self._traffic, self._start = choices, runs, traffic, start
        self.lines: dict[str, QLineEdit] = {}
        self.instrument_form: InstrumentForm | None = None
        self._saved_path: Path | None = None
        self._bench: Bench | None = None
        self._titles = [label(f"{stage + 1}  {title}", "chip") for stage, (title, _) in _STAGES.items()]
        self.about, self.problem = label(wrap=True), label(role="error", wrap=True)
        self.back = button("Back", lambda: self._show(Stage(self.stage - 1)), "arrow-left")
        self.next = button("Next", self._go_on, "arrow-right", role="start")

        self.instruments, self._instrument_area, self._cell_area = QListWidget(), Scroller(), Scroller()
        self.instruments.setAccessibleName("Instruments")
        self.instruments.setSpacing(3)
        listed = column(
            (self.instruments, 1),
            button("Add another", lambda: self._list(self._unfinished()), "plus"),
            button("Remove", self._remove, "delete-outline"),
        )
        self.diagram, self.advice = WiringDiagram(), label(wrap=True)
        self.connections = ConnectionTest(lambda: self._bench, traffic)
        self.check, self.steps = CheckTab(choices, runs), label(wrap=True)
        self._stages = QStackedWidget()
        for part in (
            holder(row((listed, 1), (holder(column(self._instrument_area, margin=6), card=True), 4))),
            holder(column(self._cell_area, margin=6), card=True),
            holder(
                row(
                    (holder(column(self.diagram, margin=4), card=True), 1),
                    (column(self.advice, (self.connections, 1)), 1),
                )
            ),
            self.check,
            holder(column(self.steps, None, margin=12), card=True),
        ):
            self._stages.addWidget(part)
        self.setLayout(
            column(
                row(*self._titles, None, self.back, self.next),
                self.about,
                (self._stages, 1),
                self.problem,
                margin=6,
            )
        )
        self.instruments.currentTextChanged.connect(self._show_instrument)
        self.connections.finished.connect(lambda: self._say(""))
        self.check.changed.connect(self._name_buttons)
        self._begin()

    @property
    def stage(self) -> Stage:
        return Stage(self._stages.currentIndex())

    def _begin(self) -> None:
        self._draft, self._saved_path, self._bench = Draft(new_bench_path(), ""), None, None
        self._list(self._unfinished())
        self._show(Stage.INSTRUMENTS)

    def _unfinished(self) -> str:
        return self._draft.unfinished or self._draft.add_instrument()

    def _list(self, current: str) -> None:
        self.instruments.clear()
        self.instruments.addItems(self._draft.instruments)
        self.instruments.setCurrentRow(self._draft.instruments.index(current))
        self._say("")

    def _remove(self) -> None:
        self._draft.remove_instrument(self.instruments.currentItem().text())
        self._list(next(iter(self._draft.instruments), "") or self._unfinished())

    def _show_instrument(self, name: str) -> None:
        if name:
            form = InstrumentForm(self._draft, name, None, lambda: self._say(""), self._traffic)
            form.driver_chosen.connect(self._driver_chosen)
            self._instrument_area.show_only(form)
            self.instrument_form = form
            form.address.setFocus()

    def _driver_chosen(self, name: str, remark: str) -> None:
        self._list(name)
        if self.instrument_form:
            self.instrument_form.say(f"{remark}\nPress Add another, or Next if this is the last.".strip())

    def _say(self, problem: str) -> None:
        self.problem.setText(problem)
        self.problem.setVisible(bool(problem))

    def _go_on(self) -> None:
        stage = self.stage
        try:
            if stage is Stage.INSTRUMENTS:
                self._finish_instruments()
            elif stage is Stage.CELL:
                self._save()
            elif stage is Stage.WIRE and not self.connections.has_passed:
                raise InputError("Press Test the connections first. Every instrument must answer.")
        except InputError as error:
            self._say(without_place(str(error), self._draft.path))
            return
        if stage >= Stage.CELL:
            # What is checked and tested is this bench, whichever was chosen above meanwhile.
            self._choices.choose_bench(self._draft.path)
            self._runs.show_bench(self._draft.path)
        if stage is not Stage.TEST:
            self._show(Stage(stage + 1))
        elif bench := self._choices.bench:
            self._start(("first-test", first_test(bench)))

    def begin_anew(self) -> None:
        """A set-up that was left half-way goes on where it was."""
        if self.stage is Stage.TEST:
            self._begin()
        if self.stage is Stage.INSTRUMENTS and self.instrument_form:
            self.instrument_form.address.setFocus()

    def _finish_instruments(self) -> None:
        draft = self._draft
        for name in draft.instruments:
            is_blank = not any(draft.get(("instruments", name, key)) for key in ("address", "driver"))
            if is_blank and len(draft.instruments) > 1:
                draft.remove_instrument(name)
        self._list(draft.unfinished or draft.instruments[-1])
        if draft.unfinished:
            raise InputError("Give this instrument its address. Then press Identify, or choose its driver.")

    def _save(self) -> None:
        draft = self._draft
        if not draft.get(("pack", "cell")):
            raise InputError("Choose the cell, or describe a new one from its datasheet.")
        draft.path = self._saved_path or new_bench_path(draft.get(("name",)))
        self._bench = draft.check()
        save_text(draft.path, draft.text)
        self._saved_path = draft.path
        self.connections.clear()

    def _show(self, stage: Stage) -> None:
        if stage is Stage.CELL:
            if self.stage is Stage.WIRE:
                # The check may have saved its calibration since.
                with contextlib.suppress(InputError):
                    self._draft = Draft(self._draft.path, read_text(self._draft.path))
                self._list(next(iter(self._draft.instruments), "") or self._unfinished())
            form, self.lines = pack_form(self._draft, lambda: self._say(""))
            self._cell_area.show_only(form)
        elif stage is Stage.WIRE and self._bench:
            self.diagram.show_plan(wiring_plan(self._bench))
            advice = enumerate(wiring_advice(self._bench), 1)
            self.advice.setText("\n".join(f"{number}. {text}" for number, text in advice))
        elif stage is Stage.TEST and (bench := self._choices.bench):
            self.steps.setText(f"{bench.name}: {bench.pack}.\n\n{first_test(bench)}")
        self._stages.setCurrentIndex(stage)
        self.about.setText(_STAGES[stage][1])
        for index, title in enumerate(self._titles):
            restyle(title, "role", "stage" if index == stage else "chip")
            title.setEnabled(index <= stage)
        self._say("")
        self._name_buttons()

    def _name_buttons(self) -> None:
        stage, result = self.stage, self.check.result
        is_unchecked = stage is Stage.CHECK and not (result and result.passed)
        self.next.setText(
            "Start the first test" if stage is Stage.TEST else "Go on unchecked" if is_unchecked else "Next"
        )
        restyle(self.next, "role", "" if is_unchecked else "start")
        self.next.setIcon(icon("arrow-right", None if is_unchecked else "white"))
        self.next.setEnabled(not self.check.is_checking)
        self.back.setEnabled(stage is not Stage.INSTRUMENTS and not self.check.is_checking)
