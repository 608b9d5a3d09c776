"""What to say about one run, in large letters and in a sentence."""

import math
from dataclasses import dataclass
from pathlib import Path

from app.analysis.recorded.capacity import last_capacity_ah
from app.logs.contents import Contents
from app.logs.follow import History
from app.logs.records import Header
from app.runs.watching import wording
from app.runs.watching.overview import Tile, glance_at
from app.runs.watching.registry import Life
from controllers.sequence.execution.state import EventKind, Mode, Status
from controllers.sequence.language.grading import FAIL, PASS, verdict
from controllers.sequence.language.steps import Action
from instruments.units import clock_text

_MOST_BANDS = 2000


@dataclass(frozen=True)
class Headline:
    state: str
    tone: str
    detail: str
    can_resume: bool = False
    can_recover: bool = False

    @property
    def is_grave(self) -> bool:
        return self.state in ("TRIPPED", "FAULT", "SWITCHING OFF")

    @property
    def trouble(self) -> str:
        """The detail, if it may tell of something that went wrong."""
        is_verdict_alone = self.state == FAIL and not self.can_resume
        return self.detail if self.tone in ("bad", "waiting") and not is_verdict_alone else ""


def headline(log: Path, contents: Contents | None, tile: Tile | None, *, is_written: bool) -> Headline:
    """`tile` is the run's, if it is one of this user's. `is_written`: the log itself exists."""
    is_running = tile is not None and tile.life is Life.RUNNING
    if contents is None:
        return Headline("STARTING" if is_running else "OPENING", "waiting", str(log))
    end, glance = contents.end, glance_at(contents)
    if end is None and is_running:
        if tile and not tile.answers:
            return Headline(
                "NOT ANSWERING",
                "bad",
                "The run's process does not answer. Its guard ends it and switches off if this lasts.",
            )
        if glance and glance.progress.awaits_link:
            outputs = "Switch the outputs off by hand" if glance.progress.may_be_on else "Outputs are off"
            detail = (
                f"A link is lost. {outputs}. The run goes on by itself when the link is back; Stop ends it."
            )
            return Headline(wording.activity(glance), wording.tone(glance), detail)
        if contents.events and contents.events[-1].kind in (EventKind.TRIP, EventKind.FAULT):
            return Headline("SWITCHING OFF", "bad", contents.events[-1].text)
        if glance is None:
            return Headline("STARTING", "waiting", str(log))
        detail = f"{clock_text(glance.time_s)} elapsed, {wording.place(glance)}, {wording.time_left(glance)}"
        # The bar above may already hold those of the next test.
        dut = contents.header.dut and f" on DUT {contents.header.dut}"
        detail = f"{contents.header.sequence}{dut}: {detail}"
        if glance.mode == Mode.PAUSED:
            message = glance.progress.message if glance.progress.action == Action.PAUSE else ""
            detail = f"{message or 'Outputs are off'}  \N{EM DASH}  press Continue to go on.   ({detail})"
        return Headline(wording.activity(glance), wording.tone(glance), detail)

    status = end.status if end else Status.INTERRUPTED
    can_resume = status not in (Status.COMPLETED, Status.IMPORTED) and not (
        is_running or contents.header.is_snapshot or contents.header.is_manual
    )
    can_recover = not is_written and not is_running
    reason = (
        end.reason
        if end
        else (tile and tile.cause) or "The run did not end: its process died, or the computer lost power"
    )
    where = (
        f"Log: {log}"
        if is_written
        else "The log is being written."
        if is_running
        else "Everything up to then is in its journal."
    )
    if tile.may_be_on if tile and not is_running else end and end.unconfirmed:
        unconfirmed = " ".join(end.unconfirmed) if end else ""
        return Headline(
            "OUTPUT MAY BE ON",
            "bad",
            f"{unconfirmed or 'Nothing has confirmed the outputs off.'} Press ALL OFF. {reason.rstrip('.')}.",
            can_resume,
            can_recover,
        )
    if end and end.unconfirmed and tile and tile.cause:
        where = f"The outputs have since been confirmed off. {where}"
    # Green says from afar that the test was done as written.
    is_marked = status is Status.COMPLETED and any(step.run.mark for step in contents.steps)
    result = verdict(end.judgements) if end else ""
    if end and (result in (PASS, FAIL) or (result and status is Status.COMPLETED and not is_marked)):
        findings = wording.findings(end.judgements)
        ended = "" if status is Status.COMPLETED else f"{status.upper()}: {reason.rstrip('.')}. "
        return Headline(
            result, wording.verdict_tone(result), f"{ended}{findings}. {where}", can_resume, can_recover
        )
    state, tone = ("NOT AS WRITTEN", "waiting") if is_marked else (status.upper(), wording.end_tone(status))
    return Headline(state, tone, f"{reason.rstrip('.')}. {where}", can_resume, can_recover)


