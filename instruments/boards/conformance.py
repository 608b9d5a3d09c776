"""Checks a board's firmware against the protocol. Whatever it switches on, it switches off again."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from instruments.balancing import Skill
from instruments.boards.protocol import (
    Conversation,
    Reply,
    find_reply,
    numbers,
    read_identity,
    set_point_scale,
    signed,
)
from instruments.boards.waves import Download
from instruments.errors import CellbenchError, InstrumentError, quoted
from instruments.links.link import Link

# For the line, and for a firmware that looks at its watchdog only so often.
_WATCHDOG_SLACK_S = 0.15
_OVERLONG = 2100


@dataclass(frozen=True)
class Finding:
    rule: str
    # Nothing if the board kept to the rule.
    failure: str = ""


def _expect(holds: bool, otherwise: str) -> None:
    if not holds:
        raise InstrumentError(otherwise)


class Examination:
    def __init__(self, link: Link, wait: Callable[[float], None]) -> None:
        """Raises CellbenchError if the board does not say what it is."""
        self._talk, self._wait = Conversation(link), wait
        self.identity = identity = read_identity(self._talk.ask("ID", tries=3).fields)
        self._design = design = identity.design
        self._size = identity.cells // design.modules
        self._hz, self._duty = hz, duty = round(design.frequency_hz.usual), round(1000 * design.duty.usual)
        self._valid = {
            Skill.BLEED: f"BLEED {'1'.ljust(identity.cells, '0')}",
            Skill.ADJACENT: f"ADJACENT {hz} {duty}",
            Skill.PAIR: f"PAIR {hz} {duty} 1:2",
            Skill.BUS: f"BUS {hz} {duty}",
            Skill.DOCK: f"DOCK {hz}{',0' * (design.modules - 1)} {duty}",
        }
        if skill := design.converter:
            self._most = round(design.set_points.most * set_point_scale(skill))
            # One converter at the top of its range, and the others left out.
            self._valid[skill] = f"SET {self._most}{',0' * (design.modules - 1)}"
        self._offered = [command for skill, command in self._valid.items() if skill in design.skills]

    def findings(self) -> Iterator[Finding]:
        for rule, check in self._rules():
            try:
                try:
                    check()
                finally:
                    self._talk.ask("OFF")
            except CellbenchError as error:
                with contextlib.suppress(CellbenchError):
                    self._talk.send(b"\nOFF\n", 0)
                yield Finding(rule, str(error))
            else:
                yield Finding(rule)

    def _rules(self) -> Iterator[tuple[str, Callable[[], None]]]:
        yield "READ gives every cell and sensor", self._reads
        yield "Replies carry the request's number", self._numbers_replies
        yield "ID, READ and OFF can be typed by hand", self._takes_typing
        yield "A wrong checksum is refused", self._checks_sums
        yield "Noise and overlong lines do no harm", self._survives_noise
        yield "What it cannot do is refused", self._refuses_the_rest
        if self._offered:
            yield "Each pattern switches on, and OFF switches off", self._switches
            yield "Malformed and out-of-range patterns are refused", self._checks_arguments
            yield "The watchdog switches off when the host is quiet, and only then", self._watches
        if self._design.capture_hz:
            yield "A capture runs only while it is on, ends by itself, and can be fetched", self._captures
        if Skill.PAIR in self._design.skills:
            yield "Patterns that would short cells are refused", self._refuses_shorts

    def _read(self) -> dict[str, str]:
        return self._talk.ask("READ").fields

    def _is_on(self) -> bool:
        return numbers(self._read(), "on", 1)[0] != 0

    def _refused(self, what: str, reply: Reply, code: str) -> None:
        _expect(
            reply.error == code,
            f"{quoted(what)} should get ERR {code}, not {f'ERR {reply.error}' if reply.error else 'OK'}",
        )
        _expect(not self._is_on(), f"{quoted(what)} was refused, but the board is on")

    def _refuses(self, command: str, code: str) -> None:
        self._refused(command, self._talk.ask(command), code)

    def _reads(self) -> None:
        self._talk.ask("OFF")
        fields, cells = self._read(), self.identity.cells
        values = numbers(fields, "mV", cells) + numbers(fields, "degC", self.identity.sensors)
        _expect(not math.isnan(sum(values)), "a cell or a sensor reads nan")
        for key, count in (
            ("mA", cells),
            ("tank_mA", self._design.modules),
            ("bus_mV", 1),
            ("board_degC", 1),
        ):
            numbers(fields, key, count, needed=key == "tank_mA" and self._design.senses_tanks)
        for key, count in (
            ("mA", cells),
            ("bus_mV", 1),
            ("out_mV", self._design.modules),
            ("duty", self._design.modules),
        ):
            numbers(fields, key, count, needed=self._design.converter is not None)
        _expect(
            [fields.get(key) for key in ("on", "fault", "active")] == ["0", "none", "0" * cells],
            "after OFF it should report on=0, fault=none and an active= of zeros",
        )

    def _numbers_replies(self) -> None:
        for number in (65535, 7):
            self._talk.send(signed(f"{number} ID"), number)

    def _takes_typing(self) -> None:
        for line in (b"ID\r", b"read\r\n", b"Off\n"):
            _expect(
                not self._talk.send(line, 0).error, f"{line.strip().decode()} alone on a line was refused"
            )
        for command in self._offered:
            self._refused(command, self._talk.send(f"{command}\n".encode(), 0), "checksum")

    def _checks_sums(self) -> None:
        damaged = signed(f"8 {(*self._offered, 'READ')[0]}").replace(b"8", b"9", 1)
        self._refused(damaged.decode().strip(), self._talk.send(damaged, 9), "checksum")

    def _survives_noise(self) -> None:
        link = self._talk.link
        for noise in (
            bytes(range(128, 256)) + b"\0 *\n",
            signed(f"5 READ{' 1' * (_OVERLONG // 2)}"),
            b"\n\r\n",
        ):
            link.write(noise)
            self._wait(0.1)
            answer = find_reply(5, link.read_some(0.05))
            _expect(answer is None or bool(answer.error), "an overlong line was carried out")
            _expect(not self._is_on(), "noise switched the board on")

    def _refuses_the_rest(self) -> None:
        self._refuses("FROBNICATE", "unknown")
        if not self._design.converter:
            self._refuses("SET 0", "unsupported")
        for skill in sorted(self._valid.keys() - self._design.skills):
            self._refuses(self._valid[skill], "unsupported")

    def _switches(self) -> None:
        for command in self._offered:
            reply = self._talk.ask(command)
            _expect(
                reply.fields.get("on") == "1",
                f"{quoted(command)} should get OK on=1, not {quoted(reply.text)}",
            )
            self._talk.ask(f"{command.split()[0]} x")
            fields = self._read()
            _expect(fields.get("on") == "1", "a refused request changed what the board was doing")
            _expect(fields.get("active", "")[:1] == "1", f"after {quoted(command)} cell 1 should be active")
            _expect(
                self._talk.ask("OFF").fields.get("on") == "0" and not self._is_on(),
                "OFF did not switch it off",
            )

    def _checks_arguments(self) -> None:
        design = self._design
        for command in self._offered:
            self._refuses(command.split()[0], "syntax")
            self._refuses(f"{command} x", "syntax")
            if command.startswith("SET"):
                for wrong in (
                    f"{command},0",
                    *(
                        command.replace(str(self._most), str(each), 1)
                        for each in (self._most + 1, -self._most - 1, 2**32 + self._most)
                    ),
                ):
                    self._refuses(wrong, "range")
                continue
            if command.startswith("BLEED"):
                self._refuses(f"{command}0", "range")
                continue
            for too_fast in (round(design.frequency_hz.most) + 1, 2**32 + self._hz):
                self._refuses(command.replace(str(self._hz), str(too_fast), 1), "range")
            words = command.split()
            words[2] = str(round(1000 * design.duty.most) + 1)
            self._refuses(" ".join(words), "range")

    def _refuses_shorts(self) -> None:
        _expect(
            not self._design.capacitance_f or self._design.duty.most <= 0.5,
            "with a duty over 500 both phases would be closed at once",
        )
        start = f"PAIR {self._hz} {self._duty}"
        self._refuses(f"{start} 1:{self.identity.cells + 1}", "range")
        self._refuses(f"{start} 0:1", "range")
        across = [f"1:{self._size + 1}"] if self._design.modules > 1 else []
        for pairs in ("1:1", "1-2:2", "1:2 2:1", *across):
            self._refuses(f"{start} {pairs}", "short")

    def _captures(self) -> None:
        assert self._design.capture_hz is not None
        millihertz = round(1000 * self._design.capture_hz.most)
        command = f"CAPTURE 1 {millihertz} 5 100"
        self._refuses(command, "range")
        self._talk.ask(self._offered[0])
        for wrong in (f"CAPTURE 0 {millihertz} 5 100", f"CAPTURE 1 {millihertz + 1} 5 100", f"{command}000"):
            _expect(self._talk.ask(wrong).error == "range", f"{quoted(wrong)} should get ERR range")
        _expect(not self._talk.ask(command).error, f"{quoted(command)} was refused")
        self._wait(min(0.1 + 6000 / millihertz, self._design.watchdog_s / 2))
        _expect(self._read().get("capture") == "done", "it should report capture=done after its cycles")
        download = Download(1)
        while not (wave := download.more(lambda request: self._talk.ask(request).fields)):
            pass
        _expect(wave.times_s[-1] * millihertz >= 4000, "its waveform is shorter than the cycles asked for")

    def _watches(self) -> None:
        watchdog_s = self._design.watchdog_s
        self._talk.ask(self._offered[0])
        for _ in range(3):
            self._wait(0.4 * watchdog_s)
            _expect(self._is_on(), "it switched off though the host kept talking")
        # Neither noise nor a person at a terminal is a host.
        self._wait(watchdog_s / 2)
        self._talk.send(b"READ\n", 0)
        self._wait(watchdog_s / 2 + _WATCHDOG_SLACK_S)
        fields = self._read()
        _expect(fields.get("on") == "0", f"it was still on after {watchdog_s:g} s without a valid request")
        _expect(fields.get("fault") == "watchdog", "it should report fault=watchdog")
