"""Runs the trackers on a run's readings, for each series position."""

import math
from typing import Any

import numpy as np

from controllers.estimation.trackers import CompensatedOcv, Kalman
from controllers.impedance.points import Point
from controllers.reading import Reading, extremes
from instruments.pack import Pack

# Over a longer time between readings, what flowed is not known.
_LONGEST_GAP_S = 70.0


class CellSocs:
    def __init__(self, pack: Pack, socs: list[float]) -> None:
        self._pack, self._is_one = pack, len(socs) == 1
        capacities_ah = np.broadcast_to(pack.capacities_ah or pack.position_ah, len(socs)) / pack.parallel
        self._ocv = CompensatedOcv(pack.cell, len(socs))
        self._kalman = (
            Kalman(pack.cell, socs[0], float(capacities_ah[0]))
            if self._is_one
            else Kalman(pack.cell, np.array(socs), capacities_ah)
        )
        self._unknown = [math.nan] * len(socs)
        self._time_s = math.nan

    def note(self, point: Point) -> None:
        if point.frequency_hz:
            size_ohm = math.hypot(
                point.real_ohm, 0.0 if math.isnan(point.imaginary_ohm) else point.imaginary_ohm
            )
            size_ohm *= self._pack.parallel / (1 if point.cell else self._pack.series)
            self._ocv.take_impedance(
                point.cell - 1 if point.cell else slice(None), point.frequency_hz, size_ohm, point.soc
            )

    def follow(self, reading: Reading) -> list[float]:
        """Each position's by the compensated voltage, then each one's by the filter."""
        kalman, currents_a = self._kalman, reading.cells_a
        current_a: Any = (
            (currents_a[0] if self._is_one else np.array(currents_a)) if currents_a else reading.current_a
        )
        by_voltage = self._unknown
        if not math.isnan(sum(currents_a) if currents_a else current_a):
            seconds, self._time_s = reading.time_s - self._time_s, reading.time_s
            current_a = current_a / self._pack.parallel
            kalman.predict(
                seconds if seconds < _LONGEST_GAP_S else 0.0, current_a, extremes(reading.temperatures_c)[1]
            )
            # While a board that reports no currents balances, the voltages mislead.
            if not math.isnan(sum(reading.cells_v)) and (currents_a or not reading.balancing):
                voltage_v: Any = reading.cells_v[0] if self._is_one else np.array(reading.cells_v)
                kalman.correct(voltage_v, current_a)
                soc = self._ocv.soc(voltage_v, current_a)
                by_voltage = [soc] if self._is_one else soc.tolist()
        return [*by_voltage, kalman.soc] if self._is_one else by_voltage + kalman.soc.tolist()
