"""A chart as plain data, which the window, a picture and a report each draw in their own way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
# How many curves can be told apart.
COLOURS = 8


class Across(Enum):
    """What the horizontal axis is."""

    NUMBER = auto()
    COUNT = auto()
    TIME = auto()
    # Its values are logarithms.
    DECADES = auto()
    # A unit is as long as on the vertical axis, so that a semicircle looks like one.
    SAME_SCALE = auto()


@dataclass(frozen=True, eq=False)
class Series:
    # Empty to leave it out of the legend.
    label: str
    x: Reals
    y: Reals
    colour: int = 0
    is_dashed: bool = False
    has_dots: bool = False


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x_title: str
    y_title: str
    series: Sequence[Series]
    across: Across = Across.NUMBER
    least_y_span: float = 0.0
    x_range: tuple[float, float] | None = None
    # Behind the curves: the start, end and tone of steps; and the times of events.
    bands: Sequence[tuple[float, float, str]] = ()
    marks: Sequence[float] = ()

    @property
    def is_empty(self) -> bool:
        return not any(np.isfinite(each.x + each.y).any() for each in self.series)

    def ranges(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Of both axes, with a little room around the points."""
        shown = [np.isfinite(each.x + each.y) for each in self.series]
        xs, ys = (
            np.concatenate(
                [np.empty(0), *(getattr(each, axis)[at] for each, at in zip(self.series, shown, strict=True))]
            )
            for axis in "xy"
        )
        least_x_span = 2.0 if self.across in (Across.COUNT, Across.DECADES) else 0.0
        return self.x_range or _padded(xs, least_x_span, 0.03), _padded(ys, self.least_y_span, 0.06)


def spread_evenly(count: int, most: int) -> list[int]:
    """The places of at most `most` among `count` things, from the first to the last."""
    places: list[int] = np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()
    return places


def _padded(values: Reals, least_span: float, share: float) -> tuple[float, float]:
    if not len(values):
        return (0.0, 1.0)
    low, high = float(values.min()), float(values.max())
    # Rounding errors are not worth an axis.
    span = max(high - low, least_span, 1e-3 * max(abs(low), abs(high))) or 1.0
    return (low + high) / 2 - (0.5 + share) * span, (low + high) / 2 + (0.5 + share) * span


_TIME_SPACINGS_S = (
    *(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12, 24)),
)


def _time_spacing_s(least_s: float) -> float:
    """Between ticks: a round number of seconds, minutes, hours or days."""
    days = 2 ** math.ceil(math.log2(max(least_s / 86400, 1)))
    return float(next((each for each in _TIME_SPACINGS_S if each >= least_s), 86400 * days))


def _number_spacing(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * each for each in (1, 2, 5, 10) if power * each >= least * (1 - 1e-9))


def _decimals_for(spacing: float) -> int:
    return max(0, -math.floor(math.log10(spacing) + 1e-9))


def _time_text(time_s: float, spacing_s: float) -> str:
    decimals = _decimals_for(spacing_s)
    whole, part = divmod(round(time_s * 10**decimals), 10**decimals)
    minutes, second = divmod(whole, 60)
    text = f"{minutes // 60}:{minutes % 60:02}:{second:02}" + (f".{part:0{decimals}}" if decimals else "")
    return text if whole >= 0 else ""


def tick_spacing(kind: Across, least: float) -> float:
    if kind is Across.TIME:
        return _time_spacing_s(least)
    return _number_spacing(max(least, 1.0 if kind in (Across.COUNT, Across.DECADES) else 1e-30))


def tick_text(kind: Across, value: float, spacing: float) -> str:
    if kind is Across.TIME:
        return _time_text(value, spacing)
    if kind is Across.DECADES:
        return f"{10.0 ** min(value, 300):g}"
    return f"{round(value, _decimals_for(spacing)) + 0.0:.{_decimals_for(spacing)}f}"
