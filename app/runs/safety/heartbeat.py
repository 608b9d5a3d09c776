"""The run's side of its guard: starts it, sends the heartbeat, and starts another if it dies or hangs."""

import contextlib
import io
import json
import queue
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import IO

import psutil

from app.runs.base.locks import turn
from app.runs.base.processes import own_command, roomy_pipe, start_apart
from app.runs.safety.common_guard import environment_digest, join_guard, meeting_place
from app.runs.safety.guard import BEAT, HANG_S, KEEP_TRYING, OFFER, RELEASE, STARTED_IN_JOB, Orders
from controllers.sequence.execution.state import EventKind

_BEAT_S = 0.25
_STARTING_S, _OFFER_S, _POLL_S = 30.0, 2.0, 0.02
_MOST_FAILED_STARTS = 3
_BY_WAY_OF_A_STARTER = sys.platform == "win32"
IN_JOB = (
    "The guard process could not leave the Windows job that Cellbench was started in. If an editor, "
    "Task Scheduler or a remote shell ends that job, nothing switches off. Start Cellbench from the desktop."
)


class _Process:
    def __init__(self, orders: Orders, bell: threading.Event, joined: socket.socket | None = None) -> None:
        """Starts a guard, unless the run has joined another's."""
        self._popen = None
        if joined:
            with joined:
                self._to: IO[bytes] | io.RawIOBase | None = joined.makefile("wb", 0)
                self._from: IO[bytes] | None = joined.makefile("rb")
        else:
            command = own_command("_guard", *(["--orphan"] if _BY_WAY_OF_A_STARTER else []))
            # A replacement must get its orders even if the run dies while it is still starting.
            theirs, ours = roomy_pipe()
            with io.FileIO(theirs) as orders_in:
                self._to = io.FileIO(ours, "w")
                try:
                    self._popen = start_apart(
                        command, stdin=orders_in, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0
                    )
                except OSError:
                    self._to.close()
                    raise
            self._from = self._popen.stdout
        self.is_standing = self.is_gone = self.is_in_job = False
        self.unanswered = 0
        # The guard, and whatever it was started through. psutil will not kill a later holder of a number.
        self._processes: list[psutil.Process] = []
        self._is_given_up = False
        self._bell = bell
        # A guard that does not read must not hold up the thread that would give up on it.
        self._outbox: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="guard writer", daemon=True)
        self._listener = threading.Thread(target=self._listen, name="guard listener", daemon=True)
        self._writer.start()
        self._listener.start()
        self.send(json.dumps(asdict(orders)).encode())

    @property
    def is_hung(self) -> bool:
        return self.unanswered * _BEAT_S > (HANG_S if self.is_standing else _STARTING_S)

    def send(self, line: bytes) -> None:
        self._outbox.put(line)

    def kill(self) -> None:
        # One that has only let go of this run may still be serving the others.
        if self._popen or self.is_hung:
            self._is_given_up = True
            self._kill_known()
        if self._popen:
            self._popen.kill()
        # Should it escape, the end of its pipe must not look like the run's death.
        self.close(RELEASE, 1.0)

    def close(self, last_word: bytes, patience_s: float) -> None:
        self._outbox.put(last_word)
        self._outbox.put(None)
        self._writer.join(1.0)
        # On Windows, a socket that is closed with echoes unread takes its last word with it.
        self._listener.join(patience_s if self._popen else 1.0)

    def _kill_known(self) -> None:
        for process in self._processes:
            with contextlib.suppress(psutil.Error):
                process.kill()

    def _write(self) -> None:
        assert self._to is not None
        with contextlib.suppress(OSError), self._to as pipe:
            while (line := self._outbox.get()) is not None:
                left = memoryview(line + b"\n")
                while left:
                    left = left[pipe.write(left) :]

    def _listen(self) -> None:
        assert self._from is not None
        with contextlib.suppress(OSError), self._from as lines:
            for line in lines:
                self.unanswered = 0
                word, _, number = line.strip().rpartition(b" ")
                if number.isdigit():
                    with contextlib.suppress(psutil.Error):
                        self._processes.append(psutil.Process(int(number)))
                    self.is_in_job |= word == STARTED_IN_JOB
                    self.is_standing |= not word
                    if self._is_given_up:
                        self._kill_known()
                    self._bell.set()
        self.is_gone = True
        self._bell.set()
        if self._popen:
            self._popen.wait()


class Heartbeat:
    def __init__(
        self, orders: Orders, tell: Callable[[EventKind, str], None], *, may_share: bool = False
    ) -> None:
        # Why there is no guard and will be none.
        self.failure: str | None = None
        # Whether it would die together with the run.
        self.is_in_job = False
        self._orders = orders
        self._tell = tell
        self._may_share = may_share
        self._is_alive = True
        self._needs_proof = False
        self._last_word: bytes | None = None
        self._bell = threading.Event()
        self._settled = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="heartbeat", daemon=True)
        self._thread.start()

    def wait_until_standing(self, is_over: Callable[[], object] = lambda: False) -> None:
        """Or until it is clear that it never will."""
        while not (self._settled.wait(_BEAT_S) or is_over()):
            pass

    def arm(self) -> None:
        """From now on, the heartbeat only follows calls of `alive`."""
        self._is_alive = self._needs_proof = True

    def disarm(self) -> None:
        self._needs_proof = False

    def alive(self) -> None:
        self._is_alive = True

    def release(self, unconfirmed: tuple[str, ...]) -> None:
        self._last_word = KEEP_TRYING + json.dumps(unconfirmed).encode() if unconfirmed else RELEASE
        self._bell.set()
        self._thread.join(3)

    def _keep(self) -> None:
        failed_starts = 0
        while failed_starts < _MOST_FAILED_STARTS:
            try:
                # A lost guard's replacement waits for nobody: outputs may be on by then.
                may_share, self._may_share = self._may_share, False
                process = self._common() if may_share else _Process(self._orders, self._bell)
            except OSError:
                failed_starts += 1
                continue
            self._beat(process)
            if (
                self._last_word
                and not process.is_gone
                and (process.is_standing or self._last_word != RELEASE)
            ):
                process.close(self._last_word, 1.0 if self._last_word == RELEASE else 0.0)
                return
            process.kill()
            if self._last_word == RELEASE:
                return
            failed_starts = 0 if process.is_standing else failed_starts + 1
            self._tell(EventKind.WARNING, "The guard process was lost; starting another")
        self.failure = "The guard process cannot be started"
        self._settled.set()

    def _common(self) -> _Process:
        """Of many runs that start together, one starts a guard, and the others wait for a place in it."""
        meeting = meeting_place()
        with turn("guard", _STARTING_S, lambda: self._last_word):
            process = _Process(self._orders, self._bell, joined := join_guard(meeting))
            if not joined:
                self._beat(process, until=lambda: process.is_standing)
                if process.is_standing and not process.is_in_job:
                    full = meeting.find_owner()
                    process.send(OFFER + environment_digest())
                    deadline_s = time.monotonic() + _OFFER_S
                    while meeting.find_owner() == full and time.monotonic() < deadline_s:
                        time.sleep(_POLL_S)
            return process

    def _beat(self, process: _Process, until: Callable[[], bool] = lambda: False) -> None:
        while not (process.is_gone or self._last_word or until()):
            if process.is_standing:
                self.is_in_job = process.is_in_job
                self._settled.set()
            if self._is_alive or not self._needs_proof:
                self._is_alive = False
                process.unanswered += 1
                process.send(BEAT)
            if process.is_hung:
                return
            self._bell.wait(_BEAT_S)
            self._bell.clear()
