"""Cell files."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, FiniteFloat

from app.config.tables import ANY_CASE, RATE, TEMPERATURE, in_amperes, key_error, quantity, read_table
from app.config.texts import Shelf, Text, Texts
from instruments.drivers.profile import Table
from instruments.pack import Branch, Cell, Chemistry, Thermal
from instruments.units import Kind, Quantity

_USUAL_CHARGE_C, _USUAL_DISCHARGE_C = 1.0, 2.0
# Whose curve stands in when a file gives none.
_RELATIVES = {Chemistry.NCA: "nmc", Chemistry.LCO: "nmc", Chemistry.LMO: "nmc", Chemistry.LTO: None}


def _rising(points: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    points = tuple(sorted(points))
    if points[0][0] < 0 or points[-1][0] > 100 or points[-1][0] <= 1:
        raise ValueError("each point is [state of charge in %, volts], from 0 to 100 %.")
    for (soc, voltage_v), (next_soc, next_v) in pairwise(points):
        if next_soc == soc or next_v < voltage_v or voltage_v <= 0:
            raise ValueError(
                f"the voltage must be positive and rise with the state of charge. Check [{next_soc:g}, "
                f"{next_v:g}]."
            )
    return points


class _Branch(Table):
    resistance: Annotated[float, quantity(Kind.RESISTANCE)]
    time_constant: Annotated[float, quantity(Kind.TIME)]


class _Thermal(Table):
    heat_capacity: Annotated[float, quantity(Kind.HEAT_CAPACITY)]
    resistance: Annotated[float, quantity(Kind.THERMAL_RESISTANCE)]
    voltage_coefficient: Annotated[
        float, quantity(Kind.VOLTAGE_PER_KELVIN, -0.02, 0.02, within="within ±20 mV/K")
    ] = 0.0


class _CellFile(Table):
    name: str = ""
    chemistry: Annotated[Chemistry, ANY_CASE]
    capacity: Annotated[float, quantity(Kind.CHARGE)]
    voltage_max: Annotated[float, quantity(Kind.VOLTAGE)]
    voltage_min: Annotated[float, quantity(Kind.VOLTAGE)]
    charge_current_max: Annotated[Quantity | None, RATE] = None
    discharge_current_max: Annotated[Quantity | None, RATE] = None
    temperature_max: Annotated[float, TEMPERATURE] = 60.0
    temperature_min: Annotated[float, TEMPERATURE] = -20.0
    charge_temperature_min: Annotated[float, TEMPERATURE] = 0.0
    resistance: Annotated[float | None, quantity(Kind.RESISTANCE)] = None
    ocv: (
        Annotated[tuple[tuple[FiniteFloat, FiniteFloat], ...], Field(min_length=2), AfterValidator(_rising)]
        | None
    ) = None
    rc: tuple[_Branch, ...] = Field((), max_length=8)
    thermal: _Thermal | None = None


def load_cell(reference: str, texts: Texts, beside: Path | None = None) -> Cell:
    text = texts.read("cell", lambda: Shelf.CELL.find(reference, beside))
    file = read_table(text, _CellFile)
    if file.voltage_min >= file.voltage_max:
        raise key_error(text, ["voltage_min"], f"it must be below voltage_max = {file.voltage_max:g} V.")
    ocv, resistance_ohm = file.ocv, file.resistance
    if ocv is None or resistance_ohm is None:
        usual = _usual_cell(text, file, texts)
        assert usual.ocv is not None and usual.resistance is not None
        ocv, resistance_ohm = (
            ocv or usual.ocv,
            resistance_ohm or usual.resistance * usual.capacity / file.capacity,
        )
    if ocv[-1][1] > 1.5 * file.voltage_max or ocv[-1][1] < file.voltage_min:
        raise key_error(
            text,
            ["ocv"],
            f"a curve that ends at {ocv[-1][1]:g} V does not fit voltage_max = {file.voltage_max:g} V. "
            "Give this cell's own, in volts.",
        )
    thermal = file.thermal
    return Cell(
        name=file.name or text.path.name.removesuffix(Shelf.CELL.suffix),
        chemistry=file.chemistry,
        capacity_ah=file.capacity,
        voltage_max_v=file.voltage_max,
        voltage_min_v=file.voltage_min,
        charge_current_max_a=in_amperes(
            file.charge_current_max or Quantity(_USUAL_CHARGE_C, Kind.C_RATE), file.capacity
        ),
        discharge_current_max_a=in_amperes(
            file.discharge_current_max or Quantity(_USUAL_DISCHARGE_C, Kind.C_RATE), file.capacity
        ),
        temperature_max_c=file.temperature_max,
        temperature_min_c=file.temperature_min,
        charge_temperature_min_c=file.charge_temperature_min,
        resistance_ohm=resistance_ohm,
        ocv_soc=tuple(percent / 100 for percent, _ in ocv),
        ocv_v=tuple(voltage_v for _, voltage_v in ocv),
        branches=tuple(Branch(branch.resistance, branch.time_constant) for branch in file.rc),
        thermal=Thermal(thermal.heat_capacity, thermal.resistance, thermal.voltage_coefficient)
        if thermal
        else None,
    )


def _usual_cell(text: Text, file: _CellFile, texts: Texts) -> _CellFile:
    name = _RELATIVES.get(file.chemistry, str(file.chemistry))
    if name is None:
        raise key_error(
            text,
            ["ocv" if file.ocv is None else "resistance"],
            f"this is missing, and no bundled cell is {file.chemistry}. Add it.",
        )
    return read_table(texts.read("usual_cell", lambda: Shelf.CELL.bundled(name)), _CellFile)
