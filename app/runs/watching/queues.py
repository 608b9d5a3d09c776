"""The queues of sequences: those that are going on, and those that halted.

A queue goes on only while its permit, an empty file, is there. Whoever switches off removes that before
looking for runs, and each queued run looks for it once it is listed. So one always notices the other.
"""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from app.folders import run_stem, save_state, state_folder
from app.logs.records import from_plain
from app.renames import remove
from app.runs.base.locks import Lock, is_held

_DIED = "Its process died, or the computer lost power"


@dataclass(frozen=True)
class Queue:
    queue_id: str
    bench_path: str
    instruments: tuple[str, ...]
    dut: str
    # Their files.
    sequences: tuple[str, ...]
    # Of those that have begun.
    logs: tuple[str, ...] = ()
    # Why it halted; empty while it goes on.
    halted: str = ""

    @property
    def waiting(self) -> tuple[str, ...]:
        return self.sequences[len(self.logs) :]

    @property
    def may_go_on(self) -> bool:
        return not self.halted and os.path.lexists(self._path(".permit"))

    @property
    def text(self) -> str:
        names = ", ".join(Path(each).stem for each in self.waiting)
        whose = f" for {self.dut}" if self.dut else ""
        if self.halted:
            return f"The queue{whose} has halted. {self.halted.rstrip('.')}. Not run: {names}."
        rest = (
            "This is its last."
            if not names
            else f"Next: {names}."
            if self.may_go_on
            else f"Cancelled: {names}."
        )
        return f"Run {max(1, len(self.logs))} of {len(self.sequences)} in the queue{whose}. {rest}"

    def save(self) -> None:
        save_state(self._path(".json"), asdict(self))

    def cancel(self) -> None:
        """The run that is going on is its last."""
        self._path(".permit").unlink(missing_ok=True)

    def forget(self) -> None:
        for suffix in (".permit", ".json", ".lock"):
            with contextlib.suppress(OSError):
                (remove if suffix == ".json" else Path.unlink)(self._path(suffix))

    @contextlib.contextmanager
    def going_on(self) -> Iterator[None]:
        with contextlib.closing(Lock(self._path(".lock"))) as lock:
            lock.take(2)
            self._path(".permit").touch()
            self.save()
            yield

    def _path(self, suffix: str) -> Path:
        return state_folder("queues") / (run_stem(self.queue_id) + suffix)


def list_queues() -> list[Queue]:
    """Forgets those that have nothing left to tell. Raises OSError if the list as a whole cannot be read."""
    queues = []
    for path in sorted(state_folder("queues").glob("*.json")):
        with contextlib.suppress(OSError, ValueError):
            # In this order, since a queue writes how it ended before it lets go.
            is_live = is_held(path.with_suffix(".lock"))
            queue = from_plain(Queue, json.loads(path.read_bytes()))
            if is_live or (queue.logs and queue.waiting):
                queues.append(queue if is_live else replace(queue, halted=queue.halted or _DIED))
            else:
                queue.forget()
    return queues


def cancel_queues(is_meant: Callable[[Queue], object]) -> None:
    """No trouble with their files may stand between the operator and off."""
    with contextlib.suppress(OSError):
        for queue in filter(is_meant, list_queues()):
            with contextlib.suppress(OSError):
                queue.cancel()
