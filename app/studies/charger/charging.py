"""A stack of equal Shepherd cells on a charger whose loops have settled."""

import math
from dataclasses import dataclass

import numpy as np

from app.studies.results import Array
from instruments.shepherd import Shepherd

# A step moves at most this much of the capacity, and changes the current by about this share.
_SOC_STEP, _CURRENT_STEP, _MOST_STEPS = 0.002, 0.01, 4000


@dataclass(frozen=True)
class Course:
    """Of one cell."""

    times_s: Array
    voltages_v: Array
    currents_a: Array
    socs: Array
    # When the voltage took over from the current. None if it never did.
    handover_s: float | None

    @property
    def energy_wh(self) -> float:
        return float(np.trapezoid(self.voltages_v * self.currents_a, self.times_s)) / 3600


def charge(cell: Shepherd, ohm: float, soc: float, limit_a: float, held_v: float, end_a: float) -> Course:
    """At `limit_a`, then at `held_v`, until the current has fallen to `end_a` or the cell is full.

    Each step's current is found implicitly, so none is too long to be stable.
    """
    rest_v, coulombs = float(cell.rest_voltage_v(soc)), 3600 * cell.capacity_ah
    current_a = min(limit_a, (held_v - rest_v) / ohm)
    rows, handover_s = (
        [(0.0, rest_v + current_a * ohm, current_a, soc)],
        None if current_a == limit_a else 0.0,
    )
    time_s, filtered_a, seconds = 0.0, 0.0, cell.response_s / 20
    while soc < 1 - 1e-9 and current_a > end_a and len(rows) < _MOST_STEPS:
        seconds = min(seconds, min(_SOC_STEP, 1 - soc) * coulombs / current_a)
        kept, polarizing_ohm = math.exp(-seconds / cell.response_s), float(cell.resistance_ohm(soc, 1.0))
        rest_v, next_v = cell.rest_voltage_v([soc, soc + 1e-6]).tolist()
        source_v = rest_v + polarizing_ohm * kept * filtered_a
        step_ohm = ohm + polarizing_ohm * (1 - kept) + (next_v - rest_v) / 1e-6 * seconds / coulombs
        before_a, current_a = current_a, max(0.0, min(limit_a, (held_v - source_v) / step_ohm))
        if current_a < limit_a and handover_s is None:
            handover_s = time_s
        time_s, soc = time_s + seconds, min(1.0, soc + current_a * seconds / coulombs)
        filtered_a += (1 - kept) * (current_a - filtered_a)
        rows.append((time_s, source_v + current_a * step_ohm, current_a, soc))
        seconds /= min(4.0, max(0.7, abs(current_a / before_a - 1) / _CURRENT_STEP))
    times_s, voltages_v, currents_a, socs = np.array(rows).T
    return Course(times_s, voltages_v, currents_a, socs, handover_s)


def at_constant_current(cell: Shepherd, ohm: float, current_a: float, least_v: float) -> Course:
    """From empty to full, or from full until the voltage is down to `least_v`."""
    moved = np.linspace(0, 1, 1001)
    times_s, socs = moved * 3600 * cell.capacity_ah / abs(current_a), moved if current_a > 0 else 1 - moved
    voltages_v = cell.voltage_v(socs, -current_a * np.expm1(-times_s / cell.response_s)) + current_a * ohm
    shown = voltages_v >= least_v
    # A current that the cell cannot give at all still has its first point.
    shown[0 if current_a < 0 else -1] = True
    return Course(times_s[shown], voltages_v[shown], np.full(shown.sum(), current_a), socs[shown], None)
