"""Starting Cellbench's own processes, and ending in good order when asked to."""

import contextlib
import os
import signal
import subprocess
import sys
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
# The most that Linux allows a user. Its usual pipe holds 64 kB, and Windows' only 4.
_PIPE_BYTES = 1 << 20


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


def roomy_pipe() -> tuple[int, int]:
    """Its ends to read and to write. What fits in reaches the reader even if the writer dies first."""
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        read, write = _winapi.CreatePipe(None, _PIPE_BYTES)
        return msvcrt.open_osfhandle(read, os.O_RDONLY), msvcrt.open_osfhandle(write, os.O_WRONLY)
    import fcntl

    read, write = os.pipe()
    with contextlib.suppress(OSError, AttributeError):
        fcntl.fcntl(write, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return read, write


def is_in_job(pid: int) -> bool:
    """Whether a Windows job object holds the process. Whoever owns the job can end all of it at once."""
    if sys.platform != "win32":
        return False
    import ctypes
    from ctypes import wintypes

    kernel32, answer, query_information = ctypes.WinDLL("kernel32"), wintypes.BOOL(), 0x400
    kernel32.OpenProcess.restype = wintypes.HANDLE
    process = wintypes.HANDLE(kernel32.OpenProcess(query_information, False, pid))
    kernel32.IsProcessInJob(process, None, ctypes.byref(answer))
    kernel32.CloseHandle(process)
    return bool(answer)


@contextlib.contextmanager
def stop_signals(
    stop: Callable[[str], None], session_ends: Callable[[str], None] | None = None
) -> Iterator[None]:
    """Calls `stop` with the cause instead of dying. It runs in a signal handler, so it must take no lock.

    If given, `session_ends` is called in its place when Windows logs off or shuts down.
    """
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
        if sys.platform == "win32":
            from app.runs.base.windows_session import endings_heard

            with endings_heard(stop, session_ends or stop):
                yield
        else:
            yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
