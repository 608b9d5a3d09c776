"""A new file: whole or not at all, and never in the place of another."""

import contextlib
import os
import uuid
from collections.abc import Collection
from pathlib import Path

from instruments.errors import DiskError, InputError


def check_new_file(out: Path, endings: Collection[str]) -> None:
    if out.suffix.lower() not in endings:
        raise InputError(f"{out} does not say what to write. End its name in {' or '.join(endings)}.")
    if os.path.lexists(out):
        raise InputError(f"{out} exists already, and is not overwritten. Choose another name.")
    if not os.path.isdir(out.parent):  # noqa: PTH112
        raise InputError(f"There is no folder {out.parent}. Create it, or choose another.")


def save_new(out: Path, data: bytes) -> None:
    temporary = out.with_name(f"{uuid.uuid4().hex[:12]}.part")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        # Claims the name, which a rename alone would take from a file that has appeared meanwhile.
        out.touch(exist_ok=False)
        try:
            temporary.replace(out)
        except OSError:
            out.unlink()
            raise
    except FileExistsError:
        raise InputError(f"{out} exists already, and is not overwritten. Choose another name.") from None
    except OSError as error:
        raise DiskError(f"{out} cannot be written: {error.strerror}. Choose another place.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
