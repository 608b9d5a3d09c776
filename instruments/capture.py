"""Exciting the pack with a sine and recording its answer: what is asked for, and what comes back."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float64]


@dataclass(frozen=True, slots=True)
class Exciter:
    """A generator together with what it drives."""

    most_a: float
    highest_hz: float
    # A load, unlike an amplifier, cannot charge, so its sine rides on a discharge.
    sinks_only: bool


@dataclass(frozen=True, slots=True)
class Sine:
    frequency_hz: float
    amplitude_a: float
    # The mean that it draws from the pack.
    drawn_a: float = 0.0


@dataclass(frozen=True, slots=True)
class BoardCapture:
    """The board adds a sine to the duty of this cell's converter, and records the cell."""

    # Tells its waveform from an earlier one's.
    number: int
    frequency_hz: float
    cycles: int
    cell: int
    duty: float


@dataclass(frozen=True, slots=True)
class ScopeCapture:
    number: int
    frequency_hz: float
    cycles: int
    # The middle of each signal, and how far from it the signal may go.
    voltage_v: tuple[float, float]
    current_a: tuple[float, float]


Capture = BoardCapture | ScopeCapture


@dataclass(frozen=True, eq=False)
class Waveform:
    times_s: Samples
    voltages_v: Samples
    currents_a: Samples
    # One count of each ADC.
    step_v: float
    step_a: float
    number: int = 0
    is_clipped: bool = False
    # From peak to peak, on a converter board's bus.
    ripple_v: float = 0.0


@runtime_checkable
class Digitizer(Protocol):
    def capture(self, request: Capture | None) -> None:
        """Begins, and returns at once. Its readings carry the waveform once that is in. None abandons it."""


@runtime_checkable
class Generator(Protocol):
    def excite(self, sine: Sine | None) -> None:
        """Sets it and reads it back. None is off."""
