"""A switched capacitor between two cells, and how long it takes to level a string."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from app.studies.results import Array
from instruments.balancing import Design
from instruments.pack import Cell

_STEPS = 1500


@dataclass(frozen=True)
class Tank:
    farad: float
    hertz: float
    # Of each phase.
    ohm: float
    duty: float
    gap_v: float

    @property
    def equivalent_ohm(self) -> float:
        board = Design(frozenset(), capacitance_f=self.farad, loop_ohm=self.ohm)
        return board.tank_ohm(self.hertz, self.duty, 0.0, 0.0)

    @property
    def current_a(self) -> float:
        return self.gap_v / self.equivalent_ohm

    @property
    def loss_w(self) -> float:
        return self.gap_v * self.current_a

    @property
    def _time_constants(self) -> float:
        """In one phase."""
        return self.duty / (self.hertz * self.ohm * self.farad)

    @property
    def peak_a(self) -> float:
        return self.gap_v / (self.ohm * (1 + math.exp(-self._time_constants)))

    @property
    def rms_a(self) -> float:
        """In the capacitor, which carries both phases. All of the loss is in their resistance."""
        return math.sqrt(self.loss_w / self.ohm)

    @property
    def printed_a(self) -> float:
        """La's (2.8), which starts each phase from the cells' mean voltage."""
        return -0.5 * self.farad * self.hertz * self.gap_v * math.expm1(-self._time_constants)

    def printed_loss_w(self, higher_v: float) -> float:
        """His (2.13), with the current of (2.9) for the lower cell."""
        arriving_a = self.printed_a * math.exp(-self._time_constants / (2 * self.duty))
        return (higher_v * self.printed_a - (higher_v - self.gap_v) * arriving_a) / math.sqrt(self.duty)


def levelling(
    cell: Cell, capacity_ah: float, ohm: float, start: Sequence[float], end_spread: float
) -> Array | None:
    """Rows of time and spread, as the highest cell gives to the lowest.

    None if their voltages are equal first.
    """
    socs = np.array(start)
    moved = float(np.abs(socs - socs.mean()).sum()) / (2 * _STEPS)
    rows = [(0.0, float(np.ptp(socs)))]
    while rows[-1][1] > end_spread and len(rows) <= 2 * _STEPS:
        high, low = socs.argmax(), socs.argmin()
        step = min(moved, rows[-1][1] / 4)
        low_v, high_v = np.interp(
            (socs[low] + step / 2, socs[high] - step / 2), cell.ocv_soc, cell.ocv_v
        ).tolist()
        if high_v <= low_v:
            return None
        socs[high], socs[low] = socs[high] - step, socs[low] + step
        rows.append((rows[-1][0] + 3600 * step * capacity_ah * ohm / (high_v - low_v), float(np.ptp(socs))))
    return np.array(rows) if rows[-1][1] <= end_spread else None
