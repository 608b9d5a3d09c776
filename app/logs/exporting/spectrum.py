"""A sweep as the three columns that impedance.py reads: Hz, and the real and imaginary part in ohms."""

from pathlib import Path

from app.files import save_text
from controllers.impedance.spectrum import Spectrum
from instruments.errors import InputError


def write_spectrum(spectrum: Spectrum, out: Path) -> None:
    if out.exists():
        raise InputError(f"{out} exists already, and is never overwritten. Choose another name.")
    points = zip(spectrum.frequency_hz.tolist(), spectrum.z_ohm.tolist(), strict=True)
    save_text(out, "".join(f"{hertz!r},{z.real!r},{z.imag!r}\n" for hertz, z in points))
