"""What a balancing board can be told, what it says of itself, and the resistance of its tank.

Cells and modules are numbered from 1. A duty is the share of a period spent on the first side.
"""

import cmath
import math
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import ClassVar, Protocol, runtime_checkable

from instruments.pack import Pack

MOST_MODULES = 128


class Skill(StrEnum):
    """All but the last two are the words of the board protocol's capability list."""

    BLEED = "bleed"
    ADJACENT = "adjacent"
    PAIR = "pair"
    BUS = "bus"
    DOCK = "dock"
    # A converter for each module: regulated outputs in series, buck regulators in parallel, or H-bridges.
    SHARE = "share"
    BUCK = "buck"
    BRIDGE = "bridge"
    # Bleeds all odd cells or all even ones.
    ODD_EVEN = "odd-even"
    # Balances by its own rules once it is enabled.
    AUTOMATIC = "automatic"


CONVERTERS = (Skill.SHARE, Skill.BUCK, Skill.BRIDGE)
TANKS = frozenset({Skill.ADJACENT, Skill.PAIR, Skill.BUS, Skill.DOCK})
PROTOCOL_SKILLS = frozenset({Skill.BLEED, *TANKS, *CONVERTERS})


@dataclass(frozen=True)
class Span:
    least: float
    usual: float
    most: float

    def holds(self, value: float) -> bool:
        return self.least <= value <= self.most


@dataclass(frozen=True)
class Design:
    """The defaults are those of La's prototype, and stand for a board that has not been asked yet."""

    skills: frozenset[Skill]
    modules: int = 1
    watchdog_s: float = math.inf
    # How long after a change its readings take to show it.
    settle_s: float = 0.05
    frequency_hz: Span = Span(100, 20_000, 100_000)
    duty: Span = Span(0.05, 0.45, 0.5)
    # A tank with no capacitance is an inductor.
    capacitance_f: float = 2200e-6
    inductance_h: float = 0.0
    coil_ohm: float = 0.0
    # Of each phase's path, without the cells.
    loop_ohm: float = 0.085
    bleed_ohm: float = 33.0
    senses_tanks: bool = True
    # Of converters: the volts, duties or levels that they take besides 0, and the most current in their
    # cells.
    set_points: Span = Span(0.0, 1.0, 1.0)
    efficiency: float = 1.0
    converter_a: float = math.inf
    # Only of a virtual board: each converter's true resistance, where that is not `loop_ohm`.
    outputs_ohm: tuple[float, ...] = ()
    is_assumed: bool = False
    # The frequencies at which it can perturb a converter and capture its cell.
    capture_hz: Span | None = None

    @cached_property
    def converter(self) -> Skill | None:
        """Its kind of converter. A board that has one has no other skill."""
        return next((skill for skill in CONVERTERS if self.skills == {skill}), None)

    def tank_ohm(self, frequency_hz: float, duty: float, first_ohm: float, second_ohm: float) -> float:
        """The tank as a resistor between two sides with these resistances of their own, on average.

        For a capacitor this is the periodic steady state, La's equation 4.26, extended to a resonant tank.
        """
        first_ohm, second_ohm = first_ohm + self.loop_ohm, second_ohm + self.loop_ohm
        if not self.capacitance_f:
            return duty * first_ohm + (1 - duty) * second_ohm + self.coil_ohm
        first, second = (
            self._left(ohm + self.coil_ohm, duty / frequency_hz) for ohm in (first_ohm, second_ohm)
        )
        return (1 - first * second) / (frequency_hz * self.capacitance_f * (1 - first) * (1 - second))

    def _left(self, ohm: float, seconds: float) -> float:
        """The share of the difference between capacitor and cell that is left after one phase."""
        if not self.inductance_h:
            return math.exp(-seconds / (ohm * self.capacitance_f))
        damping = ohm / (2 * self.inductance_h)
        apart = cmath.sqrt(damping**2 - 1 / (self.inductance_h * self.capacitance_f)) or 1e-6 * damping
        slow, fast = -damping + apart, -damping - apart
        return ((slow * cmath.exp(fast * seconds) - fast * cmath.exp(slow * seconds)) / (slow - fast)).real


