"""The sweeps in a log."""

import math

import numpy as np

from app.logs.hdf5_reader import LogFile
from controllers.impedance.spectrum import Spectrum


def read_sweeps(log: LogFile) -> list[Spectrum]:
    sweeps: list[Spectrum] = []
    while log.has(group := f"impedance/{len(sweeps) + 1:04d}"):
        columns = log.table(group, "frequency", "z_real", "z_imag", "z_real_uncertainty")
        frequency_hz, real_ohm, imaginary_ohm, sigma_ohm = np.array(columns, float).reshape(-1, 4).T
        facts = log.dataset(f"{group}/frequency").parent.attrs
        sweeps.append(
            Spectrum(
                frequency_hz,
                real_ohm + 1j * imaginary_ohm,
                sigma_ohm,
                log.path.name,
                len(sweeps) + 1,
                int(facts.get("cell", 0)),
                int(facts.get("cycle", 0)),
                float(facts.get("soc", math.nan)),
                float(facts.get("temperature", math.nan)),
                float(facts.get("time", math.nan)),
                str(facts.get("method", "")),
            )
        )
    return sweeps
