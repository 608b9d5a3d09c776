"""Recorded quantities against time, as charts for a picture or a report."""

from collections.abc import Sequence

import numpy as np

from app.analysis.recorded.envelope import envelope
from app.analysis.recorded.stored_log import StoredLog
from app.analysis.recorded.traces import Trace
from app.charts.chart import COLOURS, Axis, Chart, Scale, Series
from controllers.sequence.execution.state import Event, EventKind
from instruments.units import clock_text

TIME_TITLE = "Time (h:min:s)"
_PIXELS = 900
_UNMARKED = (EventKind.INFO, EventKind.MODE, EventKind.OFF)


def marked_events(log: StoredLog) -> list[Event]:
    """Those that are out of the ordinary, by time."""
    return sorted(
        (event for event in log.events if event.kind not in _UNMARKED), key=lambda event: event.time_s
    )


def whole_span_s(logs: Sequence[StoredLog]) -> tuple[float, float]:
    return min(log.span_s[0] for log in logs), max(log.span_s[1] for log in logs)


def log_labels(logs: Sequence[StoredLog]) -> list[str]:
    """Their DUTs, unless two have the same."""
    names = [log.name for log in logs]
    return [log.path.stem if names.count(log.name) > 1 else log.name for log in logs]


def time_charts(
    logs: Sequence[StoredLog], names: Sequence[str], span_s: tuple[float, float] | None = None
) -> list[Chart]:
    """A chart for each quantity. Of several logs, each has one colour."""
    span_s, labels, is_alone = span_s or whole_span_s(logs), log_labels(logs), len(logs) == 1
    envelopes = [
        envelope(log.samples, [name for name in names if name in log.traces], *span_s, _PIXELS)
        for log in logs
    ]
    marks = [event.time_s for event in marked_events(logs[0])] if is_alone else []
    across, bands = Axis(TIME_TITLE, scale=Scale.CLOCK, span=span_s), logs[0].bands if is_alone else ()
    charts = []
    for name in names:
        trace, series = next(log.traces[name] for log in logs if name in log.traces), list[Series]()
        for index, drawn in enumerate(envelopes):
            channels = list(drawn.values[name].T) if name in drawn.values else []
            breaks = np.unique(drawn.times_s.searchsorted(logs[index].gaps_s))
            for channel, values in enumerate(channels):
                if is_alone:
                    label = _channel_labels(trace, len(channels))[channel]
                else:
                    label = "" if channel else labels[index]
                colour = trace.colour + channel if is_alone else index
                pieces = zip(
                    np.split(drawn.times_s, breaks), np.split(trace.scale * values, breaks), strict=True
                )
                series += (Series(label * (not n), *piece, colour) for n, piece in enumerate(pieces))
        up = Axis(trace.axis_title, least_span=trace.least_span)
        charts.append(Chart(trace.name, across, up, series, bands=bands, marks=marks))
    return charts


def readout(logs: Sequence[StoredLog], names: Sequence[str], time_s: float) -> tuple[float, str]:
    """The recorded row nearest to a time: its own time, and its values in words."""
    texts, shown_s = [], time_s
    for label, log in zip(log_labels(logs), logs, strict=True):
        if not log.samples.count or (len(logs) > 1 and not log.span_s[0] <= time_s <= log.span_s[1]):
            continue
        row = log.samples.nearest_row(time_s)
        if len(logs) == 1:
            shown_s = float(log.samples.rows("time", row, row + 1)[0, 0])
        else:
            texts.append(f"{label}:")
        texts += [
            log.traces[name].readout(
                log.samples.rows(name, row, row + 1)[0].tolist(), named=name not in log.usual_traces
            )
            for name in names
            if name in log.traces
        ]
    return shown_s, "    ".join((clock_text(max(shown_s, 0.0)), *texts))


def legend_of(logs: Sequence[StoredLog], names: Sequence[str]) -> list[tuple[str, int]]:
    """Labels with their colours: of the logs, or else of the channels of one."""
    if len(logs) > 1:
        return [(label, index) for index, label in enumerate(log_labels(logs))]
    entries: list[tuple[str, int]] = []
    for name in names:
        trace, count = logs[0].traces[name], logs[0].samples.channels[name]
        entries += zip(_channel_labels(trace, count), trace.colours(count), strict=True)
    return [entry for entry in dict.fromkeys(entries) if entry[0]]


def _channel_labels(trace: Trace, count: int) -> list[str]:
    """Colours come round again, so one label names all the channels of a colour."""
    labels = [""] * count
    for first in range(min(count, COLOURS) if count > 1 else 0):
        numbers = range(first + 1, count + 1, COLOURS)
        labels[first] = f"{trace.channel} {', '.join(map(str, numbers[:2]))}{'...' if numbers[2:] else ''}"
    return labels
