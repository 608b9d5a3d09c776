"""The Studies page."""

from PySide6.QtWidgets import QWidget

from widgets.choices import Choices
from widgets.runs import Runs


class StudiesPage(QWidget):
    def __init__(self, choices: Choices, runs: Runs) -> None:
        super().__init__()

    def apply_theme(self) -> None:
        self.update()
