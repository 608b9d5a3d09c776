"""The strip that says how an action went, and the bar along the bottom."""

import contextlib
import shutil

from PySide6.QtCore import Qt, QTimer, Signal
from PySide6.QtWidgets import QFrame, QStatusBar, QWidget

from app.runs.watching.overview import instrument_states
from widgets.common.background import Background
from widgets.common.choices import Choices
from widgets.common.parts import button, label, restyle, row
from widgets.common.runs import Runs
from widgets.common.theme import Tone
from widgets.common.what_to_do import WhatToDo

_GOOD_NEWS_MS = 6000
_DISK_MS = 10_000
_GAP = 6


class MessageStrip(QFrame):
    """Lies over the status bar and takes no room, so that nothing moves under the pointer.

    Bad news stays until it is closed, and a refusal until the next start.
    """

    def __init__(self, window: QWidget, status: "StatusBar") -> None:
        super().__init__(window)
        self._status = status
        self.text = label(wrap=True)
        self.text.setContentsMargins(6, 0, 0, 0)
        close = button("Close", self.hide)
        close.setFocusPolicy(Qt.FocusPolicy.TabFocus)
        self.what_to_do = WhatToDo(self)
        self._row = row((self.text, 1), self.what_to_do, close, margin=2)
        self.setLayout(self._row)
        self._timer = QTimer(self, singleShot=True, interval=_GOOD_NEWS_MS)
        self._timer.timeout.connect(self.hide)
        status.changed.connect(self.place)
        self.hide()

    def say(self, text: str, tone: Tone) -> None:
        self.text.setText(text)
        self.what_to_do.explain("" if tone is Tone.GOOD else text)
        restyle(self, "tone", tone)
        self._timer.stop()
        if tone is Tone.GOOD:
            self._timer.start()
        self.show()
        self.raise_()
        self.place()

    def withdraw_refusal(self) -> None:
        if self.text.text().startswith(("Not started.", "Not continued.")):
            self.hide()

    def place(self) -> None:
        """It leaves VIRTUAL BENCH and an instrument's alarm in sight, and never reaches up to ALL OFF."""
        if self.isHidden():
            return
        status, window = self._status, self.window()
        width = window.width() - 2 * _GAP - (status.virtual.width() + _GAP) * status.virtual.isVisible()
        height = min(max(self._row.heightForWidth(width), status.height() - 2), window.height() // 2)
        bottom = window.height() - (status.height() if status.has_alarm else 2)
        self.setGeometry(_GAP, bottom - height, width, height)


class StatusBar(QStatusBar):
    changed = Signal()

    def __init__(self, choices: Choices, runs: Runs) -> None:
        super().__init__()
        self._choices = choices
        self._runs = runs
        self.has_alarm = False
        self.instruments, self.sampling, self.disk = label(shrink=True), label(), label()
        self.lot = label()
        self.virtual = label("VIRTUAL BENCH", "chip")
        restyle(self.virtual, "tone", Tone.WAITING)
        self.setSizeGripEnabled(False)
        # The same with and without the chip, and room for a notice of one line.
        self.setMinimumHeight(self.fontMetrics().height() + 18)
        self.setContentsMargins(6, 0, 6, 4)
        self.addWidget(self.instruments, 1)
        for widget in (self.lot, self.sampling, self.disk, self.virtual):
            widget.setContentsMargins(8, 0, 8, 0)
            self.addPermanentWidget(widget)
        for signal in (choices.bench_changed, choices.dut_described, runs.changed, runs.advanced):
            signal.connect(self._refresh)
        self._background = Background(self)
        timer = QTimer(self, interval=_DISK_MS)
        timer.timeout.connect(self._measure_disk)
        timer.start()
        self._measure_disk()
        self._refresh()

    def _measure_disk(self) -> None:
        folder = self._runs.follower.log.parent if self._runs.follower else self._choices.log_folder

        def free() -> str:
            for each in (folder, *folder.parents):
                with contextlib.suppress(OSError):
                    return f"disk {shutil.disk_usage(each).free / 1e9:.1f} GB free"
            return ""

        self._background.run(free, self.disk.setText, self.disk.setText)

    def _refresh(self) -> None:
        bench, runs = self._choices.bench, self._runs
        history, glance = runs.history, runs.glance
        states = dict.fromkeys(bench.devices if bench else (), "in use" if runs.is_live else "idle")
        if history and runs.tile:
            states = instrument_states(
                history.contents,
                is_live=runs.is_live,
                may_be_on=runs.tile.may_be_on or (runs.tile in runs.running and not runs.is_checking),
            )
        self.instruments.setText("     ".join(f"{name}: {state}" for name, state in states.items()))
        self.has_alarm = any(state.isupper() for state in states.values())
        restyle(self.instruments, "role", "error" if self.has_alarm else "")
        # Every run that is started joins this lot, from whichever page.
        lot = self._choices.get("lot")
        self.lot.setText(f"new tests join lot {lot[:20]}")
        self.lot.setVisible(bool(lot))
        period_s = glance.progress.period_s if glance and runs.is_live else bench.period_s if bench else None
        self.sampling.setText(f"sampling {period_s:.2f} s" if period_s else "")
        self.virtual.setVisible(
            history.contents.header.virtual if history else bench is not None and bench.is_virtual
        )
        self.changed.emit()
