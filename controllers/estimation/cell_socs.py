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
# Up to this many cells, a filter each is quicker than one for all.
_FEW = 6


class CellSocs:
    def __init__(self, pack: Pack, socs: list[float]) -> None:
        self._pack, self._are_few = pack, len(socs) <= _FEW
        capacities_ah = np.broadcast_to(pack.capacities_ah or pack.position_ah, len(socs)) / pack.parallel
        self._ocv = CompensatedOcv(pack.cell, len(socs))
        starts = (
            zip(socs, capacities_ah.tolist(), strict=True)
            if self._are_few
            else [(np.array(socs), capacities_ah)]
        )
        self._filters = [Kalman(pack.cell, *start) for start in starts]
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
        by_voltage: list[Any] = []
        cells_a, filters = reading.cells_a, self._filters
        if not math.isnan(sum(cells_a) if cells_a else reading.current_a):
            seconds, self._time_s = reading.time_s - self._time_s, reading.time_s
            seconds, hottest_c = (
                seconds if seconds < _LONGEST_GAP_S else 0.0,
                extremes(reading.temperatures_c)[1],
            )
            # While a board that reports no currents balances, the voltages mislead.
            is_telling = not math.isnan(sum(reading.cells_v)) and (cells_a or not reading.balancing)
            voltages_v: Any = reading.cells_v if self._are_few else [np.array(reading.cells_v)]
            currents_a: Any = cells_a if self._are_few or not cells_a else [np.array(cells_a)]
            for index, kalman in enumerate(filters):
                current_a = (currents_a[index] if cells_a else reading.current_a) / self._pack.parallel
                kalman.predict(seconds, current_a, hottest_c)
                if is_telling:
                    kalman.correct(voltages_v[index])
                    by_voltage.append(self._ocv.soc(voltages_v[index], current_a, index))
        if self._are_few:
            return (by_voltage or self._unknown) + [kalman.soc for kalman in filters]
        return [*(by_voltage[0].tolist() if by_voltage else self._unknown), *filters[0].soc.tolist()]
