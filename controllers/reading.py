"""What the bench reported at one moment. What is missing is NaN, never zero or the last value."""

import math
from dataclasses import dataclass

from instruments.pack import Pack


@dataclass(slots=True)
class Reading:
    time_s: float
    # Of parallel modules, their mean.
    voltage_v: float
    current_a: float
    cells_v: tuple[float, ...] = ()
    temperatures_c: tuple[float, ...] = ()
    # When the scan of cells and temperatures began; a slow scanner's may be older than the step.
    scanned_s: float = math.inf
    # The voltage at each one's own terminals.
    supply_v: float = math.nan
    load_v: float = math.nan
    # None where the instrument is absent or has not answered.
    supply_on: bool | None = None
    load_on: bool | None = None
    alarms: tuple[str, ...] = ()
    resistance_ohm: float = math.nan
    # The numbers of the cells that a board is balancing.
    balancing: tuple[int, ...] | None = None
    # As a Measurement has them; and each cell's whole current, where the board's part of it is known.
    is_balancing: bool | None = None
    board_a: tuple[float, ...] = ()
    tanks_a: tuple[float, ...] = ()
    bus_v: float = math.nan
    board_c: float = math.nan
    cells_a: tuple[float, ...] = ()
    # The instrument that has owed a whole reading for longest, for how long, and why.
    missing: str = ""
    missing_s: float = 0.0


def whole_currents_a(pack: Pack, current_a: float, board_a: tuple[float, ...]) -> tuple[float, ...]:
    """All that parallel modules carry comes through the board."""
    return board_a if pack.strings > 1 or not board_a else tuple(current_a + each for each in board_a)


def extremes(values: tuple[float, ...]) -> tuple[float, float]:
    """The lowest and highest of the values that are not missing."""
    if math.isnan(sum(values)):
        values = tuple(value for value in values if not math.isnan(value))
    return (min(values), max(values)) if values else (math.nan, math.nan)
