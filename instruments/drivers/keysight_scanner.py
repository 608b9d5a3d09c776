"""Keysight 34970A and DAQ970A: pack voltage, cell voltages and thermocouples in one scan."""

import math

from instruments.drivers.scpi import Manners, Scpi
from instruments.drivers.setup import Setup
from instruments.errors import InputError, InstrumentError, quoted
from instruments.links.link import Link
from instruments.roles import Abilities, Measurement


def channel_list(channels: tuple[int, ...] | list[int]) -> str:
    return f"(@{','.join(map(str, channels))})"


class KeysightScanner:
    def __init__(self, setup: Setup, link: Link) -> None:
        self._setup = setup
        self._scpi = Scpi(link, Manners(), setup.driver, r",\s*(3497[02]A|DAQ97[03]A)\s*,")
        pack_channel = () if setup.voltage_channel is None else (setup.voltage_channel,)
        self._voltage_channels = (*pack_channel, *setup.cell_channels)
        # The instrument scans in rising order, however the list is written.
        self._scan = sorted((*self._voltage_channels, *setup.temperature_channels))
        if not self._scan:
            raise InputError("nothing to scan. Add cell_channels, temperature_channels or voltage_channel.")
        if len(set(self._scan)) < len(self._scan):
            raise InputError("a channel is listed twice. Each one measures one thing.")
        self._prepared = False

    @property
    def abilities(self) -> Abilities:
        setup = self._setup
        return Abilities(
            reads_voltage=setup.voltage_channel is not None,
            cells=len(setup.cell_channels),
            temperatures=len(setup.temperature_channels),
        )

    def identify(self) -> str:
        return self._scpi.identify()

    def prepare(self) -> None:
        setup, scpi = self._setup, self._scpi
        scpi.command("*CLS")
        if self._voltage_channels:
            scpi.command(f"CONF:VOLT:DC {channel_list(self._voltage_channels)}")
        if setup.temperature_channels:
            scpi.command(f"CONF:TEMP TC,{setup.thermocouple},{channel_list(setup.temperature_channels)}")
        scpi.command(f"ROUT:SCAN {channel_list(self._scan)}")
        error = scpi.query("SYST:ERR?")
        if scpi.parse("SYST:ERR?", error.partition(",")[0]) != 0:
            raise InstrumentError(f"it refused the channels with {quoted(error)}")
        self._prepared = True

    def read(self) -> Measurement:
        # After any failure it is set up again: it may have been power-cycled.
        if not self._prepared:
            self.prepare()
        self._prepared = False
        values = dict(zip(self._scan, self._scpi.numbers("READ?", len(self._scan)), strict=True))
        self._prepared = True
        setup = self._setup
        return Measurement(
            voltage_v=math.nan if setup.voltage_channel is None else values[setup.voltage_channel],
            cell_voltages_v=tuple(values[channel] for channel in setup.cell_channels),
            temperatures_c=tuple(values[channel] for channel in setup.temperature_channels),
        )

    def close(self) -> None:
        self._scpi.close()
