"""A run from its checks to its log.

However it ends, the order is the same: outputs off and read back, then the instruments let go, and only
then any work on the log. The guard stays until the journal has the ending.
"""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from app.diagnostics import explain_unexpected
from app.folders import state_folder
from app.logs import store
from app.logs.journal import claim, journal_path
from app.logs.records import End, Layout, Record
from app.logs.rows import columns_for, is_tracked
from app.logs.writer import JournalWriter
from app.runs.base.locks import hardware_keys, reserve, shares_instruments, turn
from app.runs.live.change_desk import take_changes
from app.runs.live.control_loop import ControlLoop
from app.runs.live.lost_link import see_through
from app.runs.live.rig import Interrupted, Rig
from app.runs.live.wiring import Wiring, wire_up
from app.runs.preparing import preflight
from app.runs.preparing.limits_in_force import watched_limits
from app.runs.preparing.start_summary import check_same_pack, summary_of
from app.runs.preparing.starting_point import Job, StartingPoint, open_starting_point
from app.runs.resuming.changes import Change, check_no_new_warning
from app.runs.safety import shutdown
from app.runs.safety.custody import Custody, unlisted
from app.runs.watching import registry
from app.runs.watching.away.message import keep_heartbeat
from app.runs.watching.control import Mailbox, listening
from app.runs.watching.notify import News, PauseWatch, announce, run_notify_command
from controllers.sequence.execution.engine import Engine, state_at_start
from controllers.sequence.execution.state import Ending, Event, EventKind, Status
from controllers.sequence.language.cautions import find_remarks, find_warnings
from instruments.errors import CellbenchError, DiskError, InputError, InstrumentError

# A long test's log takes minutes to build, and Windows gives the others 25 s at shutdown.
_TURN_S, _TURN_TO_START_S = 10.0, 120.0
_ENDING_EVENTS = {
    Status.TRIPPED: EventKind.TRIP,
    Status.FAULT: EventKind.FAULT,
    Status.STOPPED: EventKind.OPERATOR,
}


@dataclass(frozen=True)
class Outcome:
    end: End
    # None if the run was stopped before it began, or its log could not be written.
    log: Path | None
    # What went wrong after the outputs were off.
    troubles: tuple[str, ...] = ()
    is_log_in_place: bool = True


def execute(
    job: Job,
    mailbox: Mailbox,
    report: Callable[[Record], None] = lambda _: None,
    go_ahead: Callable[[list[Change]], bool] = lambda _: True,
    wire: Callable[[StartingPoint], Wiring] = lambda start: wire_up(
        start.test.bench, start.speed, start.virtual
    ),
    loop_kind: type[ControlLoop] = ControlLoop,
) -> Outcome:
    """Raises CellbenchError only before anything was switched on. `report` must not block."""
    with open_starting_point(job) as start, contextlib.ExitStack() as stack:
        bench, header = start.test.bench, start.header
        instruments = stack.enter_context(contextlib.ExitStack())
        holder = f"the run on {bench.name} that writes {start.log}" + (
            f", DUT {header.dut}" if header.dut else ""
        )
        try:
            instruments.enter_context(reserve(bench.devices.values(), holder))
            address, token = stack.enter_context(listening(mailbox))
            earlier = registry.find(header.run_id)
            entry = registry.Entry(
                header.run_id,
                os.getpid(),
                time.time(),
                str(start.log),
                bench.name,
                str(bench.text.path),
                header.dut,
                bench.is_virtual,
                tuple(hardware_keys(bench.devices.values())),
                address,
                token,
                start.test.bench_texts,
                is_manual=header.is_manual,
                keeps_notes=True,
            )
            stack.enter_context(registry.present(entry))
        except OSError as error:
            raise unlisted(error) from error
        run = _Run(start, entry, holder, wire(start), mailbox, report, stack, loop_kind)
        try:
            end = run.control(go_ahead, instruments)
        finally:
            if run.loop is None and earlier:
                earlier.save()
            elif run.loop is None:
                registry.forget(entry.run_id)
        return run.write_log(end)


