"""The insides of a supply and of a load, whatever language they speak."""

import math
from dataclasses import dataclass

from instruments.roles import LoadMode
from instruments.virtual.circuit import Circuit, load_current, supply_current
from instruments.virtual.emulators.base import Emulator, Hookup
from instruments.virtual.settings import FaultKind

# Enough to spoil an impedance, and too little to trip.
_LOAD_STEP = 1.1


@dataclass
class SupplyChannel:
    most_v: float
    most_a: float
    voltage_v: float = 0.0
    current_a: float = 0.0
    is_on: bool = False
    overvoltage_v: float = math.inf
    overvoltage_armed: bool = False
    overvoltage_tripped: bool = False
    remote_sense: bool = False


class SupplyInsides(Emulator):
    channels: dict[int, SupplyChannel]
    reads_while_off = True

    def __init__(self, circuit: Circuit, hookup: Hookup) -> None:
        super().__init__(circuit, hookup)
        circuit.terminals.append(self)

    @property
    def wired(self) -> SupplyChannel:
        return self.channels[self.hookup.channel]

    @property
    def is_on(self) -> bool:
        return self.wired.is_on

    def current_a(self, emf_v: float, resistance_ohm: float) -> float:
        wired = self.wired
        leads_ohm = 0.0 if wired.remote_sense else self.circuit.lead_resistance_ohm
        return supply_current(wired.current_a, wired.voltage_v, emf_v, resistance_ohm + leads_ohm)

    def protect(self) -> None:
        if self.wired.overvoltage_armed and self.circuit.at(self)[0] > self.wired.overvoltage_v:
            self.trip()

    def press_off(self) -> None:
        self.wired.is_on = False

    def trip(self) -> None:
        self.wired.is_on, self.wired.overvoltage_tripped = False, True

    def limits_current(self, channel: SupplyChannel) -> bool:
        return channel is self.wired and self.is_on and self.circuit.at(self)[1] >= channel.current_a

    def measured_v(self, channel: SupplyChannel, resolution: float) -> float:
        if channel is not self.wired:
            return channel.voltage_v * channel.is_on
        if not (self.is_on or self.reads_while_off):
            return 0.0
        return self.sensed_v(self.circuit.at(self, remote_sense=channel.remote_sense)[0], 3e-4, resolution)

    def measured_a(self, channel: SupplyChannel, resolution: float) -> float:
        if channel is not self.wired or not self.is_on:
            return 0.0
        return max(0.0, self.circuit.measure(self.circuit.at(self)[1], 2e-4, resolution))


class LoadInsides(Emulator):
    def __init__(self, circuit: Circuit, hookup: Hookup) -> None:
        super().__init__(circuit, hookup)
        circuit.terminals.append(self)

    def reset(self) -> None:
        self.is_on = self.is_tripped = False
        self.function = "CURR"
        self.levels = {"CURR": 0.0, "VOLT": 150.0, "POW": 0.0, "RES": 10000.0}
        self.cutoff_v = 0.0
        self.latched = True
        self.overcurrent_a = math.inf
        self.overcurrent_armed = False
        self.remote_sense = False

    def range_a(self) -> float:
        raise NotImplementedError

    def stops_at_v(self) -> float:
        return 0.0 if self.latched else self.cutoff_v

    def current_a(self, emf_v: float, resistance_ohm: float) -> float:
        level, floor_v = self.levels[self.function], self.stops_at_v()
        if self.faults and FaultKind.LOAD_STEP in self.faults:
            level *= _LOAD_STEP
        if self.function == "VOLT":
            mode, level, floor_v = LoadMode.CURRENT, self.range_a(), max(level, floor_v)
        else:
            mode = {"CURR": LoadMode.CURRENT, "POW": LoadMode.POWER, "RES": LoadMode.RESISTANCE}[
                self.function
            ]
        leads_ohm = 0.0 if self.remote_sense else self.circuit.lead_resistance_ohm
        return max(-self.range_a(), load_current(mode, level, floor_v, emf_v, resistance_ohm + leads_ohm))

    def protect(self) -> None:
        if self.overcurrent_armed and -self.circuit.at(self)[1] > self.overcurrent_a:
            self.trip()

    def press_off(self) -> None:
        self.is_on = False

    def trip(self) -> None:
        self.is_on, self.is_tripped = False, True

    def measured_v(self, resolution: float) -> float:
        return self.sensed_v(self.circuit.at(self, remote_sense=self.remote_sense)[0], 1.5e-4, resolution)

    def measured_a(self, resolution: float) -> float:
        """Sunk current reads positive."""
        return abs(self.circuit.measure(self.circuit.at(self)[1], 1.5e-4, resolution))
