"""A log opened for review: all that describes it in memory, and its rows left on the disk."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from app.analysis.recorded.samples import Samples
from app.analysis.recorded.summary import Summary, summarize
from app.analysis.recorded.traces import TRACES, Trace, trace_for
from app.logs.hdf5_reader import LogFile, open_log
from app.logs.records import Header, decode
from app.logs.sweeps import read_sweeps
from controllers.impedance.spectrum import Spectrum
from controllers.sequence.execution.state import Event, Status, gap_times_s
from controllers.sequence.language.grading import Judgement

_USUAL_TRACES = ("voltage", "current", "cell_voltage", "temperature", "chamber_temperature")
_UNPLOTTED = ("time", "unix_time")


@dataclass(frozen=True, eq=False)
class StoredLog:
    summary: Summary
    header: Header
    events: list[Event]
    # PASS, FAIL or INCOMPLETE; empty without criteria.
    verdict: str
    judgements: list[Judgement]
    sweeps: list[Spectrum]
    # By key, the source and the text of each file that the run was made from.
    texts: dict[str, tuple[str, str]]
    samples: Samples

    @property
    def path(self) -> Path:
        return self.summary.log

    @property
    def name(self) -> str:
        return self.summary.dut or self.path.stem

    @property
    def is_imported(self) -> bool:
        return self.summary.status == Status.IMPORTED

    @cached_property
    def span_s(self) -> tuple[float, float]:
        if not self.samples.count:
            return (0.0, 1.0)
        first_s, last_s = self.samples.take("time", np.array([0, self.samples.count - 1]))[:, 0].tolist()
        return (first_s, last_s if last_s > first_s else first_s + 1.0)

    @cached_property
    def traces(self) -> dict[str, Trace]:
        """All that can be plotted, the most wanted first."""
        units = self.samples.units
        names = dict.fromkeys([*(name for name in TRACES if name in units), *units])
        traces = {name: trace_for(name, units[name]) for name in names if name not in _UNPLOTTED}
        # A coin cell's microamperes would be a flat line of zeros.
        if "current" in traces and 0 < self.largest_current_a < TRACES["current"].least_span:
            for name, trace in traces.items():
                if trace.unit in ("A", "Ah", "W", "Wh"):
                    traces[name] = replace(trace, unit=f"m{trace.unit}", scale=1000 * trace.scale)
        return traces

    @cached_property
    def usual_traces(self) -> list[str]:
        channels = self.samples.channels
        return [
            name
            for name in _USUAL_TRACES
            if name in channels and (name != "cell_voltage" or channels[name] > 1)
        ]

    @cached_property
    def largest_current_a(self) -> float:
        return float(np.fmax.reduce(np.abs(self.samples.extremes("current")), axis=None, initial=0.0))

    @cached_property
    def gaps_s(self) -> list[float]:
        return gap_times_s(self.events)

    @cached_property
    def bands(self) -> list[tuple[float, float, str]]:
        """The start, end and tone of each step that charged or discharged."""
        return [
            (step.run.start_s, step.end_s, "charge" if step.moved.net_ah > 0 else "discharge")
            for step in self.summary.steps
            if abs(step.moved.net_ah) > 1e-9 and step.run.mode != "rest"
        ]


def local_time_text(start_time: str) -> str:
    try:
        return f"{datetime.fromisoformat(start_time).astimezone():%Y-%m-%d %H:%M}"
    except (ValueError, OverflowError, OSError):
        return ""


def open_finished(path: Path) -> StoredLog:
    summary = summarize(path)
    with open_log(path) as log:
        header = _header(log)
        opened = StoredLog(
            summary,
            header,
            log.events(),
            log.text("verdict"),
            list(log.judgements()),
            read_sweeps(log),
            log.every_text(),
            Samples(log, header.columns),
        )
        # Read now, because the window asks for them on its own thread.
        _ = opened.span_s, opened.traces
    return opened


def _header(log: LogFile) -> Header:
    records = log.dataset("internal/records")
    header = decode(records[0]) if len(records) else None
    if not isinstance(header, Header):
        raise ValueError("it has no header")
    return header
