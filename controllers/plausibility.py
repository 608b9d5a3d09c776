"""Trips for readings that are inside the limits but cannot be true, or show that control is lost."""

import math

from controllers.reading import Reading
from controllers.safety import CURRENT_NOISE_A, disagreement_v
from instruments.pack import Pack
from instruments.roles import Demand, LoadMode, Sink, Source

# Instruments average their readings, and take a moment to follow a setting.
_PATIENCE_S = 3.0
# The most that leads and a series diode may plausibly drop.
_LEAD_DROP_V = 1.5


def at_voltage_limit(current_a: float, voltage_v: float, reading: Reading) -> bool:
    """Whether a supply with these settings is regulating its voltage rather than its current."""
    own_v = reading.voltage_v if math.isnan(reading.supply_v) else reading.supply_v
    # A voltmeter may be this far out, but the current falling shows the hand-over.
    return own_v >= voltage_v * 0.997 - 0.02 and reading.current_a < current_a * 0.995 - 0.002


def stuck_after_ah(pack: Pack) -> float:
    """Over this much charge the voltage of any cell moves by more than any instrument's resolution."""
    return pack.position_ah * (0.4 if pack.cell.chemistry.has_flat_curve else 0.1)


class Plausibility:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._stuck_after_ah = pack.strings * stuck_after_ah(pack)
        self.restart()

    def restart(self) -> None:
        self._doubt_since_s = math.nan
        self._unchanged: dict[str, tuple[object, float]] = {}

    def check(self, demand: Demand, reading: Reading, moved_ah: float, *, may_taper: bool) -> str | None:
        """`moved_ah` counts charge in either direction.

        `may_taper`: the supply's voltage may limit the current.
        """
        for role, is_on, wanted in (
            ("supply", reading.supply_on, isinstance(demand, Source)),
            ("load", reading.load_on, isinstance(demand, Sink)),
        ):
            if is_on is not None and is_on != wanted:
                if is_on:
                    return f"The {role} is on, though it was switched off. Was its panel used?"
                return f"The {role} switched off by itself: by its panel, its protection or a power cut"
        if math.isnan(reading.current_a + reading.voltage_v):
            return None

        tapering = (
            may_taper
            and isinstance(demand, Source)
            and at_voltage_limit(demand.current_a, demand.voltage_v, reading)
        )
        doubt = self._wrong_current(demand, reading, tapering) or self._disagreement(demand, reading)
        if doubt is None:
            self._doubt_since_s = math.nan
        elif math.isnan(self._doubt_since_s):
            self._doubt_since_s = reading.time_s
        elif reading.time_s - self._doubt_since_s >= _PATIENCE_S:
            return doubt

        # While a voltage is held it is the current that must move, and either will do.
        if self._is_stuck("pack", (reading.voltage_v, reading.current_a if tapering else 0.0), moved_ah):
            return f"The voltage reading is stuck at {reading.voltage_v:.4f} V"
        if reading.cells_v and not tapering and self._is_stuck("cells", reading.cells_v, moved_ah):
            return "The cell voltage readings are stuck"
        return None

    def _is_stuck(self, name: str, values: tuple[float, ...], moved_ah: float) -> bool:
        if math.isnan(values[0]):
            return False
        before, since_ah = self._unchanged.get(name, (None, 0.0))
        if values != before:
            self._unchanged[name] = (values, moved_ah)
            return False
        return moved_ah - since_ah > self._stuck_after_ah

    def _wrong_current(self, demand: Demand, reading: Reading, tapering: bool) -> str | None:
        if demand is None:
            return None
        if isinstance(demand, Source):
            role, wanted_a, flowing_a = "supply", demand.current_a, reading.current_a + reading.drawn_a
            cause = f"its voltage limit of {demand.voltage_v:.3f} V is reached, or a lead or fuse is open"
            # With an open lead the supply also sits at its voltage, but the pack does not follow.
            if tapering and (flowing_a > CURRENT_NOISE_A or reading.voltage_v > demand.voltage_v * 0.98):
                return None
        else:
            role, flowing_a = "load", -reading.current_a - reading.drawn_a
            cause = (
                f"its low-voltage cut-off of {demand.cutoff_v:.3f} V is reached, or a lead or fuse is open"
            )
            own_v = max(reading.terminal_v if math.isnan(reading.load_v) else reading.load_v, 0.01)
            wanted_a = demand.level
            if demand.mode is not LoadMode.CURRENT:
                wanted_a = demand.level / own_v if demand.mode is LoadMode.POWER else own_v / demand.level
        slack_a = 4 * CURRENT_NOISE_A
        if flowing_a < 0.5 * wanted_a - slack_a:
            return f"The {role} passes {abs(flowing_a):.3f} A instead of {wanted_a:.3f} A: {cause}"
        if flowing_a > 1.2 * wanted_a + slack_a:
            return f"The {role} passes {flowing_a:.3f} A instead of {wanted_a:.3f} A. Was its panel used?"
        return None

    def _disagreement(self, demand: Demand, reading: Reading) -> str | None:
        is_docked = reading.bus_v is not None
        if is_docked and demand is None:
            return None
        voltage_v = reading.terminal_v
        allowed_v = disagreement_v(voltage_v, self._pack.series) + (0.0 if demand is None else _LEAD_DROP_V)
        others = [("load", reading.load_v)]
        if reading.supply_on:
            others.append(("supply", reading.supply_v))
        if reading.cells_v and not is_docked:
            others.append(("cell monitor", sum(reading.cells_v)))
        for role, own_v in others:
            if abs(own_v - voltage_v) > allowed_v:
                return (
                    f"The {role} reads {own_v:.3f} V but the pack reads {voltage_v:.3f} V: "
                    "a sense lead may be off"
                )
        return None
