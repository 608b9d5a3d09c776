"""This user's runs: those going on, those that died, and how each bench's last one ended.

Trouble with one run's files counts for that run alone, and makes its outputs not confirmed off.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from pathlib import Path

import psutil

from app.config.bench import load_bench
from app.config.devices import Device
from app.config.texts import Texts
from app.folders import run_stem, save_state, state_folder
from app.logs.journal import journal_path
from app.logs.records import End, from_plain
from app.renames import remove
from app.runs.base.locks import Lock, is_held
from app.runs.watching.unconfirmed import Note, Outlet, noted_runs, read_notes, remove_notes
from controllers.sequence.execution.state import Status
from instruments.errors import DiskError, InputError


class Life(StrEnum):
    RUNNING = "running"
    INTERRUPTED = "interrupted"
    ENDED = "ended"


@dataclass(frozen=True)
class GuardReport:
    unix_s: float
    cause: str
    unconfirmed: tuple[str, ...]
    # Off was confirmed only at `unix_s`, some time after the run had ended.
    is_late: bool = False


@dataclass(frozen=True)
class Entry:
    run_id: str
    pid: int
    started_unix_s: float
    log: str
    bench: str
    bench_path: str
    dut: str
    virtual: bool
    instruments: tuple[str, ...]
    link_address: str
    link_token: str
    # The bench as it was read, so that its outputs can be switched off whatever became of its files.
    texts: dict[str, tuple[str, str]] = field(default_factory=dict)
    end: End | None = None
    is_manual: bool = False
    # False in the entries of a release that kept no note of each output.
    keeps_notes: bool = False
    # Set by `list_runs`: what is wrong with its files.
    trouble: str = ""

    @property
    def life(self) -> Life:
        return _look_at_lock(self)[0]

    def note(self, device: Device, identity: str) -> Note:
        return Note(self.run_id, self.pid, device.setup.name, Outlet.of(device, identity), asdict(self))

    def save(self) -> None:
        save_state(_path(self.run_id, ".json"), asdict(replace(self, trouble="")))


def _path(run_id: str, suffix: str) -> Path:
    return state_folder("runs") / (run_stem(run_id) + suffix)


def _look_at_lock(entry: Entry) -> tuple[Life, str]:
    """And what went wrong in looking."""
    is_running, trouble = False, ""
    try:
        is_running = is_held(_path(entry.run_id, ".lock"))
    except OSError as error:
        trouble = f"{error.filename or 'its lock'} cannot be opened ({error.strerror})"
        # A process that began after the entry was written has only inherited the number.
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(entry.pid)
            is_running = (
                entry.end is None
                and process.create_time() <= entry.started_unix_s + 1
                and process.status() != psutil.STATUS_ZOMBIE
            )
    return Life.RUNNING if is_running else Life.INTERRUPTED if entry.end is None else Life.ENDED, trouble


def find(run_id: str) -> Entry | None:
    try:
        return from_plain(Entry, json.loads(_path(run_id, ".json").read_bytes()))
    except (OSError, ValueError):
        return None


def list_runs() -> list[tuple[Entry, Life]]:
    """Oldest first. Raises OSError only if the list as a whole cannot be read."""
    run_ids = {path.stem for path in state_folder("runs").iterdir() if path.suffix == ".json"}
    with contextlib.suppress(OSError):
        run_ids |= noted_runs()
    runs = filter(None, map(_look_at, sorted(run_ids)))
    return sorted(runs, key=lambda run: run[0].started_unix_s)


def _look_at(run_id: str) -> tuple[Entry, Life] | None:
    """A dead run that left nothing to recover and nothing to switch off is forgotten."""
    if (entry := find(run_id)) is None:
        return _unreadable(run_id)
    life, trouble = _look_at_lock(entry)
    if life is Life.INTERRUPTED:
        # It may have ended, or gone, between reading the entry and trying the lock.
        if (entry := find(run_id)) is None:
            return None
        life = Life.ENDED if entry.end else life
    if life is not Life.RUNNING and not entry.keeps_notes:
        try:
            entry = _with_notes(entry)
        except (OSError, InputError) as error:
            trouble = trouble or str(error)
    entry, log = replace(entry, trouble=trouble), Path(entry.log)
    if life is Life.INTERRUPTED and not (
        os.path.lexists(journal_path(log)) or os.path.lexists(log) or may_be_on(entry)
    ):
        forget(run_id)
        return None
    return entry, life


def _unreadable(run_id: str) -> tuple[Entry, Life] | None:
    path = _path(run_id, ".json")
    notes, troubles = read_notes(run_id)
    # It may have been written, or forgotten, just now.
    if find(run_id) or not (os.path.lexists(path) or notes or troubles):
        return None
    entry = Entry(run_id, 0, 0.0, str(path), "Unknown bench", "", "", False, (), "", "", keeps_notes=True)
    entry = next(filter(None, map(live_run, notes)), entry)
    return replace(entry, trouble=f"{path} cannot be read"), Life.RUNNING if entry.pid else Life.ENDED


def _with_notes(entry: Entry) -> Entry:
    said = guard_report(entry.run_id) or entry.end
    if not entry.virtual and (said is None or said.unconfirmed):
        for number, device in enumerate(load_bench("", Texts(entry.texts)).devices.values()):
            if device.has_output and not device.is_virtual:
                replace(entry.note(device, ""), token=str(number)).save()
    entry = replace(entry, keeps_notes=True)
    entry.save()
    return entry


def may_be_on(entry: Entry) -> bool:
    """For a run that is over: whether it has an output that nobody has confirmed off."""
    return bool(entry.trouble) or (not entry.virtual and any(read_notes(entry.run_id)))


def live_run(note: Note) -> Entry | None:
    """The run that wrote it, if that very process is still going on."""
    with contextlib.suppress(ValueError):
        entry = find(note.run_id) or from_plain(Entry, note.entry)
        if entry.pid == note.pid and entry.life is Life.RUNNING:
            return entry
    return None


def confirm_late(notes: Iterable[Note], by: str) -> None:
    """These outputs, which their runs had left not confirmed, are now known to be off."""
    notes = list(notes)
    for run_id in {note.run_id for note in notes}:
        standing, troubles = read_notes(run_id)
        report, entry = guard_report(run_id), find(run_id)
        is_last = standing and not troubles and all(note in notes for note in standing)
        if is_last and entry and (report is None or report.unconfirmed):
            has_died = entry.life is Life.INTERRUPTED or (
                entry.end and entry.end.status is Status.INTERRUPTED
            )
            cause = f"The run {'did not end' if has_died else 'could not confirm off'}, and {by} switched off"
            cause = report.cause if report else cause
            with contextlib.suppress(OSError):
                save_guard_report(run_id, GuardReport(time.time(), cause, (), is_late=True))
    for note in notes:
        note.remove()


def dismiss(run_id: str) -> None:
    """On the operator's word, its outputs are no longer in doubt, and its guard stops trying.

    Nothing records them as confirmed off.
    """
    if (run := _look_at(run_id)) is None:
        return
    entry, life = run
    if life is Life.RUNNING:
        raise InputError("That run is still going on. Stop it first.")
    try:
        remove_notes(run_id)
    except OSError as error:
        raise DiskError(f"The warning cannot be removed: {error}. Delete that file by hand.") from error
    if entry.trouble:
        forget(run_id)


def forget(run_id: str) -> None:
    """A warning about its outputs is not forgotten with it: that takes `dismiss`."""
    if read_notes(run_id)[0]:
        return
    # A run that was killed has left its socket behind.
    if (entry := find(run_id)) and entry.life is not Life.RUNNING and entry.link_address.startswith("/"):
        with contextlib.suppress(OSError):
            Path(entry.link_address).unlink()
            Path(entry.link_address).parent.rmdir()
    for suffix in (".json", ".guard", ".guard-lock", ".lock"):
        with contextlib.suppress(OSError):
            # Nobody lets go of a lock in a moment.
            (Path.unlink if suffix.endswith("lock") else remove)(_path(run_id, suffix))


@contextlib.contextmanager
def present(entry: Entry) -> Iterator[None]:
    """Lists the run as going on."""
    with contextlib.closing(Lock(_path(entry.run_id, ".lock"))) as lock:
        if not lock.take(2):
            raise InputError(f"The run that writes {entry.log} is still going on.")
        entry.save()
        yield


def forget_earlier(entry: Entry) -> None:
    """Once a run has started, how the bench's earlier ones ended is no longer news."""
    remove(_path(entry.run_id, ".guard"))
    for other, life in list_runs():
        if (
            life is Life.ENDED
            and other.bench_path == entry.bench_path
            and other.instruments == entry.instruments
        ):
            forget(other.run_id)


def guard_at_work(run_id: str) -> Lock:
    return Lock(_path(run_id, ".guard-lock"))


def save_guard_report(run_id: str, report: GuardReport) -> None:
    save_state(_path(run_id, ".guard"), asdict(report))


def guard_report(run_id: str, patience_s: float = 0.0) -> GuardReport | None:
    """With patience, waits for a guard that is still switching off."""
    if patience_s:
        with contextlib.suppress(OSError):
            is_held(_path(run_id, ".guard-lock"), patience_s)
    try:
        return from_plain(GuardReport, json.loads(_path(run_id, ".guard").read_bytes()))
    except (OSError, ValueError):
        return None
