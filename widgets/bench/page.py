"""The Bench page: what is on the bench, and a test of its connections."""

from functools import partial

from PySide6.QtWidgets import QWidget

from app.runs.manual import Probed, probe
from widgets.background import Background
from widgets.choices import Choices
from widgets.parts import Table, button, column, label, restyle, row
from widgets.runs import Runs


class BenchPage(QWidget):
    def __init__(self, choices: Choices, runs: Runs) -> None:
        super().__init__()
        self._choices = choices
        self._background = Background(self)
        self.about = label(wrap=True)
        self.table = Table(("Instrument", "Driver", "Address", "Identity", "Reads"), (10, 18, 30, 50))
        self.test = button(
            "Test the connections",
            self._probe,
            "lan-connect",
            hint="Identifies and reads each instrument. Switches nothing on.",
        )
        self.setLayout(
            column(
                self.about,
                row(self.test, button("Read the file again", choices.reload_bench, "refresh"), None),
                (self.table, 1),
            )
        )
        choices.bench_changed.connect(self._show)
        self._complain = runs.complain
        self._show()

    def _probe(self) -> None:
        if bench := self._choices.bench:
            self._background.run(partial(probe, bench), self._show, self._complain)

    def _show(self, probed: dict[str, Probed] | None = None) -> None:
        bench, rows = self._choices.bench, []
        self.about.setText(f"{bench.name}, from {bench.text.path}" if bench else self._choices.bench_error)
        restyle(self.about, "role", "" if bench else "error")
        for name, station in bench.stations.items() if bench else ():
            found = (probed or {}).get(name, Probed())
            reads = str(found.error or ", ".join(f"{key} {value}" for key, value in found.readings().items()))
            rows.append((name, station.setup.driver, station.setup.address, found.identity, reads))
        self.table.show_rows(len(rows), rows.__getitem__)
