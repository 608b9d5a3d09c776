"""Fitting: a circuit beside impedance.py, and the search for a fractional order."""

import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from controllers.estimation.fractional import Fractional, Record, best_of, search_order
from controllers.impedance.circuit import Circuit
from controllers.impedance.fitting import fit_circuit
from controllers.impedance.spectrum import Spectrum

_CIRCUIT = "L0-R0-p(R1,CPE1)-p(R2,CPE2)-W1"
_TRUE = [1.68e-7, 0.0148, 0.0067, 0.69, 0.74, 0.0096, 4.7, 0.86, 0.00276]
_GUESS = [1e-7, 0.01, 0.005, 1, 0.8, 0.01, 10, 0.8, 0.002]


def _median_s(work: Callable[[], object]) -> float:
    times_s = []
    for _ in range(7):
        began_s = time.perf_counter()
        work()
        times_s.append(time.perf_counter() - began_s)
    return statistics.median(times_s)


def circuit(_: Path) -> str:
    from impedance.models.circuits import CustomCircuit

    warnings.simplefilter("ignore")
    frequency_hz, random = np.geomspace(3e-3, 1e4, 66), np.random.default_rng(0)
    z_ohm = CustomCircuit(_CIRCUIT, initial_guess=_TRUE).predict(frequency_hz, use_initial=True)
    z_ohm *= 1 + 0.008 * (random.normal(size=66) + 1j * random.normal(size=66))
    spectrum, theirs = Spectrum(frequency_hz, z_ohm), CustomCircuit(_CIRCUIT, initial_guess=_GUESS)
    theirs_s = _median_s(lambda: theirs.fit(frequency_hz, z_ohm, weight_by_modulus=True))
    ours_s = _median_s(lambda: fit_circuit(spectrum, Circuit(_CIRCUIT)))
    residual = np.sqrt(np.mean(np.abs(theirs.predict(frequency_hz) / z_ohm - 1) ** 2))
    return (
        f"{1000 * ours_s:.0f} ms with no guess, residual "
        f"{100 * fit_circuit(spectrum, Circuit(_CIRCUIT)).residual:.3f} %; "
        f"impedance.py {1000 * theirs_s:.0f} ms from a near guess, {100 * residual:.3f} %: "
        f"{theirs_s / ours_s:.1f} times"
    )


def order_search(_: Path) -> str:
    random = np.random.default_rng(0)
    currents_a = np.repeat(random.uniform(-40, 40, 20_000), random.integers(5, 61, 20_000))[:100_000]
    voltages_v = Fractional(0.64, 2.5e-3, 0.015, 10.0).answer_v(currents_a, 1.0) + random.normal(
        0, 1e-3, 100_000
    )
    began_s = time.perf_counter()
    _lssvf, ivsvf = search_order([Record(currents_a, voltages_v, 1.0)])
    return (
        f"100,000 samples, {len(ivsvf)} orders by both methods, in {time.perf_counter() - began_s:.2f} s; "
        f"order {best_of(ivsvf).model.order:g}"
    )


BENCHMARKS: dict[str, Callable[[Path], str]] = {"circuit-fit": circuit, "order-search": order_search}
