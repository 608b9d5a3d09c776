"""The ways in which a step falls short of what was written, each with the words that mark it."""

import math
from dataclasses import replace

from controllers.bench_model import (
    SLOWEST_ANSWER_S,
    SLOWEST_REFRESH_S,
    USUAL_REFRESH_S,
    BenchModel,
    expected_a,
    flowing_a,
)
from controllers.reading import Reading
from controllers.sequence.execution.drive import Drive
from controllers.sequence.execution.ends import Watch
from controllers.sequence.execution.held_voltage import FAR_SHORT_V
from controllers.sequence.execution.state import OPERATOR, Mode
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import VOLTAGES, Action, Condition, Step, Subject
from instruments.roles import Sink, Source

UNHEALTHY_END = (
    "The voltage leapt to its end, as a healthy cell's does not. "
    "Check the cell's contacts and the sense leads."
)
COLLAPSED = (
    "The voltage fell to its end as soon as the current began. The current is too high for this cell, or "
    "the leads and contacts drop too much. Wire sense leads to the cell, or use less current."
)
UNSEEN = (
    "The step was over before the meter showed its current, so its charge is counted from the setting. "
    "Make it longer; bench-check tells the shortest pulse that this bench measures."
)
NO_CAPACITY = "No capacity has been measured, so there was none to go by. See the marks before it."
CUT_SHORT = "The operator cut the charge before it short, or jumped over it, so it measures no capacity."
_DIED_AWAY = "The current died away before any end was reached. Give the step a current or a time to end at."
# For one cell: a held voltage that is missed by this much at the step's end.
_MISSED_V = 0.02
_SUPPLY_CURE = "Wire the supply's sense leads to the cell, or use shorter, thicker leads and no diode."
_SHORT_CURE = "A lead may be open or too long, or the supply slow to start. Run bench-check."
# How long a current must have stopped falling: after a clear fall; a small current; any other.
_STALLED_S = (20.0, 3600.0, 86400.0)
_AWAITED = (Subject.EVERY_CELL, Subject.SPREAD, Subject.BALANCED, Subject.CURRENT_RATE, Subject.ALL)


