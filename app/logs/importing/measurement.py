"""Time, voltage and current from a log or from another tester's file alike."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from app.logs.importing.hints import Hints
from app.logs.importing.text import decode_text
from instruments.errors import InputError

Reals = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Measurement:
    time_s: Reals
    voltage_v: Reals
    # Positive current charges.
    current_a: Reals
    # Since the first row. From the tester's counter where there is one, so it carries across gaps.
    net_ah: Reals
    # Rows by channels.
    temperature_c: Reals | None
    notes: tuple[str, ...]


def read_measurement(path: Path, hints: Hints | None = None) -> Measurement:
    if path.suffix == ".h5":
        from app.logs.hdf5_reader import open_log

        with open_log(path) as log:
            time_s, voltage_v, current_a, charge_ah, discharge_ah = (
                log.dataset(f"samples/{name}")[:]
                for name in ("time", "voltage", "current", "charge_ah", "discharge_ah")
            )
            heat = log.dataset("samples/temperature")[:] if log.has("samples/temperature") else None
        net_ah = charge_ah - discharge_ah
        return Measurement(time_s, voltage_v, current_a, net_ah - net_ah[:1], heat, ())
    try:
        heading, *lines = decode_text(path.read_bytes(), (hints or Hints()).encoding).split("\n")
        names = heading.lower().split(",")
        columns = dict(zip(names, np.loadtxt(lines, delimiter=",", ndmin=2).T, strict=True))
        time_s, voltage_v, current_a = columns["time"], columns["voltage"], columns["current"]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path} is not a table of Time, Voltage and Current ({error}).") from error
    moved_ah = np.diff(time_s) * (current_a[1:] + current_a[:-1]) / 7200
    net_ah = columns.get("ah", np.concatenate(([0.0], np.cumsum(moved_ah))))
    heats = [values for name, values in columns.items() if "temp" in name]
    return Measurement(
        time_s, voltage_v, current_a, net_ah - net_ah[0], np.column_stack(heats) if heats else None, ()
    )
