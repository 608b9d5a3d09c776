"""The outputs that may be on, each known by its instrument and channel.

A run notes each output before it switches anything on. The note is a file of its own, which goes only
when somebody confirms that very output off, or the operator dismisses it.
"""

import contextlib
import json
import os
import secrets
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from app.config.bench import load_bench
from app.config.devices import Device
from app.config.texts import Texts
from app.folders import run_stem, save_state, state_folder
from app.logs.records import from_plain
from app.renames import remove
from app.runs.base.identity import is_same_unit, unit_key
from app.runs.base.locks import instrument_key


@dataclass(frozen=True)
class Outlet:
    # Its address, as `instrument_key` spells it.
    key: str
    channel: int
    # Empty if it has never said who it is.
    identity: str

    @staticmethod
    def of(device: Device, identity: str) -> "Outlet":
        return Outlet(instrument_key(device.setup.address), device.setup.outlet, identity)

    def shares_instrument(self, other: "Outlet") -> bool:
        if unit_key(self.identity):
            return is_same_unit(self.identity, other.identity)
        return self.key == other.key and (not self.identity or is_same_unit(self.identity, other.identity))

    def is_among(self, others: Iterable["Outlet"]) -> bool:
        return any(self.channel == other.channel and self.shares_instrument(other) for other in others)


@dataclass(frozen=True)
class Note:
    run_id: str
    pid: int
    name: str
    outlet: Outlet
    # Its run's entry as plain values: the way to the run, and its bench, whatever became of their files.
    entry: dict[str, Any] = field(compare=False)
    # A run that is continued writes new notes beside any that its last ending left.
    token: str = field(default_factory=lambda: secrets.token_hex(8))

    @property
    def device(self) -> Device:
        """Raises InputError if this release cannot read that bench."""
        texts = {kind: (path, text) for kind, (path, text) in self.entry["texts"].items()}
        return load_bench("", Texts(texts)).devices[self.name]

    @property
    def stands(self) -> bool:
        """In doubt it does."""
        try:
            self._path.lstat()
        except OSError as error:
            return not isinstance(error, FileNotFoundError)
        return True

    def save(self) -> None:
        save_state(self._path, asdict(self))

    def remove(self) -> None:
        with contextlib.suppress(OSError):
            remove(self._path)

    @property
    def _path(self) -> Path:
        return state_folder("outputs") / f"{run_stem(self.run_id)}-{self.token}.json"


def _paths(run_id: str) -> list[Path]:
    start = f"{run_stem(run_id)}-" if run_id else ""
    # Unlike glob, this raises if the folder cannot be read.
    paths = sorted(state_folder("outputs").iterdir())
    return [path for path in paths if path.name.startswith(start) and path.suffix == ".json"]


def noted_runs() -> set[str]:
    return {path.name.partition("-")[0] for path in _paths("")}


def read_notes(run_id: str = "") -> tuple[list[Note], list[str]]:
    """One run's or everybody's; and what is wrong with those that cannot be read."""
    notes, troubles = [], []
    try:
        paths = _paths(run_id)
    except OSError as error:
        return [], [f"the list of outputs cannot be read ({error})"]
    for path in paths:
        try:
            notes.append(from_plain(Note, json.loads(path.read_bytes())))
        except (OSError, ValueError) as error:
            if os.path.lexists(path):
                troubles.append(f"{path} cannot be read ({getattr(error, 'strerror', 'it is damaged')})")
    return notes, troubles


def remove_notes(run_id: str) -> None:
    for path in _paths(run_id):
        remove(path)
