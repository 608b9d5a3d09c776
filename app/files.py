"""Naming and saving the operator's files."""

import os
import re
from datetime import datetime
from pathlib import Path

from app.logs.store import unused_name
from app.renames import rename_over
from instruments.errors import InputError


def safe_name(text: str) -> str:
    """Somebody's text as part of a file name: never a path, and short."""
    return re.sub(r"[^\w-]+", "-", text).strip("-_")[:40]


def new_log_path(folder: Path, dut: str, sequence: str) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The log folder {folder} cannot be made: {error.strerror}. Choose another in the File menu."
        ) from error
    parts = (f"{datetime.now():%Y%m%d-%H%M%S}", safe_name(dut), safe_name(sequence))
    return unused_name(folder / f"{'_'.join(filter(None, parts))}.h5")


def save_text(path: Path, text: str) -> None:
    """Whole or not at all, so that a full disk cannot cost the earlier version."""
    temporary = path.with_name(f"{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("w", encoding="utf-8", errors="replace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        rename_over(temporary, path)
    except OSError as error:
        raise InputError(f"{path} cannot be saved: {error.strerror}. Choose another place.") from error
