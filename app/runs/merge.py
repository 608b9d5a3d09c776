"""Puts the instruments' separate answers together into one reading of the pack."""

import math
from collections.abc import Mapping

from app.config.bench import Bench
from controllers.reading import Reading
from instruments.roles import Measurement

# Up to this much from an instrument that is off is its zero offset; more is real.
_ZERO_OFFSET_A = 0.03
_SILENT = Measurement()


class Merger:
    def __init__(self, bench: Bench) -> None:
        self._roles = roles = bench.roles
        self._outputs = [name for name in dict.fromkeys((roles.supply, roles.load)) if name]
        self._is_single_cell = bench.pack.series == 1 and not roles.cells
        self._no_cells = {name: (math.nan,) * bench.stations[name].abilities.cells for name in roles.cells}
        self._no_temperatures = {
            name: (math.nan,) * bench.stations[name].abilities.temperatures for name in roles.temperatures
        }

    def merge(self, time_s: float, answers: Mapping[str, Measurement], active: str | None) -> Reading:
        """`active` names the instrument that should be on."""
        roles = self._roles
        supply, load = answers.get(roles.supply or "", _SILENT), answers.get(roles.load or "", _SILENT)
        cells_v: tuple[float, ...] = ()
        for name, missing in self._no_cells.items():
            cells_v += answers.get(name, _SILENT).cell_voltages_v or missing
        temperatures_c: tuple[float, ...] = ()
        for name, missing in self._no_temperatures.items():
            temperatures_c += answers.get(name, _SILENT).temperatures_c or missing
        voltage_v = answers.get(roles.voltage, _SILENT).voltage_v if roles.voltage else sum(cells_v)

        current_a = 0.0
        for name in self._outputs:
            answer = answers.get(name, _SILENT)
            if name == active or answer.output_on or abs(answer.current_a) > _ZERO_OFFSET_A:
                current_a += answer.current_a
        return Reading(
            time_s,
            voltage_v,
            current_a,
            (voltage_v,) if self._is_single_cell else cells_v,
            temperatures_c,
            supply_v=supply.voltage_v,
            load_v=load.voltage_v,
            supply_on=supply.output_on,
            load_on=load.output_on,
            alarms=tuple(f"{name}: {alarm}" for name, answer in answers.items() for alarm in answer.alarms),
        )
