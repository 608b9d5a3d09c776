"""A link through PyVISA: the system's VISA where one is installed, pyvisa-py otherwise.

`clear()` is never called: on a socket whose peer has gone it does not return.
"""

import contextlib
import socket
import threading
import time
import warnings
from collections.abc import Iterator
from functools import cache
from typing import Any

import pyvisa
from pyvisa import constants

from instruments.errors import LinkError
from instruments.links.link import LinkSettings, close_in_time, link_error, serial_port, socket_address

_LONGEST_REPLY = 65536
_POLL_S = 0.002
_manager_lock = threading.Lock()


@cache
def _manager(backend: str) -> pyvisa.ResourceManager:
    with warnings.catch_warnings():
        # pyvisa-py warns about every optional transport that is not installed.
        warnings.simplefilter("ignore")
        return pyvisa.ResourceManager(backend)


def resource_manager(*, serial: bool = False) -> pyvisa.ResourceManager:
    """Serial ports always go through pyvisa-py: vendors' libraries number them their own way."""
    with _manager_lock:
        return _manager("@py" if serial else "")


class VisaLink:
    def __init__(self, address: str, settings: LinkSettings) -> None:
        port, host = serial_port(address), socket_address(address)
        if port:
            address = f"ASRL{port.removeprefix('COM')}::INSTR"
        elif host:
            address = f"TCPIP::{host[0]}::{host[1]}::SOCKET"
        self.is_serial = port is not None
        self._is_socket = host is not None
        self._name = address
        self._settings = settings
        self._resource: Any = None
        # The rest of a message: over USBTMC a read does not stop at the end of a line.
        self._unread = b""
        self._writing = threading.Lock()

    def write(self, data: bytes) -> None:
        with self._translated():
            resource = self._resource or self._open()
            with self._writing:
                resource.write_raw(data)

    def write_now(self, data: bytes) -> None:
        resource = self._resource
        if resource is not None and (self.is_serial or self._is_socket):
            with self._translated(), self._writing:
                resource.write_raw(data)

    def read_line(self) -> bytes:
        with self._translated():
            message = self._unread or self._read(_LONGEST_REPLY)
        line, end, self._unread = message.partition(self._settings.line_end(serial=self.is_serial))
        return line + end

    def read_some(self, timeout_s: float | None = None) -> bytes:
        if self._unread:
            return self.read_line()
        with self._translated():
            resource = self._opened()
            timeout_s = timeout_s or self._settings.timeout_s
            if self.is_serial:
                # Setting a timeout would configure the whole port again, and garble what is being sent.
                deadline_s = self.now_s() + timeout_s
                while not (waiting := resource.bytes_in_buffer) and self.now_s() < deadline_s:
                    self.pause(_POLL_S)
                return self._read(waiting) if waiting else b""
            resource.timeout = 1000 * timeout_s
            try:
                # A stream has no end of message, so more than one byte of it could wait for ever.
                if self._is_socket:
                    return self._read(1)
                self._unread = self._read(_LONGEST_REPLY)
                return self._unread and self.read_line()
            except pyvisa.VisaIOError as error:
                if error.error_code != constants.StatusCode.error_timeout:
                    raise
                return b""
            finally:
                resource.timeout = 1000 * self._settings.timeout_s

    def discard(self) -> None:
        if self.is_serial and self._resource is not None:
            with self._translated():
                self._resource.flush(constants.BufferOperation.discard_read_buffer)
        else:
            self.close()

    def now_s(self) -> float:
        return time.perf_counter()

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    def close(self) -> None:
        resource, self._resource, self._unread = self._resource, None, b""
        if resource is not None:
            close_in_time(resource.close)

    def _read(self, most: int) -> bytes:
        resource = self._opened()
        with resource.ignore_warning(constants.StatusCode.success_max_count_read):
            return bytes(resource.visalib.read(resource.session, most)[0])

    def _opened(self) -> Any:
        if self._resource is None:
            raise LinkError("the link is closed")
        return self._resource

    def _open(self) -> Any:
        timeout_ms = round(1000 * self._settings.timeout_s)
        resource: Any = resource_manager(serial=self.is_serial).open_resource(
            self._name, open_timeout=timeout_ms
        )
        self._resource = resource
        resource.timeout = timeout_ms
        resource.read_termination = self._settings.line_end(serial=self.is_serial).decode()
        if self.is_serial:
            resource.baud_rate = self._settings.baud
            if self._settings.xon_xoff:
                resource.flow_control = constants.ControlFlow.xon_xoff
        if self._is_socket:
            _send_without_delay(resource)
        return resource

    @contextlib.contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except LinkError:
            raise
        # pyvisa-py raises bare Exception, ValueError, OSError and termios.error besides its own.
        except Exception as error:
            if (
                isinstance(error, pyvisa.VisaIOError)
                and error.error_code == constants.StatusCode.error_timeout
            ):
                raise LinkError(f"no reply within {round(self._settings.timeout_s, 2):g} s") from error
            self.close()
            raise link_error(error) from error


def _send_without_delay(resource: Any) -> None:
    """Without TCP_NODELAY, a query that follows a write stalls for about 44 ms."""
    # pyvisa-py 0.8 refuses the VISA attribute, so its socket is set directly.
    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    if isinstance(connection := getattr(session, "interface", None), socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    else:
        resource.set_visa_attribute(constants.ResourceAttribute.tcpip_nodelay, True)
