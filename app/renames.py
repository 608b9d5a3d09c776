"""Renames and removals that hold on Windows too, which allows neither while anyone has the file open."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

# A virus scanner, an indexer or a window looks at a file for a moment.
_TRIES, _BETWEEN_S = 60, 0.05


def _patiently(change: Callable[[Path], object], target: Path) -> None:
    for left in reversed(range(_TRIES if sys.platform == "win32" else 1)):
        try:
            change(target)
        except PermissionError:
            if not left:
                raise
            time.sleep(_BETWEEN_S)
        else:
            return


def remove(path: Path) -> None:
    """If it is there."""
    _patiently(lambda each: each.unlink(missing_ok=True), path)


def rename_over(source: Path, target: Path) -> None:
    _patiently(source.replace, target)


def rename_new(source: Path, target: Path) -> None:
    """Raises FileExistsError rather than replace a file."""
    if sys.platform == "win32":
        # There a rename never replaces.
        _patiently(source.rename, target)
        return
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:
        # FAT and some network drives have no hard links.
        if os.path.lexists(target):
            raise FileExistsError(target) from None
        source.rename(target)
    source.unlink(missing_ok=True)
