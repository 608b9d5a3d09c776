"""Changing a run that is going on: its text, its Repeat's count, or the line to go to."""

import re
from functools import partial

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDialog, QPlainTextEdit, QSpinBox, QWidget

from app.runs.preparing.changing import Proposal, Running, look_up
from app.runs.watching.registry import Entry
from app.sequences import edits
from app.sequences.named_values import usual_values
from controllers.sequence.language.values import filled_in
from widgets.common.background import Background
from widgets.common.parts import ComboBox, button, column, label, restyle, row
from widgets.common.runs import Runs
from widgets.common.theme import Tone
from widgets.sequence.editor import Editor

_STAY = "Go on with the running step"


class ChangeDialog(QDialog):
    def __init__(self, parent: QWidget, runs: Runs, entry: Entry) -> None:
        super().__init__(parent)
        self.setWindowTitle("Change the running sequence")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self._runs, self._entry, self._background = runs, entry, Background(self)
        self._text: str | None = None
        self._proposal: Proposal | None = None
        self._version = 0
        self.place, self.findings = label("Reading the run...", "heading"), label(wrap=True)
        self.editor, self.difference = Editor(), QPlainTextEdit(readOnly=True)
        self.difference.setFont(self.editor.font())
        self.difference.setAccessibleName("What changes")
        self.difference.setPlaceholderText(
            "Edit the steps that are yet to run, then press Check. The run goes on meanwhile."
        )
        self.go_to, self.count, self._count_label = (
            ComboBox(),
            QSpinBox(minimum=1, maximum=1_000_000_000),
            label(),
        )
        self.go_to.setAccessibleName("Line to go to")
        self.go_to.setSizeAdjustPolicy(ComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.count.setAccessibleName("Passes of the Repeat")
        self.count.setKeyboardTracking(False)
        self._repeat_line = 0
        self.check, self.confirm = (
            button("Check", self._check),
            button("Change the run", self._confirm, role="start"),
        )
        cancel = button("Cancel", self.reject)
        # So that Enter in a field, or from a barcode scanner, changes nothing.
        for each in (self.check, self.confirm, cancel):
            each.setAutoDefault(False)
        self.setLayout(
            column(
                self.place,
                (self.editor, 5),
                row(label("Then"), (self.go_to, 1), self._count_label, self.count),
                (self.difference, 2),
                self.findings,
                row(None, self.check, self.confirm, cancel),
                margin=12,
            )
        )
        self.resize(820, 560)
        self.editor.textChanged.connect(self._edited)
        self.go_to.activated.connect(self._forget)
        self.count.valueChanged.connect(self._count_changed)
        self._edited()
        self._background.run(partial(look_up, entry), self._looked_up, self._refused)
        self.open()

    def _looked_up(self, running: Running) -> None:
        self._text = running.sequence.content
        self.editor.setPlainText(self._text)
        self.editor.go_to(running.line)
        self.editor.centerCursor()
        in_pass = (
            f", in pass {running.repeat[1]} of the Repeat on line {running.repeat[0]}"
            if running.repeat
            else ""
        )
        self.place.setText(f"The run is at line {running.line}{in_pass}")

    def _edited(self) -> None:
        text, chosen = self.editor.text, self.go_to.currentText()
        lines = edits.step_lines(text)
        self.go_to.clear()
        self.go_to.addItem(_STAY, None)
        for number, _, code in lines:
            self.go_to.addItem(f"Go to line {number}: {code}", number)
        self.go_to.setCurrentIndex(max(0, self.go_to.findText(chosen)))
        values = dict(usual_values(text))
        counts = ((number, edits.count_of(filled_in(code, values))) for number, _, code in lines)
        self._repeat_line, count = next(((number, count) for number, count in counts if count), (0, 1))
        self._count_label.setText(f"Passes of line {self._repeat_line}")
        self.count.blockSignals(True)
        self.count.setValue(count)
        self.count.blockSignals(False)
        for each in (self._count_label, self.count):
            each.setVisible(bool(self._repeat_line))
        self._forget()

    def _count_changed(self, count: int) -> None:
        self.editor.apply(
            edits.Edit(edits.with_count(self.editor.text, self._repeat_line, count), self._repeat_line)
        )

    def _forget(self) -> None:
        """What is confirmed is always what was shown."""
        self._proposal, self._version = None, self._version + 1
        self.difference.clear()
        self._say("")
        self.check.setEnabled(self._text is not None)
        self.confirm.setEnabled(False)

    def _check(self) -> None:
        self.count.interpretText()
        self._forget()
        self._say("Checking, and playing what is left...")
        entry, shown, text, line = self._entry, self._text, self.editor.text, self.go_to.currentData()
        self._background.run(
            lambda: look_up(entry).propose(text, line, of=shown),
            partial(self._checked, self._version),
            self._refused,
        )

    def _checked(self, version: int, proposal: Proposal) -> None:
        if version == self._version:
            self._proposal = proposal
            self.difference.setPlainText("\n".join(proposal.difference))
            trip = [f"WOULD TRIP: {proposal.trip}."] if proposal.trip else []
            self._say("\n".join([*trip, *proposal.findings[:4]]), is_bad=bool(trip))
            self.confirm.setText("Change it all the same" if trip else "Change the run")
            self.confirm.setEnabled(True)

    def _confirm(self) -> None:
        if proposal := self._proposal:
            self.confirm.setEnabled(False)
            self._background.run(
                proposal.carry_out, lambda _: self._changed(), self._refused, must_finish=True
            )

    def _changed(self) -> None:
        self._runs.said.emit("The run has taken the change, and its log has it.", Tone.GOOD)
        self.accept()

    def _refused(self, message: str) -> None:
        self._forget()
        # The text is the run's own, and no longer its file's.
        lines = (re.sub(r"^.*?, line (?=\d+: )", "Line ", each) for each in message.split("\n")[:5])
        self._say("\n".join(lines), is_bad=True)

    def _say(self, text: str, *, is_bad: bool = False) -> None:
        self.findings.setText(text)
        restyle(self.findings, "role", "error" if is_bad else "")
