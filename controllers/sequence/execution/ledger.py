"""The engine's books: charge counted, steps opened and closed, capacities, marks, and what is reported."""

import math
from dataclasses import replace

from controllers.bench_model import SLOWEST_REFRESH_S, TRIM_V, BenchModel, expected_a
from controllers.estimation.coulombs import CoulombCounter, Totals
from controllers.impedance.points import Point
from controllers.reading import Reading
from controllers.sequence.execution.shortfalls import COLLAPSED, CUT_SHORT, NO_CAPACITY
from controllers.sequence.execution.state import (
    NOT_AS_WRITTEN,
    Event,
    EventKind,
    State,
    StepResult,
    StepRun,
)
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import (
    LONGEST_PULSE_S,
    Action,
    Condition,
    Step,
    Subject,
    leaves,
    measures_capacity,
)
from instruments.pack import Chemistry
from instruments.roles import Source

# A little more than came out may go back in, or losses and the meters' gains would add up over months.
_LOSSES = 1.05
_MOST_MARKS_TOLD = 20
# For one cell: one that falls this far at once was not empty.
_COLLAPSE_V = 0.3


class Ledger:
    def __init__(self, plan: Plan, state: State, model: BenchModel) -> None:
        self.plan, self._state, self._model = plan, state, model
        self._longest_gap_s = (
            math.inf if model.is_perfect else plan.limits.reading_age_max_s + 2 * plan.period_s + 1
        )
        self._counter = CoulombCounter(state.totals, self._longest_gap_s)
        self._reports: list[Event | StepResult | Point] = []
        self._warned: set[str] = set()
        self._last = Reading(0.0, math.nan, math.nan)
        # The step that has ended, until it is known when its output went off; and how far its clock ran.
        self._ended: tuple[StepResult, float] | None = None
        self._moved_ah = (state.totals.charge_ah, state.totals.discharge_ah)
        # False until the first step has been switched.
        self.has_started = False

    @property
    def moved(self) -> Totals:
        """In the running step."""
        run = self._state.step
        return self._state.totals.since(run.totals_before if run else self._state.totals)

    @property
    def is_unseen(self) -> bool:
        """Whether the step's only current is one that no reading has shown."""
        run, model = self._state.step, self._model
        return bool(run and model.changed_s == run.start_s and self._unseen_a())

    @property
    def completion(self) -> str:
        count = self._state.marked_steps
        marked = f", but {count} step{'s were' if count > 1 else ' was'} {NOT_AS_WRITTEN}" if count else ""
        return f"The sequence is complete{marked}"

    def take_reports(self) -> list[Event | StepResult | Point]:
        reports, self._reports = self._reports, []
        return reports

    def report(self, report: Event | Point) -> None:
        self._reports.append(report)

    def tell(self, kind: EventKind, text: str) -> None:
        self._reports.append(Event(self._state.time_s, kind, text))

    def warn_once(self, topic: str, text: str) -> None:
        if text and topic not in self._warned:
            self._warned.add(topic)
            self.tell(EventKind.WARNING, text)

    def tell_offsets(self) -> None:
        for role, offset_a in self._model.offsets_a.items():
            if abs(offset_a) > self.plan.pack.capacity_ah / 200:
                text = (
                    f"The {role} reads {1000 * abs(offset_a):.1f} mA at rest. That zero offset is taken off"
                )
                self.warn_once(role, f"{text} its readings; small currents are less accurate for it.")

    def mark(self, why: str) -> None:
        state = self._state
        assert state.step is not None
        state.step.fell_short = True
        if state.mark_step(why) and state.marked_steps <= _MOST_MARKS_TOLD:
            self.tell(EventKind.WARNING, f"Line {state.step.line} is not done as written. {why}")

    def count(self, reading: Reading) -> tuple[float, bool]:
        """Returns the time since the reading before, and whether that is a gap."""
        state, model = self._state, self._model
        since_s = reading.time_s - state.time_s if self.has_started else 0.0
        state.time_s = reading.time_s
        if not math.isnan(reading.voltage_v):
            self._last = reading
        if model.shows_current and self.has_started:
            self._counter.began_no_sooner(model.flows_since_s)
            self._counter.add(reading.time_s, reading.terminal_v, reading.current_a)
        totals, (charge_ah, discharge_ah) = state.totals, self._moved_ah
        self._moved_ah = (totals.charge_ah, totals.discharge_ah)
        in_ah = totals.charge_ah - charge_ah if not abs(reading.current_a) <= model.noise_a else 0.0
        out_ah = _LOSSES * (totals.discharge_ah - discharge_ah)
        state.net_charged_ah = max(0.0, state.net_charged_ah + in_ah - out_ah)
        return since_s, since_s > self._longest_gap_s

    def switched(self, off_s: float, on_s: float) -> None:
        state = self._state
        self._stop_counting(off_s, on_s)
        state.time_s, self.has_started = on_s, True
        if state.step and math.isnan(state.step.start_s):
            state.step.start_s, state.step.totals_before = on_s, replace(state.totals)

    def finish(self, why: str, off_s: float) -> None:
        state, run = self._state, self._state.step
        if self._ended is None and run and not math.isnan(run.start_s):
            self._ended = (StepResult(run, off_s, state.totals, self._last.voltage_v, why), math.inf)
        self.switched(off_s, max(off_s, state.time_s))

    def begin_step(self, step: Step, index: int, cycle: int, reading: Reading, *, is_check_up: bool) -> None:
        """Its start is not known until it has been switched."""
        state = self._state
        number = state.step.number + 1 if state.step else 1
        mode = f"{step.action.lower()}{'-cccv' if step.hold else ''}"
        state.step = StepRun(number, index, step.line, cycle, mode, str(step), reading.voltage_v, math.nan)
        state.step.totals_before, state.step.is_check_up = replace(state.totals), is_check_up
        # Told at once if it can only end empty. A pulse has such an end merely as a guard.
        empties = (
            step.until and not step.duration and all(measures_capacity(step, each) for each in step.until)
        )
        if state.lacks_a_charge and empties and not (self.plan.is_partial(step) or self.plan.converts):
            self.mark(CUT_SHORT)
        for loop in state.position.loops:
            if loop.totals_before is None:
                loop.totals_before = replace(state.totals)
                state.cycle_capacity_ah = None if loop is state.position.loops[0] else state.cycle_capacity_ah
        if not state.position.loops:
            state.cycle_capacity_ah = None

    def end_step(
        self, step: Step, reason: Condition | str, reading: Reading, *, is_clock_running: bool
    ) -> None:
        state, run, capacity_ah = self._state, self._state.step, None
        assert run is not None
        self.tell_offsets()
        if step.ambient:
            state.ambient_c, state.soak_s = step.ambient.value, step.soak.value if step.soak else 0.0
        ends = [each.subject for each in leaves((reason,))] if isinstance(reason, Condition) else []
        if Subject.SHARE in ends and state.capacity_ah is None:
            self.mark(NO_CAPACITY)
        # The Ah of a converter's bus are not the cells'.
        if isinstance(reason, Condition) and measures_capacity(step, reason) and not self.plan.converts:
            # It forgives as much again as it took out, so a shallow one cannot hide a leak.
            out_ah = max(0.0, state.net_ah_when_charged - state.totals.net_ah)
            state.net_charged_ah = max(0.0, state.net_charged_ah - out_ah)
            if not self.plan.is_partial(step):
                # Too soon for a second voltmeter to tell an empty pack from long leads.
                is_void = run.elapsed_s < SLOWEST_REFRESH_S and out_ah < self.plan.pack.capacity_ah / 1000
                if is_void and run.voltage_before_v - reading.voltage_v > _COLLAPSE_V * self.plan.pack.series:
                    self.mark(COLLAPSED)
                if state.lacks_a_charge:
                    self.mark(CUT_SHORT)
                if state.counts_from_full and not (run.mark or is_void):
                    state.note_capacity(capacity_ah := out_ah, is_check_up=run.is_check_up)
                state.unmeasured = state.unmeasured + 1 if capacity_ah is None else 0
                state.lacks_a_charge = False
        elif step.action in (Action.CHARGE, Action.HOLD) and self.moved.net_ah > 0:
            is_pulse = run.elapsed_s <= LONGEST_PULSE_S and state.totals.net_ah < state.net_ah_when_charged
            if not is_pulse:
                state.net_ah_when_charged, state.counts_from_full = state.totals.net_ah, not run.fell_short
            if not run.fell_short and self._is_full(reading, ends):
                state.net_ah_when_full = state.totals.net_ah
            if ends or self._is_full(reading, ends):
                state.lacks_a_charge = False
        result = StepResult(run, reading.time_s, state.totals, reading.voltage_v, str(reason), capacity_ah)
        self._ended = (result, reading.time_s if is_clock_running else math.inf)

    def leave_by_hand(self, step: Step, reading: Reading, going_to: int | None) -> None:
        """Notes a charge that this cuts off or passes over. A jump back counts as one round the end."""
        assert self._state.step is not None
        program, here = self.plan.program, self._state.step.index
        passed: list[object] = [] if self._is_full(reading, []) else [step]
        if going_to is not None and going_to > here:
            passed += program[here + 1 : going_to]
        elif going_to is not None and step.action is not Action.DISCHARGE:
            passed += (*program[here + 1 :], *program[:going_to])
        self._state.lacks_a_charge |= any(
            isinstance(each, Step)
            and each.action in (Action.CHARGE, Action.HOLD)
            and not (each.duration and each.duration.value <= LONGEST_PULSE_S)
            for each in passed
        )

    def _is_full(self, reading: Reading, ends: list[Subject]) -> bool:
        pack, practice = self.plan.pack, self.plan.pack.cell.practice
        if pack.cell.chemistry is Chemistry.NIMH:
            has_peaked = Subject.VOLTAGE_DROP in ends or Subject.TEMPERATURE_RATE in ends
            return has_peaked or self.moved.net_ah >= pack.capacity_ah
        is_tapered = reading.current_a / pack.capacity_ah <= 2.5 * practice.end_a / pack.cell.capacity_ah
        is_up = reading.voltage_v >= (practice.full_v - TRIM_V) * pack.series
        return is_up and is_tapered and not self.plan.converts

    def _unseen_a(self) -> float:
        """The best guess at a current that no reading has shown yet: what it was set to."""
        demand, last = self._model.demand, self._last
        is_near_voltage = isinstance(demand, Source) and not last.terminal_v < 0.98 * demand.voltage_v
        return 0.0 if self._model.shows_current or is_near_voltage else expected_a(demand, last)

    def _stop_counting(self, off_s: float, on_s: float) -> None:
        if unseen_a := self._unseen_a():
            self._counter.add(off_s, self._last.terminal_v, unseen_a)
        self._counter.switched(off_s, on_s)
        if self._ended:
            (ended, counted_s), self._ended = self._ended, None
            ended.run.elapsed_s += max(0.0, off_s - counted_s)
            moved = self._state.totals.since(ended.run.totals_before)
            self._reports.append(replace(ended, end_s=off_s, moved=moved))
