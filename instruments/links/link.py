"""What every transport offers, and how addresses are written."""

import contextlib
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NoReturn, Protocol

from instruments.errors import InputError, LinkError, quoted

VIRTUAL = "virtual"
_CLOSE_LIMIT_S = 0.3

_COM_PORT = re.compile(r"(?:\\\\\.\\)?COM([0-9]{1,3})", re.IGNORECASE)
_SERIAL_RESOURCE = re.compile(r"ASRL(.+?)(?:::INSTR)?", re.IGNORECASE)
_PICO = re.compile(r"PICO(?:::([\w/-]{1,40}))?", re.IGNORECASE)
_SOCKET = re.compile(r"TCPIP[0-9]*::([^\s:]+)::([0-9]{1,5})::SOCKET", re.IGNORECASE)
_HOST = re.compile(r"([0-9]{1,3}(?:\.[0-9]{1,3}){3}|[\w.-]{1,60}(?=:))(?::([0-9]{1,5}))?")
_OTHER_RESOURCE = re.compile(r"(?:TCPIP|USB|GPIB)[0-9]*::(?!.*SOCKET)\S+", re.IGNORECASE)


@dataclass(frozen=True)
class LinkSettings:
    timeout_s: float = 2.0
    baud: int = 9600
    reply_end: bytes = b"\n"
    serial_reply_end: bytes | None = None
    xon_xoff: bool = False
    # Frames and not lines: on a serial port these go through pyserial itself.
    is_raw: bool = False
    # On the way to off: on a shared link, it goes ahead of other runs' readings.
    is_urgent: bool = False

    def line_end(self, *, serial: bool) -> bytes:
        return (self.serial_reply_end if serial else None) or self.reply_end


class Link(Protocol):
    """Bytes to and from one instrument. Every failure is a LinkError."""

    @property
    def is_serial(self) -> bool: ...

    def write(self, data: bytes) -> None:
        """Opens the link first if it is closed."""

    def write_now(self, data: bytes) -> None:
        """Writes while another thread may be waiting for a reply. Does nothing where that is unsafe."""

    def read_line(self) -> bytes: ...

    def read_some(self, timeout_s: float | None = None) -> bytes:
        """What has arrived or arrives first; nothing if the time runs out."""

    def discard(self) -> None:
        """Drops whatever has arrived."""

    def now_s(self) -> float: ...

    def pause(self, seconds: float) -> None:
        """Gives the instrument time."""

    def close(self) -> None: ...


class NoLink:
    """Lets a driver be made, and asked what it can do, with no way to reach an instrument."""

    def __init__(self, *, is_serial: bool = False) -> None:
        self.is_serial = is_serial

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise LinkError("it is not connected")

    write = write_now = read_line = read_some = discard = now_s = pause = close = _refuse


def read_until_silence(link: Link, silence_s: float, first_s: float | None = None, most: int = 4096) -> bytes:
    data = link.read_some(first_s)
    while data and len(data) < most and (more := link.read_some(silence_s)):
        data += more
    return data


def link_error(error: Exception) -> LinkError:
    """In the library's own words, less the system's error numbers."""
    words = re.sub(r"\[(?:Errno|WinError) -?\d+\]", "", str(error)).split()
    return LinkError(" ".join(words) or type(error).__name__)


def close_in_time(close: Callable[[], object]) -> None:
    """Gives up on a port that hangs in close, as an unplugged adapter can."""

    def close_quietly() -> None:
        with contextlib.suppress(Exception):
            close()

    closing = threading.Thread(target=close_quietly, daemon=True)
    closing.start()
    closing.join(_CLOSE_LIMIT_S)


def serial_port(address: str) -> str | None:
    """The port that `address` names, or None if it is not a serial one."""
    if resource := _SERIAL_RESOURCE.fullmatch(address):
        address = f"COM{resource[1]}" if resource[1].isdecimal() else resource[1]
    if port := _COM_PORT.fullmatch(address):
        return f"COM{int(port[1])}"
    return address if address.startswith("/") else None


def socket_address(address: str) -> tuple[str, int] | None:
    match = _SOCKET.fullmatch(address)
    return (match[1], int(match[2])) if match and 0 < int(match[2]) < 65536 else None


def pico_serial_number(address: str) -> str | None:
    """Empty for whichever TC-08 is plugged in; None if the address is not a TC-08's."""
    return match[1] or "" if (match := _PICO.fullmatch(address)) else None


def checked_address(text: str) -> str:
    address = text.strip()
    if address.lower() == VIRTUAL:
        return VIRTUAL
    if address.isprintable() and (
        serial_port(address)
        or socket_address(address)
        or _OTHER_RESOURCE.fullmatch(address)
        or _PICO.fullmatch(address)
    ):
        return address
    if host := _HOST.fullmatch(address):
        raise InputError(
            f"{quoted(address)} is not an address. Write TCPIP::{host[1]}::{host[2] or 5025}::SOCKET"
            + ("." if host[2] else ", with the instrument's own port number if that is not 5025.")
        )
    raise InputError(
        f"{quoted(address)} is not an address. Write a VISA resource (TCPIP::HOST::5025::SOCKET, "
        "USB0::...::INSTR), a serial port (COM12, /dev/ttyUSB0), PICO for a TC-08, or virtual."
    )
