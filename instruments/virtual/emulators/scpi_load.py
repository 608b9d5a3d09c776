"""The commands that most SCPI loads have in common."""

from instruments.virtual.emulators.base import ScpiEmulator, handles, switched_on
from instruments.virtual.emulators.power import LoadInsides


def short_form(function: str) -> str:
    return {"C": "CURR", "V": "VOLT", "P": "POW", "R": "RES"}[function[:1].upper()]


class ScpiLoad(LoadInsides, ScpiEmulator):
    def function_name(self) -> str:
        raise NotImplementedError

    def highest_level(self, function: str) -> float:
        return (
            self.range_a() if function == "CURR" else {"VOLT": 150.0, "POW": 200.0, "RES": 10000.0}[function]
        )

    @handles("[:SOURce]:FUNCtion")
    def set_function(self, argument: str) -> None:
        if not argument.upper().startswith(tuple(self.levels)):
            raise ValueError(argument)
        self.function, self.is_on = short_form(argument), False

    @handles("[:SOURce]:FUNCtion?")
    def get_function(self, _: str) -> str:
        return self.function_name()

    @handles("[:SOURce]:<CURRent|VOLTage|POWer|RESistance>[:LEVel][:IMMediate]")
    def set_level(self, argument: str, function: str) -> None:
        """Clamps without a word, as the real ones do."""
        self.levels[short_form(function)] = max(
            0.0, min(float(argument), self.highest_level(short_form(function)))
        )

    @handles("[:SOURce]:<CURRent|VOLTage|POWer|RESistance>[:LEVel][:IMMediate]?")
    def level(self, _: str, function: str) -> str:
        return f"{self.levels[short_form(function)]:.3f}"

    @handles("[:SOURce]:INPut[:STATe]")
    def switch(self, argument: str) -> None:
        self.is_on = switched_on(argument)

    @handles("[:SOURce]:INPut[:STATe]?")
    def state(self, _: str) -> str:
        return str(int(self.is_on))

    @handles(":MEASure:VOLTage[:DC]?")
    def voltage(self, _: str) -> str:
        return f"{self.measured_v(1e-4):.6f}"

    @handles(":MEASure:CURRent[:DC]?")
    def current(self, _: str) -> str:
        return f"{self.measured_a(1e-4):.6f}"
