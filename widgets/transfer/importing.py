"""Imports a file off the window's thread."""

from collections.abc import Callable
from pathlib import Path

from PySide6.QtWidgets import QWidget

from app.files import safe_name
from app.logs.store import unused_name
from widgets.background import Background


def start_import(
    parent: QWidget,
    source: Path,
    folder: Path,
    done: Callable[[Path], object],
    failed: Callable[[str], object],
) -> None:
    def work() -> Path:
        from app.logs.importing.store import import_log

        return import_log(source, unused_name(folder / f"{safe_name(source.stem)}.h5"))

    Background(parent).run(work, done, failed)
