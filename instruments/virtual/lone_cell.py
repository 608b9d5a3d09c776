"""The commonest pack, one lithium cell, in plain floats: arrays of one value cost five times as much.

It is the same model as `Cells`, and a test holds the two together.
"""

import math
from bisect import bisect_left
from operator import mul

from instruments.cell_model import CellModel
from instruments.pack import Pack
from instruments.virtual.cells import Array, Cells, Terminals
from instruments.virtual.settings import VirtualSettings


class LoneCell(Cells):
    def __init__(self, pack: Pack, settings: VirtualSettings) -> None:
        super().__init__(pack, settings)
        self._socs, self._volts, self._rises = (
            self._table_soc.tolist(),
            self._table_v.tolist(),
            self._slopes.tolist(),
        )
        self._ohms: list[float] = self._branches_ohm.ravel().tolist()
        self._lagged = [0.0] * len(self._ohms)
        self._rest_v, self._step_s = self._emf_v, math.nan

    def unbalanced_v(self, current_a: float) -> Array:
        self._group_emf_v[0, 0] = self._emf_v
        return super().unbalanced_v(current_a)

    def advance(self, seconds: float, terminals: Terminals) -> float:
        if seconds != self._step_s:
            self._step_s, self._kept = (
                seconds,
                [math.exp(-seconds * rate) for rate in self._rates_hz.ravel().tolist()],
            )
            self._gained_ohm = sum(self._ohms) - sum(map(mul, self._ohms, self._kept))
        soc, capacity_ah, socs = self.soc.item(), self.capacity_ah.item(), self._socs
        soc_per_a = seconds / 3600 / capacity_ah
        ohm = self.resistance_ohm + self._gained_ohm + 0.5 * self._rises[bisect_left(socs, soc)] * soc_per_a
        lagged = list(map(mul, self._lagged, self._kept))
        emf_v = self._rest_v + sum(map(mul, self._ohms, lagged))
        extra_a = 0.0 if self.extra_a is None else self.extra_a.item()
        terminal_a = terminals(emf_v + extra_a * ohm, ohm)
        current_a = terminal_a + extra_a

        self.soc[0, 0] = soc = soc + current_a * soc_per_a
        self._lagged = [
            each + current_a - current_a * kept for each, kept in zip(lagged, self._kept, strict=True)
        ]
        if self.cell.thermal:
            heat_w = current_a * (emf_v + current_a * ohm - self._rest_v)
            self.temperature_c[0, 0] = self._warmed(self.temperature_c.item(), seconds, heat_w)
        if self._settings.fade and terminal_a < 0:
            self.capacity_ah[0, 0] = capacity_ah * (1 + self._settings.fade * current_a * soc_per_a)
        above = bisect_left(socs, soc)
        corner = min(above, len(socs) - 1)
        self._rest_v = self._volts[corner] + self._rises[above] * (soc - socs[corner])
        self._emf_v = self._rest_v + sum(map(mul, self._ohms, self._lagged))
        return terminal_a


def cells_for(pack: Pack, settings: VirtualSettings) -> Cells:
    cell = pack.cell
    is_plain = cell.chemistry.is_lithium and not (
        CellModel(cell).varies or (cell.thermal and cell.thermal.ocv_v_per_k)
    )
    return (LoneCell if is_plain and pack.positions * pack.parallel == 1 else Cells)(pack, settings)
