"""Boukamp's linear Kramers-Kronig test: a chain of RC elements can follow any linear, steady system."""

import math
from dataclasses import dataclass

import numpy as np

from controllers.impedance.fitting import fittable
from controllers.impedance.spectrum import Complexes, Reals, Spectrum

_LEAST_POINTS = 8
# Of the impedance's size: the root mean square, and the worst point.
MOST_RESIDUAL, MOST_AT_A_POINT = 0.01, 0.03


@dataclass(frozen=True, eq=False)
class Consistency:
    frequency_hz: Reals
    # Measured less fitted, over the size of the measured.
    errors: Complexes
    elements: int

    @property
    def residual(self) -> float:
        return math.sqrt(np.mean(np.abs(self.errors) ** 2))

    @property
    def worst(self) -> float:
        return float(np.abs(self.errors).max())

    @property
    def is_met(self) -> bool:
        return self.residual <= MOST_RESIDUAL and self.worst <= MOST_AT_A_POINT


def check_consistency(spectrum: Spectrum) -> Consistency | None:
    """None if there are too few points to tell. The number of elements is chosen by Bayes' criterion."""
    frequency_hz, z_ohm = fittable(spectrum)
    if len(np.unique(frequency_hz)) < _LEAST_POINTS:
        return None
    s, values = 2j * math.pi * frequency_hz[:, None], 2 * len(z_ohm)
    decades = math.log10(frequency_hz.max() / frequency_hz.min())

    def fitted(elements: int) -> Consistency:
        time_constants_s = np.geomspace(0.5 / np.abs(s).max(), 2 / np.abs(s).min(), elements)
        columns = (
            np.hstack((np.ones_like(s), s, 1 / s, 1 / (1 + s * time_constants_s))) / np.abs(z_ohm)[:, None]
        )
        columns /= np.abs(columns).max(axis=0)
        target = z_ohm / np.abs(z_ohm)
        weights = np.linalg.lstsq(np.vstack((columns.real, columns.imag)), np.r_[target.real, target.imag])[0]
        return Consistency(frequency_hz, target - columns @ weights, elements)

    # With more, the chain would begin to follow noise and drift as well.
    most = min(2 * len(z_ohm) // 3, 2 + round(3 * min(decades, 15)))
    return min(
        map(fitted, range(2, most + 1)),
        key=lambda each: values * math.log(max(each.residual, 1e-6) ** 2) + each.elements * math.log(values),
    )
