"""Where a picture, a report or a table of cells goes."""

from collections.abc import Collection
from pathlib import Path

from app.logs.exporting import target
from instruments.errors import InputError


def check_new_file(out: Path, endings: Collection[str]) -> None:
    """Before the work, so that nobody waits for a refusal."""
    if out.suffix.lower() not in endings:
        raise InputError(f"{out} does not say what to write. End its name in {' or '.join(endings)}.")
    target.check_new_file(out)


def save_new(out: Path, data: bytes) -> None:
    with target.new_file(out) as temporary:
        temporary.write_bytes(data)
