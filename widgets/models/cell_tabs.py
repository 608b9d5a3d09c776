"""The tabs that work on a cell's test files: characterising it, and identifying its models."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QLineEdit, QWidget

from app.analysis.fitting import results
from app.analysis.fitting.cell_charts import VIEWS, character_charts, model_charts
from app.analysis.fitting.cell_data import CellData, Given, load_cell_data
from app.analysis.fitting.cell_options import choices_from, given_from, save_cell
from app.analysis.fitting.characterisation import Character, characterise
from app.analysis.fitting.models import Identified, identify
from app.charts.table import TextTable
from app.config.texts import Shelf
from app.files import safe_name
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
from widgets.plots.charts import ChartGrid

_AS_LOGGED = "Cell as logged"


def _field(name: str, hint: str, changed: Callable[[], object]) -> QLineEdit:
    field = named(QLineEdit(placeholderText=name, maxLength=40), hint)
    field.setFixedWidth(field.fontMetrics().horizontalAdvance(name) + 26)

    def finished() -> None:
        if field.isModified():
            field.setModified(False)
            changed()

    field.editingFinished.connect(finished)
    return field


class _FilesTab(QWidget):
    _told = Signal(str)

    def __init__(self, choices: Choices, runs: Runs, empty: str) -> None:
        super().__init__()
        self._choices, self._runs, self._empty = choices, runs, empty
        self.files: list[Path] = []
        self._data: CellData | None = None
        self._found: Identified | None = None
        self._folder: Path | None = None
        self.content, self.grid = OrMessage(empty), ChartGrid()
        self._work, self._background = LatestJob(self, self._failed), Background(self)
        self.names, self.kind = label(role="quiet", shrink=True), named(ComboBox(), "Kind of cell")
        self.kind.addItems([_AS_LOGGED, *Shelf.CELL.named()])
        self.kind.setToolTip("The kind of cell, for its limits and its rated capacity")
        self.kind.activated.connect(lambda: self.load())
        self.capacity = _field("Rated Ah", "Count SOC against this capacity, like 2.9 Ah", self.load)
        self.soc = _field("Start SOC %", "Where the first file starts", self.load)
        self.save = button(
            "Save as cell...",
            self._ask_to_save,
            "content-save-outline",
            hint="Dry runs and the virtual bench then predict this cell",
        )
        self.for_pybamm = button(
            "",
            partial(self._ask_to_save, ".py"),
            "language-python",
            hint="Saves the cell for PyBaMM's Thevenin model",
        )
        self.notes = button("Notes", self._show_notes, "information-outline", hint="What was assumed")
        self.clear = button("Clear", self._clear, "close")
        self.tools = row(
            button(
                "Add a file...",
                partial(self._choose, "Add a test of the cell", self.add_file),
                "folder-open-outline",
            ),
            self.clear,
            (self.names, 1),
            self.notes,
            self.save,
            self.for_pybamm,
        )
        self.given = row(label("Assume", "quiet"), (self.kind, 1), self.capacity, self.soc)
        self.setLayout(column(self.tools, row(self.given, None), (self.content, 1), margin=6))
        self._told.connect(self._show_progress)
        self._take(None)

    def apply_theme(self) -> None:
        self.grid.apply_theme()

    def add_file(self, path: Path) -> None:
        self.files = [*dict.fromkeys((*self.files, path))]
        self.load()

    def load(self) -> None:
        self._work.cancel()
        self.names.setText(self._names())
        self._take(None)
        self.content.say("Reading..." if self.files else self._empty)
        try:
            given = given_from(
                self.kind.currentText() if self.kind.currentIndex() else None,
                self.capacity.text(),
                self.soc.text(),
            )
            if self.files:
                self._work.run(self._job(list(self.files), given), self._show)
                self.clear.setText("Cancel")
        except InputError as error:
            self._failed(str(error))

    def _job(self, files: list[Path], given: Given) -> Callable[[], Any]:
        raise NotImplementedError

    def _show(self, result: Any) -> None:
        raise NotImplementedError

    def _show_progress(self, text: str) -> None:
        if self._work.is_wanted() and self._work.is_busy:
            self.content.say(f"{text}...")

    def _names(self) -> str:
        return ", ".join(path.name for path in self.files)

    def _take(self, data: CellData | None) -> None:
        self._data = data
        self.clear.setText("Clear")
        for each in (self.save, self.for_pybamm, self.notes):
            each.setEnabled(data is not None)
        if data:
            self.content.say("")

    def _failed(self, message: str) -> None:
        self._take(None)
        self.content.say(
            f"{message}\n\nA file whose columns are not recognised can be imported on the Review page first."
            if "column" in message
            else message
        )

    def _clear(self) -> None:
        self.files = []
        self.load()

    def _choose(self, title: str, chosen: Callable[[Path], None]) -> None:
        def take(path: Path) -> None:
            self._folder = path.parent
            chosen(path)

        dialogs.choose_file(
            self,
            title,
            self._folder or self._choices.log_folder,
            "Tests (*.h5 *.csv *.txt *.xlsx *.mpt)",
            take,
        )

    def _show_notes(self) -> None:
        if self._data:
            dialogs.ask(
                self,
                "What was assumed",
                "\n".join(map(without_options, self._data.notes[-24:])) or "Nothing.",
                {},
                "Close",
            )

    def _ask_to_save(self, ending: str = Shelf.CELL.suffix) -> None:
        def write(fitted: CellData | Identified, path: Path) -> None:
            named = path if path.name.endswith(ending) else path.with_name(path.stem + ending)
            # The dialog has asked before replacing the very name that it returned.
            self._background.run(
                partial(save_cell, fitted, named, replaces=named == path),
                lambda text: self._runs.said.emit(text, Tone.GOOD),
                self._runs.complain,
                must_finish=True,
            )

        if self._data:
            Shelf.CELL.make_own_folder()
            kind = ending.rpartition(".")[2]
            start = Shelf.CELL.own_folder / f"{safe_name(self.files[0].stem).lower()}{ending}"
            chosen = partial(write, self._found or self._data)
            dialogs.choose_file(self, "Save as cell", start, f"Cells (*.{kind})", chosen, save_as=kind)


class CharacterTab(_FilesTab):
    def __init__(self, choices: Choices, runs: Runs) -> None:
        empty = (
            "Run the sequence hppc, ocv-soc or static-capacity, then add its log here. "
            "Other testers' files do too."
        )
        super().__init__(choices, runs, empty)
        self.facts, self.table, self.which = (
            label(wrap=True),
            SheetTable("Figures"),
            named(ComboBox(), "Table"),
        )
        self._sheets: list[TextTable] = []
        self.which.addItems(["Pulses", "Open-circuit voltage", "By temperature"])
        self.which.activated.connect(lambda index: self.table.show_sheet(self._sheets[index]))
        side = holder(column(self.facts, self.which, (self.table, 1)))
        self.content.set_content(
            splitter("character-across", Qt.Orientation.Horizontal, (side, 470), (self.grid, 740))
        )

    def _job(self, files: list[Path], given: Given) -> Callable[[], Character]:
        return lambda: characterise(load_cell_data(files, given))

    def _show(self, result: Character) -> None:
        self._take(result.data)
        self.facts.setText("\n".join(result.facts()))
        self._sheets = [result.pulse_table(), result.ocv_table(), result.temperature_table()]
        self.which.setCurrentIndex(not result.pulses)
        self.table.show_sheet(self._sheets[not result.pulses])
        self.grid.show_charts(character_charts(result))


class ModelTab(_FilesTab):
    def __init__(self, choices: Choices, runs: Runs) -> None:
        empty = (
            "Add a pulse test, such as the log of hppc or prbs. "
            "Then validate on a drive cycle that the fit has not seen."
        )
        self.validated: list[Path] = []
        super().__init__(choices, runs, empty)
        self.validate_soc = _field("Validation SOC %", "Where the validation files start", self.load)
        self.activation = _field("kJ/mol", "The activation energy; 0 leaves temperature out", self.load)
        self.cutoff = _field("Filter Hz", "The fractional models' cut-off; 1 Hz if empty", self.load)
        self.tools.insertWidget(
            1,
            button(
                "Validate on...",
                partial(self._choose, "Validate on", self.validate_on),
                "check-decagram-outline",
            ),
        )
        for each in (self.validate_soc, self.activation, self.cutoff):
            self.given.addWidget(each)
        self.trial, self.view = named(ComboBox(), "Data"), named(ComboBox(), "View")
        self.trial.setSizeAdjustPolicy(ComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.view.addItems(VIEWS)
        self.scores, self.details, self.about = SheetTable("Scores"), SheetTable("Details"), label(wrap=True)
        tables = splitter(
            "models-across",
            Qt.Orientation.Horizontal,
            (holder(column(row((self.trial, 1), self.view), self.scores)), 570),
            (holder(column(self.about, (self.details, 1))), 640),
        )
        self.content.set_content(
            splitter("models-down", Qt.Orientation.Vertical, (self.grid, 320), (tables, 200))
        )
        self.trial.activated.connect(lambda: self._show_scores(self.scores.chosen()))
        self.view.activated.connect(lambda: self._show_model())
        self.scores.selected.connect(self._show_model)

    def validate_on(self, path: Path) -> None:
        self.validated = [*dict.fromkeys((*self.validated, path))]
        self.load()

    def _names(self) -> str:
        return "; against ".join((super()._names(), *(path.name for path in self.validated)))

    def _clear(self) -> None:
        self.validated = []
        super()._clear()

    def _job(self, files: list[Path], given: Given) -> Callable[[], Identified]:
        def progress(text: str) -> None:
            if not self._work.is_wanted():
                raise InputError("Cancelled.")
            self._told.emit(text)

        choices = choices_from(
            self.validated, self.validate_soc.text(), self.activation.text(), self.cutoff.text()
        )
        return partial(identify, files, given, choices, progress)

    def _show(self, result: Identified) -> None:
        self._found = result
        self._take(result.data)
        self.trial.clear()
        self.trial.addItems([results.trial_text(trial) for trial in result.trials])
        self._show_scores([[model.name for model in result.models].index(results.best_model(result))])

    def _show_scores(self, chosen: list[int]) -> None:
        if self._found:
            self.scores.show_sheet(results.score_table(self._found.trials[self.trial.currentIndex()]), chosen)

    def _show_model(self) -> None:
        found, chosen, view = self._found, self.scores.chosen(), self.view.currentText()
        if not (found and chosen):
            return
        trial, model = found.trials[self.trial.currentIndex()], found.models[chosen[0]]
        self.grid.show_charts(model_charts(found, trial, model, view))
        about, table = f"The parameters of {results.model_text(model)}", results.parameter_table(model)
        if view == VIEWS[2] and found.power:
            about, table = results.one_step_text(found.power), results.one_step_table(found.power)
        elif view == VIEWS[3]:
            about = (
                results.tracking_text(trial)
                or "The filter is tried on a validation file, once the fit covers half the range."
            )
        self.about.setText(("VIRTUAL BENCH. " if found.data.is_virtual else "") + about)
        self.details.show_sheet(table)
