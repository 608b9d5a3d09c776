"""A run's state in the words that the window and the command line both use."""

import math
from collections.abc import Sequence

from app.runs.watching.control import Glance
from controllers.impedance.points import Point
from controllers.sequence.execution.state import Mode, Status, StepRun
from controllers.sequence.language.grading import FAIL, PASS, Judgement, verdict
from controllers.sequence.language.steps import Action
from instruments.units import duration_text, frequency_text

_CHARGING = {
    Mode.CONSTANT_CURRENT: "CCCM",
    Mode.CONSTANT_VOLTAGE: "CVCM",
    Mode.CONSTANT_POWER: "CP",
    Mode.CONSTANT_RESISTANCE: "CR",
}
_DISCHARGING = {**_CHARGING, Mode.CONSTANT_CURRENT: "CC", Mode.CONSTANT_VOLTAGE: "CV"}


def activity(glance: Glance) -> str:
    mode, action = Mode(glance.mode), glance.progress.action
    if glance.progress.awaits_link:
        return "OUTPUT MAY BE ON" if glance.progress.may_be_on else "WAITING FOR LINK"
    if mode is Mode.PAUSED:
        return "WAITING FOR YOU" if action == Action.PAUSE else "PAUSED"
    if glance.progress.awaits_chamber_c is not None:
        return f"WAITING FOR {glance.progress.awaits_chamber_c:g} °C"
    if action == Action.SWEEP:
        return "SWEEPING"
    if mode is Mode.REST:
        return "EQUALIZING" if glance.progress.is_balancing and action != Action.REST else "RESTING"
    is_charging = action == Action.CHARGE or (action != Action.DISCHARGE and not glance.current_a < 0)
    return f"CHARGING ({_CHARGING[mode]})" if is_charging else f"DISCHARGING ({_DISCHARGING[mode]})"


def tone(glance: Glance) -> str:
    """The name of the colour that goes with the activity."""
    return {
        "CHARGING": "charge",
        "DISCHARGING": "discharge",
        "RESTING": "live" if glance.progress.is_balancing else "rest",
        "EQUALIZING": "live",
        "SWEEPING": "live",
        "OUTPUT": "bad",
    }.get(activity(glance).split()[0], "waiting")


def end_tone(status: Status) -> str:
    return {Status.COMPLETED: "good", Status.STOPPED: "idle", Status.IMPORTED: "idle"}.get(status, "bad")


def verdict_tone(result: str) -> str:
    return {PASS: "good", FAIL: "bad"}.get(result, "waiting")


def findings(judgements: Sequence[Judgement]) -> str:
    """The criteria that decided the verdict, each with what was measured."""
    shown = [each for each in judgements if each.result == verdict(judgements)]
    return "; ".join(map(_finding, shown[:4]))


def _finding(judgement: Judgement) -> str:
    if math.isnan(judgement.measured):
        return f"'{judgement.text}' could not be judged, because nothing measured it"
    criterion, must = judgement.text.removeprefix("Expect "), f" is {judgement.measured_text} (must be at"
    return criterion.replace(" > ", f"{must} least ").replace(" < ", f"{must} most ") + ")"


def place(glance: Glance) -> str:
    progress = glance.progress
    cycle = (
        f", cycle {glance.cycle}{f'/{progress.passes}' if progress.passes else ''}"
        + " counting check-ups" * progress.has_check_ups
        if progress.in_repeat
        else ""
    )
    return f"step {progress.step}/{progress.steps}{cycle}"


def time_left(glance: Glance) -> str:
    progress = glance.progress
    if progress.ends_s is None or progress.left_s is None:
        return "time left unknown"
    is_waiting = glance.mode == Mode.PAUSED or progress.awaits_chamber_c is not None
    left_s = progress.left_s if is_waiting else progress.ends_s - glance.time_s
    return f"about {duration_text(left_s)} left" if left_s >= 1 else "about to end"


def mark_text(step: StepRun) -> str:
    return f"Step {step.number} is not as written: {step.mark}"


def impedance_text(point: Point) -> str:
    imaginary = (
        ""
        if math.isnan(point.imaginary_ohm) or not point.frequency_hz
        else f" {1000 * point.imaginary_ohm:+.3f}j"
    )
    where = f"Cell {point.cell}" if point.cell else "Pack"
    return (
        f"{where} at {frequency_text(point.frequency_hz)}: {1000 * point.real_ohm:.3f}{imaginary} mOhm, "
        f"+-{1000 * point.sigma_ohm:.2g}"
    )
