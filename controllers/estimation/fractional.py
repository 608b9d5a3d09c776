"""Jiang's identification of R0 + R1||CPE in continuous time, by LSSVF and IVSVF.

A Grünwald-Letnikov derivative with full memory is a convolution with the series of (1 - z)^order, and a
model's answer is a division by such a series. Both are products after one FFT. Damping the signal first
makes what wraps around vanish.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers.estimation.series import Array, Mask

USUAL_CUTOFF_HZ = 1.0
_IV_PASSES = 3
_WRAPPED = 1e-10


class Calculus:
    """For signals of `count` samples, `step_s` apart, that are zero before the first."""

    def __init__(self, count: int, step_s: float) -> None:
        self._count = count
        self._size = min(odd << math.ceil(math.log2(max(2 * count / odd, 1))) for odd in (1, 3, 5, 9, 15))
        radius = _WRAPPED ** (1 / self._size)
        self._damping = radius ** np.arange(count)
        # The backward difference, which stands for s.
        self.s = (1 - radius * np.exp(-2j * math.pi * np.fft.rfftfreq(self._size))) / step_s
        self._log_s = np.log(self.s)

    def forward(self, values: Array) -> Any:
        return np.fft.rfft(values * self._damping, self._size)

    def back(self, transform: Any) -> Array:
        return np.asarray(np.fft.irfft(transform, self._size)[: self._count] / self._damping)

    def power(self, order: float) -> Any:
        return np.exp(order * self._log_s)

    def lowpass(self, cutoff_hz: float) -> Any:
        """The state-variable filter."""
        return 1 / (1 + self.s / (2 * math.pi * cutoff_hz))


@dataclass(frozen=True)
class Fractional:
    """(b0 + b1 s^order) / (1 + a1 s^order), where a1 is R1 C1."""

    order: float
    b0: float
    b1: float
    a1: float

    @property
    def r0_ohm(self) -> float:
        return self.b1 / self.a1

    @property
    def r1_ohm(self) -> float:
        return self.b0 - self.r0_ohm

    @property
    def c1(self) -> float:
        return self.a1 / self.r1_ohm

    @property
    def time_constant_s(self) -> float:
        return math.exp(min(math.log(self.a1) / self.order, 700))

    @property
    def is_physical(self) -> bool:
        return self.a1 > 0 and self.r1_ohm > 0

    def gain(self, power: Any) -> Any:
        return (self.b0 + self.b1 * power) / (1 + self.a1 * power)

    def answer_v(self, currents_a: Array, step_s: float) -> Array:
        calculus = Calculus(len(currents_a), step_s)
        return calculus.back(self.gain(calculus.power(self.order)) * calculus.forward(currents_a))


class Record:
    """One stretch that begins at rest: its current, and its voltage less the open-circuit voltage."""

    def __init__(
        self,
        currents_a: Array,
        voltages_v: Array,
        step_s: float,
        used: Mask | None = None,
        cutoff_hz: float = USUAL_CUTOFF_HZ,
    ) -> None:
        """Only the samples that are `used` count in a fit, though all drive the model."""
        self.calculus = calculus = Calculus(len(currents_a), step_s)
        self.used = slice(None) if used is None else used
        self.voltages_v = voltages_v[self.used]
        self.current = calculus.forward(currents_a)
        self.filtered = [
            calculus.lowpass(cutoff_hz) * each for each in (self.current, calculus.forward(voltages_v))
        ]
        self.filtered_a, self.filtered_v = map(self.back, self.filtered)

    def back(self, transform: Any) -> Array:
        return self.calculus.back(transform)[self.used]


@dataclass(frozen=True)
class Found:
    model: Fractional
    # Of the free-running model: Jiang's fitness, as a root mean square. Infinite if it is no cell.
    error_v: float


def at_order(records: Sequence[Record], order: float) -> tuple[Found, Found]:
    """By least squares, and by instrumental variables that start from it."""
    powers = [record.calculus.power(order) for record in records]
    pairs = list(zip(records, powers, strict=True))
    regressors = np.hstack(
        [
            (each.filtered_a, each.back(power * each.filtered[0]), -each.back(power * each.filtered[1]))
            for each, power in pairs
        ]
    )
    filtered_v = np.concatenate([record.filtered_v for record in records])

    def solved(instruments: Array) -> Fractional:
        try:
            return Fractional(
                order, *np.linalg.solve(instruments @ regressors.T, instruments @ filtered_v).tolist()
            )
        except np.linalg.LinAlgError:
            return Fractional(order, 0.0, 0.0, 0.0)

    def judged(model: Fractional) -> Found:
        if not model.is_physical:
            return Found(model, math.inf)
        errors_v = np.concatenate(
            [each.back(model.gain(power) * each.current) - each.voltages_v for each, power in pairs]
        )
        return Found(model, math.sqrt(np.mean(errors_v**2)))

    model = by_least_squares = solved(regressors)
    for _ in range(_IV_PASSES):
        if model.a1 <= 0:
            break
        clean = np.concatenate(
            [-each.back(power * model.gain(power) * each.filtered[0]) for each, power in pairs]
        )
        model = solved(np.vstack((regressors[:2], clean)))
    return judged(by_least_squares), judged(model)


def search_order(
    records: Sequence[Record], check: Callable[[], None] = lambda: None
) -> list[dict[float, Found]]:
    """For LSSVF and for IVSVF, each order tried: every fifth hundredth, then every one around the best."""
    tried: list[dict[float, Found]] = [{}, {}]

    def attempt(hundredths: range) -> None:
        for order in (each / 100 for each in hundredths if 1 <= each <= 100 and each / 100 not in tried[0]):
            check()
            tried[0][order], tried[1][order] = at_order(records, order)

    attempt(range(5, 101, 5))
    for method in tried:
        middle = round(100 * best_of(method).model.order)
        attempt(range(middle - 4, middle + 5))
    return [dict(sorted(method.items())) for method in tried]


def best_of(tried: dict[float, Found]) -> Found:
    return min(tried.values(), key=lambda found: found.error_v)
