"""Appends to a journal from a thread of its own, so that a slow disk never delays a cut-off."""

import contextlib
import errno
import os
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

from app.logs.journal import MAGIC, Frame, framed, read_frames
from app.logs.records import Record, encode

_SYNC_EVERY_S = 0.5
_GATHER_S = 0.01
_MOST_ROWS_A_FRAME = 256
_STALLED_AFTER_S = 30.0
_LONG_BACKLOG = 20_000


class JournalWriter:
    def __init__(
        self, file: BinaryIO, path: Path, width: int, disk_fault: Callable[[], OSError | None] = lambda: None
    ) -> None:
        """`file` is unbuffered, claimed, and holds a header.

        `disk_fault` is how the virtual bench fails the disk.
        """
        self.path = path
        self._file = file
        self._disk_fault = disk_fault
        self._row = struct.Struct(f"<{width}d")
        self._size = file.seek(0, os.SEEK_END)
        self._queue: deque[Sequence[float] | bytes] = deque()
        self._latest: Sequence[float] | None = None
        self._unwritten = b""
        self._error: OSError | None = None
        self._arrived = threading.Event()
        self._closing = False
        self._alive_s = time.monotonic()
        self._thread = threading.Thread(target=self._work, name="journal", daemon=True)
        self._thread.start()

    @property
    def failure(self) -> str | None:
        """Why what is handed in no longer reaches the disk."""
        if self._error:
            return f"The journal {self.path} cannot be written: {self._error.strerror or self._error}"
        if self._queue and len(self._queue) > 5 and time.monotonic() - self._alive_s > _STALLED_AFTER_S:
            return f"The disk that holds {self.path} has not answered for {_STALLED_AFTER_S:g} s"
        return None

    @property
    def is_behind(self) -> bool:
        return len(self._queue) > _LONG_BACKLOG

    def add_row(self, row: Sequence[float]) -> None:
        self._latest = None
        self._queue.append(row)
        self._wake()

    def set_latest(self, row: Sequence[float]) -> None:
        self._latest = row
        self._wake()

    def add(self, record: Record) -> None:
        self._queue.append(framed(Frame.RECORD, encode(record)))
        self._wake()

    def finish(self) -> bool:
        """Whether everything is now on the disk. The file stays open, and claimed."""
        self._closing = True
        self._arrived.set()
        self._thread.join(_STALLED_AFTER_S)
        if self._thread.is_alive():
            self._error = OSError(errno.ETIMEDOUT, "the disk does not answer")
            return False
        self._error = None
        self._flush(sync=True)
        return self._error is None

    def rescue(self, copy: BinaryIO, header: Record) -> None:
        """Writes all that can still be read back, and all that never reached the disk, to another file."""
        copy.write(MAGIC + framed(Frame.RECORD, encode(header)))
        if not self._thread.is_alive():
            with contextlib.suppress(OSError), os.fdopen(self._file.fileno(), "rb", closefd=False) as source:
                frames = read_frames(source)
                next(frames, None)
                for kind, payload, end in frames:
                    if end <= self._size:
                        copy.write(framed(Frame(kind), payload))
        copy.write(self._unwritten + self._take())

    def _wake(self) -> None:
        if not self._arrived.is_set():
            self._arrived.set()

    def _work(self) -> None:
        synced_s = time.monotonic()
        while not (self._closing or self._error):
            self._arrived.wait(_SYNC_EVERY_S)
            self._arrived.clear()
            self._alive_s = time.monotonic()
            is_due = self._alive_s - synced_s >= _SYNC_EVERY_S
            self._flush(sync=is_due)
            synced_s = self._alive_s if is_due else synced_s
            time.sleep(_GATHER_S)

    def _take(self) -> bytes:
        # Taken first: a row that arrives meanwhile then stands after it, as it should.
        latest, self._latest = self._latest, None
        frames: list[bytes] = []
        rows: list[bytes] = []
        newest_s = float("-inf")
        for _ in range(len(self._queue)):
            item = self._queue.popleft()
            if rows and (isinstance(item, bytes) or len(rows) == _MOST_ROWS_A_FRAME):
                frames.append(framed(Frame.ROWS, b"".join(rows)))
                rows = []
            if isinstance(item, bytes):
                frames.append(item)
            else:
                rows.append(self._row.pack(*item))
                newest_s = item[0]
        if rows:
            frames.append(framed(Frame.ROWS, b"".join(rows)))
        if latest and latest[0] > newest_s:
            frames.append(framed(Frame.LATEST, self._row.pack(*latest)))
        return b"".join(frames)

    def _flush(self, *, sync: bool) -> None:
        self._unwritten += self._take()
        try:
            if fault := self._disk_fault():
                raise fault
            self._file.seek(self._size)
            left = memoryview(self._unwritten)
            while left:
                left = left[self._file.write(left) :]
            self._size, self._unwritten = self._size + len(self._unwritten), b""
            if sync:
                os.fsync(self._file.fileno())
                # On Linux a deleted file takes writes as if nothing had happened.
                if not self.path.exists():
                    raise OSError(errno.ENOENT, "it, or its folder, is gone")
        except OSError as error:
            self._error = error
