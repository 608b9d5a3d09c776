"""Jiang's chapter 3: fractional models from a demand to the voltage and to the current, one step ahead.

His predictor has the sample that it predicts on its right side, as the first term of each derivative. Ours
is solved for that sample, so that it sees the present demand and only past measurements.
"""

from dataclasses import dataclass

import numpy as np

from controllers.estimation.fractional import Calculus
from controllers.estimation.series import Array

_CUTOFF_HZ = 5.0
_ORDERS = [each / 10 for each in range(1, 11)]


@dataclass(frozen=True, eq=False)
class OneStep:
    order: float
    # Of s^0, s^order and so on. The denominator's first is 1.
    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    offset: float
    predicted: Array


def fit_one_step(
    demand: Array, measured: Array, step_s: float, degree: int, fitted_rows: int, offset: float = 0.0
) -> OneStep:
    """By LSSVF on the first `fitted_rows`, at the order that predicts those best."""
    calculus = Calculus(len(demand), 1.0)
    asked, answered = calculus.forward(demand), calculus.forward(measured - offset)
    lowpass = calculus.lowpass(_CUTOFF_HZ * step_s)
    fits = []
    for order in _ORDERS:
        powers = [calculus.power(order * each) for each in range(degree + 1)]
        terms = [*(power * asked for power in powers), *((1 - power) * answered for power in powers[1:])]
        *filtered, target = (calculus.back(lowpass * term)[:fitted_rows] for term in (*terms, answered))
        weights = np.linalg.lstsq(np.transpose(filtered), target)[0]
        predicted = offset + calculus.back(
            sum(weight * term for weight, term in zip(weights, terms, strict=True))
        )
        lead = 1 - weights[degree + 1 :].sum()
        scales = step_s ** (order * np.arange(degree + 1)) / (lead or 1e-300)
        numerator, denominator = weights[: degree + 1] * scales, np.r_[lead, weights[degree + 1 :]] * scales
        fits.append(OneStep(order, tuple(numerator.tolist()), tuple(denominator.tolist()), offset, predicted))
    return min(fits, key=lambda fit: float(np.sum((fit.predicted - measured)[:fitted_rows] ** 2)))
