"""One bench's tile, in one of three sizes."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from PySide6.QtCore import QSize, Qt
from PySide6.QtWidgets import QFrame, QPushButton, QSizePolicy

from app.lab.sketches import Sketch
from app.lab.stations import Station
from app.manual import GRAVE
from app.runs.watching.overview import Tile
from app.runs.watching.registry import Life
from widgets.common.parts import button, column, label, restyle, row, tip
from widgets.common.runs import Runs
from widgets.common.theme import Tone
from widgets.common.what_to_do import WhatToDo
from widgets.overview.sparkline import Sparkline
from widgets.run.dismissing import dismiss
from widgets.run.stopping import ask_to_stop


class Size(Enum):
    """The least width and height, in lines of text."""

    LARGE = (18.5, 13.0)
    MEDIUM = (13.0, 7.5)
    SMALL = (9.8, 3.7)


@dataclass(frozen=True)
class Actions:
    start: Callable[[Station], None]
    show: Callable[[Station], None]
    offer_resume: Callable[[Path], None]


class TileCard(QFrame):
    def __init__(self, station: Station, size: Size, runs: Runs, actions: Actions) -> None:
        super().__init__()
        self.station, self._size = station, size
        self.setProperty("role", "card")
        self.setObjectName(f"{size.name.lower()}-tile")
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        is_large = size is Size.LARGE
        self.bench, self.dut = label(role="heading", shrink=True), label(shrink=True)
        self.state, self.detail = label(role="state", shrink=True), label(role="quiet", shrink=True)
        self.state.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.voltage, self.current, self.charge = (label(role="reading") for _ in range(3))
        self.charge_is, self.plot = label(role="quiet", shrink=True), Sparkline()

        def control(text: str, action: Callable[[], object], symbol: str, hint: str) -> QPushButton:
            made = button(text if is_large else "", action, symbol, hint=f"{text.rstrip('.')}: {hint}")
            if size is Size.SMALL:
                made.setIconSize(QSize(13, 13))
            return made

        self.open = control("Show", lambda: actions.show(self.station), "chart-line", "opens the Run page")
        self.start = control("Start...", lambda: actions.start(self.station), "play", "begins a new test")
        self.stop = control("Stop", lambda: ask_to_stop(self, runs, self._tile.entry), "stop", "asks first")
        self.resume = control(
            "Continue...", lambda: actions.offer_resume(self._log), "step-forward", "goes on in the same log"
        )
        self.recover = control(
            "Recover", lambda: runs.recover(self._log), "file-restore-outline", "completes the log"
        )
        self.dismiss = button(
            "",
            lambda: dismiss(self, runs, self._tile),
            "close",
            hint="Dismiss: takes down the warning, or else the result. The log stays.",
        )
        self.dismiss.setObjectName("bare")
        self.what_to_do = WhatToDo(self)
        self.what_to_do.setText("")
        self.what_to_do.setAccessibleName("What to do")
        self.what_to_do.setObjectName("bare")
        if size is Size.SMALL:
            self.what_to_do.setIconSize(QSize(13, 13))
        buttons = (self.open, self.start, self.stop, self.resume, self.recover)
        figures = (self.voltage, self.current, self.charge)
        if size is Size.SMALL:
            self.dismiss.setIconSize(QSize(13, 13))
            layout = column(
                row((self.bench, 1), *buttons[::-1], spacing=1),
                (row((self.state, 2), (self.plot, 1), spacing=2), 1),
                row(*figures, (self.dut, 1), self.what_to_do, self.dismiss, spacing=4),
                margin=1,
                spacing=1,
            )
        else:
            layout = column(
                row((self.bench, 1), *([(self.dut, 1)] if is_large else []), self.what_to_do, self.dismiss),
                self.state,
                row(*figures, (self.charge_is, 1), spacing=12 if is_large else 6),
                self.detail,
                (self.plot, 1),
                row(*buttons, None if is_large else (self.dut, 1), spacing=4),
                margin=8 if is_large else 5,
                spacing=4 if is_large else 2,
            )
        self.setLayout(layout)

    @property
    def _tile(self) -> Tile:
        assert self.station.tile is not None
        return self.station.tile

    @property
    def _log(self) -> Path:
        return Path(self._tile.entry.log)

    def show_station(self, station: Station, sketch: Sketch, *, is_launching: bool) -> None:
        self.station, tile = station, station.tile
        is_running = tile is not None and tile.life is Life.RUNNING
        dut = tile.entry.dut if tile else ""
        self.bench.setText(station.title)
        self.dut.setText(f"DUT {dut}" if dut and self._size is Size.LARGE else dut)
        self.state.setText(station.state if self._size is Size.LARGE else station.state.partition(" (")[0])
        restyle(self.state, "tone", Tone(station.tone))
        restyle(self, "alarm", "yes" * station.needs_attention)
        texts = station.figures(sketch)
        for each, text in zip((self.voltage, self.current, self.charge), texts, strict=True):
            each.setText(text)
            each.setVisible(bool(text))
        self.charge_is.setText(sketch.charge_is if self._size is Size.LARGE or not is_running else "")
        self.detail.setText(" ".join(station.detail.split()))
        self.what_to_do.explain(
            station.detail * station.needs_attention, is_grave=station.state.lower() in GRAVE
        )
        self.plot.show_sketch(sketch)
        # A small tile has no room for a long state beside its plot.
        fits = len(self.state.text()) <= len("DISCHARGING") and len(sketch.lows_v) > 0
        self.plot.setVisible(self._size is not Size.SMALL or fits)
        lines = (
            station.title,
            dut and f"DUT {dut}",
            station.state,
            texts[2] and f"{texts[2]} ({sketch.charge_is})",
            station.detail,
            tile.entry.log if tile else "",
        )
        self.setToolTip(tip("\n".join(filter(None, lines))))
        self.start.setVisible(station.can_start)
        self.start.setEnabled(not is_launching)
        self.stop.setVisible(is_running)
        self.resume.setVisible(tile is not None and tile.can_resume)
        self.recover.setVisible(tile is not None and tile.life is Life.INTERRUPTED)
        if self._size is Size.LARGE:
            self.open.setText("Show" if self.recover.isHidden() else "")
            self.start.setText("Start..." if self.recover.isHidden() else "")
        self.dismiss.setVisible(tile is not None and (tile.life is Life.ENDED or tile.may_be_on))
