"""This user's runs: those going on, those that died, and how each bench's last one ended."""

import contextlib
import json
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from pathlib import Path

from filelock import FileLock, Timeout

from app.folders import state_folder
from app.logs.journal import journal_path
from app.logs.records import End, from_plain
from app.renames import rename_over
from app.runs.locks import is_held


class Life(StrEnum):
    RUNNING = "running"
    INTERRUPTED = "interrupted"
    ENDED = "ended"


@dataclass(frozen=True)
class GuardReport:
    unix_s: float
    cause: str
    unconfirmed: tuple[str, ...]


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

    @property
    def life(self) -> Life:
        if is_held(_path(self.run_id, ".lock")):
            return Life.RUNNING
        return Life.INTERRUPTED if self.end is None else Life.ENDED

    def save(self) -> None:
        _save(_path(self.run_id, ".json"), asdict(self))


def _path(run_id: str, suffix: str) -> Path:
    # The identifier may come from a file, and must not lead out of the folder.
    return state_folder("runs") / ("".join(filter(str.isalnum, run_id))[:64] + suffix)


def _save(path: Path, plain: object) -> None:
    temporary = path.with_name(f"{path.name}.{os.getpid()}")
    with os.fdopen(
        os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8"
    ) as file:
        json.dump(plain, file)
        file.flush()
        os.fsync(file.fileno())
    rename_over(temporary, path)


def find(run_id: str) -> Entry | None:
    try:
        return from_plain(Entry, json.loads(_path(run_id, ".json").read_bytes()))
    except (OSError, ValueError):
        return None


def list_runs() -> list[tuple[Entry, Life]]:
    """Oldest first. A dead run that left nothing to recover and nothing to switch off is forgotten."""
    runs = []
    for path in state_folder("runs").glob("*.json"):
        if (entry := find(path.stem)) is None:
            continue
        life = entry.life
        # It may have ended, or gone, between reading the entry and trying the lock.
        if life is Life.INTERRUPTED and (entry := find(path.stem)) is not None and entry.end is None:
            log = Path(entry.log)
            if not (os.path.lexists(journal_path(log)) or os.path.lexists(log) or may_be_on(entry)):
                forget(entry.run_id)
                continue
        elif life is Life.INTERRUPTED:
            life = Life.ENDED
        if entry:
            runs.append((entry, life))
    return sorted(runs, key=lambda run: run[0].started_unix_s)


def may_be_on(entry: Entry) -> bool:
    """For a run that is over: whether nobody has confirmed its outputs off."""
    if entry.virtual:
        return False
    if report := guard_report(entry.run_id):
        return bool(report.unconfirmed)
    return entry.end is None or bool(entry.end.unconfirmed)


def forget(run_id: str) -> None:
    # A run that was killed has left its socket behind.
    if (entry := find(run_id)) and entry.life is not Life.RUNNING and entry.link_address.startswith("/"):
        with contextlib.suppress(OSError):
            Path(entry.link_address).unlink()
            Path(entry.link_address).parent.rmdir()
    for suffix in (".json", ".guard", ".guard-lock", ".lock"):
        with contextlib.suppress(OSError):
            _path(run_id, suffix).unlink()


@contextlib.contextmanager
def present(entry: Entry) -> Iterator[None]:
    """Lists the run as going on."""
    with FileLock(_path(entry.run_id, ".lock"), timeout=2):
        entry.save()
        yield


def forget_earlier(entry: Entry) -> None:
    """Once a run has started, how the bench's earlier ones ended is no longer news."""
    _path(entry.run_id, ".guard").unlink(missing_ok=True)
    for other, life in list_runs():
        if (
            life is Life.ENDED
            and other.bench_path == entry.bench_path
            and other.instruments == entry.instruments
        ):
            forget(other.run_id)


def guard_at_work(run_id: str) -> FileLock:
    return FileLock(_path(run_id, ".guard-lock"))


def save_guard_report(run_id: str, report: GuardReport) -> None:
    _save(_path(run_id, ".guard"), asdict(report))


def guard_report(run_id: str, patience_s: float = 0.0) -> GuardReport | None:
    """With patience, waits for a guard that is still switching off."""
    if patience_s and _path(run_id, ".guard-lock").exists():
        with contextlib.suppress(Timeout), guard_at_work(run_id).acquire(timeout=patience_s):
            pass
    try:
        return from_plain(GuardReport, json.loads(_path(run_id, ".guard").read_bytes()))
    except (OSError, ValueError):
        return None
