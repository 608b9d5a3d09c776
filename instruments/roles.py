"""What an instrument can be asked, whatever its make. Positive current charges the pack."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol, runtime_checkable


class LoadMode(StrEnum):
    CURRENT = "current"
    POWER = "power"
    RESISTANCE = "resistance"


@dataclass(frozen=True, slots=True)
class Source:
    """Charge at `current_a`, but never above `voltage_v`."""

    current_a: float
    voltage_v: float
    overvoltage_v: float


@dataclass(frozen=True, slots=True)
class Sink:
    """Discharge at `level` (A, W or Ohm), but never below `cutoff_v`.

    `current_max_a` and `voltage_max_v` are the most the step can see: they pick the ranges.
    """

    mode: LoadMode
    level: float
    cutoff_v: float
    overcurrent_a: float
    current_max_a: float
    voltage_max_v: float


# One value for the whole bench, so supply and load cannot be asked to be on together. None is all off.
Demand = Source | Sink | None


@dataclass(frozen=True, slots=True)
class Ratings:
    model: str
    voltage_v: float
    current_a: float
    power_w: float = math.inf
    current_step_a: float = 0.001
    voltage_step_v: float = 0.001
    modes: frozenset[LoadMode] = frozenset({LoadMode.CURRENT})


@dataclass(slots=True)
class Measurement:
    """What one instrument reported. What it did not report is NaN, None or empty."""

    voltage_v: float = math.nan
    current_a: float = math.nan
    output_on: bool | None = None
    cell_voltages_v: tuple[float, ...] = ()
    temperatures_c: tuple[float, ...] = ()
    # Protections that have acted, in words.
    alarms: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Abilities:
    """What an instrument, or a whole bench, can do and read."""

    supply: Ratings | None = None
    load: Ratings | None = None
    reads_voltage: bool = False
    reads_current: bool = False
    cells: int = 0
    temperatures: int = 0


class Instrument(Protocol):
    @property
    def abilities(self) -> Abilities:
        """Before `identify`, the most that any model of the family can do."""

    def identify(self) -> str:
        """Connects and returns the identity. Raises InputError if it is not this driver's instrument."""

    def prepare(self) -> None:
        """Sets the instrument up for reading. Switches nothing on."""

    def read(self) -> Measurement: ...

    def close(self) -> None: ...


@runtime_checkable
class Output(Protocol):
    def switch_off(self) -> None:
        """Switches off and reads that back. Raises InstrumentError unless it is confirmed."""

    def cut(self) -> None:
        """From any thread: refuses all later switching on, and sends off now if the link allows it."""


@runtime_checkable
class Supply(Output, Protocol):
    def source(self, demand: Source, *, rearm: bool) -> float:
        """Arms the backstop if asked, sets the levels and switches on, reading each back.

        Returns how many seconds ago the current changed.
        """


@runtime_checkable
class Load(Output, Protocol):
    def sink(self, demand: Sink, *, rearm: bool) -> float:
        """As `Supply.source`."""
