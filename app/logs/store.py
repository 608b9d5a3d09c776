"""The life of a log on disk: journal, then HDF5 under a temporary name, then the log's own name.

A file that is there already is never overwritten. The one exception is the log of a run that ended early,
which the same run replaces with a longer one after it was continued.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from app.logs.contents import Contents, read_contents, read_rows
from app.logs.journal import MAGIC, Frame, claim, framed, journal_path, sync_folder
from app.logs.records import End, Record, encode
from app.renames import remove, rename_new, rename_over
from controllers.sequence.execution.state import Status
from instruments.errors import DiskError, InputError

_LARGEST_TORN_FRAME = 4096
# So that a frame of the widest pack's rows stays under the largest that is read.
_ROWS_A_FRAME = 2048


def check_new_log(log: Path) -> None:
    try:
        if log.is_dir():
            raise InputError(f"{log} is a folder. Give the log's file name, like {log / 'test.h5'}.")
        if os.path.lexists(log):
            raise InputError(f"{log} exists already, and a log is never overwritten. Choose another name.")
        if journal_path(log).exists():
            raise InputError(
                f"{log} belongs to a run that is going on or was interrupted. Choose another name, "
                "or recover or resume it."
            )
        if not log.parent.is_dir():
            raise InputError(f"There is no folder {log.parent} for the log. Create it, or choose another.")
    except (OSError, ValueError) as error:
        raise InputError(
            f"{log} cannot be the log: {getattr(error, 'strerror', error)}. Choose another name."
        ) from error


def free_bytes(log: Path) -> int:
    return shutil.disk_usage(log.parent).free


def append_record(file: BinaryIO, record: Record) -> None:
    _write_all(file, framed(Frame.RECORD, encode(record)))


def extend_journal(file: BinaryIO, log: Path, contents: Contents, records: list[Record]) -> None:
    """For a run that goes on: its last reading becomes a row, and `records` follow."""
    frames = [framed(Frame.RECORD, encode(record)) for record in records]
    if contents.last_row_is_extra and contents.last_row is not None:
        frames.insert(0, framed(Frame.ROWS, contents.last_row.tobytes()))
    try:
        file.seek(contents.size)
        _write_all(file, b"".join(frames))
        os.fsync(file.fileno())
    except OSError as error:
        with contextlib.suppress(OSError):
            file.truncate(contents.size)
        raise DiskError(
            f"{journal_path(log)} cannot be written: {error.strerror}. Nothing was switched on."
        ) from error


def create_journal(log: Path, header: Record) -> BinaryIO:
    """Claimed, unbuffered, and on the disk with its header before anything is switched on."""
    path = journal_path(log)
    try:
        file = path.open("x+b", buffering=0)
    except OSError as error:
        raise InputError(
            f"{path} cannot be created: {error.strerror}. Choose another name or folder for the log."
        ) from error
    try:
        claim(file, log)
        _write_all(file, MAGIC + framed(Frame.RECORD, encode(header)))
        os.fsync(file.fileno())
    except OSError as error:
        file.close()
        path.unlink(missing_ok=True)
        raise DiskError(f"{path} cannot be written: {error.strerror}. Nothing was switched on.") from error
    sync_folder(path.parent)
    return file


def open_journal(log: Path) -> BinaryIO:
    try:
        file = journal_path(log).open("r+b", buffering=0)
    except OSError as error:
        raise InputError(f"{journal_path(log)} cannot be opened: {error.strerror}.") from error
    try:
        claim(file, log)
    except InputError:
        file.close()
        raise
    return file


@contextlib.contextmanager
def buffered(file: BinaryIO) -> Iterator[BinaryIO]:
    """The same open file, for reading it quickly."""
    with os.fdopen(file.fileno(), "rb", buffering=1 << 20, closefd=False) as reader:
        reader.raw.name = file.name  # type: ignore[attr-defined]
        yield reader


def drop_torn_end(file: BinaryIO, contents: Contents, log: Path) -> Path | None:
    """Makes a journal fit to append to.

    If much would be dropped, the journal is first copied, and the copy named.
    """
    copy = None
    if file.seek(0, os.SEEK_END) - contents.size > _LARGEST_TORN_FRAME:
        copy = unused_name(log.with_name(f"{log.name}.damaged"))
        with buffered(file) as source, copy.open("xb") as target:
            source.seek(0)
            shutil.copyfileobj(source, target)
    file.truncate(contents.size)
    file.seek(contents.size)
    return copy


def write_from_journal(file: BinaryIO, contents: Contents, end: End, log: Path) -> Path:
    """Returns where the log is: beside `log` if something else has taken that name meanwhile."""
    # h5py takes a tenth of a second to import, which a run need not wait for before it starts.
    from app.logs.hdf5_writer import ROWS_A_PIECE, write_log

    temporary = _temporary(log)
    try:
        # One left by a crash may be a second name of the finished log, so it is not written into.
        temporary.unlink(missing_ok=True)
        with buffered(file) as reader:
            write_log(temporary, contents, end, read_rows(reader, contents, ROWS_A_PIECE))
        if _is_superseded(log, contents):
            rename_over(temporary, log)
        else:
            log = _rename_beside(temporary, log)
    except OSError as error:
        raise DiskError(f"{log} cannot be written: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    sync_folder(log.parent)
    return log


def finish_journal(
    file: BinaryIO, log: Path, unless_ended: End | None = None, contents: Contents | None = None
) -> Path:
    """Turns a claimed journal into its log, and only then closes and removes it."""
    if contents is None:
        with buffered(file) as reader:
            contents = read_contents(reader)
    end = contents.end or unless_ended
    assert end is not None
    written = write_from_journal(file, contents, end, log)
    file.close()
    # Failing that, `recover` removes it, with nothing lost.
    with contextlib.suppress(OSError):
        remove(journal_path(log))
    return written


def rebuild_journal(log: Path) -> None:
    """From the log of a run that ended early, so that the run can go on.

    The log stays until it has a successor, and the journal has no name until it holds all that the log does.
    """
    from app.logs.hdf5_reader import open_log

    temporary = _temporary(journal_path(log))
    try:
        temporary.unlink(missing_ok=True)
        with temporary.open("xb", buffering=0) as file, open_log(log) as source:
            contents = source.contents()
            try:
                _write_all(file, MAGIC)
                for record in (
                    contents.header,
                    *contents.continuations,
                    *contents.events,
                    *contents.steps,
                    *contents.points,
                    contents.checkpoint,
                ):
                    if record:
                        append_record(file, record)
                for rows in source.rows(contents):
                    for first in range(0, len(rows), _ROWS_A_FRAME):
                        _write_all(file, framed(Frame.ROWS, rows[first : first + _ROWS_A_FRAME].tobytes()))
                if contents.end:
                    append_record(file, contents.end)
                os.fsync(file.fileno())
            except OSError as error:
                raise DiskError(f"{temporary} cannot be written: {error.strerror or error}") from error
        rename_new(temporary, journal_path(log))
    except OSError as error:
        raise DiskError(f"{journal_path(log)} cannot be written: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def unused_name(path: Path, ending: str = "") -> Path:
    """The number goes before `ending`, which may have two parts; or else before the suffix."""
    ending = ending or path.suffix
    candidate, number, stem = path, 1, path.name.removesuffix(ending)
    while os.path.lexists(candidate) or journal_path(candidate).exists():
        number += 1
        candidate = path.with_name(f"{stem}-{number}{ending}")
    return candidate


def _temporary(path: Path) -> Path:
    return path.with_name(f"{path.name}.part")


def _write_all(file: BinaryIO, data: bytes) -> None:
    left = memoryview(data)
    while left:
        left = left[file.write(left) :]


def _is_superseded(log: Path, contents: Contents) -> bool:
    """Whether `log` is this same run's, and holds nothing that `contents` lacks."""
    from app.logs.hdf5_reader import open_log

    if not log.is_file():
        return False
    try:
        with open_log(log) as old:
            is_open_ended = (
                contents.end is not None
                or old.text("status") == Status.INTERRUPTED
                or len(contents.continuations) > len(old.contents().continuations)
            )
            return (
                old.text("run_id") == contents.header.run_id
                and is_open_ended
                and old.row_count <= contents.row_count + contents.last_row_is_extra
            )
    except InputError:
        return False


def _rename_beside(source: Path, target: Path) -> Path:
    while True:
        try:
            rename_new(source, target)
        except FileExistsError:
            target = unused_name(target)
        else:
            return target
