"""Sweeps as they are measured or from files: their plots, their consistency and a fitted circuit."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtGui import QShowEvent
from PySide6.QtWidgets import QAbstractItemView, QLineEdit, QWidget

from app.analysis.fitting import sweep_trends
from app.analysis.fitting.relaxation import Relaxation, relaxation_of
from app.analysis.fitting.results import FittedSweep
from app.analysis.fitting.spectrum_views import (
    OVERLAYS,
    findings,
    overlaid,
    peak_sheet,
    relaxation_chart,
    sweep_list,
    sweeps_so_far,
)
from app.charts.chart import Chart
from app.charts.table import TextTable
from app.exchange.exporting.spectrum import write_spectrum
from app.exchange.spectrum_files import Spectra, read_spectra
from app.exchange.tables.hints import Hints
from app.files import safe_name
from controllers.impedance.spectrum import Spectrum
from instruments.errors import InputError
from widgets.common import dialogs
from widgets.common.background import Background
from widgets.common.choices import Choices
from widgets.common.latest_job import LatestJob
from widgets.common.parts import ComboBox, button, column, holder, label, named, row, splitter
from widgets.common.runs import Runs
from widgets.common.table_view import OrMessage, SheetTable
from widgets.common.theme import Tone
from widgets.common.what_to_do import without_options
from widgets.exchange.mapping import ENCODINGS
from widgets.plots.charts import ChartGrid

_CHOSEN_FOR_YOU = "Choose for me"
_CIRCUITS = ("R0-p(R1,C1)", "L0-R0-p(R1,CPE1)", "L0-R0-p(R1,CPE1)-W1", "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1")
_UNITS = ("Unit as stated", "Ohm", "mOhm", "kOhm")
_SIGNS = {"Sign as stated": None, "Im Z": 1, "-Im Z": -1}
_VIEWS = ("Spectrum", "Relaxation times", "Parameters of the series")
_AGAINST = ("Against what varies", *sweep_trends.AGAINST)
_EMPTY = "A sweep's points show here as they are measured. Press Sweep, or open a log or an analyser's file."


class SpectraTab(QWidget):
    def __init__(self, choices: Choices, runs: Runs) -> None:
        super().__init__()
        self._choices, self._runs = choices, runs
        self._background, self._fitting = Background(self), LatestJob(self, self._could_not_fit)
        # The sweeps of the run that is shown, what they were made from, and those of each file.
        self._live: list[Spectrum] = []
        self._live_from: tuple[object, int] = (None, 0)
        self._files: dict[Path, list[Spectrum]] = {}
        self._last_file: Path | None = None
        self._listed: list[Spectrum] = []
        self._fits: dict[Spectrum, FittedSweep] = {}
        self._series: list[FittedSweep] = []
        self._relaxing = LatestJob(self, runs.complain)
        self.view, self.against = ComboBox(), ComboBox()
        self.bounds = named(
            QLineEdit(placeholderText="Fix or bound, like R0=0.02, CPE1_1=0.7..1", maxLength=400),
            "Parameters to fix or bound",
        )
        self.values = named(
            QLineEdit(placeholderText="Each sweep's value, if the file has none: 90, 80, 70", maxLength=4000),
            "The SOC, cycle or temperature of each sweep",
        )

        self.unit, self.sign, self.overlay, self.circuit = (
            ComboBox(),
            ComboBox(),
            ComboBox(),
            ComboBox(editable=True),
        )
        self.encoding = ComboBox()
        for box, name, items in (
            (self.encoding, "Encoding of the file", ("Any encoding", *ENCODINGS)),
            (self.unit, "Unit in the file", _UNITS),
            (self.sign, "Imaginary column in the file", tuple(_SIGNS)),
            (self.overlay, "Overlay", tuple(OVERLAYS)),
            (self.view, "View", _VIEWS),
            (self.against, "What the parameters are plotted against", _AGAINST),
            (self.circuit, "Circuit", (_CHOSEN_FOR_YOU, *_CIRCUITS)),
        ):
            named(box, name).addItems(items)
        self.sweeps, self.parameters = SheetTable("Sweeps", sorts=True), SheetTable("Parameters")
        self.sweeps.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.fit = button(
            "Fit",
            self._fit,
            "chart-bell-curve-cumulative",
            hint="Fits the first selected sweep; no guess is needed",
        )
        self.fit_all = button(
            "Fit series",
            lambda: self._fit(is_series=True),
            hint="Fits one circuit to the selected sweeps, or to all if only one is selected",
        )
        self.findings, self.grid = label(wrap=True), ChartGrid()
        self.save = button("", self._export, "content-save-outline", hint="Saves the sweep as three columns")
        side = column(
            row(
                label("Overlay"),
                (self.overlay, 1),
                self.save,
                button("", self._close_files, "close", hint="Closes the opened files"),
            ),
            (self.sweeps, 2),
            row((self.circuit, 1), self.fit, self.fit_all),
            self.bounds,
            self.findings,
            (self.parameters, 3),
        )
        self.content = OrMessage(_EMPTY)
        self.content.set_content(
            splitter("spectra-across", Qt.Orientation.Horizontal, (holder(side), 380), (self.grid, 830))
        )
        opener = button(
            "Open...", self._choose_file, "folder-open-outline", hint="A log, or an analyser's file"
        )
        self.setLayout(
            column(
                row(
                    opener,
                    self.unit,
                    self.sign,
                    self.encoding,
                    None,
                    self.against,
                    (self.values, 1),
                    self.view,
                ),
                (self.content, 1),
            )
        )

        self.sweeps.selected.connect(self._show)
        for signal in (self.overlay.activated, self.view.activated, self.against.activated):
            signal.connect(lambda: self._show())
        self.values.editingFinished.connect(self._show)
        self._show()
        for box in (self.unit, self.sign, self.encoding):
            box.activated.connect(lambda: self._last_file and self.open_file(self._last_file))
        for signal in (runs.changed, runs.shown_changed, runs.advanced):
            signal.connect(self._refresh)

    def apply_theme(self) -> None:
        self.grid.apply_theme()

    def showEvent(self, event: QShowEvent) -> None:
        super().showEvent(event)
        self._refresh()

    def open_file(self, path: Path) -> None:
        """The unit, sign and encoding that are chosen apply to it, until another is opened."""
        if path != self._last_file:
            for box in (self.unit, self.sign, self.encoding):
                box.setCurrentIndex(0)
        # Also if it is refused, since another choice may mend that.
        self._last_file, hints = path, Hints(encoding=ENCODINGS.get(self.encoding.currentText()))
        unit = self.unit.currentText() if self.unit.currentIndex() else None
        self._background.run(
            partial(read_spectra, path, unit, _SIGNS[self.sign.currentText()], hints),
            partial(self._opened, path),
            self._runs.complain,
        )

    def _choose_file(self) -> None:
        start = self._last_file.parent if self._last_file else self._choices.log_folder
        dialogs.choose_file(self, "Open a spectrum", start, "Logs and analysers' files (*)", self.open_file)

    def _opened(self, path: Path, spectra: Spectra) -> None:
        self._files[path] = spectra.sweeps
        if spectra.notes:
            notes = (
                " ".join(spectra.notes)
                .replace("--unit", "The list beside Open")
                .replace("--imaginary as-is", "Im Z beside Open")
                .replace("--imaginary negated", "-Im Z beside Open")
            )
            self._runs.said.emit(f"{path.name}: {without_options(notes)}", Tone.WAITING)
        self._list(spectra.sweeps[:1])

    def _close_files(self) -> None:
        self._files, self._last_file = {}, None
        self._list(self._live[-1:])

    def _refresh(self) -> None:
        if not self.isVisible():
            return
        runs = self._runs
        follower, history = runs.follower, runs.history
        points = history.contents.points if history else []
        if follower and follower.is_finished and not points:
            if self._live_from != (follower, -1):
                self._live_from = (follower, -1)
                self._background.run(
                    lambda: read_spectra(follower.log).sweeps,
                    partial(self._take_live, follower),
                    lambda _: self._take_live(follower, []),
                )
        elif self._live_from != (follower, len(points)):
            self._live_from, source = (follower, len(points)), follower.log.name if follower else ""
            self._take_live(follower, sweeps_so_far(points, source))

    def _take_live(self, follower: object, sweeps: list[Spectrum]) -> None:
        if follower is not self._runs.follower or not (sweeps or self._live):
            return
        before, chosen = self._live, self._chosen()
        # A sweep that has not grown stays the same object, and so keeps its fit.
        same = {(each.source, each.number, each.time_s, len(each.z_ohm)): each for each in before}
        self._live = sweeps = [
            same.get((each.source, each.number, each.time_s, len(each.z_ohm)), each) for each in sweeps
        ]
        renewed = dict(zip(before, sweeps, strict=False))
        # The selection follows the newest sweep, unless the operator has picked another.
        follows = not chosen or chosen == before[-1:] or not before
        self._list(sweeps[-1:] if follows else [renewed.get(each, each) for each in chosen])

    def _list(self, chosen: list[Spectrum]) -> None:
        self._listed = [*self._live, *(each for sweeps in self._files.values() for each in sweeps)]
        self._fits = {each: fit for each, fit in self._fits.items() if each in self._listed}
        self._series = [each for each in self._series if each.spectrum in self._fits]
        rows = [row for row, each in enumerate(self._listed) if each in chosen] or [0][: len(self._listed)]
        self.sweeps.blockSignals(True)
        self.sweeps.show_sheet(sweep_list(self._listed), rows)
        self.sweeps.blockSignals(False)
        self.content.say("" if self._listed else _EMPTY)
        self._show()

    def _chosen(self) -> list[Spectrum]:
        return [self._listed[row] for row in self.sweeps.chosen()]

    def _show(self) -> None:
        view, chosen = self.view.currentIndex(), self._chosen()
        for each in (self.against, self.values):
            each.setVisible(view == 2)
        self._relaxing.cancel()
        if not chosen:
            return
        shown = overlaid(self._listed, chosen, self.overlay.currentText())
        if view == 1:
            self._present([], "Working out the relaxation times...", TextTable((), ()))
            self._relaxing.run(lambda: list(map(relaxation_of, shown)), partial(self._show_relaxation, shown))
        elif view == 2:
            try:
                self._present(*self._trends())
            except InputError as error:
                self._present([], str(error), TextTable((), ()))
        else:
            self._present(*findings(shown, self._fits.get(chosen[0])))

    def _present(self, charts: list[Chart], text: str, table: TextTable) -> None:
        self.grid.show_charts(charts)
        self.findings.setText(text)
        self.parameters.show_sheet(table)

    def _show_relaxation(self, shown: list[Spectrum], found: list[Relaxation | None]) -> None:
        text = f"Residual {100 * found[0].residual:.2f} %" if found[0] else "Too few points"
        text += f" in sweep {shown[0].number}"
        self._present([relaxation_chart(shown, found)], text, peak_sheet(shown[0], found[0]))

    def _trends(self) -> tuple[list[Chart], str, TextTable]:
        if not self._series:
            raise InputError("Press Fit series to fit one circuit to all the sweeps.")
        sweeps, is_named = [each.spectrum for each in self._series], self.against.currentIndex() > 0
        if len({each.source for each in sweeps}) > 1:
            sweeps = [replace(each, number=number) for number, each in enumerate(sweeps, 1)]
        against = self.against.currentText() if is_named else sweep_trends.what_varies(sweeps)
        sweeps = sweep_trends.with_conditions(sweeps, against, self.values.text())
        fits = [replace(each, spectrum=sweep) for each, sweep in zip(self._series, sweeps, strict=True)]
        text = f"{fits[0].fit.circuit}, fitted to {len(fits)} sweeps"
        if unsound := [
            str(n) for n, each in enumerate(fits, 1) if each.consistency and not each.consistency.is_met
        ]:
            text += (
                f". Kramers-Kronig is NOT MET in row {', '.join(unsound[:10])}{', ...' * (len(unsound) > 10)}"
            )
        return sweep_trends.trend_charts(fits, against), text, sweep_trends.trend_sheet(fits, against)

    def _fit(self, *, is_series: bool = False) -> None:
        if self._fitting.is_wanted() and self._fitting.is_busy:
            self._fitting.cancel()
            self.fit.setText("Fit")
        elif chosen := self._chosen():
            text, bounds = self.circuit.currentText().strip(), self.bounds.text()
            circuit = None if text in ("", _CHOSEN_FOR_YOU) else text
            sweeps = chosen[:1] if not is_series else chosen if len(chosen) > 1 else list(self._listed)
            self.fit.setText("Cancel")
            self._fitting.run(
                partial(
                    sweep_trends.fit_sweeps, sweeps, circuit, bounds, lambda: not self._fitting.is_wanted()
                ),
                lambda found: self._fitted(*found),
            )

    def _fitted(self, fits: list[FittedSweep], notes: list[str]) -> None:
        self.fit.setText("Fit")
        self._fits |= {each.spectrum: each for each in fits}
        self._series = fits if len(fits) > 1 else self._series
        self.view.setCurrentIndex(2 if len(fits) > 1 else 0)
        if notes:
            self._runs.said.emit(" ".join(notes), Tone.WAITING)
        self._show()

    def _could_not_fit(self, message: str) -> None:
        self.fit.setText("Fit")
        self._runs.complain(message)

    def _export(self) -> None:
        def write(sweep: Spectrum, out: Path) -> None:
            self._background.run(
                partial(write_spectrum, sweep, out),
                lambda _: self._runs.said.emit(f"The sweep is saved as {out}", Tone.GOOD),
                self._runs.complain,
                must_finish=True,
            )

        for sweep in self._chosen()[:1]:
            start = (
                self._choices.log_folder / f"{safe_name(Path(sweep.source).stem)}_sweep-{sweep.number}.csv"
            )
            dialogs.choose_file(
                self, "Save the sweep", start, "Tables (*.csv)", partial(write, sweep), save_as="csv"
            )
