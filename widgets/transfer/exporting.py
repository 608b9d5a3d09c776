"""Asks what to export and where, and exports it off the window's thread."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QWidget

from widgets.background import Background
from widgets.dialogs import choose_file


def start_export(
    parent: QWidget, log: Path, done: Callable[[Path], object], failed: Callable[[str], object]
) -> None:
    def work(out: Path) -> Path:
        import numpy as np

        from app.logs.importing.measurement import read_measurement

        read = read_measurement(log)
        with out.open("x", encoding="utf-8") as file:
            rows = np.column_stack((read.time_s, read.voltage_v, read.current_a))
            np.savetxt(file, rows, delimiter=",", header="time (s),voltage (V),current (A)", comments="")
        return out

    def chosen(out: Path) -> None:
        Background(parent).run(lambda: work(out), done, failed)

    choose_file(parent, "Export", log.with_suffix(".csv"), "CSV (*.csv)", chosen, save_as="csv")
