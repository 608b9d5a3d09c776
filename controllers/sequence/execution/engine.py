"""Runs a sequence: a reading comes in, a decision goes out. It has no clock and does no I/O.

Whoever drives it, a real run or a dry one, keeps to this order:

1. `observe(reading)`, then wait until `decision.not_before_s`. If the decision has an `ending`, switch
   everything off, call `finish`, and stop.
2. If `decision.apply`, apply `decision.demand` and report with `switched`. If `decision.repattern`, give
   the board `decision.pattern`: before a demand, but after a demand of None. Call `board_ready`.
   Keep the generator and the capture as `decision.orders` says, and arm for `decision.upcoming`.
   Keep the chamber at `chamber_c`.
3. If `decision.edge`, read again at once; otherwise after `period_s`, or at `wake_s` if that is sooner.
"""

import math
from dataclasses import dataclass, replace

from controllers.bench_model import USUAL_REFRESH_S, BenchModel, Shown
from controllers.climate import SETTLED_S, ChamberWatch, Return
from controllers.estimation.soc import SocEstimate
from controllers.impedance.points import Point
from controllers.reading import Reading
from controllers.sequence.execution.balancing import Balancing
from controllers.sequence.execution.cursor import Cursor
from controllers.sequence.execution.decision import SOON_S, Decision
from controllers.sequence.execution.ledger import Ledger
from controllers.sequence.execution.questions import YES
from controllers.sequence.execution.running_step import Lasting, RunningStep
from controllers.sequence.execution.state import (
    OPERATOR,
    Ending,
    Event,
    EventKind,
    Mode,
    State,
    Status,
    StepResult,
)
from controllers.sequence.execution.step_phases import TRANSITIONS, Phase, Turn
from controllers.sequence.execution.sweep_runner import SweepRunner
from controllers.sequence.execution.trips import Trips
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import Action, Step
from instruments.balancing import Pattern
from instruments.roles import Demand, Sink


def state_at_start(plan: Plan, at_rest: Reading) -> State:
    cells_v = at_rest.cells_v or (at_rest.voltage_v / plan.pack.series,)
    return State(soc_origin=[plan.pack.cell.soc_at_rest(voltage_v) for voltage_v in cells_v])


@dataclass(frozen=True)
class _Place:
    index: int


