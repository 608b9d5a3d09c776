"""One measured impedance as the journal holds it, and how points make up sweeps."""

import base64
import math
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from controllers.impedance.spectrum import Reals, Spectrum
from instruments.capture import Waveform


@dataclass(frozen=True)
class Point:
    # When its sweep began. With the cell, this tells which sweep it is of.
    sweep_s: float
    # From 1; 0 is the whole pack.
    cell: int
    time_s: float
    frequency_hz: float
    real_ohm: float
    # NaN from a meter that gives only the real part.
    imaginary_ohm: float
    sigma_ohm: float
    method: str
    amplitude_a: float
    voltage_v: float
    current_a: float
    soc: float
    temperature_c: float
    step: int
    cycle: int
    tries: int = 1
    estimator: str = "sine-fit"
    ripple_v: float = 0.0
    # See `packed`.
    wave: str = ""


def packed(wave: Waveform) -> str:
    rows = np.array((wave.times_s - wave.times_s[0], wave.voltages_v, wave.currents_a), "<f4")
    return base64.b64encode(zlib.compress(rows.tobytes(), 1)).decode()


def unpacked(wave: str) -> Reals:
    """Three rows: time, voltage and current."""
    return np.frombuffer(zlib.decompress(base64.b64decode(wave)) if wave else b"", "<f4").reshape(3, -1)


def by_sweep(points: Iterable[Point]) -> list[list[Point]]:
    sweeps: dict[tuple[float, int], list[Point]] = {}
    for point in points:
        sweeps.setdefault((point.sweep_s, point.cell), []).append(point)
    return list(sweeps.values())


def as_spectrum(points: list[Point], source: str = "", number: int = 1) -> Spectrum:
    return Spectrum(
        np.array([point.frequency_hz for point in points]),
        np.array([complex(point.real_ohm, point.imaginary_ohm) for point in points]),
        np.array([point.sigma_ohm for point in points]),
        source,
        number,
        points[0].cell,
        points[0].cycle,
        math.fsum(point.soc for point in points) / len(points),
        math.fsum(point.temperature_c for point in points) / len(points),
        points[0].time_s,
        ", ".join(dict.fromkeys(point.method for point in points)),
    )
