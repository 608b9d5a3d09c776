"""Forms whose every field is a key of a file being edited."""

from collections.abc import Callable

from PySide6.QtWidgets import (
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFormLayout,
    QLineEdit,
    QPushButton,
    QWidget,
)

from app.benches.draft import Draft, Field
from app.benches.fields import CELL_FIELDS, RARELY_NEEDED, Sections, bench_sections
from app.config.cell import load_cell
from app.config.listing import listed
from app.config.texts import Shelf, Texts
from app.files import safe_name, save_text
from instruments.errors import InputError
from widgets.common.parts import ComboBox, button, column, holder, icon, label, row
from widgets.common.titled import DESCRIPTION, TitledBox


def _cell_box() -> ComboBox:
    """A file's name does not tell a technician which cell it is."""
    box = TitledBox()

    def describe() -> None:
        for each in listed(Shelf.CELL):
            box.setItemData(box.findText(each.name), f"{each.title}. {each.description}", DESCRIPTION)

    box.opening.connect(describe)
    return box


def entry_for(field: Field, draft: Draft, changed: Callable[[], object]) -> tuple[QWidget, QLineEdit]:
    """The widget, and the line that is typed in."""
    widget: QWidget
    widget = line = QLineEdit(maxLength=2000)
    if field.choices:
        widget = box = _cell_box() if field.key == ("pack", "cell") else ComboBox()
        box.setEditable(True)
        box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        box.addItems(field.choices)
        box.setLineEdit(line)
        box.setCurrentIndex(-1)
        box.setCompleter(None)  # type: ignore[arg-type]
    line.setText(draft.get(field.key))
    line.setPlaceholderText(field.hint)
    line.setAccessibleName(field.label)

    def edited(text: str) -> None:
        draft.set(field, text)
        changed()

    line.textChanged.connect(edited)
    return widget, line


class _Fold(QPushButton):
    """The heading of a section that a click opens and closes."""

    def __init__(self, title: str, form: QFormLayout) -> None:
        super().__init__(title)
        self._form, self._is_open = form, False
        self.entries: list[QWidget] = []
        self.setProperty("role", "fold")
        self.setAutoDefault(False)
        self.clicked.connect(lambda: self.unfold(is_open=not self._is_open))
        form.addRow(self)

    def unfold(self, *, is_open: bool) -> None:
        self._is_open = is_open
        self.setIcon(icon("chevron-down" if is_open else "chevron-right"))
        for each in self.entries:
            # Shown before the form has a parent, a row would open as a window of its own.
            if self.parentWidget() or not is_open:
                self._form.setRowVisible(each, is_open)


def form_of(
    sections: Sections, draft: Draft, changed: Callable[[], object], form: QFormLayout | None = None
) -> tuple[QFormLayout, dict[str, QLineEdit]]:
    """The form, and its lines by label."""
    form, lines = form or QFormLayout(), {}
    form.setVerticalSpacing(4)
    for title, fields in sections.items():
        is_folded = title in RARELY_NEEDED
        if title and fields and not is_folded:
            heading = label(title, "heading")
            heading.setContentsMargins(0, 8 if form.rowCount() else 0, 0, 0)
            form.addRow(heading)
        fold = _Fold(title, form) if is_folded and fields else None
        for field in fields:
            widget, lines[field.label] = entry_for(field, draft, changed)
            form.addRow(label(field.label), widget)
            if fold:
                fold.entries.append(widget)
        if fold:
            # Nothing that is set is hidden.
            fold.unfold(is_open=any(draft.get(field.key) for field in fields))
    return form, lines


def pack_form(draft: Draft, changed: Callable[[], object]) -> tuple[QWidget, dict[str, QLineEdit]]:
    """Of all in a bench file but its instruments."""
    form, lines = form_of(bench_sections(draft), draft, changed)
    describe = button(
        "Describe a new cell...",
        lambda: CellDialog(lines["Cell"].window(), lines["Cell"].setText).open(),
        "battery-plus-outline",
    )
    form.insertRow(3, label(), row(describe, None))
    return holder(column(form, None, margin=4)), lines


class CellDialog(QDialog):
    """Describes a cell from its datasheet, and saves it among the operator's own."""

    def __init__(self, parent: QWidget, saved: Callable[[str], object]) -> None:
        super().__init__(parent)
        self.setWindowTitle("A new cell")
        self.setMinimumWidth(520)
        self._saved = saved
        self._draft = Draft(Shelf.CELL.own_folder / f"cell{Shelf.CELL.suffix}", "")
        self.problem = label(role="error", wrap=True)
        form, self.lines = form_of(
            {"From the cell's datasheet": CELL_FIELDS}, self._draft, self.problem.clear
        )
        box = QDialogButtonBox()
        box.addButton(button("Save the cell", self._save), QDialogButtonBox.ButtonRole.ActionRole)
        box.addButton(button("Cancel", self.reject), QDialogButtonBox.ButtonRole.RejectRole)
        self.setLayout(column(form, self.problem, box, margin=16, spacing=12))

    def _save(self) -> None:
        name = safe_name(self._draft.get(("name",))).lower()
        path = Shelf.CELL.own_folder / f"{name}{Shelf.CELL.suffix}"
        try:
            if not name or name in Shelf.CELL.named():
                raise InputError("Give the cell a name that no other cell has.")
            load_cell("", Texts({"cell": (str(path), self._draft.text)}))
            save_text(path, self._draft.text)
        except InputError as error:
            self.problem.setText(without_place(str(error), path))
        else:
            self.accept()
            self._saved(name)


def without_place(message: str, path: object) -> str:
    """In a form, the file and its line mean nothing."""
    return (
        message.partition(": ")[2]
        if message.startswith(f"{path}, line")
        else message.removeprefix(f"{path}: ")
    )
