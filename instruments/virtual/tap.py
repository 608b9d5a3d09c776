"""What an ADC on the virtual pack sees: the circuit's slow course, a sine on top of it, noise and counts."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from instruments.virtual.cells import Array
from instruments.virtual.circuit import Circuit


class Tap:
    """Follows a voltage and a current from now until `end_s`."""

    def __init__(self, circuit: Circuit, sense: Callable[[], tuple[float, float]], end_s: float) -> None:
        self._circuit, self._sense, self.end_s = circuit, sense, end_s
        self._course: list[tuple[float, float, float]] = []
        circuit.taps.append(self._note)
        self._note()

    def close(self) -> None:
        if self._note in self._circuit.taps:
            self._circuit.taps.remove(self._note)

    def sampled(
        self, times_s: Array, frequency_hz: float, current_a: complex, impedance_ohm: complex
    ) -> tuple[Array, Array]:
        """Volts and amperes, with a sine of this complex amplitude through the impedance."""
        self._note()
        self.close()
        at_s, voltages_v, currents_a = np.array(self._course).T
        sine_a = current_a * np.exp(2j * math.pi * frequency_hz * (times_s - times_s[0]))
        return (
            np.interp(times_s, at_s, voltages_v) + (sine_a * impedance_ohm).real,
            np.interp(times_s, at_s, currents_a) + sine_a.real,
        )

    def _note(self) -> None:
        self._course.append((self._circuit.time_s, *self._sense()))
        if self._circuit.time_s > self.end_s:
            self.close()


def digitized(circuit: Circuit, counts: Array, bits: int, noise_counts: float) -> NDArray[np.int64]:
    return np.clip(np.rint(counts + circuit.noises(len(counts), noise_counts)), 0, 2**bits - 1).astype(
        np.int64
    )
