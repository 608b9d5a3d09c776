"""The run's side of its guard: starts it, sends the heartbeat, and starts another if it dies or hangs."""

import contextlib
import json
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import asdict

import psutil

from app.runs.guard import BEAT, HANG_S, KEEP_TRYING, RELEASE, Orders
from app.runs.processes import own_command, start_apart
from controllers.sequence.state import EventKind

_BEAT_S = 0.25
_STARTING_S = 30.0
_MOST_FAILED_STARTS = 3


class _Process:
    def __init__(self, orders: Orders, bell: threading.Event) -> None:
        command = own_command("_guard", *(["--orphan"] if sys.platform == "win32" else []))
        self._popen = start_apart(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0
        )
        self.pid: int | None = None
        self.is_gone = False
        self.unanswered = 0
        self._bell = bell
        self._listener = threading.Thread(target=self._listen, name="guard listener", daemon=True)
        self._listener.start()
        self.send(json.dumps(asdict(orders)).encode())

    def send(self, line: bytes) -> None:
        assert self._popen.stdin is not None
        left = memoryview(line + b"\n")
        with contextlib.suppress(OSError, ValueError):
            while left:
                left = left[self._popen.stdin.write(left) :]

    def kill(self) -> None:
        if not self.is_gone:
            with contextlib.suppress(psutil.Error):
                psutil.Process(self.pid or self._popen.pid).kill()
        self.close(1.0)

    def close(self, patience_s: float) -> None:
        assert self._popen.stdin is not None
        with contextlib.suppress(OSError):
            self._popen.stdin.close()
        self._listener.join(patience_s)

    def _listen(self) -> None:
        assert self._popen.stdout is not None
        with self._popen.stdout as lines:
            for line in lines:
                self.unanswered = 0
                if line.strip().isdigit():
                    self.pid = int(line)
                    self._bell.set()
        self.is_gone = True
        self._bell.set()
        self._popen.wait()


class Guarding:
    def __init__(self, orders: Orders, tell: Callable[[EventKind, str], None]) -> None:
        # Why there is no guard and will be none.
        self.failure: str | None = None
        self._orders = orders
        self._tell = tell
        self._is_alive = True
        self._needs_proof = False
        self._last_word: bytes | None = None
        self._bell = threading.Event()
        self._settled = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="guarding", daemon=True)
        self._thread.start()

    def wait_until_standing(self) -> None:
        """Or until it is clear that it never will."""
        self._settled.wait()

    def arm(self) -> None:
        """From now on, the heartbeat only follows calls of `alive`."""
        self._is_alive = self._needs_proof = True

    def alive(self) -> None:
        self._is_alive = True

    def release(self, *, all_confirmed: bool) -> None:
        self._last_word = RELEASE if all_confirmed else KEEP_TRYING
        self._bell.set()
        self._thread.join(3)

    def _keep(self) -> None:
        failed_starts = 0
        while failed_starts < _MOST_FAILED_STARTS:
            try:
                process = _Process(self._orders, self._bell)
            except OSError:
                failed_starts += 1
                continue
            self._beat(process)
            if self._last_word and not process.is_gone:
                process.send(self._last_word)
                process.close(1.0 if self._last_word == RELEASE and process.pid else 0.0)
                return
            process.kill()
            if self._last_word == RELEASE:
                return
            failed_starts = 0 if process.pid else failed_starts + 1
            self._tell(EventKind.WARNING, "The guard process was lost; starting another")
        self.failure = "The guard process cannot be started"
        self._settled.set()

    def _beat(self, process: _Process) -> None:
        while not (process.is_gone or self._last_word):
            if process.pid:
                self._settled.set()
            if self._is_alive or not self._needs_proof:
                self._is_alive = False
                process.unanswered += 1
                process.send(BEAT)
            if process.unanswered * _BEAT_S > (HANG_S if process.pid else _STARTING_S):
                return
            self._bell.wait(_BEAT_S)
            self._bell.clear()
