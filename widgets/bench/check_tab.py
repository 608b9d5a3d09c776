"""The bench check: starts it, shows how far it is and what it found, and saves its calibration."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import QCoreApplication, QTimer, Signal
from PySide6.QtWidgets import QProgressBar, QWidget

from app.benches.check.apart import CheckApart
from app.benches.check.findings import HEADINGS, Grade
from app.benches.check.result import INTRODUCTION, Result, save_calibration, why_not_saved
from app.files import new_log_path
from app.runs.preparing.preflight import UNMONITORED
from instruments.errors import InputError
from widgets.common import dialogs
from widgets.common.background import Background
from widgets.common.choices import Choices
from widgets.common.dialogs import open_outside
from widgets.common.parts import Part, Scroller, button, column, holder, label, restyle, row
from widgets.common.runs import Runs
from widgets.common.theme import Tone
from widgets.common.what_to_do import WhatToDo

_TICK_MS = 200
_WHAT_IT_DOES = (
    "Connect a pack, and press Check the bench. It measures each instrument's leads, offsets and delays, "
    "finds a diode or a missing sense lead, and proves that the load's cut-off and the supply's voltage "
    f"limit stop the current.\n\n{INTRODUCTION}"
)
_ROLES = {Grade.FAILED: "error", Grade.ADVICE: "warning"}
_SIGNS = {Grade.FAILED: "✖", Grade.ADVICE: "!", Grade.UNKNOWN: "?", Grade.GOOD: "✔", Grade.FIGURE: "•"}


class CheckTab(QWidget):
    changed = Signal()

    def __init__(self, choices: Choices, runs: Runs) -> None:
        super().__init__()
        self._choices = choices
        self._runs = runs
        self._background = Background(self)
        self._check: CheckApart | None = None
        # The bench that is being checked, or that the result is of.
        self._path = choices.bench_path
        self._unshown_log: Path | None = None
        self.result: Result | None = None
        self.start = button("Check the bench", self._request, "clipboard-check-outline")
        self.cancel = button("Cancel", self._cancel, "stop", hint="Switches everything off")
        self.save = button("Save the calibration", self._save, "content-save-outline", role="start")
        self.bar, self.stage = QProgressBar(), label(shrink=True)
        self.bar.setAccessibleName("Progress")
        self.bar.setFixedWidth(220)
        self.headline = label(role="chip", wrap=True)
        self.what_to_do = WhatToDo(self)
        self._area = Scroller()
        self.setLayout(
            column(
                row(self.start, self.cancel, self.save, self.bar, (self.stage, 1), spacing=10),
                row((self.headline, 1), self.what_to_do),
                (holder(column(self._area, margin=6), card=True), 1),
                margin=6,
            )
        )
        self._timer = QTimer(self, interval=_TICK_MS)
        self._timer.timeout.connect(self._refresh)
        runs.changed.connect(self._refresh)
        runs.switching_off.connect(self._cancel)
        choices.bench_changed.connect(self._follow_choice)
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self._cancel)
        self._show(None)

    @property
    def is_checking(self) -> bool:
        return self._check is not None

    def _follow_choice(self) -> None:
        if self._check is None and self._path != self._choices.bench_path:
            self._show(None)
        self._refresh()

    def _request(self) -> None:
        self._choices.reload_bench()
        bench = self._choices.bench
        if bench is None:
            self._refused(self._choices.bench_error)
        elif self._choices.bench_draft(self._choices.bench_path):
            self._refused("The bench has changes that are not saved. Save or discard them on the Set up tab.")
        elif bench.has_unwatched_cells:
            dialogs.ask(
                self.window(),
                "The cells are not watched",
                f"{UNMONITORED}\n\nGo on only if the pack has a protection circuit of its own.",
                {"I accept the risk: check": partial(self._start, bench.name, accept_unmonitored=True)},
            )
        else:
            self._start(bench.name, accept_unmonitored=False)

    def _start(self, name: str, *, accept_unmonitored: bool) -> None:
        self._path = self._choices.bench_path
        try:
            log = new_log_path(self._choices.log_folder, name, "bench-check")
            self._check = CheckApart(
                self._path, log, self._choices.pack, accept_unmonitored=accept_unmonitored
            )
        except (InputError, OSError) as error:
            self._refused(str(error))
            return
        self._unshown_log = log.absolute()
        self._background.run(self._check.wait, self._ended, self._refused)
        self._timer.start()
        self._show(None)

    def _cancel(self) -> None:
        if self._check:
            self._check.cancel()

    def _ended(self, result: Result | None) -> None:
        self._check = None
        self._timer.stop()
        self._show(result)

    def _refused(self, message: str) -> None:
        self._ended(None)
        self._say(f"Not checked. {message}", Tone.BAD)

    def _save(self) -> None:
        assert self.result is not None
        if self._choices.bench_draft(self._path):
            self._runs.complain("The bench has changes that are not saved. Save or discard them first.")
            return
        try:
            save_calibration(self._path, self.result.calibration)
        except InputError as error:
            self._runs.complain(f"The calibration was not saved. {error}")
        else:
            self.save.setEnabled(False)
            self._choices.reload_bench()
            self._runs.said.emit(f"The calibration is saved in {self._path}", Tone.GOOD)

    def _say(self, text: str, tone: str) -> None:
        self.headline.setText(text)
        self.headline.setVisible(bool(text))
        self.what_to_do.explain(text)
        restyle(self.headline, "tone", tone)

    def _refresh(self) -> None:
        check, is_busy = self._check, self._runs.is_busy(self._choices.bench_path)
        # Once it is the shown run, the toolbar's Stop and the Run page serve it too.
        if (log := self._unshown_log) and any(tile.entry.log == str(log) for tile in self._runs.running):
            self._unshown_log = None
            self._runs.show(log)
        self.start.setEnabled(check is None and not is_busy)
        self.cancel.setEnabled(check is not None)
        self.bar.setVisible(check is not None)
        share, stage = check.progress if check else (0.0, "A run is using this bench." * is_busy)
        self.bar.setValue(round(100 * share))
        self.stage.setText(stage)

    def _show(self, result: Result | None) -> None:
        self.result = result
        self.save.setEnabled(bool(result and result.calibration) and not why_not_saved(self._path))
        self._say(result.headline if result else "", result.tone if result else "")
        parts = self._parts_of(result) if result else [label(_WHAT_IT_DOES, wrap=True)]
        self._area.show_only(holder(column(*parts, None, margin=4, spacing=4)))
        self._refresh()
        self.changed.emit()

    def _parts_of(self, result: Result) -> list[Part]:
        parts: list[Part] = [
            label(text, "error", wrap=True) for text in (*result.outputs_unconfirmed, *result.troubles)
        ]
        for grade, texts in result.sections().items():
            lines = (label(f"{_SIGNS[grade]}  {text}", _ROLES.get(grade, ""), wrap=True) for text in texts)
            parts.append(column(label(HEADINGS[grade], "heading"), *lines, margin=4, spacing=3))
        if result.calibration:
            texts = [*map(str, result.calibration), *filter(None, [why_not_saved(self._path)])]
            title = label("The calibration for the bench file", "heading")
            parts.append(column(title, label("\n".join(texts), wrap=True), margin=4, spacing=3))
        if result.traffic:
            folder = Path(result.traffic).parent
            text = f"This report and the traffic are in {result.traffic}. Send that file with a bug report."
            show = button("Show its folder", partial(open_outside, self, folder), "folder-open-outline")
            parts.append(row((label(text, "quiet", wrap=True), 1), show, margin=4))
        return parts
