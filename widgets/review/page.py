"""The Review page."""

from collections.abc import Sequence
from pathlib import Path

from PySide6.QtWidgets import QWidget

from widgets.choices import Choices
from widgets.runs import Runs


class ReviewPage(QWidget):
    def __init__(self, choices: Choices, runs: Runs) -> None:
        super().__init__()

    def apply_theme(self) -> None:
        self.update()

    def open_files(self, paths: Sequence[Path]) -> None:
        self.update()
