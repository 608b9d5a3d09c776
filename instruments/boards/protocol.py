"""The lines of the open board protocol, as the host writes and reads them. See docs/board-protocol.md."""

import binascii
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from instruments.balancing import (
    CONVERTERS,
    MOST_MODULES,
    PROTOCOL_SKILLS,
    TANKS,
    Bleed,
    Design,
    Dock,
    Pair,
    Pairs,
    Pattern,
    SetPoints,
    Skill,
    Span,
    Switched,
)
from instruments.boards.framing import exchange
from instruments.errors import InputError, LinkError, quoted
from instruments.links.link import Link
from instruments.pack import MOST_CELLS

VERSION = 1
BAUD = 115_200
_LONGEST_REPLY = 16384
_REPLY = re.compile(rb"(?<![0-9])([0-9]{1,5}) (OK|ERR)((?: [ -)+-~]*)?) \*([0-9A-F]{4})\r?\n")


def signed(text: str) -> bytes:
    body = f"{text} ".encode("ascii")
    return b"%s*%04X\n" % (body, binascii.crc_hqx(body, 0xFFFF))


@dataclass(frozen=True)
class Reply:
    # The error's code, or nothing if the request was carried out.
    error: str
    text: str

    @property
    def fields(self) -> dict[str, str]:
        return dict(word.partition("=")[::2] for word in self.text.split())


def find_reply(number: int, data: bytes) -> Reply | None:
    """Replies to other requests, damaged lines and whatever a board prints as it starts are passed over."""
    for line in _REPLY.finditer(data) if data.endswith(b"\n") else ():
        if int(line[1]) == number and binascii.crc_hqx(data[line.start() : line.start(4) - 1], 0xFFFF) == int(
            line[4], 16
        ):
            text = line[3].decode().strip()
            return Reply((text.split() or ["error"])[0] if line[2] == b"ERR" else "", text)
    return None


class Conversation:
    def __init__(self, link: Link) -> None:
        self.link = link
        self.number = 0

    def ask(self, command: str, tries: int = 1) -> Reply:
        self.number = self.number % 65535 + 1
        return self.send(signed(f"{self.number} {command}"), self.number, tries)

    def send(self, line: bytes, number: int, tries: int = 1) -> Reply:
        return exchange(self.link, line, partial(find_reply, number), tries=tries, most_bytes=_LONGEST_REPLY)


def set_point_scale(skill: Skill) -> float:
    """Millivolts, or millionths."""
    return 1e3 if skill is Skill.SHARE else 1e6


def command_for(pattern: Pattern, cells: int) -> str:
    if pattern is None:
        return "OFF"
    if isinstance(pattern, Bleed):
        return f"BLEED {''.join('01'[number in pattern.cells] for number in range(1, cells + 1))}"
    if isinstance(pattern, Dock):
        return (
            f"DOCK {','.join(str(round(each)) for each in pattern.frequencies_hz)} "
            f"{round(1000 * pattern.duty)}"
        )
    if isinstance(pattern, SetPoints):
        return f"SET {','.join(str(round(each * set_point_scale(pattern.skill))) for each in pattern.values)}"
    assert isinstance(pattern, Switched)
    pairs = map(_pair_text, pattern.pairs) if isinstance(pattern, Pairs) else ()
    return " ".join(
        (pattern.skill.upper(), str(round(pattern.frequency_hz)), str(round(1000 * pattern.duty)), *pairs)
    )


def _pair_text(pair: Pair) -> str:
    return ":".join(f"{side[0]}-{side[-1]}" if pair.size > 1 else str(side[0]) for side in pair.sides)


