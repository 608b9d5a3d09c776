"""Whether an end condition is met. One whose reading is missing is not."""

import math
from dataclasses import dataclass

from controllers.estimation.coulombs import Totals
from controllers.reading import Reading, extremes
from controllers.sequence.cursor import Cursor, Loop
from controllers.sequence.drive import TIME_ROUNDING_S
from controllers.sequence.plan import Plan
from controllers.sequence.steps import VOLTAGES, Condition, Step, Subject

# A NiMH cell that has stood for long shows a false peak in its first minutes of charge.
_PEAK_HOLD_OFF_S = 180.0
# The highest of a few readings must have dropped, so that one noisy reading ends nothing.
_DROP_READINGS = 3
_SCANNED = (Subject.ANY_CELL, Subject.EVERY_CELL, Subject.SPREAD, Subject.TEMPERATURE)


@dataclass(slots=True)
class Facts:
    """What conditions look at besides the reading."""

    moved: Totals
    soc: float
    capacity_ah: float | None
    current_a: float
    # False while a board draws on the cells, which makes them look closer than they are.
    is_looking: bool = True
    is_balanced: bool = False


def measured(subject: Subject, above: bool, reading: Reading, facts: Facts) -> float:
    if subject is Subject.VOLTAGE:
        return reading.voltage_v
    if subject is Subject.BALANCED:
        return float(facts.is_balanced)
    if subject is Subject.CURRENT:
        return abs(facts.current_a)
    if subject is Subject.SOC:
        return facts.soc
    if subject is Subject.CHARGE:
        return abs(facts.moved.net_ah)
    if subject is Subject.ENERGY:
        return abs(facts.moved.net_wh)
    if subject is Subject.SHARE:
        return abs(facts.moved.net_ah) / facts.capacity_ah if facts.capacity_ah else math.inf
    if subject is Subject.TEMPERATURE:
        hottest_c = extremes(reading.temperatures_c)[1]
        return hottest_c if above or not math.isnan(sum(reading.temperatures_c)) else math.nan
    low_v, high_v = extremes(reading.cells_v)
    if subject is Subject.ANY_CELL:
        return high_v if above else low_v
    if math.isnan(sum(reading.cells_v)):
        return math.nan
    if subject is Subject.EVERY_CELL:
        return low_v if above else high_v
    return high_v - low_v if subject is Subject.SPREAD and (above or facts.is_looking) else math.nan


def is_met(condition: Condition, threshold: float, reading: Reading, facts: Facts) -> bool:
    value = measured(condition.subject, condition.above, reading, facts)
    return value >= threshold - 1e-9 if condition.above else value <= threshold + 1e-9


def repeat_ends(
    plan: Plan, cursor: Cursor, reading: Reading, facts: Facts
) -> tuple[Loop | None, Condition | str | None, float]:
    """The outermost Repeat that is over, and why; and how long until the time of the next is up."""
    soonest_s = math.inf
    for loop, repeat in cursor.repeats() if cursor.position.loops else ():
        left_s = loop.started_s + repeat.duration.value - reading.time_s if repeat.duration else math.inf
        live = (each for each in repeat.until if each.subject is not Subject.CAPACITY)
        met = next((each for each in live if is_met(each, plan.threshold(each), reading, facts)), None)
        if met or left_s <= TIME_ROUNDING_S:
            return loop, met or "time of Repeat", math.inf
        soonest_s = min(soonest_s, left_s)
    return None, None, soonest_s


class Ends:
    """The end conditions of one step, from when it starts or continues."""

    def __init__(self, plan: Plan, step: Step) -> None:
        self._step = step
        self._conditions = [(condition, plan.threshold(condition)) for condition in step.until]
        self.readings = 0
        self._first_s = math.nan
        self._peak_v = -math.inf
        self._recent_v: list[float] = []

    def met_already(self, reading: Reading, facts: Facts) -> Condition | None:
        """A condition that holds before the step starts, and that starting it could not undo."""
        for condition, threshold in self._conditions:
            if condition.subject in VOLTAGES:
                side = 1 if condition.above else -1
                certain = side == self._step.direction and side * reading.current_a <= 0
            else:
                certain = condition.subject in (Subject.SOC, Subject.TEMPERATURE)
            if certain and is_met(condition, threshold, reading, facts):
                return condition
        return None

    def met(self, reading: Reading, facts: Facts, *, current_counts: bool) -> Condition | None:
        self.readings += 1
        if self.readings == 1:
            self._first_s = reading.time_s
        for condition, threshold in self._conditions:
            subject = condition.subject
            if subject is Subject.CURRENT and not (condition.above or current_counts):
                continue
            if subject in _SCANNED and reading.scanned_s < self._first_s:
                continue
            if (
                self._drop_v(reading) >= threshold
                if subject is Subject.VOLTAGE_DROP
                else is_met(condition, threshold, reading, facts)
            ):
                return condition
        return None

    def seconds_to_count(self, reading: Reading, facts: Facts) -> float:
        """When a counted condition will be met at this current, so that a reading can be taken then."""
        soonest_s = math.inf
        for condition, threshold in self._conditions:
            subject = condition.subject
            if subject in (Subject.CHARGE, Subject.ENERGY, Subject.SHARE) and abs(reading.current_a) > 0:
                per_hour = abs(reading.current_a) * (reading.terminal_v if subject is Subject.ENERGY else 1)
                per_hour /= (facts.capacity_ah or 1) if subject is Subject.SHARE else 1
                left_s = 3600 * (threshold - measured(subject, True, reading, facts)) / max(per_hour, 1e-12)
                soonest_s = min(soonest_s, max(left_s, 0.01))
        return soonest_s

    def _drop_v(self, reading: Reading) -> float:
        if reading.time_s - self._first_s < _PEAK_HOLD_OFF_S or math.isnan(reading.voltage_v):
            return 0.0
        self._recent_v = [*self._recent_v[1 - _DROP_READINGS :], reading.voltage_v]
        self._peak_v = max(self._peak_v, min(self._recent_v))
        return self._peak_v - max(self._recent_v)
