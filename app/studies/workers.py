"""Spreads a study's runs over all cores, in spawned processes of low priority.

Each worker watches a pipe that only we hold open, and exits when it closes. So none outlives a cancelled
study, or this process, however that ends.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, ProcessPoolExecutor, wait
from typing import Any, TypeVar

import psutil

from app.studies.study import CancelledError, Watch
from instruments.errors import CellbenchError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
_POLL_S, _NICENESS = 0.05, 10
# Windows waits for no more.
_MOST_WORKERS = 61


def _begin_work(lifeline: Any) -> None:
    """A pipe's end has another type on Windows."""

    def follow() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()
    with contextlib.suppress(psutil.Error, OSError):
        if sys.platform == "win32":
            psutil.Process().nice(psutil.IDLE_PRIORITY_CLASS)
        else:
            os.nice(_NICENESS)


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """A worker inherits this, so Ctrl-C cannot make it print a traceback while it starts."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_all(work: Callable[[Task], Outcome], tasks: Sequence[Task], watch: Watch) -> list[Outcome]:
    """The outcomes, in the tasks' order. Raises CancelledError."""
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(min(len(tasks), _cores(), _MOST_WORKERS), context, _begin_work, (lifeline,))
    try:
        with _interrupts_held():
            futures = [pool.submit(work, task) for task in tasks]
        watch.progress(0, len(futures))
        waiting = set(futures)
        while waiting:
            if watch.is_cancelled():
                raise CancelledError("The study was cancelled.")
            done, waiting = wait(waiting, _POLL_S, FIRST_COMPLETED)
            for count, future in enumerate(done, len(futures) - len(waiting) - len(done) + 1):
                future.result()
                watch.progress(count, len(futures))
        return [future.result() for future in futures]
    except BrokenExecutor:
        raise CellbenchError("A worker process of the study was ended from outside. Run it again.") from None
    finally:
        held.close()
        pool.shutdown()
        lifeline.close()
