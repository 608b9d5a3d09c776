"""Starting Cellbench's own processes, and ending in good order when asked to."""

import contextlib
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import resources

_STOP_SIGNALS = {
    "SIGINT": "Ctrl-C",
    "SIGTERM": "a request to terminate",
    "SIGHUP": "the terminal closing",
    "SIGQUIT": "a quit signal",
    "SIGBREAK": "Ctrl-Break",
}
# A suspended process would watch nothing.
_SUSPEND_SIGNALS = ("SIGTSTP", "SIGTTIN", "SIGTTOU")


def own_command(*arguments: str) -> list[str]:
    if getattr(sys, "frozen", False):
        # The windowed program on Windows has no standard streams to talk through.
        program = Path(sys.executable)
        return [str(program.with_stem("cellbench") if sys.platform == "win32" else program), *arguments]
    return [sys.executable, str(resources.FOLDER.parent / "main.py"), *arguments]


def without_console() -> int:
    """Flags for a child process, which on Windows would otherwise flash up a console of its own."""
    if sys.platform == "win32":
        return subprocess.CREATE_NO_WINDOW
    return 0


def start_apart(command: list[str], **streams: Any) -> "subprocess.Popen[bytes]":
    """Starts a process that neither our terminal nor a signal to our process group can reach."""
    if sys.platform != "win32":
        return subprocess.Popen(command, start_new_session=True, **streams)
    flags = subprocess.CREATE_NEW_PROCESS_GROUP | without_console()
    try:
        return subprocess.Popen(
            command, creationflags=flags | subprocess.CREATE_BREAKAWAY_FROM_JOB, **streams
        )
    except PermissionError:
        # The job that we are in lets nobody leave.
        return subprocess.Popen(command, creationflags=flags, **streams)


@contextlib.contextmanager
def stop_signals(stop: Callable[[str], None]) -> Iterator[None]:
    """Calls `stop` with the cause instead of dying. It runs in a signal handler, so it must take no lock."""
    handlers: dict[int, Any] = {}
    for name in (*_STOP_SIGNALS, *_SUSPEND_SIGNALS):
        number = getattr(signal, name, None)
        # nohup asks for the run to outlive its terminal.
        if number is None or (name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):
            continue
        cause = _STOP_SIGNALS.get(name)
        handlers[number] = signal.signal(
            number, (lambda *_, cause=cause: stop(cause)) if cause else signal.SIG_IGN
        )
    try:
        with _console_closing(stop):
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _console_closing(stop: Callable[[str], None]) -> Iterator[None]:
    """Windows ends a process as soon as its handler for a closed console, log-off or shutdown returns."""
    if sys.platform != "win32":
        yield
        return
    import ctypes

    done = threading.Event()
    causes = {2: "the terminal closing", 5: "log-off", 6: "shutdown"}

    def handle(event: int) -> bool:
        if event in causes:
            stop(causes[event])
            done.wait(20)
        return event in causes

    handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(handle)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        done.set()
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