class _Run:
    def __init__(
        self,
        start: StartingPoint,
        entry: registry.Entry,
        holder: str,
        wiring: Wiring,
        mailbox: Mailbox,
        report: Callable[[Record], None],
        stack: contextlib.ExitStack,
        loop_kind: type[ControlLoop],
    ) -> None:
        self._loop_kind = loop_kind
        self.loop: ControlLoop | None = None
        self._starting_point = start
        self._bench = start.test.bench
        self._header = start.header
        self._entry = entry
        wiring = replace(wiring, lost=lambda why: mailbox.end(Ending(Status.FAULT, why)))
        # Keeping the traffic would slow a simulation that is in a hurry.
        self._wiring = wiring = replace(wiring, traffic=mailbox.traffic) if start.speed <= 100 else wiring
        self._clock = wiring.clock
        self._mailbox = mailbox
        self._report = PauseWatch(self._bench.name, start.log, report).report
        self._stack = stack
        self._file: BinaryIO | None = start.journal
        self._custody = Custody(self._bench, entry, holder, self._tell)
        stack.callback(self._custody.release_guard)
        self._rig = Rig(self._bench, wiring.clock, wiring.connect, mailbox.bell)
        self._rig.waiting = self._pulse
        # A board of our protocol may turn out to carry the current, and switching it off stores nothing.
        if start.test.plan.balances or self._bench.own_board:
            self._rig.take_board()

    def control(self, go_ahead: Callable[[list[Change]], bool], instruments: contextlib.ExitStack) -> End:
        """Everything that may have an output on happens in here."""
        failure: BaseException | None = None
        try:
            self.loop = self._start(go_ahead, instruments)
            take_changes(self.loop, self._starting_point)
            ending = see_through(self.loop, self._starting_point)
        except Interrupted as interruption:
            ending = interruption.ending
        except BaseException as error:
            failure, ending = error, Ending(Status.FAULT, str(error) or type(error).__name__)

        off_s = self._clock.now_s()
        self._tell(_ENDING_EVENTS.get(ending.status, EventKind.INFO), ending.reason)
        if self._rig.chamber:
            self._rig.chamber.leave()
        is_trip = self.loop is not None and ending.status in (Status.TRIPPED, Status.FAULT)
        failed = (
            self._rig.all_off(self._while_switching_off, is_trip=is_trip) if self._custody.has_units else {}
        )
        if is_trip and (name := self._bench.roles.chamber) in self._rig.outputs - failed.keys():
            self._tell(EventKind.INFO, f"The chamber is {shutdown.state_when_off(self._bench.devices[name])}")
        unconfirmed = shutdown.describe(failed, self._bench.devices)
        self._rig.close()
        instruments.close()
        self._custody.end(self._rig.outputs_but_chamber, dict(zip(failed, unconfirmed, strict=True)))

        if failure and not isinstance(failure, CellbenchError):
            failure = CellbenchError(explain_unexpected(failure))
            ending = Ending(Status.FAULT, str(failure))
        if unconfirmed and self.loop is None:
            # No log will be written, whose ending would tell of it.
            end = End(off_s, Status.FAULT, ending.reason, unconfirmed)
            announce(News(self._bench.name, self._header.dut, self._starting_point.log, end))
        if failure and self.loop is None:
            raise InstrumentError("\n".join((str(failure), *unconfirmed))) if unconfirmed else failure
        if unconfirmed and ending.status in (Status.COMPLETED, Status.STOPPED):
            ending = Ending(Status.FAULT, f"{ending.reason}, but an output could not be confirmed off")
        end = End(off_s, ending.status, ending.reason, unconfirmed)
        if self.loop:
            self.loop.engine.finish(ending, off_s)
            for text in unconfirmed:
                self._tell(EventKind.UNCONFIRMED, text)
            if not unconfirmed:
                self._tell(EventKind.OFF, "All outputs are off, and confirmed")
            self.loop.pass_on_reports()
            end = replace(
                end, judgements=self.loop.figures.judgements(is_complete=end.status is Status.COMPLETED)
            )
            self.loop.checkpoint()
            self.loop.add(end)
        return end

    def write_log(self, end: End) -> Outcome:
        if self.loop is None or self._file is None:
            return Outcome(end, None)
        news = News(self._bench.name, self._header.dut, self._starting_point.log, end)
        desktop = threading.Thread(target=announce, args=(news,), daemon=True)
        desktop.start()
        troubles: list[str] = []
        log, journal, is_in_place = None, self.loop.journal, False
        try:
            is_written = journal.finish()
            self._custody.release_guard()
            if not is_written:
                raise DiskError(journal.failure or "")
            # Many that built theirs at once would starve those that are still switching off.
            with contextlib.nullcontext() if self._bench.is_virtual else turn("log", _TURN_S):
                log, is_in_place = store.finish_journal(self._file, self._starting_point.log), True
            if log != (wanted := self._starting_point.log):
                troubles.append(f"Another file took the name {wanted} during the run, so the log is {log}")
        except CellbenchError as error:
            log = self._rescue(journal)
            troubles.append(
                f"{error}. "
                + (
                    f"The log was saved as {log} instead."
                    if log
                    else "Make room. Then press Recover the log, "
                    f"or run 'cellbench recover {self._starting_point.log}'."
                )
            )
        if log:
            with contextlib.suppress(OSError):
                replace(self._entry, log=str(log), end=end).save()
        news = replace(news, log=log or news.log)
        if not is_in_place and not news.is_bad:
            announce(replace(news, end=replace(end, status=Status.FAULT, reason=troubles[-1])))
        if trouble := run_notify_command(self._bench.notify_command, news, self._bench.text.path.parent):
            troubles.append(trouble)
        desktop.join(3)
        return Outcome(end, log, tuple(troubles), is_in_place)

    def _start(
        self, go_ahead: Callable[[list[Change]], bool], instruments: contextlib.ExitStack
    ) -> ControlLoop:
        start, bench, rig, custody = self._starting_point, self._bench, self._rig, self._custody
        try:
            # Many that started their links' owners at once would each give up on the others'.
            shares = shares_instruments(bench.devices.values())
            with turn("links", _TURN_TO_START_S, self._pulse) if shares else contextlib.nullcontext():
                identities = rig.identify()
        except CellbenchError:
            # Those that did answer are still switched off.
            custody.lock_units(rig.identities, instruments)
            raise
        custody.check_nothing_is_left_behind(rig.outputs, identities)
        custody.lock_units(identities, instruments)
        custody.begin(rig.outputs, identities, lambda: self._mailbox.ending)
        if ending := self._pulse():
            raise Interrupted(ending)
        at_rest = rig.prepare()
        custody.settle_earlier(
            [
                name
                for name in rig.outputs_but_chamber
                if not shutdown.current_trouble(bench.devices[name], rig.newest[name])
            ]
        )
        plan = preflight.check_instruments(start.test, rig.abilities, at_rest, start.state)
        columns = columns_for(bench, plan, tracked=not start.journal or is_tracked(self._header.columns))
        if start.journal and columns != self._header.columns:
            raise InputError(
                f"The bench no longer measures what {start.log} holds. Recover the log, and start a new run."
            )
        state = start.state or state_at_start(plan, at_rest)
        ahead = preflight.look_ahead(bench, plan, state.soc_origin, is_hurried=math.isinf(start.speed))
        warnings = [*find_warnings(plan), *preflight.check_disk(bench, plan, ahead.duration_s, start.log)]
        if ahead.trip:
            warnings.append(f"A dry run of this sequence trips: {ahead.trip}")
        if not bench.is_virtual and not instruments.enter_context(_staying_awake()):
            warnings.append(
                "This computer could not be kept from sleeping. Switch its sleep off for long runs."
            )
        summary = summary_of(start, plan, at_rest, ahead, warnings)
        if not go_ahead([*summary, *(shown := start.changes(identities, at_rest))]):
            self._mailbox.stop("the operator")
        warnings += custody.wait_for_guard()
        if ending := self._pulse():
            raise Interrupted(ending)
        rig.connect_voltmeter()
        if start.earlier or start.asks:
            # The question may have stood for hours, and asks the operator to go and look at the pack.
            before, at_rest = at_rest, rig.whole_reading()
            if not start.earlier:
                check_same_pack(bench.pack.series, before, at_rest)
            preflight.check_instruments(start.test, rig.abilities, at_rest, start.state)
            check_no_new_warning(shown, start.changes(identities, at_rest))

        if self._file is None:
            self._header = replace(
                self._header,
                columns=columns,
                limits=watched_limits(plan),
                identities=identities,
                start_unix_s=time.time(),
            )
            self._file = self._stack.enter_context(store.create_journal(start.log, self._header))
        with contextlib.suppress(OSError):
            registry.forget_earlier(self._entry)
        # A chamber that an earlier run left in doubt has not been moved, but is watched from here on.
        custody.settle_earlier(rig.outputs - rig.outputs_but_chamber)
        keep_heartbeat()
        rig.events.clear()
        events = start.take_up(self._header, state, self._clock, identities, at_rest)
        rig.restart_time()
        self._report(self._header)
        rig.events.extend(events)
        self._tell(EventKind.INFO, f"Checks passed; the pack rests at {at_rest.voltage_v:.3f} V")
        if bench.has_unwatched_cells:
            self._tell(EventKind.OPERATOR, f"Acknowledged: {preflight.UNMONITORED}")
        for remark in find_remarks(plan):
            self._tell(EventKind.INFO, remark)
        for warning in warnings:
            self._tell(EventKind.WARNING, warning)
        journal = JournalWriter(
            self._file, journal_path(start.log), Layout(self._header.columns).width, self._wiring.disk_fault
        )
        custody.arm()
        return self._loop_kind(
            Engine(plan, state),
            rig,
            self._clock,
            self._mailbox,
            journal,
            self._pulse,
            self._report,
            None if self._header.is_manual else ahead.time_forecast,
            self._wiring.virtual,
            start.speed,
            self._header.is_manual,
            is_tracked(columns),
        )

    def _rescue(self, journal: JournalWriter) -> Path | None:
        """Saves the log among Cellbench's own files, which may be on another disk.

        The first journal stays.
        """
        try:
            log = store.unused_name(state_folder("rescued") / self._starting_point.log.name)
            with journal_path(log).open("x+b") as copy:
                claim(copy, log)
                journal.rescue(copy, self._header)
                copy.flush()
                return store.finish_journal(copy, log)
        except (OSError, CellbenchError):
            return None

    def _while_switching_off(self) -> None:
        """Called once the off commands are on their way, so that a window can say why at once."""
        self._custody.alive()
        if self.loop:
            self.loop.pass_on_reports()

    def _pulse(self) -> Ending | None:
        self._custody.alive()
        self._custody.check_guard()
        return self._mailbox.ending

    def _tell(self, kind: EventKind, text: str) -> None:
        self._rig.events.append(Event(self._clock.now_s(), kind, text))


@contextlib.contextmanager
def _staying_awake() -> Iterator[bool]:
    from wakepy import keep

    with contextlib.ExitStack() as stack:
        try:
            is_awake = bool(stack.enter_context(keep.running(on_fail="pass")).active)
        # Each desktop has its own way to fail, and none is a reason not to run.
        except Exception:
            is_awake = False
        try:
            yield is_awake
        finally:
            with contextlib.suppress(Exception):
                stack.close()
