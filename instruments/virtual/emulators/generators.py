"""Function generators, each with the amplifier or load that it drives across the pack."""

from instruments.virtual.circuit import Circuit
from instruments.virtual.emulators.base import OVERLOAD, Hookup, ScpiEmulator, handles, switched_on


class _Generator(ScpiEmulator):
    def __init__(self, circuit: Circuit, hookup: Hookup) -> None:
        super().__init__(circuit, hookup)
        circuit.terminals.append(self)
        circuit.sines.append(self._sine)

    def reset(self) -> None:
        self.is_on = self.is_for_high_impedance = False
        self.settings = {"FRQ": 1000.0, "AMP": 4.0, "OFST": 0.0}

    def press_off(self) -> None:
        self.is_on = False

    def current_a(self, emf_v: float, resistance_ohm: float) -> float:
        return -self._amperes(self.settings["OFST"])

    def protect(self) -> None:
        """It has none."""

    def _sine(self) -> tuple[float, float] | None:
        return (self.settings["FRQ"], self._amperes(self.settings["AMP"] / 2)) if self.is_on else None

    def _amperes(self, set_v: float) -> float:
        return set_v * self.hookup.gain_a_per_v * (1 if self.is_for_high_impedance else 2)

    def _check(self, channel: str) -> None:
        if int(channel or 1) != self.hookup.channel:
            raise ValueError(channel)


class SiglentSdg(_Generator):
    def identity(self) -> str:
        return "Siglent Technologies,SDG1032X,VIRTUAL0007,1.01.01.33R1B5"

    @handles(":C#:OUTPut")
    def switch(self, argument: str, channel: str) -> None:
        self._check(channel)
        if argument.upper().startswith("LOAD,"):
            self.is_for_high_impedance = argument.upper() == "LOAD,HZ"
        else:
            self.is_on = switched_on(argument)

    @handles(":C#:OUTPut?")
    def state(self, _: str, channel: str) -> str:
        load = "HZ" if self.is_for_high_impedance else "50"
        return f"C{channel}:OUTP {'ON' if self.is_on else 'OFF'},LOAD,{load},PLRT,NOR"

    @handles(":C#:BSWV")
    def set_wave(self, argument: str, channel: str) -> None:
        self._check(channel)
        if argument.upper() != "WVTP,SINE":
            key, value = argument.upper().split(",")
            self.settings[key] = float(value)

    @handles(":C#:BSWV?")
    def wave(self, _: str, channel: str) -> str:
        return ("C{}:BSWV WVTP,SINE,FRQ,{FRQ:.10g}HZ,PERI,{:g}S,AMP,{AMP:g}V,OFST,{OFST:g}V,PHSE,0").format(
            channel, 1 / self.settings["FRQ"], **self.settings
        )


class RigolDg(_Generator):
    def identity(self) -> str:
        return "Rigol Technologies,DG1062Z,VIRTUAL0008,03.01.12"

    @handles(":OUTPut#[:STATe]")
    def switch(self, argument: str, channel: str) -> None:
        self._check(channel)
        self.is_on = switched_on(argument)

    @handles(":OUTPut#[:STATe]?")
    def state(self, *_: str) -> str:
        return "ON" if self.is_on else "OFF"

    @handles(":OUTPut#:LOAD")
    def set_load(self, argument: str, channel: str) -> None:
        self._check(channel)
        self.is_for_high_impedance = argument.upper().startswith("INF")

    @handles(":OUTPut#:LOAD?")
    def load(self, *_: str) -> str:
        return f"{OVERLOAD if self.is_for_high_impedance else 50:.6E}"

    @handles(":SOURce#:VOLTage:UNIT")
    def set_unit(self, argument: str, _: str) -> None:
        if argument.upper() != "VPP":
            raise ValueError(argument)

    @handles(":SOURce#:VOLTage:UNIT?")
    def unit(self, *_: str) -> str:
        return "VPP"

    @handles(":SOURce#:APPLy:SINusoid")
    def set_wave(self, argument: str, channel: str) -> None:
        self._check(channel)
        self.settings.update(zip(self.settings, map(float, argument.split(",")), strict=False))

    @handles(":SOURce#:APPLy?")
    def wave(self, *_: str) -> str:
        numbers = ",".join(f"{value:.6E}" for value in (*self.settings.values(), 0))
        return f'"SIN,{numbers}"'
