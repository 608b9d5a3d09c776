"""The power stage of a board with a converter for each module, averaged over a switching period.

The board's own fast loops are taken to have settled. A module whose set-point is zero is left out: in a
series of outputs it is bypassed, and on a parallel bus it is disconnected.
"""

import numpy as np

from instruments.balancing import Design, Pattern, SetPoints, Skill
from instruments.virtual.cells import Array


class Converters:
    def __init__(self, design: Design, resistances_ohm: Array) -> None:
        self.design = design
        self.pattern: Pattern = None
        self._size = len(resistances_ohm) // design.modules
        self._modules_ohm = self._by_module(resistances_ohm)
        self._outputs_ohm = np.broadcast_to(design.outputs_ohm or design.loop_ohm, design.modules)

    def bus(self, voltages_v: Array) -> tuple[float, float] | None:
        """All outputs as one source behind one resistance. None if the bus is open."""
        if not isinstance(self.pattern, SetPoints):
            return None
        sources_v, ohms = self._sources(voltages_v)
        if self.pattern.skill is not Skill.BUCK:
            return float(sources_v.sum()), float(ohms.sum())
        siemens = float((1 / ohms).sum())
        return (float((sources_v / ohms).sum()) / siemens, 1 / siemens) if siemens else None

    def tank_currents_a(self, voltages_v: Array, terminal_a: float) -> Array:
        """Into each converter from the bus."""
        if not (bus := self.bus(voltages_v)):
            return np.zeros(self.design.modules)
        if Skill.BUCK not in self.design.skills:
            return np.full(self.design.modules, terminal_a)
        sources_v, ohms = self._sources(voltages_v)
        currents_a: Array = (bus[0] + terminal_a * bus[1] - sources_v) / ohms
        return currents_a

    def outputs_v(self, voltages_v: Array, terminal_a: float) -> Array:
        if self.pattern is None:
            return np.zeros(self.design.modules)
        sources_v, ohms = self._sources(voltages_v)
        outputs_v: Array = sources_v + (0.0 if Skill.BUCK in self.design.skills else terminal_a * ohms)
        return outputs_v

    def duties(self, voltages_v: Array, terminal_a: float) -> Array:
        if not isinstance(self.pattern, SetPoints):
            return np.zeros(self.design.modules)
        values = np.array(self.pattern.values)
        if self.pattern.skill is not Skill.SHARE:
            return values
        inputs_v = (
            self._by_module(voltages_v) + self._module_currents_a(voltages_v, terminal_a) * self._modules_ohm
        )
        # As a boost converter above its input, and as a buck below it.
        return np.asarray(
            np.where(values > inputs_v, 1 - inputs_v / np.maximum(values, 1e-9), values / inputs_v)
        )

    def cell_currents_a(self, voltages_v: Array, terminal_a: float = 0.0) -> Array | None:
        if self.pattern is None:
            return None
        return np.repeat(self._module_currents_a(voltages_v, terminal_a), self._size)

    def _by_module(self, values: Array) -> Array:
        sums: Array = values.reshape(-1, self._size).sum(axis=1)
        return sums

    def _sources(self, voltages_v: Array) -> tuple[Array, Array]:
        """Each output as a source behind a resistance."""
        assert isinstance(self.pattern, SetPoints)
        values, skill = np.array(self.pattern.values), self.pattern.skill
        if skill is Skill.SHARE:
            return values, np.full(len(values), 1e-4)
        sources_v = values * self._by_module(voltages_v)
        if skill is Skill.BRIDGE:
            return sources_v, np.abs(values) * self._modules_ohm + self._outputs_ohm
        # A buck's capacitor smooths its cells' current, where a bridge chops it.
        return sources_v, np.where(values > 0, values**2 * self._modules_ohm + self._outputs_ohm, np.inf)

    def _module_currents_a(self, voltages_v: Array, terminal_a: float) -> Array:
        assert isinstance(self.pattern, SetPoints)
        through: Array = np.array(self.pattern.values) * self.tank_currents_a(voltages_v, terminal_a)
        if self.pattern.skill is not Skill.SHARE:
            return through
        powers_w = through * self.design.efficiency ** (1 if terminal_a > 0 else -1)
        modules_v, ohms = self._by_module(voltages_v), self._modules_ohm
        # Past the most power that a module can give its current runs away, and the board's limit acts.
        roots_v = np.sqrt(np.maximum(modules_v**2 + 4 * ohms * powers_w, 0.0))
        currents_a: Array = 2 * powers_w / (modules_v + roots_v)
        return currents_a
