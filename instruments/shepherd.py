"""Shepherd's cell as Tremblay extended it: Niknam's equations 2.12 and 2.13, with positive current charging.

The voltage is that of the source behind the cell's series resistance. Every method takes arrays.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

# The model has a pole at empty, and in a charge another at 110 %.
_LEAST_SOC, _CHARGE_POLE, _MOST_SOC = 1e-3, 1.1, 1.09


@dataclass(frozen=True)
class Shepherd:
    capacity_ah: float
    # E0.
    constant_v: float
    # K. The model uses the same number as volts for each Ah that has been taken out.
    polarization_ohm: float
    # A, and 1/B: the height of the exponential zone, and the charge over which it falls to 1/e.
    exponential_v: float
    exponential_ah: float
    # The time constant of the filter that the current passes before it polarizes the cell.
    response_s: float = 30.0

    def rest_voltage_v(self, soc: ArrayLike) -> Array:
        """Never below zero, which it reaches a little before the cell is empty."""
        share = np.clip(soc, _LEAST_SOC, _MOST_SOC)
        taken_ah = (1 - share) * self.capacity_ah
        # Past full the exponential goes on as its tangent, so that a narrow zone cannot overflow.
        zones = taken_ah / self.exponential_ah
        exponential = np.exp(-np.maximum(zones, 0.0)) - np.minimum(zones, 0.0)
        voltage_v = self.constant_v - self.polarization_ohm * taken_ah / share
        return np.asarray(np.maximum(voltage_v + self.exponential_v * exponential, 0.0))

    def resistance_ohm(self, soc: ArrayLike, filtered_a: ArrayLike) -> Array:
        """To the filtered current. It grows towards empty in a discharge, and towards full in a charge."""
        share = np.clip(soc, _LEAST_SOC, _MOST_SOC)
        room = np.where(np.greater(filtered_a, 0), _CHARGE_POLE - share, share)
        return np.asarray(self.polarization_ohm / room)

    def voltage_v(self, soc: ArrayLike, filtered_a: ArrayLike) -> Array:
        polarized_v = self.resistance_ohm(soc, filtered_a) * np.asarray(filtered_a)
        return np.asarray(np.maximum(self.rest_voltage_v(soc) + polarized_v, 0.0))

    def rest_curve(self, least_v: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """States of charge and their rest voltages from `least_v` up, as a Cell holds them."""
        near_ends = np.geomspace(_LEAST_SOC, 0.2, 60)
        socs = np.unique(np.concatenate((near_ends, np.linspace(0.2, 1, 81), 1 - near_ends)).round(6))
        voltages_v = self.rest_voltage_v(socs)
        first = max(0, int(np.searchsorted(voltages_v, least_v, side="right")) - 1)
        return tuple(socs[first:].tolist()), tuple(voltages_v[first:].tolist())