@dataclass(frozen=True)
class Bleed:
    skill: ClassVar = Skill.BLEED
    cells: tuple[int, ...]


@dataclass(frozen=True)
class Automatic:
    skill: ClassVar = Skill.AUTOMATIC


@dataclass(frozen=True)
class Switched:
    frequency_hz: float
    duty: float


@dataclass(frozen=True)
class Adjacent(Switched):
    """A tank between each cell and the next."""

    skill: ClassVar = Skill.ADJACENT


@dataclass(frozen=True)
class Pair:
    """Two groups of `size` neighbouring cells of one module, by their lowest numbers."""

    first: int
    second: int
    size: int = 1

    @property
    def sides(self) -> tuple[range, range]:
        return range(self.first, self.first + self.size), range(self.second, self.second + self.size)


@dataclass(frozen=True)
class Pairs(Switched):
    """Each module has one tank, and so at most one pair."""

    skill: ClassVar = Skill.PAIR
    pairs: tuple[Pair, ...]


@dataclass(frozen=True)
class Bus(Switched):
    """The tank of each module of a series string alternates between its module and a common bus."""

    skill: ClassVar = Skill.BUS


@dataclass(frozen=True)
class Dock:
    """The tank of each parallel module alternates between it and the pack's terminals. 0 Hz is undocked."""

    skill: ClassVar = Skill.DOCK
    frequencies_hz: tuple[float, ...]
    duty: float


@dataclass(frozen=True)
class SetPoints:
    """For each converter: its output in volts, its duty, or its level from -1 to 1. 0 leaves it out."""

    skill: Skill
    values: tuple[float, ...]


# The whole state of a board. None is all off.
Pattern = Bleed | Automatic | Adjacent | Pairs | Bus | Dock | SetPoints | None


@runtime_checkable
class Board(Protocol):
    def balance(self, pattern: Pattern) -> None:
        """Replaces whatever it was doing. Raises InstrumentError unless that is confirmed."""


def has_bus(pack: Pack, board: Design | None) -> bool:
    """Whether the pack's current flows through the board."""
    return pack.strings > 1 or (board is not None and board.converter is not None)


def usual_converters(skill: Skill, pack: Pack) -> Design:
    """Huang's boost converters give 6 to 10 V from a cell that is full at 4.2 V."""
    modules, module_v = pack.converters, pack.cell.voltage_max_v * pack.positions / pack.converters
    span = {
        Skill.SHARE: Span(*(round(each * module_v / 4.2, 3) for each in (6, 8, 10))),
        Skill.BUCK: Span(0.0, 1.0, 1.0),
    }.get(skill, Span(-1.0, 1.0, 1.0))
    return Design(
        frozenset({skill}),
        modules,
        loop_ohm=0.5 if skill is Skill.BUCK else 0.005,
        set_points=span,
        capture_hz=Span(0.01, 1000.0, 10_000.0) if skill is Skill.SHARE else None,
    )


def sides_of_cells(pattern: Pattern, cells: int) -> list[int]:
    """For each cell: -1 if it is bled or on a pair's first side, 1 if it is switched otherwise, or 0."""
    if isinstance(pattern, Bleed):
        return [-(number in pattern.cells) for number in range(1, cells + 1)]
    if isinstance(pattern, Dock | SetPoints):
        values = pattern.frequencies_hz if isinstance(pattern, Dock) else pattern.values
        return [(each > 0) - (each < 0) for each in values for _ in range(cells // len(values))]
    if not isinstance(pattern, Pairs):
        return [int(pattern is not None)] * cells
    sides = [0] * cells
    for pair in pattern.pairs:
        for first, second in zip(*pair.sides, strict=True):
            sides[first - 1] -= 1
            sides[second - 1] += 1
    return sides
