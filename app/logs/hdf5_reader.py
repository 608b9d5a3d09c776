"""Opens a log read-only. A file that is not one gets a clear refusal, whatever is in it."""

import contextlib
import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from app.logs.contents import Contents, Rows
from app.logs.hdf5_writer import FORMAT, FORMAT_VERSION, ROWS_A_PIECE
from app.logs.journal import journal_path
from app.logs.records import Checkpoint, End, Header, Record, decode
from controllers.balancing.indices import Balance
from controllers.estimation.coulombs import Totals
from controllers.sequence.execution.state import Event, EventKind, Status, StepResult, StepRun
from controllers.sequence.language.grading import Judgement
from instruments.errors import InputError

# No filter that logs use packs better than this, so a larger claim is false.
_BEST_COMPRESSION = 1100


class LogFile:
    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path = path
        self._file = file
        self._most_bytes = _BEST_COMPRESSION * path.stat().st_size

    def text(self, name: str) -> str:
        value = self._file.attrs.get(name, "")
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    @property
    def is_virtual(self) -> bool:
        return bool(self._file.attrs.get("virtual", False))

    @property
    def mass_kg(self) -> float | None:
        return float(self._file.attrs["mass_kg"]) if "mass_kg" in self._file.attrs else None

    @property
    def dut_fields(self) -> dict[str, str]:
        return {
            str(name): str(text) for name, text in dict(json.loads(self.text("dut_fields") or "{}")).items()
        }

    @property
    def row_count(self) -> int:
        return len(self.dataset("samples/time"))

    def has(self, path: str) -> bool:
        return self._find(path) is not None

    def dataset(self, path: str) -> h5py.Dataset:
        dataset = self._find(path)
        if not isinstance(dataset, h5py.Dataset):
            raise InputError(f"{self.path} is incomplete: it has no /{path}.")
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{self.path}: /{path} points into another file, which is not followed.")
        if math.prod(dataset.shape) * dataset.dtype.itemsize > self._most_bytes:
            raise InputError(f"{self.path} is damaged: /{path} claims far more data than the file holds.")
        if path.startswith("samples/") and path != "samples/time" and dataset.shape[:1] != (self.row_count,):
            raise InputError(f"{self.path} is damaged: /{path} does not have a row for each time.")
        return dataset

    def table(self, name: str, *columns: str) -> list[tuple[Any, ...]]:
        datasets = [self.dataset(f"{name}/{column}") for column in columns]
        values = [
            (each.asstr(errors="replace") if each.dtype.kind in "OS" else each)[:].tolist()
            for each in datasets
        ]
        return list(zip(*values, strict=True))

    def steps(self) -> list[StepResult]:
        moved = self.table("steps", "charge_ah", "discharge_ah", "charge_wh", "discharge_wh")
        runs = self.table(
            "steps", "step", "line", "cycle", "mode", "text", "voltage_before", "start_time", "duration"
        )
        balances = self._balances() if self.has("equalization") else {}
        ends = self.table("steps", "end_time", "voltage_end", "reason", "capacity_ah")
        marks = self.table("steps", "mark") if self.has("steps/mark") else [("",)] * len(runs)
        flags = self.table("steps", "step", "check_up") if self.has("steps/check_up") else ()
        check_ups = {number for number, is_check_up in flags if is_check_up}
        return [
            StepResult(
                replace(
                    StepRun(number, -1, *run),
                    balance=balances.get(number),
                    mark=mark,
                    is_check_up=number in check_ups,
                ),
                end_s,
                Totals(*totals),
                voltage_v,
                reason,
                None if math.isnan(capacity_ah) else capacity_ah,
            )
            for (number, *run), totals, (end_s, voltage_v, reason, capacity_ah), (mark,) in zip(
                runs, moved, ends, marks, strict=True
            )
        ]

    def events(self) -> list[Event]:
        known = {str(kind): kind for kind in EventKind}
        return [
            Event(time_s, known.get(kind, EventKind.INFO), *rest)
            for time_s, kind, *rest in self.table("events", "time", "kind", "text", "instrument")
        ]

    def end(self) -> End:
        times = self.dataset("samples/time")
        unconfirmed = tuple(self.text("outputs_unconfirmed").splitlines())
        return End(
            float(times[-1]) if len(times) else 0.0,
            Status(self.text("status")),
            self.text("reason"),
            unconfirmed,
            self.judgements(),
        )

    def judgements(self) -> tuple[Judgement, ...]:
        rows = self.table("criteria", "text", "measured", "units", "result") if self.has("criteria") else ()
        return tuple(Judgement(*each) for each in rows)

    def contents(self) -> Contents:
        """As the journal held them. A run that ended early has a checkpoint; if interrupted, no end."""
        header, *records = self._records()
        if not isinstance(header, Header):
            raise ValueError("it has no header")
        contents = Contents(header, events=self.events(), row_count=self.row_count)
        for record in records:
            contents.note(record)
        if (end := self.end()).status is not Status.INTERRUPTED:
            contents.header, contents.steps, contents.end = (
                replace(header, texts=header.texts or self.texts()),
                self.steps(),
                end,
            )
        if contents.row_count:
            contents.last_row = next(self.rows(contents, contents.row_count - 1))[0]
        return contents

    def texts(self) -> dict[str, tuple[str, str]]:
        """The files that the run was made from, as its header had them."""
        paths = [
            key for key in ("bench", "pack", "cell", "usual_cell", "sequence") if self.has(f"config/{key}")
        ]
        for folder in ("profiles", "included", "drivers"):
            paths += [f"{folder}/{name}" for name in self._find(f"config/{folder}") or ()]
        return self._configs(paths)

    def every_text(self) -> dict[str, tuple[str, str]]:
        """Whatever /config has with a source, such as an imported file's title. The sequence is first."""
        keys: list[str] = []
        if (config := self._find("config")) is not None:
            config.visititems(lambda key, item: keys.append(key) if "source" in item.attrs else None)
        return self._configs([*(key for key in ("sequence", "bench", "cell") if key in keys), *keys])

    def rows(self, contents: Contents, first: int = 0) -> Iterator[Rows]:
        datasets = [self.dataset(column.path) for column in contents.layout.columns]
        for start in range(first, contents.row_count, ROWS_A_PIECE):
            yield np.column_stack([dataset[start : start + ROWS_A_PIECE] for dataset in datasets]).astype(
                "<f8", copy=False
            )

    def _records(self) -> list[Record | None]:
        return [decode(text.encode()) for (text,) in self.table("internal", "records")]

    def _balances(self) -> dict[int, Balance | None]:
        runs = (
            each.run if isinstance(each, StepResult) else each.state.step
            for each in self._records()
            if isinstance(each, StepResult | Checkpoint)
        )
        return {run.number: run.balance for run in runs if run}

    def _configs(self, keys: list[str]) -> dict[str, tuple[str, str]]:
        return {key.replace("%2F", "/").replace("%25", "%"): self._config(key) for key in dict.fromkeys(keys)}

    def _config(self, key: str) -> tuple[str, str]:
        dataset = self.dataset(f"config/{key}")
        return str(dataset.attrs.get("source", "")), dataset.asstr(errors="replace")[()]

    def _find(self, path: str) -> Any:
        node = self._file
        for name in path.split("/"):
            link = node.get(name, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if not isinstance(link, h5py.HardLink):
                raise InputError(f"{self.path}: /{path} is a link to somewhere else, which is not followed.")
            node = node[name]
        return node


@contextlib.contextmanager
def open_log(path: Path) -> Iterator[LogFile]:
    if not path.is_file():
        if journal_path(path).is_file():
            raise InputError(
                f"{path} is not written yet: its run is going on, or was interrupted. "
                "Use the Run menu, 'cellbench snapshot' or 'cellbench recover'."
            )
        raise InputError(f"There is no file {path}. Check its name and folder.")
    try:
        # Without a lock, looking at a log never hinders whoever else wants it.
        with h5py.File(path, "r", locking=False) as file:
            log = LogFile(path, file)
            if log.text("format") != FORMAT:
                raise InputError(f"{path} is an HDF5 file, but not a Cellbench log.")
            if int(file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has log format version {file.attrs['format_version']}, "
                    f"and this Cellbench reads up to {FORMAT_VERSION}. Update Cellbench."
                )
            yield log
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a Cellbench log, or it is damaged or cut short "
            f"({' '.join(str(error).split())[:160]})."
        ) from error
