"""A bench, read from its file and checked as a whole. Nothing here opens an instrument."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from app.config.bench_file import BenchFile, InstrumentTable
from app.config.cell import load_cell
from app.config.drivers import driver_names, find_driver
from app.config.tables import in_amperes, key_error, read_table
from app.config.texts import Shelf, Text, Texts
from controllers.safety import Limits
from instruments.drivers.catalog import Driver
from instruments.drivers.setup import Setup
from instruments.errors import InputError, quoted, suggestion
from instruments.links.link import VIRTUAL, NoLink
from instruments.pack import MOST_CELLS, Pack
from instruments.roles import Abilities, Output
from instruments.virtual.bench import VirtualBench, has_emulator
from instruments.virtual.emulators.base import Hookup
from instruments.virtual.settings import Fault, VirtualSettings

Value = TypeVar("Value")
_LINK_KEYS = frozenset({"driver", "address", "baud", "timeout"})


@dataclass(frozen=True)
class Station:
    """One instrument of the bench."""

    setup: Setup
    driver: Driver
    abilities: Abilities
    has_output: bool

    @property
    def is_virtual(self) -> bool:
        return self.setup.address == VIRTUAL


@dataclass(frozen=True)
class Roles:
    """Which instrument does what, by name."""

    supply: str | None
    load: str | None
    voltage: str | None
    cells: tuple[str, ...]
    temperatures: tuple[str, ...]

    def abilities(self, each: Mapping[str, Abilities]) -> Abilities:
        return Abilities(
            supply=each[self.supply].supply if self.supply else None,
            load=each[self.load].load if self.load else None,
            reads_voltage=True,
            reads_current=bool(self.supply or self.load),
            cells=sum(each[name].cells for name in self.cells),
            temperatures=sum(each[name].temperatures for name in self.temperatures),
        )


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

    @property
    def is_virtual(self) -> bool:
        return all(station.is_virtual for station in self.stations.values())

    @property
    def abilities(self) -> Abilities:
        return self.roles.abilities({name: station.abilities for name, station in self.stations.items()})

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
    stations = {name: _station(text, name, table, texts) for name, table in file.instruments.items()}
    _check_addresses(text, stations)
    roles = _roles(text, pack, {name: station.abilities for name, station in stations.items()})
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
    )


def _station(text: Text, name: str, table: InstrumentTable, texts: Texts) -> Station:
    place = ["instruments", name]
    if not re.fullmatch(r"\w[\w -]{0,39}", name):
        raise key_error(text, place, "name an instrument with up to 40 letters, digits, spaces and dashes.")
    driver = find_driver(table.driver, texts)
    if driver is None:
        raise key_error(
            text,
            [*place, "driver"],
            f"there is no driver {quoted(table.driver)}. {suggestion(table.driver, driver_names())}",
        )
    if unused := sorted(table.model_fields_set - _LINK_KEYS - driver.keys):
        raise key_error(
            text, [*place, unused[0]], f"the driver {table.driver} does not take this key. Remove it."
        )
    if table.address == VIRTUAL and not has_emulator(table.driver):
        raise key_error(
            text,
            [*place, "address"],
            f"the driver {table.driver} has no emulator. Give the instrument's address.",
        )
    values = table.model_dump(exclude={"timeout", "thermocouple"})
    if table.address == VIRTUAL and driver.models:
        values["model"] = table.model or driver.models[0]
    setup = Setup(name=name, timeout_s=table.timeout, thermocouple=table.thermocouple.upper(), **values)
    try:
        instrument = driver.build(setup, NoLink())
    except InputError as error:
        raise key_error(text, place, str(error)) from None
    return Station(setup, driver, instrument.abilities, isinstance(instrument, Output))


def _check_addresses(text: Text, stations: Mapping[str, Station]) -> None:
    seen: dict[str, str] = {}
    for name, station in stations.items():
        other = seen.setdefault(station.setup.address.lower(), name)
        if other != name and not station.is_virtual:
            raise key_error(
                text, ["instruments", name, "address"], f"{other} has the same address. Give each its own."
            )


def _roles(text: Text, pack: Pack, each: Mapping[str, Abilities]) -> Roles:
    supplies = [name for name, abilities in each.items() if abilities.supply]
    loads = [name for name, abilities in each.items() if abilities.load]
    for role, names in (("supply", supplies), ("load", loads)):
        if len(names) > 1:
            raise key_error(
                text,
                ["instruments", names[1]],
                f"{names[0]} is the {role} already, and a bench has one. Remove one of them.",
            )
    cells = tuple(name for name, abilities in each.items() if abilities.cells)
    watched = sum(each[name].cells for name in cells)
    if watched not in (0, pack.series):
        raise key_error(
            text,
            ["instruments", cells[-1], "cell_channels"],
            f"{watched} cells are read, but pack.series is {pack.series}. Read each cell once.",
        )
    # A meter has its own leads; a load's carry no current during a charge; a supply comes last.
    readers = sorted(
        (name for name in each if each[name].reads_voltage),
        key=lambda name: (name in supplies and name not in loads, name in loads),
    )
    if not readers and not cells:
        raise key_error(
            text, ["instruments"], "nothing here can read the pack's voltage at rest. Add a load or a meter."
        )
    return Roles(
        supply=next(iter(supplies), None),
        load=next(iter(loads), None),
        voltage=next(iter(readers), None),
        cells=cells,
        temperatures=tuple(name for name, abilities in each.items() if abilities.temperatures),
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
