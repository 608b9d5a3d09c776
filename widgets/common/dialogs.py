"""Questions and file choosers. None blocks the program, and none is the system's, which would swallow F12."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QDesktopServices
from PySide6.QtWidgets import QDialog, QDialogButtonBox, QFileDialog, QWidget

from widgets.common.parts import button, column, label


def ask(
    parent: QWidget | None,
    title: str,
    text: str,
    choices: Mapping[str, Callable[[], object]],
    dismiss: str = "Cancel",
    *,
    parts: Sequence[QWidget] = (),
) -> QDialog:
    """Enter dismisses it, so that a barcode scanner's Enter agrees to nothing."""
    dialog = QDialog(parent)
    dialog.setWindowTitle(title)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setMinimumWidth(560)
    box = QDialogButtonBox()
    for name, action in choices.items():
        choice = button(name, dialog.accept)
        choice.clicked.connect(lambda _=False, action=action: action())
        box.addButton(choice, QDialogButtonBox.ButtonRole.ActionRole)
    cancel = button(dismiss, dialog.reject)
    box.addButton(cancel, QDialogButtonBox.ButtonRole.RejectRole)
    dialog.setLayout(
        column(label(title, "heading"), label(text, wrap=True), *parts, None, box, margin=16, spacing=12)
    )
    cancel.setDefault(True)
    cancel.setFocus()
    dialog.open()
    return dialog


def open_outside(parent: QWidget, path: Path) -> None:
    """A file in its own program, or a folder in the file manager."""
    if not path.exists():
        ask(parent.window(), "It cannot be opened", f"{path} does not exist.", {}, "Close")
    elif not QDesktopServices.openUrl(QUrl.fromLocalFile(str(path))):
        ask(parent.window(), "It cannot be opened", f"This computer has no program for {path}", {}, "Close")


def choose_file(
    parent: QWidget,
    title: str,
    start: Path,
    pattern: str,
    chosen: Callable[[Path], object],
    *,
    save_as: str = "",
) -> QFileDialog:
    """`save_as` is the ending for a new file. With no pattern, a folder is chosen."""
    dialog = QFileDialog(parent, title)
    dialog.setOption(QFileDialog.Option.DontUseNativeDialog)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setNameFilter(f"{pattern};;All files (*)" if pattern else "")
    dialog.setDirectory(
        str(next(folder for folder in (start, *start.parents, Path.home()) if folder.is_dir()))
    )
    if save_as:
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix(save_as)
        dialog.selectFile(start.name)
    else:
        dialog.setFileMode(QFileDialog.FileMode.ExistingFile if pattern else QFileDialog.FileMode.Directory)
    dialog.fileSelected.connect(lambda name: chosen(Path(name)))
    dialog.resize(820, 500)
    dialog.open()
    return dialog
