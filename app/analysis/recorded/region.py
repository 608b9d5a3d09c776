"""The figures of a stretch of time in a log."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields

import numpy as np

from app.analysis.recorded.stored_log import StoredLog
from app.charts.chart import Reals
from controllers.estimation.coulombs import Totals
from instruments.errors import InputError


@dataclass(frozen=True)
class Region:
    from_s: float
    to_s: float
    moved: Totals


@dataclass(frozen=True)
class Statistics:
    """One value for each channel, in the log's units."""

    mean: list[float]
    minimum: list[float]
    maximum: list[float]


def region_of(log: StoredLog, from_s: float, to_s: float) -> Region:
    """Cut to the log's length. Ah and Wh are its running totals, which also count unrecorded readings."""
    first_s, last_s = log.span_s
    if not (log.samples.count and from_s < to_s and from_s < last_s and to_s > first_s):
        extent = f"runs from {first_s:g} s to {last_s:g} s" if log.samples.count else "has no readings"
        raise InputError(
            f"There is nothing from {from_s:g} s to {to_s:g} s: the log {extent}. Choose a region within it."
        )
    from_s, to_s = max(from_s, first_s), min(to_s, last_s)
    before = _totals_at(log, from_s, log.samples.row_from(from_s))
    return Region(from_s, to_s, _totals_at(log, to_s, log.samples.row_from(to_s, after=True)).since(before))


def _totals_at(log: StoredLog, time_s: float, next_row: int) -> Totals:
    """Between `next_row` and the row before it."""
    times_s, *totals = (
        log.samples.rows(name, next_row - 1, next_row + 1)[:, 0]
        for name in ("time", *(each.name for each in fields(Totals)))
    )
    return Totals(*(float(np.interp(time_s, times_s, each)) for each in totals))


class _Channel:
    """Gathers one channel's figures as its rows go by."""

    def __init__(self, region: Region, gaps_s: Reals) -> None:
        self._region, self._gaps_s = region, gaps_s
        self._last = (np.empty(0), np.empty(0))
        self.area = self.seconds = 0.0
        self.minimum = self.maximum = math.nan

    def add(self, times_s: Reals, values: Reals) -> None:
        from_s, to_s = self._region.from_s, self._region.to_s
        present = np.isfinite(values)
        times_s, values = (
            np.append(self._last[0], times_s[present]),
            np.append(self._last[1], values[present]),
        )
        if not len(values):
            return
        self._last = (times_s[-1:], values[-1:])
        inside = values[times_s.searchsorted(from_s) : times_s.searchsorted(to_s, "right")]
        self.minimum = float(np.fmin.reduce(inside, initial=self.minimum))
        self.maximum = float(np.fmax.reduce(inside, initial=self.maximum))
        cut_s = times_s.clip(from_s, to_s)
        outside = cut_s != times_s
        cut = values.copy()
        cut[outside] = np.interp(cut_s[outside], times_s, values)
        seconds = np.diff(cut_s)
        after_gaps = times_s.searchsorted(self._gaps_s)
        seconds[after_gaps[(after_gaps > 0) & (after_gaps < len(times_s))] - 1] = 0
        self.area += float((seconds * (cut[1:] + cut[:-1])).sum()) / 2
        self.seconds += float(seconds.sum())

    @property
    def mean(self) -> float:
        if self.seconds:
            return self.area / self.seconds
        return self.minimum if self.minimum == self.maximum else math.nan


def statistics(
    log: StoredLog, region: Region, names: Sequence[str], is_wanted: Callable[[], bool] = lambda: True
) -> dict[str, Statistics]:
    """The mean is over time and leaves out gaps; the extremes are of recorded rows. Empty once unwanted."""
    samples = log.samples
    gaps_s = np.array(log.gaps_s)
    channels = {name: [_Channel(region, gaps_s) for _ in range(samples.channels[name])] for name in names}
    first, last = max(0, samples.row_from(region.from_s) - 1), samples.row_from(region.to_s, after=True) + 1
    for times_s, *columns in samples.stream(["time", *names], first, last):
        if not is_wanted():
            return {}
        for name, column in zip(names, columns, strict=True):
            for channel, values in zip(channels[name], column.T, strict=True):
                channel.add(times_s[:, 0], values)
    return {
        name: Statistics(
            [channel.mean for channel in each],
            [channel.minimum for channel in each],
            [channel.maximum for channel in each],
        )
        for name, each in channels.items()
    }
