"""Completing the log of an interrupted run, and opening that of any run that ended early, to go on."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from app.logs import store
from app.logs.contents import Contents, read_contents
from app.logs.journal import journal_path
from app.logs.records import End, Header
from app.renames import remove
from app.runs.resuming.retrace import too_little
from app.runs.safety import shutdown
from app.runs.watching import registry
from controllers.sequence.execution.state import Event, EventKind, Status
from instruments.errors import DiskError, InputError

_NOBODY_CONFIRMED = (
    "Nothing has confirmed that the outputs are off since the run was interrupted. Press ALL OFF, "
    "or run 'cellbench off'."
)


@dataclass(frozen=True)
class Recovered:
    log: Path
    end: End
    changed: bool


def recover(log: Path) -> Recovered:
    from app.logs.hdf5_reader import open_log

    if not journal_path(log).is_file():
        with open_log(log) as finished:
            return Recovered(log, finished.end(), changed=False)
    with open_interrupted(log) as (file, contents):
        end = ending_of(contents)
        written = store.finish_journal(file, log, end, contents)
    entry = registry.find(contents.header.run_id)
    if entry and entry.life is not registry.Life.RUNNING:
        with contextlib.suppress(OSError):
            replace(entry, log=str(written), end=end).save()
    return Recovered(written, end, changed=True)


@contextlib.contextmanager
def open_interrupted(log: Path) -> Iterator[tuple[BinaryIO, Contents]]:
    """The journal, claimed, with its torn end dropped and what the guard did added."""
    with store.open_journal(log) as file:
        with store.buffered(file) as reader:
            contents = read_contents(reader)
        try:
            news, time_s = [], contents.time_s
            if damaged := store.drop_torn_end(file, contents, log):
                text = f"The journal is damaged here. All of it is kept as {damaged.name}"
                news.append(Event(time_s, EventKind.WARNING, text))
            if contents.end is None and (report := _guard_report(contents)):
                off_s = max(time_s, report.unix_s - contents.unix_s(0.0))
                news.append(Event(time_s, EventKind.FAULT, report.cause))
                news += [Event(time_s, EventKind.UNCONFIRMED, text) for text in report.unconfirmed] or [
                    Event(off_s, EventKind.OFF, "The guard switched all outputs off, and confirmed it")
                ]
            for event in news:
                if event not in contents.events:
                    contents.note(event)
                    # On a full disk they still reach the log, if that can be written elsewhere.
                    with contextlib.suppress(OSError):
                        store.append_record(file, event)
                        contents.size = file.tell()
            file.truncate(contents.size)
        except OSError as error:
            raise DiskError(
                f"{journal_path(log)} cannot be repaired: {error.strerror}. Make room on its disk, "
                "or copy it elsewhere."
            ) from error
        yield file, contents


@contextlib.contextmanager
def open_for_resume(log: Path) -> Iterator[tuple[BinaryIO, Contents]]:
    from app.logs.hdf5_reader import open_log

    is_rebuilt = not journal_path(log).is_file()
    if is_rebuilt:
        with open_log(log) as finished:
            _refuse_ended(log, finished.end())
            held = finished.contents()
            _refuse_other_kinds(log, held.header)
            if finished.has("impedance") and not held.points:
                raise too_little(log, "its sweeps in a form that can be added to")
        store.rebuild_journal(log)
    size = None
    try:
        with open_interrupted(log) as (file, contents):
            size = contents.size
            _refuse_ended(log, contents.end)
            _refuse_other_kinds(log, contents.header)
            yield file, contents
    finally:
        # If the run did not get going, the log holds all that this journal does.
        with contextlib.suppress(OSError):
            if is_rebuilt and journal_path(log).stat().st_size == size:
                remove(journal_path(log))


def texts_in_force(log: Path) -> dict[str, tuple[str, str]]:
    """Those that the run would go on with. Raises InputError if it cannot go on."""
    from app.logs.hdf5_reader import open_log

    try:
        with journal_path(log).open("rb") as file:
            contents = read_contents(file)
    except OSError:
        with open_log(log) as finished:
            contents = finished.contents()
    _refuse_ended(log, contents.end)
    _refuse_other_kinds(log, contents.header)
    return contents.in_force.texts


def snapshot(log: Path, out: Path) -> Path:
    """Saves what a run has recorded so far as a log of its own. The run does not notice."""
    store.check_new_log(out)
    try:
        file = journal_path(log).open("rb", buffering=0)
    except OSError as error:
        raise InputError(
            f"No run is writing {log} ({error.strerror}). A finished log can simply be copied."
        ) from error
    with file:
        with store.buffered(file) as reader:
            contents = read_contents(reader)
        end = contents.end or End(
            contents.time_s, Status.INTERRUPTED, "A snapshot of a run that was still going on"
        )
        # It must not be resumed beside the run that it was taken from.
        contents.header = replace(contents.header, is_snapshot=True)
        return store.write_from_journal(file, contents, end, out)


def _refuse_ended(log: Path, end: End | None) -> None:
    if end and end.status in (Status.COMPLETED, Status.IMPORTED):
        raise InputError(
            f"{log} is {end.status} ({end.reason}). Only a run that ended early can be continued; "
            "start a new one."
        )


def _refuse_other_kinds(log: Path, header: Header) -> None:
    if header.is_snapshot:
        raise InputError(f"{log} is a snapshot. Continue the run's own log.")
    if header.is_manual:
        raise InputError(f"{log} was run by hand, so there is no sequence to continue. Start again.")


def _guard_report(contents: Contents) -> registry.GuardReport | None:
    return (
        None
        if contents.header.virtual
        else registry.guard_report(contents.header.run_id, patience_s=shutdown.TIME_LIMIT_S + 5)
    )


def ending_of(contents: Contents) -> End:
    """Of a run that is over, whether or not it lived to say so."""
    if contents.end:
        return contents.end
    report = _guard_report(contents)
    unconfirmed = report.unconfirmed if report else () if contents.header.virtual else (_NOBODY_CONFIRMED,)
    reason = report.cause if report else "The run did not end: its process died, or the computer lost power"
    return End(contents.time_s, Status.INTERRUPTED, reason, unconfirmed)
