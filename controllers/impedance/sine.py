"""From a sampled voltage and current to one impedance, and whether the cell held still meanwhile."""

import math
from dataclasses import dataclass

import numpy as np

from controllers.impedance.spectrum import Reals
from instruments.capture import Waveform

# Of the amplitude. What is left over below this costs a few tenths of a percent at most.
_HARMLESS = 0.02
_SIGMAS = 5.0


@dataclass(frozen=True)
class Estimate:
    z_ohm: complex
    sigma_ohm: float
    amplitude_a: float
    is_steady: bool


def resolution(values: Reals) -> float:
    """Of an instrument that does not state it: the least step between its readings."""
    steps = np.diff(np.unique(values))
    return float(steps.min()) if len(steps) else 0.0


def noise(residual: Reals) -> float:
    """From neighbouring samples, so that neither a step nor a drift counts as noise."""
    jumps = np.sort(np.abs(np.diff(residual)))
    return float(np.sqrt(np.mean(jumps[: max(1, round(0.95 * len(jumps)))] ** 2) / (2 * 0.76)))


def _smoothed(values: Reals, width: int) -> Reals:
    return np.convolve(values, np.full(width, 1 / width), "valid")


def holds_still(residual: Reals, step: float, size: float, stretches: int) -> bool:
    """Whether no stretch strays from the fit by more than a count, the noise, and a little of `size`."""
    width = max(1, len(residual) // stretches)
    allowed = step + _SIGMAS * noise(residual) / math.sqrt(width) + _HARMLESS * size
    return bool(np.abs(_smoothed(residual, width)).max() <= allowed)


class _SineFit:
    """Least squares at the true times: a slow polynomial for the drift, the sine, and two harmonics."""

    def __init__(self, times_s: Reals, frequency_hz: float) -> None:
        times_s = times_s - times_s[0]
        self.cycles = float(times_s[-1]) * frequency_hz
        self.turns = np.exp(-2j * math.pi * frequency_hz * times_s)
        harmonics = [self.turns**order for order in (1, 2, 3) if order == 1 or len(times_s) > 8 * self.cycles]
        self._drift = np.polynomial.legendre.legvander(
            2 * times_s / times_s[-1] - 1, min(3, round(self.cycles) - 1)
        )
        self._columns = np.column_stack(
            [*(part for each in harmonics for part in (each.real, each.imag)), self._drift]
        )
        self._inverse = np.linalg.inv(self._columns.T @ self._columns)

    def of(self, values: Reals) -> tuple[complex, Reals, Reals]:
        """The complex amplitude, what is left over, and the values without their drift."""
        values = values - values[0]
        weights = self._inverse @ (values @ self._columns)
        drift = self._drift @ weights[-self._drift.shape[1] :]
        return complex(weights[0], weights[1]), values - self._columns @ weights, values - drift

    def sigma(self, residual: Reals, step: float) -> float:
        variance = max(float(residual @ residual) / (len(residual) - len(self._inverse)), step**2 / 12)
        return math.sqrt(variance * (self._inverse[0, 0] + self._inverse[1, 1]) / 2)

    def is_steady(self, amplitude: float, residual: Reals, step: float, blocks: int) -> bool:
        """Huang's rule: from peak to peak, each of M blocks agrees to a count. Ours allows for noise."""
        pieces = np.array_split(residual * self.turns, blocks)
        allowed = (
            step + 2 * _SIGMAS * noise(residual) * math.sqrt(2 / len(pieces[-1])) + _HARMLESS * amplitude
        )
        return all(4 * abs(piece.mean()) <= allowed for piece in pieces) and holds_still(
            residual, step, amplitude, 4 * blocks
        )


def estimate(
    wave: Waveform, frequency_hz: float, blocks: int, *, peaks: bool = False, commanded_a: Reals | None = None
) -> Estimate:
    """`commanded_a` is a staircase that software made, whose own roughness is no disturbance."""
    fit = _SineFit(wave.times_s, frequency_hz)
    (voltage_v, left_v, alternating_v), (current_a, left_a, alternating_a) = map(
        fit.of, (wave.voltages_v, wave.currents_a)
    )
    if not (current_a and voltage_v):
        return Estimate(0j, math.inf, abs(current_a), is_steady=True)
    z_ohm = voltage_v / current_a
    if commanded_a is not None:
        rough_a = fit.of(commanded_a)[1]
        left_v, left_a = left_v - z_ohm.real * rough_a, left_a - rough_a
    sigma_ohm = math.hypot(fit.sigma(left_v, wave.step_v), abs(z_ohm) * fit.sigma(left_a, wave.step_a)) / abs(
        current_a
    )
    is_steady = fit.is_steady(abs(voltage_v), left_v, wave.step_v, blocks) and fit.is_steady(
        abs(current_a), left_a, wave.step_a, blocks
    )
    if peaks:
        z_ohm, spread_ohm = _peak_to_peak(wave.times_s, alternating_v, alternating_a, frequency_hz)
        # Noise on the peaks makes them look higher, which their spread does not show.
        sigma_ohm = math.hypot(spread_ohm, abs(z_ohm - voltage_v / current_a) / math.sqrt(2))
    return Estimate(z_ohm, sigma_ohm, abs(current_a), is_steady)


def _peak_to_peak(
    times_s: Reals, voltages_v: Reals, currents_a: Reals, frequency_hz: float
) -> tuple[complex, float]:
    """Huang's equations 2.6 and 2.13 for each cycle, on samples averaged over an eighth of a cycle."""
    turns = (times_s - times_s[0]) * frequency_hz
    width = max(1, round(len(turns) / turns[-1] / 8))
    turns, voltages_v, currents_a = (_smoothed(each, width) for each in (turns, voltages_v, currents_a))
    each_ohm = []
    for cycle in range(max(2, round(turns[-1] - turns[0]))):
        inside = (turns - turns[0]) // 1 == cycle
        at, volts, amperes = turns[inside], voltages_v[inside], currents_a[inside]
        delays = at[[amperes.argmax(), amperes.argmin()]] - at[[volts.argmax(), volts.argmin()]]
        phase = np.angle(np.exp(2j * math.pi * delays).sum())
        each_ohm.append(np.ptp(volts) / np.ptp(amperes) * np.exp(1j * phase))
    z_ohm = np.abs(each_ohm).mean() * np.exp(1j * np.angle(np.sum(each_ohm)))
    return complex(z_ohm), float(np.std(each_ohm, ddof=1)) / math.sqrt(2 * len(each_ohm))


def two_level(wave: Waveform, edge_s: float, pulse_s: float) -> Estimate:
    """Huang's equation 2.1.

    The first level's voltage is carried forward, or a discharge's own fall would count.
    """
    times_s, end_s = wave.times_s, edge_s + pulse_s
    before, after = times_s <= edge_s, times_s > edge_s
    ends_v, variance = [], 0.0
    for inside in (before, times_s > end_s - pulse_s / 4):
        line = np.polynomial.polynomial.polyvander(times_s[inside] - end_s, 1)
        inverse = np.linalg.pinv(line)
        weights = inverse @ wave.voltages_v[inside]
        ends_v.append((weights[0], wave.voltages_v[inside] - line @ weights))
        variance += max(noise(ends_v[0][1]) ** 2, wave.step_v**2 / 12) * float(inverse[0] @ inverse[0])
    levels_a = [wave.currents_a[inside] for inside in (before, after)]
    rise_v, rise_a = ends_v[1][0] - ends_v[0][0], float(levels_a[1].mean() - levels_a[0].mean())
    if not rise_a:
        return Estimate(0j, math.inf, 0.0, is_steady=True)
    is_steady = holds_still(ends_v[0][1], wave.step_v, abs(rise_v) / 4, 8) and all(
        holds_still(each - each.mean(), wave.step_a, abs(rise_a) / 4, 16) for each in levels_a
    )
    return Estimate(complex(rise_v / rise_a), math.sqrt(variance) / abs(rise_a), abs(rise_a), is_steady)