def marks(contents: Contents) -> str:
    """The latest step that is not as written, and how many others there are."""
    running = contents.checkpoint.state.step if contents.checkpoint else None
    runs = [*(step.run for step in contents.steps), *([running] if running and not contents.end else [])]
    marked = list({run.number: run for run in runs if run.mark}.values())
    if not marked:
        return ""
    return wording.mark_text(marked[-1]) + (
        f" ({len(marked)} steps are marked; see Steps.)" if marked[1:] else ""
    )


def step_charge_ah(contents: Contents) -> float:
    """What the running step has moved so far, in whichever direction."""
    last, step = contents.last, contents.checkpoint.state.step if contents.checkpoint else None
    if not (last and step):
        return math.nan
    net_ah = float(last["charge_ah"] - last["discharge_ah"])
    return abs(net_ah - step.totals_before.net_ah) if last["step"] == step.number else 0.0


def live_figures(history: History, *, is_live: bool) -> dict[str, float]:
    """While it runs, the charge is the step's; afterwards the run's, with any measured capacity."""
    contents = history.contents
    if not (last := contents.last):
        return {}
    # The steps also have what flowed between the last reading and off.
    net_ah = (
        sum(step.moved.net_ah for step in contents.steps)
        if contents.end
        else float(last["charge_ah"] - last["discharge_ah"])
    )
    figures = {"voltage": float(last["voltage"]), "current": float(last["current"]), "charge": net_ah}
    if is_live and not math.isnan(step_ah := step_charge_ah(contents)):
        figures["charge"] = step_ah
    elif (capacity_ah := last_capacity_ah(contents.steps)) is not None:
        figures["capacity"] = capacity_ah
    if "temperature" in last:
        figures["temperature"] = max(history.newest("temperature"), default=math.nan)
    return figures


def limit_lines(header: Header) -> dict[str, list[float]]:
    """For each trace, the values at which the run trips."""

    def scaled(**factors: float) -> list[float]:
        return [factor * header.limits[name] for name, factor in factors.items() if name in header.limits]

    has_bus = any(column.path == "samples/pack_voltage" for column in header.columns)
    return {
        "voltage": scaled(bus_voltage_max_v=1)
        if has_bus
        else scaled(cell_voltage_min_v=header.series, cell_voltage_max_v=header.series),
        "current": [
            *scaled(discharge_current_max_a=-1, charge_current_max_a=1, bus_current_max_a=1),
            *scaled(bus_current_max_a=-1),
        ],
        "cell_voltage": scaled(cell_voltage_min_v=1, cell_voltage_max_v=1),
        "temperature": scaled(temperature_min_c=1, temperature_max_c=1),
    }


def step_bands(contents: Contents) -> list[tuple[float, float, str]]:
    """The start, end and tone of the latest steps that charged or discharged."""
    steps = contents.steps[-_MOST_BANDS:]
    bands = [(step.run.start_s, step.end_s, step.moved.net_ah) for step in steps]
    running = contents.checkpoint.state.step if contents.checkpoint and not contents.end else None
    if running and (last := contents.last) and not (steps and steps[-1].run.number >= running.number):
        bands.append(
            (
                running.start_s,
                float(last["time"]),
                float(last["charge_ah"] - last["discharge_ah"]) - running.totals_before.net_ah,
            )
        )
    return [
        (start_s, end_s, "charge" if net_ah > 0 else "discharge")
        for start_s, end_s, net_ah in bands
        if abs(net_ah) > 1e-9
    ]