class Engine:
    def __init__(
        self, plan: Plan, state: State, *, cursor: Cursor | None = None, is_dry: bool = False
    ) -> None:
        self.plan = plan
        self.state = state
        self.cursor = cursor or Cursor(plan, state.position)
        self.demand: Demand = None
        self.pattern: Pattern = None
        self.deadline_s = self._look_s = math.inf
        self._model = BenchModel(plan.pack, plan.abilities, has_bus=plan.has_bus, is_perfect=is_dry)
        self._ledger = Ledger(plan, state, self._model)
        self._trips = Trips(plan, state, self._model)
        self._soc = SocEstimate(plan.pack, state.soc_origin)
        self._balancing = Balancing(state, self._soc)
        self._sweeping = SweepRunner(state, lambda: self.socs, self._ledger.report, measures=not is_dry)
        self._parts = Lasting(
            state,
            self.cursor,
            self._model,
            self._ledger,
            self._trips,
            self._soc,
            self._balancing,
            self._sweeping,
        )
        self._life = RunningStep(self.plan, self._parts)
        # What the operator has asked for in place of the running step: the sequence's next, this one, or
        # the one at this place in the program.
        self._instead: Step | Action | _Place | None = None
        self._sequence = plan.nodes
        chamber = None if is_dry else plan.abilities.chamber
        is_continued = state.ambient_c is not None and not self.step.ambient
        self._chamber = ChamberWatch(chamber.tolerance_k, is_continued=is_continued) if chamber else None

    @property
    def chamber_c(self) -> float | None:
        if self._chamber is None:
            return None
        return self.step.ambient.value if self.step.ambient else self.state.ambient_c

    @property
    def awaits_chamber(self) -> bool:
        return bool(self._chamber and (self._chamber.way_back is Return.AWAITED or self.step.ambient))

    @property
    def period_s(self) -> float:
        return self._life.recorder.period_s

    @property
    def step(self) -> Step:
        return self._life.step

    @property
    def mode(self) -> Mode:
        life = self._life
        if self.state.paused or life.step.action is Action.PAUSE:
            return Mode.PAUSED
        is_off = life.phase in (Phase.HELD, Phase.PROVING, Phase.SKIPPING, Phase.OVER) or self.awaits_chamber
        return Mode.REST if is_off else life.drive.mode

    @property
    def wake_s(self) -> float:
        return min(self.deadline_s, self._look_s, self._balancing.due_s, self._sweeping.due_s)

    @property
    def socs(self) -> list[float]:
        return self._soc.each(self.state.totals.net_ah)

    def take_reports(self) -> list[Event | StepResult | Point]:
        return self._ledger.take_reports()

    def pause(self, time_s: float) -> None:
        if self.mode is not Mode.PAUSED:
            self.state.paused = True
            self._ledger.report(Event(time_s, EventKind.OPERATOR, "Paused"))

    def proceed(self, time_s: float) -> None:
        if self.mode is Mode.PAUSED:
            if not isinstance(self._instead, _Place):
                self._instead = None if self.state.paused else Action.PAUSE
            self.state.paused = False
            self._ledger.report(Event(time_s, EventKind.OPERATOR, "Continued"))

    def skip(self, time_s: float) -> None:
        if self._chamber and self._chamber.way_back is Return.AWAITED:
            self._chamber.way_back = Return.DONE
            self._ledger.report(Event(time_s, EventKind.OPERATOR, "Going on without waiting for the chamber"))
            return
        self._instead = self._instead or self.step.action
        self._ledger.report(Event(time_s, EventKind.OPERATOR, "Next step"))

    def insert(self, step: Step) -> None:
        """Ends the running step for this one, which has been checked. The sequence goes on after it."""
        self._instead, self.state.paused = step, False

    def go_to(self, index: int) -> None:
        """Ends the running step, and goes on at that instruction."""
        self._instead = _Place(index)

    def follow(self, plan: Plan) -> None:
        """From the next step on. The state's places have been carried over to it."""
        self.plan = self.cursor.plan = self._ledger.plan = plan
        self._sequence = plan.nodes

    @property
    def going_to(self) -> int | None:
        return self._instead.index if isinstance(self._instead, _Place) else None

    @property
    def is_between_steps(self) -> bool:
        return self.state.step is None or self.going_to is not None

    def alarm(self, reading: Reading) -> str | None:
        """For a reading that is not given to `observe`."""
        self._model.zero(reading)
        return self._trips.of_limits(reading)

    def observe(self, reading: Reading) -> Decision:
        state, model, life = self.state, self._model, self._life
        model.observe(reading)
        trip = self._account(reading)
        decision = Decision(state.step, self.mode, self._ledger.has_started, self.pattern, demand=self.demand)
        decision.has_news, decision.keep_row = self._balancing.has_news, self._balancing.has_looked
        decision.may_be_old = not model.is_worth_keeping
        trip = self._trips.of_limits(reading) or trip or self._trips.of_doubts(reading, life.drive)
        if self._chamber:
            trip = trip or self._chamber.observe(reading, self.chamber_c)
        trip = trip or self._decide(reading, decision)
        move, sweeping = self._balancing.move, self._sweeping
        if not decision.ending:
            trip = trip or move.trip or sweeping.trip or self._trips.of_demand(decision.demand, reading)
        if trip:
            decision.ending, decision.not_before_s = Ending(Status.TRIPPED, trip), -math.inf
        if decision.ending:
            decision.demand = None
        else:
            decision.pattern = self.pattern if sweeping.holds else move.pattern
            decision.orders = sweeping.orders
        # A board that was restarted, or whose watchdog acted during a brief fault, is told again.
        decision.repattern = decision.pattern != self.pattern or bool(
            self.pattern and reading.is_balancing is False
        )
        decision.apply = decision.rearm or decision.demand != self.demand
        self.demand, self.pattern = decision.demand, decision.pattern
        if self._trips.has_doubt:
            decision.look(reading.time_s + USUAL_REFRESH_S)
        if model.shown is not Shown.ALL:
            decision.look(reading.time_s + max(SOON_S, model.age_s / 4))
        # A dry run's readings need no confirming.
        self.deadline_s, self._look_s = decision.deadline_s, math.inf if model.is_perfect else decision.look_s
        self._choose_row(reading, decision, life)
        return decision

    def switched(self, off_s: float, on_s: float, *, edge: bool) -> None:
        """The old demand ceased at `off_s`, and the new one has held since `on_s`."""
        life = self._life
        self._sweeping.changed(on_s)
        self._trips.switched(on_s)
        is_regulated = life.drive.regulates and not life.step.sweep
        # A regulated load's current moves in stairs, and a supply's voltage in a curve.
        if edge or (is_regulated and isinstance(self.demand, Sink)):
            self._ledger.switched(off_s, on_s)
        if life.phase is Phase.ENGAGING:
            life.turn(Turn.SWITCHED, on_s)
            if self._balancing.move.holds_main:
                life.turn(Turn.HOLD, on_s)
        elif edge and self.state.step and self.state.step.start_s == on_s:
            life.counted_s = on_s
        self._model.changed(self.demand, on_s, is_edge=edge, is_regulated=is_regulated)

    def board_ready(self, time_s: float) -> None:
        """The board has had the last decision's pattern since then."""
        self._balancing.took_hold(time_s)

    def finish(self, ending: Ending, off_s: float) -> None:
        """A step that was cut short stays in the state, so that the run can be continued."""
        life, run = self._life, self.state.step
        life.disengage()
        if run and life.is_clock_running and not math.isnan(run.start_s):
            run.elapsed_s += max(0.0, off_s - life.counted_s)
        self._ledger.finish(str(ending.status), off_s)

    def _account(self, reading: Reading) -> str | None:
        """Counts time and charge. Returns a trip if nothing watched the pack while an output was on."""
        life, run, is_on = self._life, self.state.step, bool(self.demand or self.pattern)
        since_s, is_gap = self._ledger.count(reading)
        if run and life.is_clock_running:
            run.elapsed_s += 0.0 if is_gap and is_on else reading.time_s - life.counted_s
            life.counted_s = reading.time_s
        if not is_gap:
            self._balancing.observe(reading, since_s)
            return self._trips.of_pulses(reading, since_s)
        self._ledger.tell(
            EventKind.GAP, f"No readings for {since_s:.1f} s; no charge is counted for that time"
        )
        if not is_on:
            return None
        self.state.lose_count(f"No charge was counted for {since_s:.0f} s, in which an output was on.")
        return f"Nothing was read for {since_s:.0f} s with an output on. Was the computer asleep?"

    def _decide(self, reading: Reading, decision: Decision) -> str | None:
        """Returns a trip."""
        state, life, time_s = self.state, self._life, reading.time_s
        if state.paused and Turn.PAUSE in TRANSITIONS[life.phase] and life.is_clock_running:
            life.turn(Turn.PAUSE, time_s)
            self._life.switch_off(decision, rearm=True)
            return None
        # What an output is told next depends on these two, so without them it stays as it is.
        is_whole = not math.isnan(reading.voltage_v + reading.current_a)
        if not self._ledger.has_started:
            if not (is_whole and self._model.is_zeroed and self._trips.may_start):
                decision.look(time_s + SOON_S)
                return None
            self._ledger.tell_offsets()
        if state.step is None:
            return self._next_step(reading, decision)

        if self._instead:
            life.reason = OPERATOR
        elif life.reason is None and self._chamber and self._waits_for_return(self._chamber, decision):
            return None
        elif (
            self._chamber
            and life.step.ambient
            and self._chamber.there_s >= SETTLED_S
            and life.is_clock_running
        ):
            life.reason = "temperature reached"
        elif life.is_clock_running and (trip := life.look_for_end(reading, decision)):
            return trip
        if life.reason is None and is_whole and not state.paused:
            if life.phase is Phase.PAUSED:
                life = self._life = RunningStep(self.plan, self._parts)
            if trip := life.go_on(reading, decision):
                return trip
        if life.reason is None:
            return None
        if is_whole and not life.must_wait:
            return self._end_step(reading, decision)
        life.turn(Turn.STAND_BY, time_s)
        life.switch_off(decision)
        return None

    def _waits_for_return(self, chamber: ChamberWatch, decision: Decision) -> bool:
        """The step that was cut short goes on at its own temperature, and after its soak."""
        if news := chamber.follow_return(self.state.soak_s):
            self._ledger.tell(EventKind.INFO, news)
            self._life.turn(Turn.PAUSE, self.state.time_s)
            self._life.switch_off(decision, rearm=True)
        return chamber.way_back is not Return.DONE

    def _end_step(self, reading: Reading, decision: Decision) -> str | None:
        life = self._life
        assert life.reason is not None
        if life.phase is Phase.RUNNING and (missed := life.shortfalls.at_end(reading, life.reason)):
            self._ledger.mark(missed)
        life.disengage()
        self._ledger.end_step(life.step, life.reason, reading, is_clock_running=life.is_clock_running)
        # A step that is put in by hand replaces one that was, too.
        if life.reason == OPERATOR and not isinstance(self._instead, Step):
            self._ledger.leave_by_hand(life.step, reading, self.going_to)
        self.state.position.answer = life.reason == YES
        if life.leaving and not isinstance(self._instead, _Place):
            self.cursor.leave(life.leaving)
        return self._next_step(reading, decision)

    def _next_step(self, reading: Reading, decision: Decision) -> str | None:
        state, cursor = self.state, self.cursor
        if isinstance(self._instead, _Place):
            cursor.go_to(self._instead.index, reading.time_s)
        step, self._instead = self._instead if isinstance(self._instead, Step) else None, None
        if step:
            self.plan = replace(self.plan, nodes=(*self._sequence, step))
            step, index = self.plan.steps[-1], len(self.plan.program) - 1
        else:
            step, index = cursor.advance(reading.time_s, state.repeat_capacity_ah), state.position.index
        while cursor.remarks:
            self._ledger.tell(EventKind.INFO, cursor.remarks.pop(0))
        if step is None:
            stop = cursor.stopped_by
            early = f". It stopped itself on line {stop.line}: {stop}" if stop else ""
            state.step, decision.ending = None, Ending(Status.COMPLETED, self._ledger.completion + early)
            return None
        is_first = state.step is None and not self._ledger.has_started
        self._ledger.begin_step(
            step, index, cursor.cycle, reading, is_check_up=self.plan.is_in_check_up(index)
        )
        self._life = RunningStep(self.plan, self._parts)
        if self._chamber:
            self._chamber.way_back = Return.DONE
        if step.action is Action.PAUSE:
            self._ledger.tell(
                EventKind.INFO, f"Waiting for the operator: {step.text or 'continue when ready'}"
            )
        if state.paused:
            self._life.turn(Turn.PAUSE, reading.time_s)
            self._life.switch_off(decision, rearm=True)
        else:
            self._life.engage(reading, decision)
        return None if is_first else self._trips.of_next_step(self.plan, step, cursor, reading)

    def _choose_row(self, reading: Reading, decision: Decision, life: RunningStep) -> None:
        """Each side of an edge gets a row. A reading that may be from before the edge does not."""
        is_last = decision.edge or decision.ending is not None
        is_trip = decision.ending is not None and decision.ending.status is Status.TRIPPED
        if decision.is_in_step and (
            is_trip or not decision.may_be_old or (is_last and life.recorder.is_empty)
        ):
            decision.keep_row = life.recorder.keeps(reading, forced=is_last or decision.keep_row)
        else:
            decision.keep_row = False
        if decision.edge:
            self._life.recorder.owe_a_row()
