"""Writes another tester's file as a log."""

import uuid
from pathlib import Path

import numpy as np

from app import VERSION
from app.logs.contents import Contents
from app.logs.hdf5_writer import ROWS_A_PIECE, write_log
from app.logs.importing.hints import Hints
from app.logs.importing.measurement import read_measurement
from app.logs.records import BASIC_COLUMNS, End, Header
from app.logs.store import check_new_log
from controllers.sequence.state import Status


def import_log(source: Path, out: Path, hints: Hints | None = None) -> Path:
    check_new_log(out)
    read = read_measurement(source, hints)
    header = Header(uuid.uuid4().hex, 0.0, False, BASIC_COLUMNS, program_version=VERSION)
    contents = Contents(header, row_count=len(read.time_s))
    rows = np.zeros((contents.row_count, contents.layout.width))
    for name, values in (("time", read.time_s), ("voltage", read.voltage_v), ("current", read.current_a)):
        rows[:, contents.layout.places[name]] = values
    contents.end = End(float(read.time_s[-1]), Status.IMPORTED, f"from {source.name}")
    pieces = (rows[start : start + ROWS_A_PIECE] for start in range(0, len(rows), ROWS_A_PIECE))
    write_log(out, contents, contents.end, pieces)
    return out
