"""One user at a time for each real instrument. The system frees a lock when its holder dies."""

import contextlib
import hashlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from app.config.stations import Station
from app.folders import state_folder
from instruments.errors import InputError
from instruments.links.link import serial_port, socket_address


def instrument_key(address: str) -> str:
    """The same for the different ways of writing one address."""
    if port := serial_port(address):
        return os.path.realpath(port) if port.startswith("/") else port
    if host := socket_address(address):
        return f"{host[0].lower().replace('localhost', '127.0.0.1')}:{host[1]}"
    kind, *rest = address.lower().removesuffix("::instr").removesuffix("::inst0").split("::")
    with contextlib.suppress(ValueError):
        rest[:2] = [str(int(part, 0)) for part in rest[:2]]
    return "::".join((kind.removesuffix("0"), *rest))


def hardware_keys(stations: Iterable[Station]) -> list[str]:
    return [instrument_key(station.setup.address) for station in stations if not station.is_virtual]


def _lock_path(key: str) -> Path:
    return state_folder("instruments") / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.lock"


def is_held(path: Path) -> bool:
    try:
        with FileLock(path, timeout=0):
            return False
    except Timeout:
        return True


def is_in_use(key: str) -> bool:
    return is_held(_lock_path(key))


@contextlib.contextmanager
def reserve(stations: Iterable[Station], holder: str, patience_s: float = 0.3) -> Iterator[None]:
    """Raises InputError, naming the holder, if one of them is in use."""
    with contextlib.ExitStack() as held:
        for station in stations:
            if station.is_virtual:
                continue
            path = _lock_path(instrument_key(station.setup.address))
            try:
                held.enter_context(FileLock(path, timeout=patience_s))
            except Timeout:
                other = "another program"
                with contextlib.suppress(OSError):
                    other = path.with_suffix(".holder").read_text("utf-8") or other
                raise InputError(
                    f"{station.setup} is in use by {other}. Wait for it to end, or stop it."
                ) from None
            with contextlib.suppress(OSError):
                path.with_suffix(".holder").write_text(
                    f"{holder} (process {os.getpid()})", "utf-8", "replace"
                )
        yield
