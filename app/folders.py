"""Where Cellbench keeps things. CELLBENCH_HOME puts all of them under one folder."""

import os
from collections.abc import Callable
from pathlib import Path

import platformdirs

_NAME = "cellbench"


def _folder(name: str, usual: Callable[[], Path]) -> Path:
    home = os.environ.get("CELLBENCH_HOME")
    return Path(home).absolute() / name if home else usual()


def config_folder() -> Path:
    """The operator's own benches, cells, sequences and profiles, and the window's settings."""
    return _folder("config", lambda: platformdirs.user_config_path(_NAME, appauthor=False))


def log_folder() -> Path:
    return _folder("logs", lambda: platformdirs.user_documents_path() / "Cellbench")


def state_folder(name: str) -> Path:
    """A folder for locks and the like, which only this user can open."""
    folder = _folder("state", lambda: platformdirs.user_state_path(_NAME, appauthor=False)) / name
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    return folder
