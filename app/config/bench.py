"""A bench, read from its file and checked as a whole. Nothing here opens an instrument."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from app.config.bench_file import BenchFile
from app.config.cell import load_cell
from app.config.roles import Roles, assign_roles
from app.config.stations import Station, read_stations
from app.config.tables import in_amperes, key_error, read_table
from app.config.texts import Shelf, Text, Texts
from controllers.safety import Limits
from instruments.errors import InputError, suggestion
from instruments.pack import MOST_CELLS, Pack
from instruments.roles import Abilities
from instruments.virtual.bench import VirtualBench
from instruments.virtual.emulators.base import Hookup
from instruments.virtual.settings import Fault, VirtualSettings

Value = TypeVar("Value")


@dataclass(frozen=True)
class Bench:
    name: str
    text: Text
    pack: Pack
    limits: Limits
    stations: Mapping[str, Station]
    roles: Roles
    period_s: float
    notify_command: tuple[str, ...]
    virtual: VirtualSettings
    states_temperature_limit: bool

    @property
    def is_virtual(self) -> bool:
        return all(station.is_virtual for station in self.stations.values())

    @property
    def abilities(self) -> Abilities:
        return self.roles.abilities({name: station.abilities for name, station in self.stations.items()})

    @property
    def drivers_of_current(self) -> list[str]:
        """The supply and the load, or the one instrument that is both."""
        return [name for name in dict.fromkeys((self.roles.supply, self.roles.load)) if name]

    def simulate(self, settings: VirtualSettings | None = None, *, everything: bool = False) -> VirtualBench:
        """Emulators for the virtual instruments, or for all of them."""
        hookups = {
            name: (
                setup.driver,
                Hookup(
                    setup.model,
                    setup.channel,
                    setup.voltage_channel,
                    setup.cell_channels,
                    setup.temperature_channels,
                ),
            )
            for name, station in self.stations.items()
            if (setup := station.setup) and (everything or station.is_virtual)
        }
        return VirtualBench(self.pack, settings or self.virtual, hookups)


def load_bench(reference: str, texts: Texts | None = None) -> Bench:
    texts = texts or Texts()
    text = texts.read("bench", lambda: Shelf.BENCH.find(reference))
    file = read_table(text, BenchFile)
    if file.pack.series * file.pack.parallel > MOST_CELLS:
        raise key_error(
            text,
            ["pack", "parallel"],
            f"a pack has at most {MOST_CELLS} cells, not {file.pack.series * file.pack.parallel}.",
        )
    if "cell" not in texts.kept:
        try:
            Shelf.CELL.find(file.pack.cell, text.path)
        except InputError as error:
            raise key_error(text, ["pack", "cell"], str(error)) from None
    pack = Pack(load_cell(file.pack.cell, texts, text.path), file.pack.series, file.pack.parallel)
    stations = read_stations(text, file.instruments, texts, pack)
    roles = assign_roles(text, file.readings, pack, stations)
    return Bench(
        name=file.name or text.path.name.removesuffix(Shelf.BENCH.suffix),
        text=text,
        pack=pack,
        limits=_limits(text, file, pack, roles),
        stations=stations,
        roles=roles,
        period_s=file.sampling.period,
        notify_command=file.notify.command if file.notify else (),
        virtual=_virtual(text, file, pack),
        states_temperature_limit=any("temperature" in key for key in file.limits.model_fields_set),
    )


def _stated_or(stated: Value | None, usual: Value) -> Value:
    return usual if stated is None else stated


def _limits(text: Text, file: BenchFile, pack: Pack, roles: Roles) -> Limits:
    table, cell = file.limits, pack.cell
    for key in sorted(table.model_fields_set):
        if ("temperature" in key and not roles.temperatures) or (
            key == "cell_spread_max" and not roles.cells
        ):
            raise key_error(
                text,
                ["limits", key],
                "no instrument reads this, so the limit would protect nothing. Add one, or remove the limit.",
            )
    charge, discharge = table.charge_current_max, table.discharge_current_max
    limits = Limits(
        cell_voltage_max_v=_stated_or(table.cell_voltage_max, cell.voltage_max_v),
        cell_voltage_min_v=_stated_or(table.cell_voltage_min, cell.voltage_min_v),
        charge_current_max_a=in_amperes(charge, pack.capacity_ah)
        if charge
        else cell.charge_current_max_a * pack.parallel,
        discharge_current_max_a=in_amperes(discharge, pack.capacity_ah)
        if discharge
        else cell.discharge_current_max_a * pack.parallel,
        temperature_max_c=_stated_or(table.temperature_max, cell.temperature_max_c),
        temperature_min_c=_stated_or(table.temperature_min, cell.temperature_min_c),
        charge_temperature_min_c=_stated_or(table.charge_temperature_min, cell.charge_temperature_min_c),
        cell_spread_max_v=_stated_or(table.cell_spread_max, math.inf),
        reading_age_max_s=table.reading_age_max,
    )
    if limits.cell_voltage_min_v >= limits.cell_voltage_max_v:
        raise key_error(
            text,
            ["limits", "cell_voltage_min"],
            f"{limits.cell_voltage_min_v:g} V must be below cell_voltage_max = "
            f"{limits.cell_voltage_max_v:g} V.",
        )
    if limits.cell_voltage_max_v > 1.5 * cell.voltage_max_v:
        raise key_error(
            text,
            ["limits", "cell_voltage_max"],
            f"this limit is for one cell, and {cell.name} is full at {cell.voltage_max_v:g} V. "
            "Divide by the series count.",
        )
    if limits.temperature_min_c >= limits.temperature_max_c:
        raise key_error(
            text,
            ["limits", "temperature_min"],
            f"it must be below temperature_max = {limits.temperature_max_c:g} °C.",
        )
    return limits


def _virtual(text: Text, file: BenchFile, pack: Pack) -> VirtualSettings:
    table = file.virtual
    counts = sorted({1, pack.series, pack.series * pack.parallel})
    for key in ("soc", "capacity", "resistance"):
        if (count := len(getattr(table, key))) and count not in counts:
            raise key_error(
                text,
                ["virtual", key],
                f"{count} values do not fit this pack. Give {' or '.join(map(str, counts))}.",
            )
    faults = []
    for index, fault in enumerate(table.faults):
        instrument = None if fault.kind.is_of_computer else (fault.instrument or "").lower()
        if instrument is not None and instrument not in file.instruments:
            raise key_error(
                text,
                ["virtual", "faults", index, "instrument"],
                f"say which instrument fails. {suggestion(instrument, file.instruments)}",
            )
        faults.append(Fault(fault.kind, fault.at, instrument, fault.duration))
    return VirtualSettings(
        soc=table.soc,
        capacity_ah=table.capacity,
        resistance_ohm=table.resistance,
        ambient_c=table.ambient,
        fade=table.fade,
        lead_resistance_ohm=table.lead_resistance,
        wiring=table.wiring,
        noise=table.noise,
        seed=table.seed,
        faults=tuple(faults),
    )
