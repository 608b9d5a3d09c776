"""The control loop: read, check limits, decide, command, journal. It does no file work and prints nothing."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from app.logs.records import Checkpoint, Continuation, Progress, Record
from app.logs.rows import RowMaker
from app.logs.writer import JournalWriter
from app.runs.base.clock import Clock, steady_s
from app.runs.live.rig import Rig
from app.runs.watching.control import Glance, Mailbox, Request
from app.runs.watching.manual_control import manual_setting, manual_step, named_readings
from controllers.impedance.methods import Orders
from controllers.impedance.points import Point
from controllers.reading import Reading
from controllers.sequence.execution.decision import Decision
from controllers.sequence.execution.engine import Engine
from controllers.sequence.execution.figures import Figures
from controllers.sequence.execution.forecast import Forecast
from controllers.sequence.execution.state import Ending, Event, EventKind, Mode, Status
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import Every, Step
from instruments.capture import BoardCapture
from instruments.errors import CellbenchError, InputError
from instruments.virtual.bench import VirtualBench

_CHECKPOINT_EVERY_S, _NEWS_EVERY_S = 30.0, 0.2
# Simulated switching takes this long, so that no two rows have the same time.
_VIRTUAL_SWITCHING_S = 0.001
_CLOCK_STEP_S = 1.0
_COMPLAIN_EVERY_S = 600.0


@dataclass
class ControlLoop:
    engine: Engine
    rig: Rig
    clock: Clock
    mailbox: Mailbox
    journal: JournalWriter
    # Called on every turn and in every wait. It may end the run.
    pulse: Callable[[], Ending | None]
    report: Callable[[Record], None]
    forecast: Forecast | None
    virtual: VirtualBench | None
    speed: float
    is_manual: bool
    tracks_socs: bool
    take_change: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        self.events: deque[Event] = self.rig.events
        self._number_steps()
        self._newest: tuple[Reading, Mode, int] | None = None
        self._progress: Progress | None = None
        self._checkpointed_s, self._checkpoint_time_s = -math.inf, 0.0
        self._clock_offset_s = math.nan
        self._complained_s = -math.inf
        self._is_paused = False
        self._orders = Orders()
        self._rows = RowMaker(self.engine, self.virtual, tracked=self.tracks_socs)
        self.figures = Figures(self.engine.plan, self.engine.state)
        self.rig.alarm = self.engine.alarm
        self.mailbox.glance = self._glance

    def run(self) -> Ending:
        """Returns with outputs perhaps on: switching off is the caller's, however this ends."""
        engine, rig, clock = self.engine, self.rig, self.clock
        due_s = clock.now_s()
        while not (ending := self.pulse() or self._journal_failure()):
            self._obey()
            reading = rig.sample()
            decision = engine.observe(reading)
            if self.figures.expects and not decision.may_be_old:
                self.figures.observe(reading, decision.step)
            self._record(reading, decision)
            if ending := self._wait_for_edge(decision.not_before_s) or decision.ending:
                return ending
            orders, before = decision.orders or self._orders, self._orders
            # What a sweep has on goes off before anything else changes, and comes on after.
            if before.capture and not orders.capture:
                rig.capture(None, on_board=isinstance(before.capture, BoardCapture))
            if before.sine and not orders.sine:
                rig.excite(None)
            # A bus comes up before the supply or load goes on, and goes down after it is off.
            if decision.repattern and decision.demand:
                rig.balance(decision.pattern)
            if decision.apply or decision.edge:
                off_s, on_s = rig.apply(decision.demand, rearm=decision.rearm)
                engine.switched(off_s, on_s, edge=decision.edge)
                if decision.rearm:
                    due_s, rig.period_s = on_s, engine.period_s
                    if (
                        self.virtual
                        and engine.state.ambient_c is not None
                        and not engine.plan.abilities.chamber
                    ):
                        self.virtual.circuit.bring_to(engine.state.ambient_c)
            if decision.repattern and not decision.demand:
                rig.balance(decision.pattern)
            if orders.sine and orders.sine != before.sine:
                rig.excite(orders.sine)
            if orders.capture and orders.capture != before.capture:
                rig.capture(orders.capture, on_board=isinstance(orders.capture, BoardCapture))
            if decision.upcoming:
                rig.arm(decision.upcoming)
            if rig.chamber and engine.chamber_c is not None:
                rig.chamber.keep(engine.chamber_c)
            self._orders = orders
            engine.board_ready(clock.now_s())
            self.pass_on_reports()
            if decision.rearm or steady_s() - self._checkpointed_s >= (
                _NEWS_EVERY_S if decision.has_news else _CHECKPOINT_EVERY_S
            ):
                self.checkpoint()
            if not decision.edge:
                due_s = self._wait(due_s, reading.time_s)
            elif self.virtual:
                clock.sleep(_VIRTUAL_SWITCHING_S)
        return ending

    def take_up(self) -> None:
        """After `engine.finish`: goes on from the state that it left."""
        going_to, self.engine = self.engine.going_to, Engine(self.engine.plan, self.engine.state)
        if going_to is not None:
            self.engine.go_to(going_to)
        self.__post_init__()

    def follow(self, plan: Plan, forecast: Forecast | None, record: Continuation | None) -> None:
        """A changed sequence, to which the state has been carried over. `record` has its texts."""
        self.engine.follow(plan)
        self.figures.follow(plan)
        self.forecast = forecast
        self._number_steps()
        if record and (checkpoint := self._new_checkpoint()):
            self.add(replace(record, time_s=checkpoint.state.time_s, checkpoint=checkpoint))
        self.checkpoint()

    def pass_on_reports(self) -> None:
        for report in self.engine.take_reports():
            self.add(report)
            if self.figures.expects:
                self.figures.note(report)
            if isinstance(report, Point):
                self._rows.note(report)
        while self.events:
            self.add(self.events.popleft())

    def add(self, record: Record) -> None:
        self.journal.add(record)
        self.report(record)

    def tell(self, kind: EventKind, text: str) -> None:
        self.events.append(Event(self.clock.now_s(), kind, text))

    def _number_steps(self) -> None:
        places = (index for index, each in enumerate(self.engine.plan.program) if isinstance(each, Step))
        self._numbers = {index: number for number, index in enumerate(places, 1)}
        self._has_check_ups = any(isinstance(each, Every) for each in self.engine.plan.program)

    def _journal_failure(self) -> Ending | None:
        failure = self.journal.failure
        return Ending(Status.FAULT, failure) if failure else None

    def _obey(self) -> None:
        engine = self.engine
        while self.mailbox.requests:
            request, text = self.mailbox.requests.popleft()
            if request is Request.NOTE:
                self.tell(EventKind.NOTE, text)
                continue
            if request is Request.CHANGE:
                self.take_change()
            elif request in (Request.STEP, Request.SET):
                self._by_hand(request, text)
            else:
                actions = {
                    Request.PAUSE: engine.pause,
                    Request.CONTINUE: engine.proceed,
                    Request.NEXT: engine.skip,
                }
                actions[request](self.clock.now_s())
            # One to a reading, so that each has its effect.
            return

    def _by_hand(self, request: Request, text: str) -> None:
        try:
            if not self.is_manual:
                raise InputError("this run follows its sequence")
            if request is Request.STEP:
                self.engine.insert(manual_step(self.engine.plan, text))
            else:
                self.rig.operate(*manual_setting(self.rig.controls, text))
            self.tell(EventKind.OPERATOR, f"By hand: {text}")
        except CellbenchError as error:
            self.tell(EventKind.WARNING, f"Not done: {text}: {error}")

    def _wait_for_edge(self, edge_s: float) -> Ending | None:
        while edge_s > 0 and self.clock.now_s() < edge_s - 1e-7:
            self.clock.wait_until(edge_s, self.mailbox.bell)
            if trip := self.rig.untaken_trip():
                return Ending(Status.TRIPPED, trip)
            if ending := self.pulse():
                return ending
        return None

    def _wait(self, due_s: float, read_s: float) -> float:
        """Keeps to a fixed grid of times, which a request or a step's deadline does not shift."""
        engine, clock, period_s = self.engine, self.clock, self.engine.period_s
        if due_s <= read_s + 1e-6:
            due_s += period_s
        if (missed := math.floor((clock.now_s() - due_s) / period_s)) > 0:
            due_s += missed * period_s
            if (
                clock.now_s() - self._complained_s > _COMPLAIN_EVERY_S
                and read_s > self._checkpoint_time_s + period_s
            ):
                self._complained_s = clock.now_s()
                self.tell(
                    EventKind.WARNING,
                    f"Sampling fell behind its period of {period_s:g} s; {missed} readings were missed",
                )
        if self._is_paused != (engine.mode is Mode.PAUSED):
            # Simulated time does not race away while it waits for a person.
            self._is_paused = not self._is_paused
            clock.set_speed(1.0 if self._is_paused else self.speed)
        until_s = engine.wake_s if engine.wake_s < due_s + _VIRTUAL_SWITCHING_S else due_s
        while clock.now_s() < until_s - 1e-7:
            clock.wait_until(until_s, self.mailbox.bell)
            if self.mailbox.requests or self.pulse() or self.rig.untaken_trip():
                break
        while self.virtual and self.journal.is_behind and not self.journal.failure:
            self.mailbox.bell.wait(0.01)
        if self.virtual and clock.now_s() <= read_s:
            clock.sleep(_VIRTUAL_SWITCHING_S)
        return due_s

    def _record(self, reading: Reading, decision: Decision) -> None:
        step = decision.step
        if step is None or not decision.is_in_step:
            return
        unix_s = self.clock.unix_s() - (self.clock.now_s() - reading.time_s)
        jump_s, self._clock_offset_s = unix_s - reading.time_s - self._clock_offset_s, unix_s - reading.time_s
        if abs(jump_s) > _CLOCK_STEP_S:
            self.tell(
                EventKind.WARNING,
                f"The computer's clock moved by {jump_s:+.0f} s; elapsed time is not affected",
            )
        row = self._rows.row(reading, unix_s, step, decision.mode, decision.commanded)
        self._newest = (reading, decision.mode, step.cycle)
        (self.journal.add_row if decision.keep_row else self.journal.set_latest)(row)

    def checkpoint(self) -> None:
        if checkpoint := self._new_checkpoint():
            self.add(checkpoint)
            self._checkpointed_s, self._checkpoint_time_s = steady_s(), checkpoint.state.time_s

    def _new_checkpoint(self) -> Checkpoint | None:
        engine, state = self.engine, self.engine.state
        if state.step is None:
            return None
        left_s = self.forecast.left(state.position, state.step.elapsed_s) if self.forecast else None
        self._progress = Progress(
            line=state.step.line,
            action=str(engine.step.action),
            message=engine.step.text,
            step=self._numbers.get(state.step.index, 1),
            steps=len(self._numbers),
            passes=engine.cursor.cycles_in_all,
            period_s=engine.period_s,
            ends_s=None if left_s is None else state.time_s + left_s,
            left_s=left_s,
            in_repeat=bool(state.position.loops),
            is_balancing=state.step.balance is not None,
            awaits_chamber_c=engine.chamber_c if engine.awaits_chamber else None,
            has_check_ups=self._has_check_ups,
        )
        return Checkpoint(state, self._progress)

    def _glance(self) -> Glance | None:
        if self._newest is None or self._progress is None:
            return None
        reading, mode, cycle = self._newest
        readings = (
            {name: named_readings(each) for name, each in self.rig.newest.items()} if self.is_manual else {}
        )
        return Glance(
            reading.time_s, reading.terminal_v, reading.current_a, mode, cycle, self._progress, readings
        )
