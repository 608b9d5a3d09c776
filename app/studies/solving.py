"""Small numerical tools. Importing scipy.optimize would take longer than any study that needs these."""

from collections.abc import Callable

import numpy as np

from app.studies.results import Array


def bisect(rising: Callable[[float], float], low: float, high: float) -> float:
    """Where a function that rises between these bounds passes zero; the nearer bound if it does not."""
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return (low + high) / 2


def held(matrix: Array, seconds: float) -> tuple[Array, Array]:
    """For x' = Ax + u with u constant: the matrices by which x and u give x after this time."""
    from scipy.linalg import expm

    size = len(matrix)
    both = expm(np.block([[matrix * seconds, np.eye(size)], [np.zeros((size, 2 * size))]]))
    return both[:size, :size], both[:size, size:] * seconds


def settling_s(times_s: Array, errors: Array, band: float) -> float | None:
    """When the error comes within the band for good. None if it is outside at the end."""
    sizes = np.abs(errors)
    outside = np.flatnonzero(sizes > band)
    if not len(outside):
        return float(times_s[0])
    if (last := outside[-1]) == len(errors) - 1:
        return None
    return float(np.interp(band, sizes[[last + 1, last]], times_s[[last + 1, last]]))


def reaching_s(times_s: Array, values: Array, level: float) -> float | None:
    """When the values first rise to this level."""
    reached = np.flatnonzero(values >= level)
    if not len(reached):
        return None
    around = [max(0, reached[0] - 1), reached[0]]
    return float(np.interp(level, values[around], times_s[around]))
