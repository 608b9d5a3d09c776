"""The cable to an emulator, where its faults happen, and a link that plugs straight into it."""

import random
import re
import time
from collections import deque
from collections.abc import Callable

from instruments.errors import LinkError
from instruments.links.link import LinkSettings, close_in_time
from instruments.virtual.emulators.base import Emulator
from instruments.virtual.settings import FaultKind

_MOST_REMEMBERED = 2000
_FIRST_DIGIT_OF_SERIAL = re.compile(rb"(?<=VIRTUAL)0|(?<=[,: ])0(?=0000)")


class Port:
    def __init__(self, emulator: Emulator, seed: int, pass_time: Callable[[float], None]) -> None:
        self.emulator = emulator
        self.latency_s = emulator.flaws.latency_s
        self.pass_time = pass_time
        # Takes the place of the first digit of its serial number.
        self.serial_prefix = b""
        # Another unit of the same model, once the address has led to it.
        self.other: Port | None = None
        # What has reached the instrument lately, with the time on the wire.
        self.heard: deque[tuple[float, bytes]] = deque(maxlen=_MOST_REMEMBERED)
        self._random = random.Random(seed)
        self._held = b""

    @property
    def is_unplugged(self) -> bool:
        return FaultKind.UNPLUGGED in self.emulator.faults

    @property
    def leads_elsewhere(self) -> bool:
        """A connection does not survive a change of this."""
        return FaultKind.OTHER_UNIT in self.emulator.faults

    def exchange(self, data: bytes, now_s: float) -> bytes:
        """The reply, which is ready at `emulator.reply_at_s`. With no data, only what was held back."""
        emulator = self.emulator
        faults = emulator.faults
        emulator.now_s = emulator.reply_at_s = now_s
        if data and not (faults or self._held):
            self.heard.append((now_s, data))
            return self._receive(data)
        if FaultKind.UNPLUGGED in faults:
            return b""
        if self.other and self.leads_elsewhere:
            self.other.serial_prefix = b"7" + self.serial_prefix
            return self.other.exchange(data, now_s)
        reply = b""
        if data:
            self.heard.append((now_s, data))
            reply = self._receive(data)
        if faults and reply:
            if FaultKind.TIMEOUT in faults or FaultKind.HANG_IN_CLOSE in faults:
                reply = b""
            elif FaultKind.GARBAGE in faults:
                reply = bytes(self._random.randrange(128, 256) for _ in reply[:-1]) + reply[-1:]
            elif FaultKind.HALF_REPLY in faults:
                reply = reply[: len(reply) // 2]
        reply, self._held = self._held + reply, b""
        if FaultKind.LATE_REPLY in faults:
            reply, self._held = b"", reply
        return reply

    def _receive(self, data: bytes) -> bytes:
        reply = self.emulator.receive(data)
        if self.serial_prefix and b"IDN" in data.upper():
            return _FIRST_DIGIT_OF_SERIAL.sub(self.serial_prefix, reply, count=1)
        return reply


class DirectLink:
    """The same bytes as over a cable, with no waiting.

    Pauses move only this link's own clock. Latency moves the whole bench's.
    """

    def __init__(self, port: Port, settings: LinkSettings) -> None:
        self.is_serial = port.emulator.on_serial
        self._port = port
        self._settings = settings
        self._line_end = settings.line_end(serial=self.is_serial)
        self._arrived = b""
        self._waited_s = 0.0
        self._led_elsewhere = port.leads_elsewhere

    def write(self, data: bytes) -> None:
        port, emulator = self._port, self._port.emulator
        if emulator.faults and port.is_unplugged:
            raise LinkError("the connection is lost")
        if port.other and self._led_elsewhere != port.leads_elsewhere:
            self._led_elsewhere = port.leads_elsewhere
            raise LinkError("the connection is lost")
        now_s = emulator.circuit.time_s + self._waited_s
        reply = port.exchange(data, now_s)
        self._arrived += reply
        self._waited_s += emulator.reply_at_s - now_s
        if port.latency_s and reply:
            port.pass_time(port.latency_s)

    def write_now(self, data: bytes) -> None:
        """Nothing can be waiting on this link, so the ordinary way to off is as quick."""

    def read_line(self) -> bytes:
        line, end, self._arrived = self._arrived.partition(self._line_end)
        if not end:
            self.pause(self._settings.timeout_s)
            raise LinkError(f"no reply within {round(self._settings.timeout_s, 2):g} s")
        return line + end

    def read_some(self, timeout_s: float | None = None) -> bytes:
        data, self._arrived = self._arrived, b""
        if not data:
            self.pause(timeout_s or self._settings.timeout_s)
        return data

    def discard(self) -> None:
        self.close()

    def now_s(self) -> float:
        return self._port.emulator.circuit.time_s

    def pause(self, seconds: float) -> None:
        self._waited_s += seconds

    def close(self) -> None:
        self._arrived = b""
        if FaultKind.HANG_IN_CLOSE in self._port.emulator.faults:
            close_in_time(lambda: time.sleep(60))
