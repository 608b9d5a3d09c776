"""Starts Qt and opens the window."""

import os
import signal
import sys
from pathlib import Path
from types import TracebackType

from PySide6.QtGui import QIcon
from PySide6.QtWidgets import QApplication

import resources
from app.cli.output import Exit, fail
from app.diagnostics import explain_unexpected


def open_window(logs: list[str]) -> int:
    if sys.platform == "linux" and not any(
        map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    ):
        return fail(
            "There is no display for the window. 'cellbench --help' lists the commands that need none.",
            Exit.BAD_INPUT,
            as_json=False,
        )
    application = QApplication(sys.argv[:1])
    application.setApplicationName("Cellbench")
    application.setStyle("Fusion")
    application.setWindowIcon(QIcon(str(resources.FOLDER / "icons" / "cellbench.svg")))
    # Or a dry run in the background makes the window stutter.
    sys.setswitchinterval(0.0005)
    from widgets.main_window import MainWindow

    window = MainWindow([Path(log) for log in logs])

    def report(_: type[BaseException], error: BaseException, __: TracebackType | None) -> None:
        window.runs.complain(f"{explain_unexpected(error)} Runs are not affected.")

    sys.excepthook = report
    # Runs are processes of their own, so the window may simply die.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    window.show()
    return application.exec()
