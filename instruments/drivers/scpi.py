"""A conversation with a SCPI instrument that never takes one query's reply for another's.

After a timeout or a reply that makes no sense the conversation is out of step. Nothing is then trusted
until `*IDN?` has been asked again and its answer has come back.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from instruments.errors import InputError, LinkError, quoted
from instruments.links.link import Link

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_OVERLOAD = 9e37
_MOST_STRAY_LINES = 16
_YES, _NO = ("1", "ON", "YES"), ("0", "OFF", "NO")


@dataclass(frozen=True)
class Manners:
    """How an instrument likes to be spoken to."""

    command_end: bytes = b"\n"
    # Asked after each setting; its reply means that the instrument is ready again.
    ready_query: str | None = None
    # Silence after each setting, for instruments that drop a command arriving too soon.
    gap_s: float = 0.0
    # Silence between a query and reading its reply.
    reply_delay_s: float = 0.0
    greeting: Sequence[str] = ()


class Scpi:
    def __init__(self, link: Link, manners: Manners, driver: str, identity_pattern: str) -> None:
        self.link = link
        self.identity = ""
        self._manners = manners
        self._driver = driver
        self._pattern = re.compile(identity_pattern, re.IGNORECASE)
        self._in_step = False
        self._used = False

    def identify(self) -> str:
        """Gets in step, and checks that the instrument is the driver's and still the same one."""
        self._in_step = False
        if self._used:
            self.link.discard()
        self._used = True
        for command in self._manners.greeting:
            self.write(command)
        self._ask("*IDN?")
        stranger = ""
        try:
            for _ in range(_MOST_STRAY_LINES):
                line = self._line()
                # Half of an earlier reply may stand in front of the identity.
                if line.endswith(self.identity) if self.identity else self._pattern.search(line):
                    self.identity = self.identity or line
                    self._in_step = True
                    return self.identity
                stranger = line or stranger
        except LinkError:
            if not stranger:
                raise
        if self.identity or not (stranger.isascii() and stranger.isprintable()):
            raise LinkError(f"it answered *IDN? with {quoted(stranger)}")
        raise InputError(
            f"it is {quoted(stranger)}, which the driver {self._driver} is not for. "
            "Check the address and the driver."
        )

    def write(self, command: str) -> None:
        """Sends without waiting to be in step, so that an off command is never held up."""
        try:
            self.link.write(command.encode() + self._manners.command_end)
        except LinkError:
            self._in_step = False
            raise
        if self._manners.gap_s:
            self.link.pause(self._manners.gap_s)

    def write_now(self, command: str) -> None:
        self.link.write_now(command.encode() + self._manners.command_end)

    def get_in_step(self) -> None:
        if not self._in_step:
            self.identify()

    def command(self, command: str) -> None:
        self.get_in_step()
        self.write(command)
        self.wait_until_ready()

    def wait_until_ready(self) -> None:
        if self._manners.ready_query and not self.flag(self._manners.ready_query):
            raise self.nonsense(self._manners.ready_query, "0")

    def query(self, query: str) -> str:
        self.get_in_step()
        self._in_step = False
        self._ask(query)
        for _ in range(_MOST_STRAY_LINES):
            line = self._line()
            # An identity here is the late answer to an earlier attempt to get in step.
            if line and line != self.identity:
                self._in_step = True
                return line
        raise self.nonsense(query, line)

    def number(self, query: str) -> float:
        return self.parse(query, self.query(query))

    def numbers(self, query: str, count: int) -> list[float]:
        reply = self.query(query)
        fields = reply.split(",")
        if len(fields) != count:
            raise self.nonsense(query, reply)
        return [self.parse(query, field.strip()) for field in fields]

    def parse(self, query: str, reply: str) -> float:
        """The number in a reply; NaN for the values that mean overload or not measured."""
        if not _NUMBER.fullmatch(reply):
            raise self.nonsense(query, reply)
        value = float(reply)
        return value if abs(value) < _OVERLOAD else math.nan

    def flag(self, query: str) -> bool:
        reply = self.query(query).upper().removeprefix("+")
        if reply not in _YES and reply not in _NO:
            raise self.nonsense(query, reply)
        return reply in _YES

    def nonsense(self, query: str, reply: str) -> LinkError:
        self._in_step = False
        return LinkError(f"it answered {query} with {quoted(reply)}")

    def close(self) -> None:
        self._in_step = False
        self.link.close()

    def _ask(self, query: str) -> None:
        self.link.write(query.encode() + self._manners.command_end)
        if self._manners.reply_delay_s:
            self.link.pause(self._manners.reply_delay_s)

    def _line(self) -> str:
        return self.link.read_line().decode("latin-1").strip()
