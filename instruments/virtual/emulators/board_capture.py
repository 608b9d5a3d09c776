"""A virtual converter board's CAPTURE and WAVE: a sine on one boost converter's duty, and its 12-bit ADCs."""

import math

import numpy as np

from instruments.virtual.circuit import Circuit
from instruments.virtual.tap import Tap, digitized

MOST_SAMPLES, MOST_A_REPLY = 2000, 500
_SHORTEST_PERIOD_NS = 10_000
_BITS, _NOISE_COUNTS = 12, 0.7
# Each ADC looks at what is left once the mean has been taken away.
_STEP_V, _STEP_A = 50e-6, 500e-6
# Huang's power stage.
_INDUCTANCE_H, _CAPACITANCE_F, _COIL_OHM = 100e-6, 220e-6, 0.05


class BoardCapture:
    def __init__(self, circuit: Circuit, cell: int, frequency_hz: float, cycles: int, duty: float) -> None:
        self._circuit, self._index, self._frequency_hz = circuit, cell - 1, frequency_hz
        length_ns = 1e9 * cycles / frequency_hz
        self._period_ns = max(_SHORTEST_PERIOD_NS, math.ceil(length_ns / MOST_SAMPLES))
        self._count = min(MOST_SAMPLES, math.ceil(length_ns / self._period_ns))
        # One cycle passes before it records.
        self._start_s = circuit.time_s + 1 / frequency_hz
        self._middle = self._sense()
        self._tap = Tap(circuit, self._sense, self._start_s + length_ns / 1e9)
        self._current_a, self.ripple_v = self._response(duty)
        self._counts: list[list[int]] = []

    @property
    def is_done(self) -> bool:
        return self._circuit.time_s >= self._tap.end_s

    def close(self) -> None:
        self._tap.close()

    def piece(self, first: int, count: int) -> str:
        if not self._counts:
            self._record()
        voltages, currents = (
            "".join(f"{each:03X}" for each in counts[first : first + count]) for counts in self._counts
        )
        zero_v, zero_a = (
            middle - step * 2 ** (_BITS - 1)
            for middle, step in zip(self._middle, (_STEP_V, _STEP_A), strict=True)
        )
        return (
            f"samples={self._count} ns={self._period_ns} bits={_BITS} "
            f"uV={1e6 * zero_v:.0f},{1e6 * _STEP_V:g} "
            f"uA={1e6 * zero_a:.0f},{1e6 * _STEP_A:g} ripple_mV={1000 * self.ripple_v:.2f} v={voltages} "
            f"i={currents}"
        )

    def _sense(self) -> tuple[float, float]:
        return self._circuit.cell_voltages_v()[self._index], self._circuit.board_currents_a()[self._index]

    def _response(self, duty: float) -> tuple[complex, float]:
        """The cell's current and the bus's ripple, by the averaged model of a boost into a steady current."""
        circuit, s = self._circuit, 2j * math.pi * self._frequency_hz
        outputs_v, _ = circuit.converter_states()
        size = len(circuit.cells.group_ohm) // len(outputs_v)
        module = self._index // size
        cells = slice(module * size, (module + 1) * size)
        output_v, drawn_a = outputs_v[module], -self._middle[1]
        if not output_v:
            return 0j, 0.0
        off = sum(circuit.cell_voltages_v()[cells]) / output_v
        series_ohm = (
            s * _INDUCTANCE_H
            + _COIL_OHM
            + complex(circuit.cells.impedances_ohm(self._frequency_hz)[cells].sum())
        )
        denominator = series_ohm * s * _CAPACITANCE_F + off**2
        return (
            -duty * (output_v * s * _CAPACITANCE_F + off * drawn_a) / denominator,
            2 * duty * abs((off * output_v - drawn_a * series_ohm) / denominator),
        )

    def _record(self) -> None:
        circuit = self._circuit
        times_s = self._start_s + np.arange(self._count) * self._period_ns / 1e9
        impedance_ohm = circuit.cells.impedances_ohm(self._frequency_hz)[self._index]
        signals = self._tap.sampled(times_s, self._frequency_hz, self._current_a, impedance_ohm)
        self._counts = [
            digitized(circuit, 2 ** (_BITS - 1) + (signal - middle) / step, _BITS, _NOISE_COUNTS).tolist()
            for signal, middle, step in zip(signals, self._middle, (_STEP_V, _STEP_A), strict=True)
        ]
