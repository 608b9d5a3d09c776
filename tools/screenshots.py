"""Makes the pictures in the docs, from a real run on the virtual pack. It needs a display."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QApplication

from app.config.texts import Shelf
from app.runs.control import Request
from widgets.main_window import MainWindow

PICTURES = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    application = QApplication(sys.argv[:1])
    application.setStyle("Fusion")

    def until(condition: Callable[[], object]) -> None:
        while not condition():
            application.processEvents()
            time.sleep(0.01)

    with tempfile.TemporaryDirectory() as home:
        os.environ.update(CELLBENCH_HOME=home, CELLBENCH_QUIET="1")
        window = MainWindow()
        window.set_theme("light")
        window.resize(1366, 730)
        window.show()
        window.toolbar.choose_bench(Shelf.BENCH.bundled("virtual-pack"))
        window.toolbar.dut.setText("PACK-0042")
        window.toolbar.speed.setCurrentText("1000 x")
        window.toolbar.start.click()
        until(lambda: (glance := window.runs.glance) and glance.time_s > 13_300)
        window.run_page.slot.plots.draw()
        window.grab().save(str(PICTURES / "run.png"))
        window.runs.tell(Request.STOP)
        until(lambda: not window.runs.running)
        window.runs.close()


if __name__ == "__main__":
    main()
