"""The keys of a bench file."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StrictInt

from app.config.tables import ANY_CASE, LISTED, RATE, TEMPERATURE, quantity
from instruments.drivers.profile import Table
from instruments.errors import InputError
from instruments.links.link import checked_address
from instruments.pack import MOST_CELLS
from instruments.units import Kind, Quantity
from instruments.virtual.settings import FaultKind, Wiring


def _address(text: str) -> str:
    try:
        return checked_address(text)
    except InputError as error:
        raise ValueError(str(error)) from None


def _cell_count(count: int) -> int:
    if not 1 <= count <= MOST_CELLS:
        raise ValueError(f"a pack has 1 to {MOST_CELLS} cells, not {count}.")
    return count


Count = Annotated[StrictInt, AfterValidator(_cell_count)]
Channel = Annotated[StrictInt, Field(ge=1, le=9999)]
Channels = Annotated[tuple[Channel, ...], LISTED, Field(max_length=MOST_CELLS)]
Share = Annotated[float, quantity(Kind.SHARE, 0, 1, within="between 0 and 100 %")]


class PackTable(Table):
    cell: str
    series: Count = 1
    parallel: Count = 1


class LimitsTable(Table):
    cell_voltage_max: Annotated[float | None, quantity(Kind.VOLTAGE)] = None
    cell_voltage_min: Annotated[float | None, quantity(Kind.VOLTAGE)] = None
    charge_current_max: Annotated[Quantity | None, RATE] = None
    discharge_current_max: Annotated[Quantity | None, RATE] = None
    temperature_max: Annotated[float | None, TEMPERATURE] = None
    temperature_min: Annotated[float | None, TEMPERATURE] = None
    charge_temperature_min: Annotated[float | None, TEMPERATURE] = None
    cell_spread_max: Annotated[float | None, quantity(Kind.VOLTAGE)] = None
    reading_age_max: Annotated[float, quantity(Kind.TIME, 0.5, 60, within="between 0.5 and 60 s")] = 5.0


class _Correction(Table):
    gain: Annotated[float, Field(ge=0.01, le=100)] = 1.0


def _offset(kind: Kind, most: float) -> BeforeValidator:
    return quantity(kind, -most, most, within="a small correction")


class VoltageCorrection(_Correction):
    offset: Annotated[float, _offset(Kind.VOLTAGE, 1)] = 0.0
    lead_resistance: Annotated[float, quantity(Kind.RESISTANCE, 0, 10, within="between 0 and 10 Ohm")] = 0.0


class CurrentCorrection(_Correction):
    offset: Annotated[float, _offset(Kind.CURRENT, 5)] = 0.0


class TemperatureCorrection(_Correction):
    offset: Annotated[float, _offset(Kind.TEMPERATURE, 20)] = 0.0


class CalibrationTable(Table):
    voltage: VoltageCorrection = Field(default_factory=VoltageCorrection)
    current: CurrentCorrection = Field(default_factory=CurrentCorrection)
    cell_voltage: Annotated[tuple[VoltageCorrection, ...], LISTED] = ()
    temperature: Annotated[tuple[TemperatureCorrection, ...], LISTED] = ()


class InstrumentTable(Table):
    driver: Annotated[
        str, BeforeValidator(lambda name: name.strip().lower() if isinstance(name, str) else name)
    ]
    address: Annotated[str, AfterValidator(_address)]
    baud: Annotated[StrictInt, Field(ge=300, le=4_000_000)] | None = None
    timeout: Annotated[float | None, quantity(Kind.TIME, 0.05, 30, within="between 50 ms and 30 s")] = None
    channel: Channel = 1
    model: str | None = None
    remote_sense: bool | None = None
    voltage_channel: Channel | None = None
    cell_channels: Channels = ()
    temperature_channels: Channels = ()
    thermocouple: Annotated[Literal["j", "k", "t", "e", "n", "r", "s", "b"], ANY_CASE] = "k"
    terminator: Annotated[Literal["lf", "cr", "crlf"], ANY_CASE] | None = None
    invert_current: bool | None = None
    calibration: CalibrationTable | None = None


class ReadingsTable(Table):
    """The instrument that each quantity is read from."""

    voltage: str | None = None
    current: str | None = None
    cell_voltage: Annotated[tuple[str, ...], LISTED] | None = None
    temperature: Annotated[tuple[str, ...], LISTED] | None = None


class SamplingTable(Table):
    period: Annotated[float, quantity(Kind.TIME, 0.01, 5, within="between 10 ms and 5 s")] = 1.0


class NotifyTable(Table):
    command: tuple[str, ...] = Field(min_length=1)


class FaultTable(Table):
    kind: Annotated[FaultKind, ANY_CASE]
    at: Annotated[float, quantity(Kind.TIME, 0)] = 0.0
    duration: Annotated[float, quantity(Kind.TIME), Field(alias="for")] = float("inf")
    instrument: str | None = None


class VirtualTable(Table):
    soc: Annotated[tuple[Share, ...], LISTED, Field(min_length=1)] = (0.5,)
    capacity: Annotated[tuple[Annotated[float, quantity(Kind.CHARGE)], ...], LISTED] = ()
    resistance: Annotated[tuple[Annotated[float, quantity(Kind.RESISTANCE)], ...], LISTED] = ()
    ambient: Annotated[float, TEMPERATURE] = 25.0
    fade: Annotated[float, quantity(Kind.SHARE, 0, 0.5, within="between 0 and 50 %")] = 0.0
    lead_resistance: Annotated[float, quantity(Kind.RESISTANCE, 0)] = 0.0
    wiring: Annotated[Wiring, ANY_CASE] = Wiring.RIGHT
    noise: bool = True
    seed: StrictInt = 0
    faults: tuple[FaultTable, ...] = ()


class BenchFile(Table):
    name: str = ""
    pack: PackTable
    limits: LimitsTable = Field(default_factory=LimitsTable)
    instruments: dict[str, InstrumentTable] = Field(min_length=1, max_length=16)
    readings: ReadingsTable = Field(default_factory=ReadingsTable)
    sampling: SamplingTable = Field(default_factory=SamplingTable)
    notify: NotifyTable | None = None
    virtual: VirtualTable = Field(default_factory=VirtualTable)


class InstrumentsOnly(BaseModel):
    """What is needed to switch a bench off, whatever else is wrong with its file."""

    model_config = ConfigDict(defer_build=True)
    instruments: dict[str, InstrumentTable]