def numbers(
    fields: Mapping[str, str], key: str, count: int, scale: float = 1.0, *, needed: bool = True
) -> tuple[float, ...]:
    """Nothing if the board leaves out what is not `needed`."""
    if key not in fields and not (needed and count):
        return ()
    try:
        values = tuple(scale * float(each) for each in fields[key].split(","))
    except (KeyError, ValueError):
        values = ()
    if len(values) != count or any(map(math.isinf, values)):
        raise LinkError(
            f"its reply should hold {key}= with {count} numbers, not {quoted(fields.get(key, ''))}"
        )
    return values


@dataclass(frozen=True)
class Identity:
    name: str
    cells: int
    sensors: int
    design: Design


def read_identity(fields: Mapping[str, str]) -> Identity:
    """Raises InputError for a board that cannot be used, and LinkError for a reply that is incomplete."""

    def one(key: str, least: float, most: float, usual: float | None = None) -> float:
        value = (*numbers(fields, key, 1, needed=usual is None), usual or 0.0)[0]
        if not least <= value <= most:
            raise InputError(
                f"it reports {key}={value:g}, outside {least:g} to {most:g}. Correct its firmware."
            )
        return value

    def span(key: str, scale: float, most: float) -> Span:
        least, usual, highest = numbers(fields, key, 3)
        if not 1 <= least <= usual <= highest <= most:
            raise InputError(
                f"it reports {key}={fields[key]}, which is not least,usual,most. Correct its firmware."
            )
        return Span(least / scale, usual / scale, highest / scale)

    if (version := one("protocol", 1, math.inf)) != VERSION:
        raise InputError(
            f"it speaks version {version:g} of the board protocol, and this Cellbench {VERSION}. "
            "Update Cellbench."
        )
    can = fields.get("can", "").split(",")
    skills = frozenset(skill for skill in PROTOCOL_SKILLS if skill in can)
    cells, modules = round(one("cells", 1, MOST_CELLS)), round(one("modules", 1, MOST_MODULES))
    if cells % modules:
        raise InputError(f"its {cells} cells do not make {modules} equal modules. Correct its firmware.")
    parts: dict[str, Any] = {"senses_tanks": "sense" in can}
    if Skill.BLEED in skills:
        parts["bleed_ohm"] = one("bleed_mOhm", 1, 1e9) / 1000
    if converters := [skill for skill in CONVERTERS if skill in skills]:
        if len(skills) > 1 or "sense" not in can:
            raise InputError(
                f"it reports can={','.join(sorted(skills))}; a board with converters has one kind, "
                "and sense. Correct its firmware."
            )
        least, most = numbers(fields, "set", 2, 1 / set_point_scale(converters[0]))
        if not least < most:
            raise InputError("it reports a set= that is not least,most. Correct its firmware.")
        parts |= {
            "set_points": Span(least, (least + most) / 2, most),
            "efficiency": one("efficiency", 100, 1000) / 1000,
            "converter_a": one("most_mA", 1, 1e9) / 1000,
            "loop_ohm": one("loop_mOhm", 1, 1e9) / 1000,
        }
        if "capture" in can:
            least, most = numbers(fields, "capture_mHz", 2, 1e-3)
            if not 0 < least <= most:
                raise InputError("it reports a capture_mHz= that is not least,most. Correct its firmware.")
            parts["capture_hz"] = Span(least, most, most)
    if skills & TANKS:
        parts |= {
            "frequency_hz": span("Hz", 1, 1e7),
            "duty": span("duty", 1000, 999),
            "capacitance_f": one("tank_nF", 0, 1e12) / 1e9,
            "inductance_h": one("tank_nH", 0, 1e12, 0) / 1e9,
            "coil_ohm": one("coil_mOhm", 0, 1e9, 0) / 1000,
            "loop_ohm": one("loop_mOhm", 1, 1e9) / 1000,
        }
    design = Design(
        skills, modules, one("watchdog_ms", 500, 30_000) / 1000, one("settle_ms", 1, 2000) / 1000, **parts
    )
    return Identity(fields.get("name", "unnamed")[:60], cells, round(one("sensors", 0, MOST_CELLS)), design)
