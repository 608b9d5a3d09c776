"""After a crash: completing the log of an interrupted run, and opening it so that the run can go on."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from app.logs import store
from app.logs.contents import Contents, read_contents
from app.logs.journal import journal_path
from app.logs.records import End
from app.runs import off, registry
from controllers.sequence.state import Event, EventKind, Status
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
        end = contents.end or _interruption(contents)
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
            news = []
            if damaged := store.drop_torn_end(file, contents, log):
                news.append(
                    (EventKind.WARNING, f"The journal is damaged here. All of it is kept as {damaged.name}")
                )
            if contents.end is None and (report := _guard_report(contents)):
                news.append((EventKind.FAULT, report.cause))
                news += [(EventKind.UNCONFIRMED, text) for text in report.unconfirmed] or [
                    (EventKind.OFF, "The guard switched all outputs off, and confirmed it")
                ]
            for kind, text in news:
                event = Event(_last_time_s(contents), kind, text)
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
        store.rebuild_journal(log)
    size = None
    try:
        with open_interrupted(log) as (file, contents):
            _refuse_ended(log, contents.end)
            size = contents.size
            yield file, contents
    finally:
        # If the run did not get going, the log holds all that this journal does.
        with contextlib.suppress(OSError):
            if is_rebuilt and journal_path(log).stat().st_size == size:
                journal_path(log).unlink()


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
            _last_time_s(contents), Status.INTERRUPTED, "A snapshot of a run that was still going on"
        )
        # It must not be resumed beside the run that it was taken from.
        contents.header = replace(contents.header, is_snapshot=True)
        return store.write_from_journal(file, contents, end, out)


def _refuse_ended(log: Path, end: End | None) -> None:
    if end and end.status is not Status.INTERRUPTED:
        raise InputError(
            f"{log} ended as {end.status} ({end.reason}). Only an interrupted run can be resumed; "
            "start a new one."
        )


def _last_time_s(contents: Contents) -> float:
    return float(contents.last["time"]) if contents.last else 0.0


def _guard_report(contents: Contents) -> registry.GuardReport | None:
    return (
        None
        if contents.header.virtual
        else registry.guard_report(contents.header.run_id, patience_s=off.TIME_LIMIT_S + 5)
    )


def _interruption(contents: Contents) -> End:
    report = _guard_report(contents)
    unconfirmed = report.unconfirmed if report else () if contents.header.virtual else (_NOBODY_CONFIRMED,)
    reason = report.cause if report else "The run did not end: its process died, or the computer lost power"
    return End(_last_time_s(contents), Status.INTERRUPTED, reason, unconfirmed)
