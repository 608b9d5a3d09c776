"""The guard process: switches everything off if its run dies or hangs.

The run writes one line of orders to the guard's standard input, then a heartbeat that the guard echoes.
The pipe's end is the run's death, however it died. Silence is a hang: the guard then kills the run,
which frees the instruments that take one client only.
"""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

from app.config.bench import Bench, load_bench
from app.config.texts import Texts
from app.logs.records import End, from_plain
from app.runs import off, registry
from app.runs.clock import RealClock
from app.runs.locks import reserve
from app.runs.notify import News, notify_desktop, run_notify_command
from app.runs.processes import own_command, start_apart, stop_signals
from controllers.sequence.state import Status
from instruments.errors import InputError

BEAT, RELEASE, KEEP_TRYING = b".", b"release", b"keep trying"
HANG_S = 6.0
_TICK_S = 0.25
_KEEP_TRYING_S = 60.0


@dataclass(frozen=True)
class Orders:
    run_id: str
    pid: int
    log: str
    dut: str
    texts: dict[str, tuple[str, str]]
    notify_command: tuple[str, ...]
    outputs: tuple[str, ...]


def guard_main(*, orphan: bool) -> int:
    """With `orphan`, only starts the guard: Task Manager ends a process together with its children."""
    if orphan:
        start_apart(own_command("_guard"), stdin=sys.stdin, stdout=sys.stdout, stderr=subprocess.DEVNULL)
        return 0
    # At log-off the run is told to stop too, and the guard must outlast it.
    with stop_signals(lambda _: None):
        lines: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        threading.Thread(target=_read_lines, args=(lines,), daemon=True).start()
        if (first := lines.get()) is None:
            return 0
        orders = from_plain(Orders, json.loads(first))
        bench = load_bench("", Texts(orders.texts))
        # Loaded now, so that no time goes on it when it is needed.
        from instruments.links.visa import resource_manager

        with contextlib.suppress(Exception):
            resource_manager()
        at_work = registry.guard_at_work(orders.run_id)
        with contextlib.suppress(OSError):
            at_work.acquire(timeout=1)
        _say(str(os.getpid()).encode())
        cause = _watch(lines, orders.pid)
        if cause == RELEASE.decode():
            return 0
        names = list(orders.outputs)
        if cause != KEEP_TRYING.decode():
            names = _take_over(bench, orders, cause)
        at_work.release()
        _keep_trying(bench, orders, names, cause)
    return 0


def _read_lines(lines: "queue.SimpleQueue[bytes | None]") -> None:
    pending = b""
    with contextlib.suppress(OSError):
        while data := os.read(0, 65536):
            *whole, pending = (pending + data).split(b"\n")
            for line in whole:
                lines.put(line)
    lines.put(None)


def _say(line: bytes) -> None:
    with contextlib.suppress(OSError):
        os.write(1, line + b"\n")


def _watch(lines: "queue.SimpleQueue[bytes | None]", pid: int) -> str:
    """Returns the run's last word, or what became of it."""
    # Silence is counted in ticks and not by a clock, so that a computer's sleep is not taken for a hang.
    silent_ticks = 0
    while silent_ticks * _TICK_S < HANG_S:
        try:
            line = lines.get(timeout=_TICK_S)
        except queue.Empty:
            silent_ticks += 1
            continue
        if line is None:
            return "The run process died"
        if line != BEAT:
            return line.decode()
        silent_ticks = 0
        _say(BEAT)
    # Its pipe is still open, so the number is still its own.
    with contextlib.suppress(psutil.Error):
        psutil.Process(pid).kill()
    with contextlib.suppress(queue.Empty):
        lines.get(timeout=1)
    return "The run process hung, and was ended"


def _take_over(bench: Bench, orders: Orders, cause: str) -> list[str]:
    """Returns the outputs that are not confirmed off."""
    unconfirmed = off.switch_off_hardware({name: bench.stations[name] for name in orders.outputs})
    described = off.describe(unconfirmed, bench.stations)
    with contextlib.suppress(OSError):
        registry.save_guard_report(orders.run_id, registry.GuardReport(time.time(), cause, described))
    outcome = "" if unconfirmed else "; the guard switched everything off"
    news = News(
        bench.name, orders.dut, Path(orders.log), End(0.0, Status.INTERRUPTED, cause + outcome, described)
    )
    threading.Thread(target=_tell, args=(news, orders, bench)).start()
    return list(unconfirmed)


def _tell(news: News, orders: Orders, bench: Bench) -> None:
    notify_desktop(news)
    run_notify_command(orders.notify_command, news, bench.text.path.parent)


def _keep_trying(bench: Bench, orders: Orders, names: list[str], cause: str) -> None:
    """A cable that is put back within a minute still gets its off command."""
    clock, left = RealClock(), list(names)
    while left and clock.now_s() < _KEEP_TRYING_S:
        clock.sleep(1.0)
        for name in list(left):
            station = bench.stations[name]
            try:
                with reserve([station], "the guard, which is trying to switch it off", patience_s=0):
                    if off.switch_off_afresh(station, off.hardware_link, clock, limit_s=0) is None:
                        left.remove(name)
            except InputError:
                # Somebody else has it now, and begins by switching it off.
                return
    if names and not left:
        with contextlib.suppress(OSError):
            cause = "The run could not confirm off" if cause == KEEP_TRYING.decode() else cause
            registry.save_guard_report(orders.run_id, registry.GuardReport(time.time(), cause, ()))
