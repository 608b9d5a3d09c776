"""Scanners, whose channels are wired to the pack, its cells and thermocouples on them."""

import re

from instruments.virtual.emulators.base import OVERLOAD, ScpiEmulator, handles


def channels_in(argument: str) -> list[int]:
    match = re.search(r"\(@([0-9,: ]+)\)", argument)
    if match is None:
        raise ValueError(argument)
    channels: list[int] = []
    for part in match[1].split(","):
        first, _, last = part.partition(":")
        channels.extend(range(int(first), int(last or first) + 1))
    if not all(1 <= channel // 100 <= 3 and 1 <= channel % 100 <= 40 for channel in channels):
        raise ValueError(argument)
    return channels


class Scanner(ScpiEmulator):
    seconds_per_channel = 0.04

    def reset(self) -> None:
        self.thermocouples: set[int] = set()
        self.scan: list[int] = []

    def readings(self) -> list[float]:
        self.reply_at_s = self.now_s + self.seconds_per_channel * len(self.scan)
        hookup, circuit = self.hookup, self.circuit
        volts: dict[int | None, float] = dict(
            zip(hookup.cell_channels, circuit.cell_voltages_v(), strict=False)
        )
        volts[hookup.voltage_channel] = circuit.voltage_v
        cells_c = circuit.cells.temperature_c[:, 0]
        degrees = {
            channel: float(cells_c[index % len(cells_c)])
            for index, channel in enumerate(hookup.temperature_channels)
        }
        return [
            (circuit.measure(degrees[channel], 0.02, 0.001) if channel in degrees else OVERLOAD)
            if channel in self.thermocouples
            else self.sensed_v(volts.get(channel, 0.0), 2e-5, 1e-5, channel)
            for channel in self.scan
        ]


class Keysight34970a(Scanner):
    def identity(self) -> str:
        return "HEWLETT-PACKARD,34970A,0,13-2-2"

    def accepts(self, line: str) -> bool:
        self.reply_end = "\r\n" if self.on_serial else "\n"
        return True

    @handles(":CONFigure:VOLTage[:DC]")
    def configure_voltage(self, argument: str) -> None:
        self.set_scan(argument)
        self.thermocouples -= set(self.scan)

    @handles(":CONFigure:TEMPerature")
    def configure_temperature(self, argument: str) -> None:
        if not re.match(r"TC,[BEJKNRST],", argument.upper()):
            raise ValueError(argument)
        self.set_scan(argument)
        self.thermocouples |= set(self.scan)

    @handles(":ROUTe:SCAN")
    def set_scan(self, argument: str) -> None:
        self.scan = sorted(channels_in(argument))

    @handles(":READ?")
    def read(self, _: str) -> str:
        if not self.scan:
            raise ValueError("the scan list is empty")
        return ",".join(f"{value:+.8E}" for value in self.readings())
