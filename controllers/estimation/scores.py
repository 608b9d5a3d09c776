"""How well a prediction meets a measurement."""

import math
from dataclasses import dataclass

import numpy as np

from controllers.estimation.series import Array


@dataclass(frozen=True)
class Score:
    rmse: float
    mae: float
    # The median distance of the error from its own median.
    mad: float
    # Jiang's equation 3.19: 1 is perfect, and 0 no better than the mean.
    fit_ratio: float


def score(predicted: Array, measured: Array) -> Score:
    if not len(measured):
        return Score(math.nan, math.nan, math.nan, math.nan)
    errors, spread = predicted - measured, float(np.std(measured))
    rmse = math.sqrt(np.mean(errors**2))
    mad = float(np.median(np.abs(errors - np.median(errors))))
    return Score(rmse, float(np.abs(errors).mean()), mad, 1 - rmse / spread if spread else math.nan)
