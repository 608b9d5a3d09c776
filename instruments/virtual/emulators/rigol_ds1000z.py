"""Rigol DS1000Z scopes, with a 10X probe on the pack and a plain lead across a shunt in series with it."""

import math

import numpy as np

from instruments.virtual.circuit import Circuit
from instruments.virtual.emulators.base import Hookup, ScpiEmulator, handles, switched_on
from instruments.virtual.tap import Tap, digitized

_COUNTS_A_DIVISION, _MIDDLE = 25, 127
_NOISE_COUNTS = 0.8
_DEPTHS = {1: 12000, 2: 6000, 3: 3000, 4: 3000}


class RigolDs1000z(ScpiEmulator):
    def __init__(self, circuit: Circuit, hookup: Hookup) -> None:
        self._tap: Tap | None = None
        super().__init__(circuit, hookup)

    def reset(self) -> None:
        usual = {"DISP": "0", "COUP": "DC", "INV": "0", "BWL": "OFF"}
        self.words = {(channel, key): word for channel in "1234" for key, word in usual.items()}
        self.numbers = {
            (channel, key): value
            for channel in "1234"
            for key, value in (("PROB", 10.0), ("SCAL", 1.0), ("OFFS", 0.0))
        }
        self.status, self.timebase_s, self.depth = "AUTO", 1e-6, 1200
        self.waveform = {"SOUR": "CHAN1", "MODE": "NORM", "FORM": "BYTE", "STAR": "1", "STOP": "1200"}
        self._counts: dict[str, bytes] = {}

    def identity(self) -> str:
        return "RIGOL TECHNOLOGIES,DS1074Z,VIRTUAL0009,00.04.04.SP4"

    @handles(":CHANnel#:<DISPlay|COUPling|INVert|BWLimit>")
    def set_word(self, argument: str, channel: str, key: str) -> None:
        key = key[:4] if key[0] in "DC" else key[:3]
        self.words[channel, key] = (
            f"{switched_on(argument):d}" if key in ("DISP", "INV") else argument.upper()
        )

    @handles(":CHANnel#:<DISPlay|COUPling|INVert|BWLimit>?")
    def word(self, _: str, channel: str, key: str) -> str:
        return self.words[channel, key[:4] if key[0] in "DC" else key[:3]]

    @handles(":CHANnel#:<PROBe|SCALe|OFFSet>")
    def set_number(self, argument: str, channel: str, key: str) -> None:
        probe, value = self.numbers[channel, "PROB"], float(argument)
        most_v = probe * (2 if self.numbers[channel, "SCAL"] < 0.5 * probe else 100)
        least, most = {"SCAL": (0.001 * probe, 10 * probe), "OFFS": (-most_v, most_v)}.get(
            key[:4], (0.01, 1000)
        )
        self.numbers[channel, key[:4]] = min(max(value, least), most)

    @handles(":CHANnel#:<PROBe|SCALe|OFFSet>?")
    def number(self, _: str, channel: str, key: str) -> str:
        return f"{self.numbers[channel, key[:4]]:.6e}"

    @handles(":TIMebase[:MAIN]:SCALe")
    def set_timebase(self, argument: str) -> None:
        self.timebase_s = min(max(float(argument), 5e-9), 50.0)

    @handles(":TIMebase[:MAIN]:SCALe?")
    def timebase(self, _: str) -> str:
        return f"{self.timebase_s:.7e}"

    @handles(":ACQuire:TYPE")
    def set_acquisition(self, argument: str) -> None:
        if not argument.upper().startswith("NORM"):
            raise ValueError(argument)

    @handles(":ACQuire:TYPE?")
    def acquisition(self, _: str) -> str:
        return "NORM"

    @handles(":ACQuire:MDEPth")
    def set_depth(self, argument: str) -> None:
        shown = sum(self.words[channel, "DISP"] == "1" for channel in "1234")
        if self.status == "STOP" or int(argument) != _DEPTHS[shown]:
            raise ValueError(argument)
        self.depth = int(argument)

    @handles(":ACQuire:MDEPth?")
    def get_depth(self, _: str) -> str:
        return str(self.depth)

    @handles(":<RUN|STOP|SINGle>")
    def set_status(self, _: str, verb: str) -> None:
        if self._tap:
            self._tap.close()
        self._tap, self.status = None, {"R": "AUTO", "SI": "WAIT"}.get(verb[:2].rstrip("U"), "STOP")

    @handles(":TFORce")
    def force_trigger(self, _: str) -> None:
        if self.status == "WAIT":
            circuit, self.status = self.circuit, "TD"
            end_s = circuit.time_s + 12 * self.timebase_s
            self._tap = Tap(circuit, lambda: (circuit.voltage_v, circuit.current_a), end_s)

    @handles(":TRIGger:STATus?")
    def trigger_status(self, _: str) -> str:
        if self._tap and self.circuit.time_s >= self._tap.end_s:
            self._record(self._tap)
            self._tap, self.status = None, "STOP"
        return self.status

    @handles(":WAVeform:<SOURce|MODE|FORMat|STARt|STOP>")
    def set_waveform(self, argument: str, key: str) -> None:
        self.waveform[key[:4]] = argument.upper()

    @handles(":WAVeform:PREamble?")
    def preamble(self, _: str) -> str:
        channel, period_s = self.waveform["SOUR"][-1], 12 * self.timebase_s / self.depth
        step_v = self.numbers[channel, "SCAL"] / _COUNTS_A_DIVISION
        origin = round(self.numbers[channel, "OFFS"] / step_v)
        return f"0,2,1200,1,{period_s:e},{-6 * self.timebase_s:e},0,{step_v:e},{origin},{_MIDDLE}"

    @handles(":WAVeform:DATA?")
    def data(self, _: str) -> str:
        if self.status != "STOP" or self.waveform["MODE"] != "RAW":
            return "#9000000000"
        piece = self._counts[self.waveform["SOUR"][-1]][
            int(self.waveform["STAR"]) - 1 : int(self.waveform["STOP"])
        ]
        return f"#9{len(piece):09d}{piece.decode('latin-1')}"

    def _record(self, tap: Tap) -> None:
        circuit, hookup = self.circuit, self.hookup
        frequency_hz, amplitude_a = next(filter(None, (sine() for sine in circuit.sines)), (1.0, 0.0))
        times_s = tap.end_s + 12 * self.timebase_s * (np.arange(self.depth) / self.depth - 1)
        phase = np.exp(2j * math.pi * frequency_hz * times_s[0])
        impedance_ohm = circuit.cells.impedances_ohm(frequency_hz).sum()
        voltages_v, currents_a = tap.sampled(times_s, frequency_hz, amplitude_a * phase, impedance_ohm)
        at_inputs_v = {
            str(hookup.voltage_channel or 1): voltages_v / 10,
            str(hookup.current_channel or 2): currents_a * hookup.shunt_ohm,
        }
        for channel, input_v in at_inputs_v.items():
            probe, scale_v, offset_v = (self.numbers[channel, key] for key in ("PROB", "SCAL", "OFFS"))
            counts = _MIDDLE + (input_v * probe + offset_v) * _COUNTS_A_DIVISION / scale_v
            self._counts[channel] = digitized(circuit, counts, 8, _NOISE_COUNTS).astype(np.uint8).tobytes()
