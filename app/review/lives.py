"""Sorts logs and other testers' files by cell and by date, and makes each cell's life of them."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Any

from app.analysis.ageing.fade import USUAL_END
from app.analysis.ageing.life import Life, Part, life_of, part_of
from app.analysis.ageing.views import lots_json
from app.charts.table import sort_key
from app.exchange.cyclers.many_files import files_in
from app.exchange.cyclers.measurement import UNDATED
from app.exchange.cyclers.store import import_log
from app.exchange.tables.hints import Hints
from app.logs.recognition import is_log
from app.review.grading import gather_logs
from app.review.opening import open_for_review
from instruments.errors import InputError

# What a folder of test files also holds.
_NOT_TESTS = (".pdf", ".html", ".htm", ".png", ".svg", ".toml", ".seq", ".md", ".json", ".journal", ".lock")
_SLACK = timedelta(minutes=1)


@dataclass(frozen=True, eq=False)
class Lives:
    cells: list[Life]
    # The share of its first capacity at which a life ends.
    end: float
    notes: list[str]

    @property
    def name(self) -> str:
        return self.cells[0].name if len(self.cells) == 1 else f"{len(self.cells)} cells"

    @property
    def is_virtual(self) -> bool:
        return any(life.is_virtual for life in self.cells)

    def as_json(self) -> dict[str, Any]:
        return {
            "cycles": [cycle for life in self.cells for cycle in life.cycles_json()],
            "cells": [life.as_json() for life in self.cells],
            "lots": lots_json(self.cells),
            "end": self.end,
            "virtual": self.is_virtual,
            "notes": self.notes,
        }


def _read(path: Path, hints: Hints | None, *, is_named: bool) -> Part | None:
    """None for what is no test of a cell, such as a bench check, unless it was asked for by name."""
    with tempfile.TemporaryDirectory(prefix="cellbench-", ignore_cleanup_errors=True) as folder:
        log = open_for_review(path if is_log(path) else import_log(path, Path(folder, "file.h5"), hints))
        summary = log.summary
        if log.header.is_manual and not (summary.dut or is_named):
            return None
        # An import that was given no DUT is called after its file, which names no cell.
        source = Path(log.texts.get("source", ("", ""))[0].replace("\\", "/")).stem
        dut = "" if log.is_imported and summary.dut == source else " ".join(summary.dut.split())
        log = replace(log, summary=replace(summary, log=path, dut=dut))
        return part_of(log, "" if UNDATED in summary.notes else summary.start_time)


def _files_of(given: Path) -> list[Path]:
    """A folder's logs; or, if it has none, its other files."""
    if (logs := gather_logs([given])) or not given.is_dir():
        return logs
    return [each for each in files_in(given) if each.suffix.lower() not in _NOT_TESTS]


def _is_same_test(one: Part, other: Part) -> bool:
    """A copy or an import has the start and the steps of what it was made from; a snapshot has the first."""
    if one.start_time != other.start_time:
        return False
    less, more = sorted(
        ([(step.end_s, step.moved.net_ah) for step in part.summary.steps] for part in (one, other)), key=len
    )
    return less == more or (bool(one.start_time) and len(less) > 2 and less[:-1] == more[: len(less) - 1])


def _in_order(parts: list[Part], notes: list[str]) -> list[Part]:
    """A file with no date stays behind the one that it was given after. The same test counts once."""
    dates = [""]
    for part in parts:
        dates.append(part.start_time or dates[-1])
    ordered: list[Part] = []
    for _, part in sorted(zip(dates[1:], parts, strict=True), key=lambda each: each[0]):
        twin = next((at for at, each in enumerate(ordered) if _is_same_test(each, part)), None)
        if twin is None:
            ordered.append(part)
        else:
            ordered[twin], less = sorted((ordered[twin], part), key=lambda each: -each.summary.rows)
            kept = ordered[twin].summary.log.name
            notes.append(f"{less.summary.log.name} is left out: it is the same test as {kept}.")
    if len(ordered) > 1 and (undated := [part.summary.log.name for part in ordered if not part.start_time]):
        notes.append(f"These have no date, so they are taken in the order given: {', '.join(undated)}.")
    for first, then in pairwise(part for part in ordered if part.start_time and not part.summary.virtual):
        apart = datetime.fromisoformat(then.start_time) - datetime.fromisoformat(first.start_time)
        if apart + _SLACK < timedelta(seconds=first.summary.duration_s):
            notes.append(
                f"{then.summary.log.name} begins before {first.summary.log.name} ends. "
                "Check that they are of one cell, and that neither repeats the other."
            )
    return ordered


def read_lives(
    given: Sequence[Path],
    dut: str = "",
    end: float = USUAL_END,
    hints: Hints | None = None,
    progress: Callable[[str], None] = lambda _: None,
    *,
    skips: bool = False,
) -> Lives:
    """Files that name no DUT belong to the only one that is named beside them, or else are one cell.

    With `dut`, all are of that cell. A file that cannot be read is refused, unless it is only in a folder
    that was given, or `skips` says to pass it over. `progress` may raise to cancel.
    """
    if not 0 < end < 1:
        raise InputError(f"A life cannot end at {100 * end:g} % of the first capacity. Give less than 100.")
    places: dict[Path | None, list[Part]] = {}
    notes, files = list[str](), {path.resolve(): (each, path) for each in given for path in _files_of(each)}
    for count, (each, path) in enumerate(files.values(), 1):
        progress(f"Reading file {count} of {len(files)}")
        is_named = not (skips or each.is_dir())
        try:
            part = _read(path, hints, is_named=is_named)
        except InputError as error:
            if is_named:
                raise
            notes.append(f"Left out: {error}")
            continue
        if part:
            places.setdefault(each if each.is_dir() else None, []).append(part)
    cells: dict[tuple[str, bool], tuple[str, list[Part]]] = {}
    for folder, parts in places.items():
        named = {part.summary.dut.casefold(): part.summary.dut for part in parts if part.summary.dut}
        usual = (
            next(iter(named.values()))
            if len(named) == 1
            else folder.resolve().name
            if folder
            else parts[0].summary.log.stem
        )
        for part in parts:
            name = dut or part.summary.dut or usual
            cells.setdefault((name.casefold(), part.summary.virtual), (name, []))[1].append(part)
    is_mixed = len({is_virtual for _, is_virtual in cells}) > 1
    lives = [
        life_of(name + " (virtual)" * (is_mixed and is_virtual), _in_order(parts, notes), end)
        for (_, is_virtual), (name, parts) in cells.items()
    ]
    if not any(life.points for life in lives):
        raise InputError(
            " ".join(["These files hold no discharge. Give the logs of a cell's cycles.", *notes[:1]])
        )
    return Lives(sorted(lives, key=lambda life: (life.lot, sort_key(life.name))), end, notes)
