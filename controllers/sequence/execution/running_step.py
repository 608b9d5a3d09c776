"""One step, from when it starts or goes on after a pause: whether it is over, and what it asks for."""

import math
from dataclasses import dataclass, replace

from controllers.bench_model import SLOWEST_REFRESH_S, TRIM_V, USUAL_REFRESH_S, BenchModel
from controllers.estimation.soc import SocEstimate
from controllers.reading import Reading
from controllers.safety import check_limits
from controllers.sequence.execution.balancing import Balancing
from controllers.sequence.execution.converter_drive import ConverterDrive
from controllers.sequence.execution.cursor import Cursor
from controllers.sequence.execution.decision import SOON_S, Decision
from controllers.sequence.execution.drive import TIME_ROUNDING_S, Constant, Drive, Follow, Ramp
from controllers.sequence.execution.ends import Ends, Facts, Watch
from controllers.sequence.execution.held_voltage import FAR_SHORT_V, ConstantThenHeld, Hold
from controllers.sequence.execution.ledger import Ledger
from controllers.sequence.execution.questions import Question
from controllers.sequence.execution.recording import Recorder
from controllers.sequence.execution.shortfalls import NO_CAPACITY, UNHEALTHY_END, UNSEEN, Shortfalls
from controllers.sequence.execution.state import OPERATOR, EventKind, Loop, Mode, State, StepRun
from controllers.sequence.execution.step_phases import CLOCK_STANDS, TRANSITIONS, Phase, Turn
from controllers.sequence.execution.sweep_runner import SweepRunner
from controllers.sequence.execution.trips import Trips
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import COUNTED, VOLTAGES, Action, Condition, Step

# In readings: how long before an edge the next instrument is armed, and how long that may take.
_ARM_AHEAD, _ARMING = 16, 10
_SLOW_READING_S = 0.005


@dataclass(frozen=True)
class Lasting:
    """The parts of the engine that outlive a step."""

    state: State
    cursor: Cursor
    model: BenchModel
    ledger: Ledger
    trips: Trips
    soc: SocEstimate
    balancing: Balancing
    sweeping: SweepRunner