class Shortfalls:
    def __init__(self, plan: Plan, step: Step, drive: Drive, model: BenchModel) -> None:
        self._plan, self._drive, self._model = plan, drive, model
        tapers = [each for each in step.until if each.subject is Subject.CURRENT and not each.above]
        # Time, a board or a climate chamber can end a step whose current has stopped falling.
        awaited = _AWAITED if tapers else (*_AWAITED, Subject.TEMPERATURE)
        is_waiting = step.duration or not step.until or any(each.subject in awaited for each in step.until)
        self._end_a = math.nan if is_waiting else max(map(plan.threshold, tapers), default=0.0)
        self._first: tuple[float, float] | None = None
        self._lowest = (math.nan, math.inf)
        self._last_a = math.inf
        self._has_levels = not (step.hold or step.action is Action.HOLD or step.sweep or plan.has_bus)
        self._read_s, self._short_readings = math.nan, 0
        # The most that has been asked for since a reading last showed that much, and for how long.
        self._unmet: dict[bool, tuple[float, float]] = {}

    def observe(self, reading: Reading) -> str:
        """A profile's levels may each be over too soon to be judged, and yet never be reached."""
        if not self._has_levels:
            return ""
        model, wanted_a, passed_a = self._model, expected_a(self._model.demand, reading), flowing_a(reading)
        since_s, self._read_s = reading.time_s - max(model.changed_s, self._read_s), reading.time_s
        is_short = model.shows_current and model.is_short_of(abs(passed_a), abs(wanted_a))
        self._short_readings = self._short_readings + 1 if is_short else 0
        most_a, unmet_s = self._unmet.get(wanted_a > 0, (0.0, 0.0))
        if wanted_a and abs(wanted_a) >= 0.95 * most_a and model.age_s < SLOWEST_REFRESH_S:
            self._unmet[wanted_a > 0] = (most_a, unmet_s) = (max(most_a, abs(wanted_a)), unmet_s + since_s)
        if not model.is_short_of(abs(passed_a), self._unmet.get(passed_a > 0, (0.0, 0.0))[0]):
            self._unmet.pop(passed_a > 0, None)
        elif unmet_s > SLOWEST_ANSWER_S:
            return f"No reading showed the {most_a:.3g} A that was asked for again and again. {_SHORT_CURE}"
        return ""

    def at_full_level(self, reading: Reading) -> Reading | None:
        """What the pack would read, if a second reading shows that the instrument is held back."""
        model = self._model
        if not (
            reading.time_s > self._drive.held_back_s and self._drive.is_held_back and model.has_caught_up
        ):
            return None
        further_v = (expected_a(model.demand, reading) - flowing_a(reading)) * model.pack_ohm
        return replace(
            reading,
            voltage_v=reading.voltage_v + further_v,
            cells_v=tuple(cell_v + further_v / self._plan.pack.series for cell_v in reading.cells_v),
        )

    def has_sagged(self, reading: Reading) -> bool:
        """For longer than a meter holds one wrong reading."""
        return reading.time_s - self._drive.held_back_s >= max(USUAL_REFRESH_S, self._model.late_s)

    def sag(self, reading: Reading) -> str:
        demand = self._model.demand
        wanted_a = abs(expected_a(demand, reading))
        passes = f"{abs(flowing_a(reading)):.3g} A instead of a constant {wanted_a:.3g} A"
        if isinstance(demand, Source):
            return (
                f"The supply passed {passes}, held back by its voltage limit of {demand.voltage_v:.3f} V. "
                f"{_SUPPLY_CURE} A higher cell_voltage_max also leaves it more room."
            )
        assert isinstance(demand, Sink)
        return (
            f"The load passed {passes}, held back by its cut-off of {demand.cutoff_v:.3f} V or by its "
            "minimum operating voltage. Use shorter, thicker leads or less current. "
            "A lower cell_voltage_min also leaves it more room."
        )

    def at_end(self, reading: Reading, reason: Condition | str) -> str:
        """A step may be over before a shortfall has lasted long enough to be marked or tripped on."""
        is_on_voltage = isinstance(reason, Condition) and reason.subject in VOLTAGES
        if self._short_readings > 1 and not is_on_voltage and reason != OPERATOR:
            passed_a, wanted_a = abs(flowing_a(reading)), abs(expected_a(self._model.demand, reading))
            return f"It ended at {passed_a:.3g} A instead of a constant {wanted_a:.3g} A. {_SHORT_CURE}"
        return self._short_by(reading, _MISSED_V, "when the step ended")

    def ended_early(self, reading: Reading, met: list[Watch], least_v: float) -> str:
        """The pack's voltmeter has reached an end, but another is `least_v` a cell short of it."""
        for watch in met:
            if watch.condition.subject in VOLTAGES and not watch.is_scanned:
                short_v = self._model.short_by_others_v(reading, watch.side)
                if short_v - watch.lag_v > least_v * self._plan.pack.series:
                    return (
                        f"A step ended at {reading.voltage_v:.3f} V, but by another voltmeter the pack was "
                        f"still {short_v:.3f} V short of that. Wire sense leads to the cell and check their "
                        "clips, or let bench-check calibrate the leads."
                    )
        return ""

    def early_hand_over(self, reading: Reading) -> str:
        return self._short_by(reading, FAR_SHORT_V, "when the current began to taper")

    def stalled(self, reading: Reading) -> str:
        """A current that has stopped falling will never reach its end."""
        if math.isnan(self._end_a) or self._drive.mode is not Mode.CONSTANT_VOLTAGE:
            return ""
        if math.isnan(self._drive.tapered_a(reading)):
            return ""
        time_s, current_a = reading.time_s, max(abs(reading.current_a), self._last_a)
        self._last_a = abs(reading.current_a)
        self._first = self._first or (time_s, self._last_a)
        if current_a < 0.98 * self._lowest[1] - self._model.noise_a / 2:
            self._lowest = (time_s, current_a)
        (first_s, first_a), (lowest_s, lowest_a) = self._first, self._lowest
        is_small = current_a <= self._end_a + self._model.most_zero_a
        least_s = _STALLED_S[0 if lowest_a < first_a / 2 else 1] if is_small else _STALLED_S[2]
        if not time_s - lowest_s > max(least_s, 3 * (lowest_s - first_s)):
            return ""
        if not self._end_a:
            return _DIED_AWAY if current_a <= self._model.noise_a else ""
        return (
            f"The current stopped falling at {1000 * current_a:.3g} mA, above its end of "
            f"{1000 * self._end_a:.3g} mA. The meter has a zero offset, or the cell leaks. "
            "Run bench-check, or end at a higher current."
        )

    def _short_by(self, reading: Reading, least_v: float, when: str) -> str:
        if not self._drive.short_v(reading) > least_v * self._plan.pack.series:
            return ""
        return (
            f"The pack was only at {reading.voltage_v:.3f} V {when}: the supply's leads or a diode drop "
            f"{self._model.supply_drop_v(reading):.2f} V, and it may not be set past the limit. "
            f"{_SUPPLY_CURE}"
        )
