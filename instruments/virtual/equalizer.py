"""The power stage of a balancing board, averaged over a switching period.

Every tank or bleed resistor is a link with one current, set by the voltages on its two sides. A capacitor
hands the same current to both sides, so it conserves charge. An inductor does so at a duty of one half.
"""

from dataclasses import replace
from enum import StrEnum
from functools import lru_cache

import numpy as np

from instruments.balancing import (
    Adjacent,
    Automatic,
    Bleed,
    Bus,
    Design,
    Dock,
    Pair,
    Pairs,
    Pattern,
    Skill,
    Span,
    usual_converters,
)
from instruments.pack import Pack
from instruments.virtual.cells import Array

_AUTOMATIC_SIEMENS = 3.0


class BoardKind(StrEnum):
    PASSIVE = "passive"
    SWITCHED_CAPACITOR = "switched-capacitor"
    SWITCHED_RESONANT = "switched-resonant"
    SWITCHED_INDUCTOR = "switched-inductor"
    SWITCH_MATRIX = "switch-matrix"
    INDUCTOR_MATRIX = "inductor-matrix"
    SERIES_CONVERTERS = "series-converters"
    PARALLEL_BUCKS = "parallel-bucks"
    H_BRIDGES = "h-bridges"


CONVERTER_KINDS = {
    BoardKind.SERIES_CONVERTERS: Skill.SHARE,
    BoardKind.PARALLEL_BUCKS: Skill.BUCK,
    BoardKind.H_BRIDGES: Skill.BRIDGE,
}


def usual_design(kind: BoardKind, pack: Pack) -> Design:
    """With the parts of La's Table 3.4."""
    if skill := CONVERTER_KINDS.get(kind):
        design = usual_converters(skill, pack)
        return replace(
            design, watchdog_s=3.0, efficiency=0.95 if skill is Skill.SHARE else 1.0, converter_a=10.0
        )
    if pack.strings > 1:
        skills = {Skill.DOCK}
    elif kind is BoardKind.SWITCH_MATRIX:
        skills = {Skill.PAIR, Skill.BUS} if pack.modules > 1 else {Skill.PAIR}
    else:
        skills = {
            {BoardKind.PASSIVE: Skill.BLEED, BoardKind.INDUCTOR_MATRIX: Skill.PAIR}.get(kind, Skill.ADJACENT)
        }
    design = Design(
        frozenset(skills), pack.modules, 3.0, senses_tanks=bool(skills & {Skill.PAIR, Skill.DOCK})
    )
    if kind is BoardKind.SWITCHED_RESONANT:
        return replace(
            design, frequency_hz=Span(100, 15_000, 100_000), capacitance_f=200e-6, inductance_h=0.47e-6
        )
    if kind in (BoardKind.SWITCHED_INDUCTOR, BoardKind.INDUCTOR_MATRIX):
        return replace(design, duty=Span(0.3, 0.5, 0.7), capacitance_f=0.0, inductance_h=400e-6)
    return design


class Equalizer:
    def __init__(self, design: Design, resistances_ohm: Array) -> None:
        self.design = design
        self.pattern: Pattern = None
        self._cells_ohm = resistances_ohm
        self._size = len(resistances_ohm) // design.modules
        # A scan comes back to the same few patterns all the time.
        self._links = lru_cache(maxsize=256)(self._links_of)

    def tank_currents_a(self, voltages_v: Array, terminal_a: float) -> Array:
        """What a sensor in each module's tank would read."""
        pattern, currents_a = self.pattern, np.zeros(self.design.modules)
        if isinstance(pattern, Pairs):
            modules = [(pair.first - 1) // self._size for pair in pattern.pairs]
            currents_a[modules] = self._link_currents_a(voltages_v, terminal_a)
        return (
            self._link_currents_a(voltages_v, terminal_a) if isinstance(pattern, Bus | Dock) else currents_a
        )

    def _link_currents_a(self, voltages_v: Array, terminal_a: float) -> Array:
        """In each link: from its first side to its second, or from the bus into its module."""
        weights, siemens = self._links(self.pattern)
        drives_v = -(weights @ voltages_v)
        if isinstance(self.pattern, Bus | Dock):
            drives_v += (terminal_a - siemens @ drives_v) / siemens.sum()
        currents_a: Array = siemens * drives_v
        return currents_a

    def cell_currents_a(self, voltages_v: Array, terminal_a: float = 0.0) -> Array | None:
        """`voltages_v` are the cells' without this board.

        `terminal_a` flows into the bus of docked modules.
        """
        if self.pattern is None:
            return None
        if isinstance(self.pattern, Automatic):
            # For a dry run: what such a board does inside is its own affair.
            return _AUTOMATIC_SIEMENS * (float(voltages_v.mean()) - voltages_v)
        return self._link_currents_a(voltages_v, terminal_a) @ self._links(self.pattern)[0]

    def bus(self, voltages_v: Array) -> tuple[float, float] | None:
        """The docked modules as one source behind one resistance. None if there are none."""
        if not isinstance(self.pattern, Dock):
            return None
        weights, siemens = self._links(self.pattern)
        return float(siemens @ (weights @ voltages_v) / siemens.sum()), float(1 / siemens.sum())

    def _links_of(self, pattern: Pattern) -> tuple[Array, Array]:
        """The share of each link's current that flows into each cell, and each link's conductance."""
        design, cells_ohm, count = self.design, self._cells_ohm, len(self._cells_ohm)
        if isinstance(pattern, Bleed):
            bled = [number - 1 for number in pattern.cells]
            return -np.eye(count)[bled], 1 / (design.bleed_ohm + cells_ohm[bled])
        if isinstance(pattern, Bus | Dock):
            weights = np.repeat(np.eye(design.modules), self._size, axis=1)
            frequencies_hz = (
                pattern.frequencies_hz
                if isinstance(pattern, Dock)
                else (pattern.frequency_hz,) * design.modules
            )
            return weights, np.array(
                [
                    1 / design.tank_ohm(frequency_hz, pattern.duty, module_ohm, 0.0) if frequency_hz else 0.0
                    for frequency_hz, module_ohm in zip(frequencies_hz, weights @ cells_ohm, strict=True)
                ]
            )
        assert isinstance(pattern, Pairs | Adjacent)
        pairs = (
            pattern.pairs
            if isinstance(pattern, Pairs)
            else [Pair(number, number + 1) for number in range(1, count)]
        )
        shares = (-1.0, 1.0) if design.capacitance_f else (-pattern.duty, 1 - pattern.duty)
        weights, siemens = np.zeros((len(pairs), count)), np.zeros(len(pairs))
        for link, pair in enumerate(pairs):
            sides = [slice(side.start - 1, side.stop - 1) for side in pair.sides]
            for side, share in zip(sides, shares, strict=True):
                weights[link, side] += share
            first_ohm, second_ohm = (float(cells_ohm[side].sum()) for side in sides)
            siemens[link] = 1 / design.tank_ohm(pattern.frequency_hz, pattern.duty, first_ohm, second_ohm)
        return weights, siemens
