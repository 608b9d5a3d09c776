"""The state of the run, readable from two metres."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from PySide6.QtCore import Qt
from PySide6.QtGui import QResizeEvent
from PySide6.QtWidgets import QFrame

from app.config.bench import Bench
from app.runs.watching.headline import Headline, headline, live_figures, marks
from instruments.units import figure
from widgets.common.choices import Choices
from widgets.common.parts import button, column, label, restyle, row
from widgets.common.runs import Runs
from widgets.common.theme import Tone
from widgets.common.what_to_do import WhatToDo

if TYPE_CHECKING:
    from app.benches.live_view import Glimpse

_FIGURES = {
    "voltage": ("Voltage", 3, "V"),
    "current": ("Current", 3, "A"),
    "charge": ("This step", 3, "Ah"),
    "temperature": ("Temperature", 1, "°C"),
}
_MODES = {
    "(CC": "The current is held constant.",
    "(CV": "The voltage is held constant, and the current falls.",
    "(CP": "The power is held constant.",
    "(CR": "The resistance is held constant.",
}


def _view_headline(glimpse: "Glimpse | None", bench: Bench | None) -> Headline:
    if glimpse is None:
        return Headline("CONNECTING", "idle", "Identifying the instruments. Nothing is switched.")
    if glimpse.problem:
        return Headline("IDLE: LOOK AT THIS", "waiting", glimpse.problem)
    fits = (
        f"The voltage is within the limits of {bench.pack.short_text}." if bench else "No cell is chosen yet."
    )
    return Headline("IDLE, LIVE", "idle", f"{fits} Nothing is switched.")


class Banner(QFrame):
    def __init__(self, choices: Choices, runs: Runs, offer_resume: Callable[[Path], None]) -> None:
        super().__init__()
        self._choices = choices
        self._runs = runs
        self.setProperty("role", "card")
        self.state = label(role="state", shrink=True)
        self.state.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.state.setMinimumWidth(self.fontMetrics().horizontalAdvance("0") * 34)
        self.detail, self.marks = label(wrap=True), label(role="warning", wrap=True)
        self.figures = {name: label(role="figure", shrink=True) for name in _FIGURES}
        self._captions = {name: label(caption, "quiet") for name, (caption, _, _) in _FIGURES.items()}
        self.resume = button("Continue...", lambda: self._with_log(offer_resume), "play")
        self.recover = button(
            "Recover the log",
            lambda: self._with_log(runs.recover),
            "file-restore-outline",
        )
        self.look = button(
            "Show the cell",
            self._toggle_view,
            "eye-outline",
            hint="Reads the idle bench live, and switches nothing",
        )
        self.what_to_do = WhatToDo(self)
        choices.bench_changed.connect(lambda: runs.live_view.follow(choices.bench_path, choices.pack))
        runs.live_view.changed.connect(self.refresh)
        parts = [(column(self._captions[name], self.figures[name], spacing=0), 1) for name in _FIGURES]
        self.setLayout(
            column(
                row((self.state, 2), *parts, spacing=14),
                row((self.detail, 1), self.what_to_do, self.look, self.resume, self.recover),
                self.marks,
                margin=8,
            )
        )

    def resizeEvent(self, event: QResizeEvent) -> None:
        restyle(self, "narrow", "yes" * (self.width() < 150 * self.fontMetrics().horizontalAdvance("0")))

    def _with_log(self, action: Callable[[Path], None]) -> None:
        if self._runs.follower:
            action(self._runs.follower.log)

    def _toggle_view(self) -> None:
        if self._runs.live_view.of:
            self._runs.live_view.stop()
        else:
            self._runs.live_view.start(self._choices.bench_path, self._choices.pack)

    def refresh(self) -> None:
        runs, choices = self._runs, self._choices
        follower, history = runs.follower, runs.history
        contents = history.contents if history else None
        if runs.is_checking:
            shown = Headline(
                "CHECKING",
                "waiting",
                "Identifying the instruments and measuring the pack. Nothing is on yet.",
            )
        elif follower and follower.error:
            shown = Headline("CANNOT OPEN", "bad", str(follower.error))
        elif follower:
            shown = headline(follower.log, contents, runs.tile, is_written=follower.is_finished)
        elif choices.needs_cell:
            shown = Headline("WHICH CELL?", "waiting", choices.bench_error)
        elif choices.bench is None:
            shown = Headline("BENCH FILE WRONG", "bad", choices.bench_error)
        else:
            shown = Headline("READY", "idle", f"{choices.bench.name}: {choices.bench.pack}.")
        view, may_be_on = runs.live_view, shown.state == "OUTPUT MAY BE ON"
        is_idle = not (runs.is_busy(choices.bench_path) or runs.is_live or may_be_on)
        is_viewing = is_idle and view.of is not None
        if is_viewing:
            shown = _view_headline(view.glimpse, choices.bench)
        self.look.setVisible(is_idle and (choices.bench is not None or choices.needs_cell))
        self.look.setText("End the view" if is_viewing else "Show the cell")
        self.state.setText(shown.state)
        self.state.setToolTip(next((text for mode, text in _MODES.items() if mode in shown.state), ""))
        restyle(self.state, "tone", Tone(shown.tone))
        detail = shown.detail
        if follower and follower.log.parent == choices.log_folder:
            detail = detail.replace(str(follower.log), follower.log.name)
        self.detail.setText(detail)
        restyle(
            self.detail,
            "role",
            "error" if shown.tone == Tone.BAD else "heading" if shown.tone == Tone.WAITING else "",
        )
        self.marks.setText(marks(contents) if contents and not (runs.is_checking or is_viewing) else "")
        self.marks.setVisible(bool(self.marks.text()))
        trouble = shown.trouble if shown.is_grave else f"{shown.trouble} {self.marks.text()}".strip()
        self.what_to_do.explain(trouble, is_grave=shown.is_grave)
        self.resume.setVisible(shown.can_resume)
        self.recover.setVisible(shown.can_recover)

        values = live_figures(history, is_live=runs.is_live) if history and not runs.is_checking else {}
        is_over = bool(values) and not (runs.is_live or is_viewing)
        if is_viewing:
            values = view.glimpse.figures if view.glimpse else {}
        for name, (caption, decimals, unit) in _FIGURES.items():
            if name == "charge" and "capacity" in values:
                name_of_value, caption = "capacity", "Capacity"
            else:
                name_of_value = name
                caption = (
                    {"charge": "Net charge"}.get(name, f"Last {caption.lower()}") if is_over else caption
                )
            self.figures[name].setText(figure(values.get(name_of_value, math.nan), decimals, unit))
            self._captions[name].setText(caption)
        for widget in (self.figures["temperature"], self._captions["temperature"]):
            widget.setVisible("temperature" in values)