class RunningStep:
    def __init__(self, plan: Plan, parts: Lasting) -> None:
        """Of the state's step. Before the first, it is a rest that never starts."""
        self._state, self._cursor, self._model = parts.state, parts.cursor, parts.model
        self._ledger, self._trips, self._soc = parts.ledger, parts.trips, parts.soc
        self._balancing, self._sweeping = parts.balancing, parts.sweeping
        step = plan.program[parts.state.step.index] if parts.state.step else Step(Action.REST)
        assert isinstance(step, Step)
        self.step, self.phase, self._plan = step, Phase.NEW, plan.within(step)
        self._rated_ah = plan.pack.capacity_ah
        self._question = Question(plan, step, parts.model) if step.question else None
        self.ends = Ends(plan, step, parts.cursor, parts.model)
        self.recorder = Recorder(plan, parts.cursor.record, step)
        self.drive = self._drive_for(self._plan, step)
        self.shortfalls = Shortfalls(plan, step, self.drive, parts.model)
        # Why it is over, once that is known; and the Repeat that ends with it.
        self.reason: Condition | str | None = None
        self.leaving: Loop | None = None
        # Its clock has been counted up to here.
        self.counted_s = math.nan
        self._has_armed = False

    @property
    def is_clock_running(self) -> bool:
        return self.phase not in CLOCK_STANDS

    @property
    def _run(self) -> StepRun:
        assert self._state.step is not None
        return self._state.step

    def turn(self, turn: Turn, time_s: float) -> None:
        """Raises KeyError for a turn that its phase does not have: a bug, which ends the run in off."""
        was_running, self.phase = self.is_clock_running, TRANSITIONS[self.phase][turn]
        if not was_running:
            self.counted_s = time_s

    def switch_off(self, decision: Decision, *, rearm: bool = False) -> None:
        self.disengage()
        decision.demand, decision.rearm = None, rearm
        decision.edge = rearm or self._model.demand is not None

    def disengage(self) -> None:
        self._balancing.stop()
        self._sweeping.stop()

    def _facts(self, reading: Reading) -> Facts:
        state, balancing, drive = self._state, self._balancing, self.drive
        is_doubted = self.phase is not Phase.RUNNING or self._trips.has_doubt
        return Facts(
            self._ledger.moved,
            self._soc.mean(state.totals.net_ah),
            state,
            self._rated_ah,
            math.nan if is_doubted or not self.ends.need_current else drive.tapered_a(reading),
            drive.current_of(reading) if self._model.shows_current else math.nan,
            balancing.is_looking,
            balancing.is_balanced,
        )

    def look_for_end(self, reading: Reading, decision: Decision) -> str | None:
        """Gives the step its reason if it is over, and says when to look again if not. Returns a trip."""
        run, time_s = self._run, reading.time_s
        is_live = self.phase is Phase.RUNNING and not math.isnan(reading.voltage_v + reading.current_a)
        if is_live:
            self.drive.observe(reading)
            if unmet := self.shortfalls.observe(reading):
                self._ledger.mark(unmet)
            if self.drive.remark:
                self._ledger.warn_once(self.drive.remark_topic, self.drive.remark)
        facts = self._facts(reading)
        if self._question and is_live:
            self.reason = self.reason or self._question.answer(reading, facts)
            decision.look(time_s + USUAL_REFRESH_S)
            if self._question.needs_capacity and self._state.capacity_ah is None:
                self._ledger.mark(NO_CAPACITY)
        # With the cell gone, a supply shows the voltage and the current of a full one.
        is_unsure = self.phase is Phase.PROVING or self._trips.may_be_open
        met = [] if is_unsure else self.ends.met(reading, facts)
        if met:
            self._judge_ends(reading, [part for each in met for part in each.parts or (each,)])
        if is_live and not (met or is_unsure or self.ends.are_confirming):
            met, trip = self._look_for_shortfall(reading, facts, decision)
            if trip:
                return trip

        # There is no time for another reading before an edge that is this near.
        reading_s = self._model.reading_s
        left_s = (
            self.drive.length_s - run.elapsed_s
            if self.phase not in (Phase.SKIPPING, Phase.OVER)
            else math.inf
        )
        is_time_up = left_s <= 2 * reading_s + TIME_ROUNDING_S
        met = met or (self.ends.nearly_met() if is_time_up else [])
        timed_loop, loops_left_s = self._cursor.time_left(time_s)
        self._leave_with(timed_loop, *(each.loop for each in met))
        if self.phase is Phase.OVER:
            return None
        own = next((each for each in met if not each.loop and self.phase is not Phase.SKIPPING), None)
        if reason := self.reason or self._sweeping.outcome or (own and own.condition):
            self.reason = reason
        elif is_time_up and not (met and left_s > TIME_ROUNDING_S):
            self.reason, decision.not_before_s = "time", time_s + left_s
            if self._ledger.is_unseen:
                self._ledger.mark(UNSEEN)
        elif self.leaving:
            self.reason = next((each.condition for each in met if each.loop), "time of Repeat")
        else:
            next_change_s = self.drive.next_change_s(run.elapsed_s) - run.elapsed_s
            edge_s = min(left_s, next_change_s) - 1.5 * reading_s
            decision.deadline_s = time_s + min(
                edge_s, loops_left_s, self.ends.seconds_to_count(reading, facts)
            )
            decision.look(self.ends.due_s(time_s))
            if self.drive.wants_reading:
                decision.look(time_s)
            self._arm_ahead(reading, decision, left_s)
        return None

    def _judge_ends(self, reading: Reading, met: list[Watch]) -> None:
        if any(each.is_unhealthy for each in met):
            self._ledger.mark(UNHEALTHY_END)
        elif early := self.shortfalls.ended_early(reading, met, FAR_SHORT_V):
            self._ledger.mark(early)
        else:
            self._ledger.warn_once("early", self.shortfalls.ended_early(reading, met, TRIM_V))

    def _look_for_shortfall(
        self, reading: Reading, facts: Facts, decision: Decision
    ) -> tuple[list[Watch], str | None]:
        """An instrument that is held back hides the voltage that its full level would have reached."""
        if stalled := self.shortfalls.stalled(reading):
            self._ledger.mark(stalled)
            self.reason = "current no longer falls"
        if self.drive.held_back_s == math.inf:
            return [], None
        is_marked = self._run.fell_short
        decision.look(reading.time_s + (self._plan.period_s / 2 if is_marked else 2 * SOON_S))
        full = self.shortfalls.at_full_level(reading)
        past_limit = full and check_limits(self._plan.trip_limits, self._plan.pack.series, full)
        if not (full and (past_limit or self.shortfalls.has_sagged(reading))):
            return [], None
        sag = self.shortfalls.sag(reading)
        self._ledger.mark(sag)
        met = self.ends.met_outright(full, facts)
        return met, None if met or not past_limit else f"At the step's full current: {past_limit}. {sag[:-1]}"

    @property
    def must_wait(self) -> bool:
        """Steps that end at once would switch as fast as the instruments can, so each takes a period."""
        if self.reason == OPERATOR or self._run.elapsed_s > self.recorder.period_s / 2:
            return False
        if self.phase is Phase.OVER:
            return True
        is_measured = isinstance(self.reason, Condition) and self.reason.subject not in COUNTED
        is_at_once = (is_measured and self.ends.were_met_at_once) or self._run.elapsed_s < SOON_S / 10
        return (
            is_at_once and self.reason != "time" and self.leaving is None and bool(self._state.position.loops)
        )

    def go_on(self, reading: Reading, decision: Decision) -> str | None:
        """For a whole reading that has not ended it. Returns a trip."""
        model, time_s = self._model, reading.time_s
        if self.phase is Phase.SKIPPING:
            if self._run.elapsed_s > self.recorder.period_s / 2 and (model.is_settled or model.is_perfect):
                self.reason = self.ends.met_already(reading, self._facts(reading))
                if not self.reason:
                    self.engage(reading, decision)
        elif self.phase is Phase.NEW:
            self.engage(reading, decision)
        elif self.phase is Phase.PROVING:
            decision.look(time_s + USUAL_REFRESH_S)
            if model.age_s >= max(2 * model.late_s, SLOWEST_REFRESH_S + USUAL_REFRESH_S):
                self.turn(Turn.RELEASE, time_s)
                decision.demand, decision.edge = self.drive.demand(reading, self._run.elapsed_s), True
                return self._trips.of_proof(reading)
        elif self.phase is Phase.RUNNING and self._trips.needs_proof:
            self.turn(Turn.SUSPECT, time_s)
            self._ledger.tell(
                EventKind.INFO, "The current has stopped; seeing whether the cell is still there"
            )
            decision.demand, decision.edge = None, True
        else:
            self._regulate(reading, decision)
        return None

    def engage(self, reading: Reading, decision: Decision) -> None:
        self._trips.start_step()
        if self.phase is not Phase.SKIPPING and self.ends.met_already(reading, self._facts(reading)):
            self.turn(Turn.MET_ALREADY, reading.time_s)
            self.switch_off(decision, rearm=True)
            return
        self.turn(Turn.ENGAGE, reading.time_s)
        self._balancing.start(self._plan, self._plan.powered(self.step), reading)
        self._sweeping.start(self._plan, self.step, reading)
        decision.rearm = decision.edge = True
        is_held = self._balancing.move.holds_main
        decision.demand = None if is_held else self.drive.demand(reading, self._run.elapsed_s)

    def _regulate(self, reading: Reading, decision: Decision) -> None:
        model, run, time_s = self._model, self._run, reading.time_s
        drive, was_held, is_held = self.drive, self.phase is Phase.HELD, self._balancing.move.holds_main
        if is_held != was_held:
            self.turn(Turn.HOLD if is_held else Turn.RELEASE, time_s)
        if is_held:
            decision.demand, decision.edge = None, self._model.demand is not None
            return
        is_confirming = self.ends.due_s(time_s) == time_s
        is_ready = model.has_caught_up or self.step.sweep or not drive.regulates
        if was_held or (is_ready and not is_confirming):
            elapsed_s, change_s = run.elapsed_s, drive.next_change_s(run.elapsed_s)
            if 0 < change_s - elapsed_s <= 2 * model.reading_s:
                elapsed_s, decision.not_before_s = change_s, time_s + change_s - elapsed_s
            decision.demand = drive.demand(reading, elapsed_s)
            decision.edge = (drive.jumped or was_held) and decision.demand != self._model.demand
        if self.step.sweep:
            sweeping = self._sweeping
            sweeping.observe(reading, holds_voltage=drive.mode is Mode.CONSTANT_VOLTAGE)
            decision.demand = (
                self._model.demand if sweeping.orders.capture else sweeping.modulated(decision.demand)
            )
        if drive.mode is Mode.CONSTANT_VOLTAGE and decision.mode not in (Mode.CONSTANT_VOLTAGE, Mode.REST):
            decision.mode, decision.keep_row = drive.mode, True
            handover = "CCCM hands over to CVCM" if self.step.direction > 0 else "Constant voltage takes over"
            self._ledger.tell(EventKind.MODE, f"{handover} at {reading.voltage_v:.3f} V")
            self._ledger.warn_once("hand-over", self.shortfalls.early_hand_over(reading))

    def _arm_ahead(self, reading: Reading, decision: Decision, left_s: float) -> None:
        """Arming takes many replies, for which a slow link has no time at the edge."""
        reading_s = self._model.reading_s
        if reading_s < _SLOW_READING_S or self._has_armed or self._plan.has_bus:
            return
        if left_s > _ARM_AHEAD * reading_s + self.recorder.period_s or math.isnan(
            reading.voltage_v + reading.current_a
        ):
            return
        self._has_armed = True
        step = self._cursor.upcoming(self._state.repeat_capacity_ah)
        # A pulse must not be made longer by it.
        if step and (self._model.demand is None or left_s > _ARMING * reading_s):
            decision.upcoming = self._drive_for(self._cursor.plan.within(step), step).demand(reading, 0.0)

    def _leave_with(self, *loops: Loop | None) -> None:
        """The outermost of the Repeats that are over is left."""
        if self.leaving is None and any(loops):
            self.leaving = next(each for each in self._cursor.position.loops if each in loops)

    def _drive_for(self, plan: Plan, step: Step) -> Drive:
        step = plan.powered(step)
        if plan.converts and step.direction:
            return ConverterDrive(plan, step, lambda: self._balancing.move)
        # The backstop belongs just past the nearest voltage that ends the step, its Repeats' included.
        around = tuple(each for each in self.ends.of_repeats if each.subject in VOLTAGES)
        step = replace(step, until=step.until + around)
        if step.direction:
            return (ConstantThenHeld if step.hold else Ramp if step.ramp_from else Constant)(
                plan, step, self._model
            )
        kind = {Action.HOLD: Hold, Action.FOLLOW: Follow}.get(step.action)
        return kind(plan, step, self._model) if kind else Drive(plan, step)
