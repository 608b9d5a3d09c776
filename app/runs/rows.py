"""The columns of a run's log, and the row that each reading makes. The two must keep the same order."""

import math

from app.config.bench import Bench
from app.logs.records import BASIC_COLUMNS, Column
from controllers.reading import Reading
from controllers.sequence.drive import Mode
from controllers.sequence.engine import Engine
from controllers.sequence.state import StepRun
from instruments.roles import Abilities
from instruments.virtual.bench import VirtualBench


def columns_for(bench: Bench, abilities: Abilities) -> tuple[Column, ...]:
    series = bench.pack.series
    cells = abilities.cells or int(series == 1)
    optional = (
        (cells, Column("samples/cell_voltage", "V", cells)),
        (cells, Column("samples/cell_soc", "1", cells)),
        (abilities.temperatures, Column("samples/temperature", "degC", abilities.temperatures)),
        (abilities.reads_resistance, Column("samples/ac_resistance", "Ohm")),
        (abilities.shows_balancing, Column("samples/balancing", "1", series)),
        (bench.is_virtual, Column("virtual/cell_soc", "1", series)),
    )
    return (*BASIC_COLUMNS, *(column for is_there, column in optional if is_there))


class RowMaker:
    def __init__(self, engine: Engine, virtual: VirtualBench | None) -> None:
        self._engine = engine
        self._virtual = virtual
        self._abilities = engine.plan.abilities
        self._cell_numbers = range(1, engine.plan.pack.series + 1)

    def row(self, reading: Reading, unix_s: float, step: StepRun, mode: Mode) -> list[float]:
        totals, socs = self._engine.state.totals, self._engine.socs
        row = [reading.time_s, unix_s, reading.voltage_v, reading.current_a]
        row += (step.number, step.cycle, mode, step.elapsed_s)
        row += (
            totals.charge_ah,
            totals.discharge_ah,
            totals.charge_wh,
            totals.discharge_wh,
            sum(socs) / len(socs),
        )
        if reading.cells_v:
            row += (*reading.cells_v, *socs)
        row += reading.temperatures_c
        if self._abilities.reads_resistance:
            row.append(reading.resistance_ohm)
        if self._abilities.shows_balancing:
            balancing = reading.balancing
            row += (math.nan if balancing is None else number in balancing for number in self._cell_numbers)
        if self._virtual:
            row += self._virtual.circuit.cells.group_soc
        return row
