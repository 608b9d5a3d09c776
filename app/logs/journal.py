"""The journal's format: an append-only file that can be read up to wherever its writer died.

After MAGIC come frames: payload length (uint32), kind (one byte), payload, CRC-32 of those three; all
little-endian. Reading stops at the first frame that is cut short or does not match its CRC.
"""

import os
import struct
import sys
import zlib
from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path
from typing import BinaryIO

from instruments.errors import InputError

MAGIC = b"cellbench-journal 1\n"
_SUFFIX = ".journal"
_HEAD = struct.Struct("<IB")
_CRC = struct.Struct("<I")
_LARGEST_PAYLOAD = 256 * 1024 * 1024


class Frame(IntEnum):
    # One JSON record.
    RECORD = 1
    # Rows of float64.
    ROWS = 2
    # The newest reading, when it was not kept as a row. It becomes one if the run dies there.
    LATEST = 3


def journal_path(log: Path) -> Path:
    return log.with_name(log.name + _SUFFIX)


def log_path(given: Path) -> Path:
    """The log's path, whether its own or its journal's was given."""
    return given.absolute().with_name(given.name.removesuffix(_SUFFIX) or given.name)


def framed(kind: Frame, payload: bytes) -> bytes:
    body = _HEAD.pack(len(payload), kind) + payload
    return body + _CRC.pack(zlib.crc32(body))


def read_frames(file: BinaryIO, offset: int = 0) -> Iterator[tuple[int, bytes, int]]:
    """Each whole frame's kind, payload and end. `offset` is 0, or the end of an earlier frame."""
    file.seek(offset)
    if not offset:
        magic = file.read(len(MAGIC))
        if magic != MAGIC:
            if len(magic) == len(MAGIC) and magic.startswith(MAGIC[:-2]) and magic[-2:-1].isdigit():
                raise InputError(f"{file.name} was written by a later Cellbench. Use that release.")
            return
        offset = len(MAGIC)
    while len(head := file.read(_HEAD.size)) == _HEAD.size:
        length, kind = _HEAD.unpack(head)
        if length > _LARGEST_PAYLOAD:
            return
        payload, crc = file.read(length), file.read(_CRC.size)
        if len(payload) < length or crc != _CRC.pack(zlib.crc32(payload, zlib.crc32(head))):
            return
        offset += _HEAD.size + length + _CRC.size
        yield kind, payload, offset


def claim(file: BinaryIO, log: Path) -> None:
    """Keeps every other writer out until the file is closed or this process dies.

    Readers are not hindered.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            # Windows locks bar reading too, so the locked byte lies far past any journal's end.
            os.lseek(file.fileno(), 2**40, os.SEEK_SET)
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            finally:
                os.lseek(file.fileno(), 0, os.SEEK_SET)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError(
            f"{log} is still being written by a run. Stop that run first, or take a snapshot."
        ) from None
    except OSError:
        # Some network drives have no locks, which is no reason not to record.
        return


def sync_folder(folder: Path) -> None:
    """Makes a new name survive a power cut. Windows, and some drives, cannot and need not."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError:
        return
    try:
        os.fsync(descriptor)
    except OSError:
        return
    finally:
        os.close(descriptor)
