"""A cell's impedance over frequency, however it was come by."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Complexes = NDArray[np.complex128]


@dataclass(frozen=True, eq=False)
class Spectrum:
    frequency_hz: Reals
    # The imaginary part is negative where the cell is capacitive.
    z_ohm: Complexes
    # The standard uncertainty of the real part, and equally of the imaginary one.
    sigma_ohm: Reals | None = None
    # The file that it is from, and its place there, from 1.
    source: str = ""
    number: int = 1
    # The series position, from 1; 0 is the whole pack.
    cell: int = 0
    cycle: int = 0
    soc: float = math.nan
    temperature_c: float = math.nan
    time_s: float = math.nan
    method: str = ""

    @property
    def title(self) -> str:
        facts = [f"sweep {self.number}"]
        if self.cell:
            facts.append(f"cell {self.cell}")
        if self.cycle:
            facts.append(f"cycle {self.cycle}")
        if math.isfinite(self.soc):
            facts.append(f"{100 * self.soc:.0f} % SOC")
        return ", ".join(facts)
