"""A serial port through pyserial, for instruments that speak in frames."""

import contextlib
import threading
import time
from collections.abc import Iterator

import serial

from instruments.errors import LinkError
from instruments.links.link import LinkSettings, close_in_time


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
                timeout_s = self._settings.timeout_s
                self._port = serial.Serial(
                    self._name, self._settings.baud, timeout=timeout_s, write_timeout=timeout_s
                )
            with self._writing:
                self._port.write(data)

    def write_now(self, data: bytes) -> None:
        if port := self._port:
            with self._translated(), self._writing:
                port.write(data)

    def read_line(self) -> bytes:
        end = self._settings.line_end(serial=True)
        with self._translated():
            line = self._waiting(None).read_until(end, 65536)
        if not line.endswith(end):
            raise LinkError(f"no reply within {self._settings.timeout_s:g} s")
        return line

    def read_some(self, timeout_s: float | None = None) -> bytes:
        with self._translated():
            port = self._waiting(timeout_s)
            return port.read(max(1, port.in_waiting))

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

    def _waiting(self, timeout_s: float | None) -> serial.Serial:
        if (port := self._port) is None:
            raise LinkError("the link is closed")
        # Setting it configures the whole port again.
        if port.timeout != (wanted_s := timeout_s or self._settings.timeout_s):
            port.timeout = wanted_s
        return port

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except LinkError:
            raise
        # An unplugged adapter raises OSError, termios.error or TypeError besides pyserial's own.
        except Exception as error:
            self.close()
            raise LinkError(str(error) or type(error).__name__) from error
