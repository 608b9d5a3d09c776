"""A serial port through pyserial, for instruments that speak in frames.

Its timeout is short and never changes. Setting one configures the whole port again, which garbles what
FTDI and CP210x adapters are still sending.
"""

import contextlib
import threading
import time
from collections.abc import Iterator

import serial

from instruments.errors import LinkError
from instruments.links.link import LinkSettings, close_in_time, link_error

_TICK_S = 0.01
_LONGEST_REPLY = 65536


class SerialLink:
    is_serial = True

    def __init__(self, port: str, settings: LinkSettings) -> None:
        self._name = port
        self._settings = settings
        self._port: serial.Serial | None = None
        self._writing = threading.Lock()

    def write(self, data: bytes) -> None:
        with self._translated():
            if self._port is None:
                self._port = serial.Serial(
                    self._name, self._settings.baud, timeout=_TICK_S, write_timeout=self._settings.timeout_s
                )
            with self._writing:
                self._port.write(data)

    def write_now(self, data: bytes) -> None:
        if port := self._port:
            with self._translated(), self._writing:
                port.write(data)

    def read_line(self) -> bytes:
        line, end = b"", self._settings.line_end(serial=True)
        deadline_s = self.now_s() + self._settings.timeout_s
        while not line.endswith(end):
            if len(line) >= _LONGEST_REPLY or not (byte := self._read(1, deadline_s)):
                raise LinkError(f"no reply within {round(self._settings.timeout_s, 2):g} s")
            line += byte
        return line

    def read_some(self, timeout_s: float | None = None) -> bytes:
        return self._read(_LONGEST_REPLY, self.now_s() + (timeout_s or self._settings.timeout_s))

    def discard(self) -> None:
        if port := self._port:
            with self._translated():
                port.reset_input_buffer()

    def now_s(self) -> float:
        return time.perf_counter()

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            close_in_time(port.close)

    def _read(self, most: int, deadline_s: float) -> bytes:
        if (port := self._port) is None:
            raise LinkError("the link is closed")
        with self._translated():
            while True:
                if (data := port.read(min(most, max(1, port.in_waiting)))) or self.now_s() >= deadline_s:
                    return data

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except LinkError:
            raise
        # An unplugged adapter raises OSError, termios.error or TypeError besides pyserial's own.
        except Exception as error:
            self.close()
            raise link_error(error) from error
