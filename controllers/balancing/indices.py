"""How far an equalization has come, by the indices of La's first chapter. All of it is plain data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field


def in_modules(values: Sequence[float], modules: int) -> list[Sequence[float]]:
    size = len(values) // modules
    return [values[start : start + size] for start in range(0, len(values), size)]


@dataclass(frozen=True)
class Spread:
    """The highest less the lowest, at the three levels of equalization."""

    # I: within the worst module. II: between the modules' mean cells. III: over all cells.
    within: float = math.nan
    between: float = math.nan
    overall: float = math.nan


def spread_of(values: Sequence[float], modules: int) -> Spread:
    groups = in_modules(values, modules)
    means = [sum(group) / len(group) for group in groups]
    return Spread(
        max(max(group) - min(group) for group in groups), max(means) - min(means), max(values) - min(values)
    )


@dataclass
class Trend:
    """The spread of one quantity, when it was first and last seen."""

    first: Spread = Spread()
    last: Spread = Spread()
    first_s: float = math.nan
    last_s: float = math.nan

    def note(self, spread: Spread, time_s: float) -> None:
        if math.isnan(self.first_s):
            self.first, self.first_s = spread, time_s
        self.last, self.last_s = spread, time_s

    @property
    def degree(self) -> float:
        """DoVE or DoSE: the share of the first spread that is gone."""
        return 1 - self.last.overall / self.first.overall if self.first.overall else math.nan

    @property
    def slew_per_s(self) -> float:
        seconds = self.last_s - self.first_s
        return (self.first.overall - self.last.overall) / seconds if seconds else math.nan


def scaled_time_s(reference_s: float, reference_deviation: float, deviation: float) -> float:
    """La's equation 4.5. It takes the pace to be constant, so for a tank it is only a lower bound."""
    return reference_s * deviation / reference_deviation


@dataclass
class Balance:
    """What one step's strategy has done, and what it must remember to go on after a crash."""

    strategy: str
    modules: int
    # The spread of voltages that counts as level, and the one at which the step ends.
    goal_v: float
    end_v: float
    doing: str = ""
    voltage: Trend = field(default_factory=Trend)
    soc: Trend = field(default_factory=Trend)
    # Into each cell by the board, beyond its even share of the pack's current.
    moved_ah: list[float] = field(default_factory=list)
    lost_wh: float = math.nan
    # Of the last scan: two cells, and the current from the first to the second.
    matrix: list[tuple[int, int, float]] = field(default_factory=list)
    memory: dict[str, float] = field(default_factory=dict)

    @property
    def given_ah(self) -> float:
        return -sum(min(each, 0.0) for each in self.moved_ah) if self.moved_ah else math.nan

    @property
    def coulombic_efficiency(self) -> float:
        """The charge that cells have gained, over the charge that cells have lost."""
        return sum(max(each, 0.0) for each in self.moved_ah) / self.given_ah if self.given_ah else math.nan

    @property
    def least_left_s(self) -> float:
        """Until the end, if the pace so far were kept."""
        trend = self.voltage
        if not (gone_v := trend.first.overall - trend.last.overall) > 0:
            return math.nan
        return scaled_time_s(trend.last_s - trend.first_s, gone_v, max(0.0, trend.last.overall - self.end_v))

    def figures(self) -> dict[str, tuple[str, float]]:
        """Units and value of each, by its name in the log and in JSON."""
        figures = {
            "dove": ("1", self.voltage.degree),
            "dose": ("1", self.soc.degree),
            "voltage_slew": ("V/s", self.voltage.slew_per_s),
            "soc_slew": ("1/s", self.soc.slew_per_s),
            "coulombic_efficiency": ("1", self.coulombic_efficiency),
            "moved_ah": ("Ah", self.given_ah),
            "lost_wh": ("Wh", self.lost_wh),
        }
        for name, units, trend in (("voltage", "V", self.voltage), ("soc", "1", self.soc)):
            figures |= {
                f"{name}_spread_start": (units, trend.first.overall),
                f"{name}_level_1": (units, trend.last.within),
                f"{name}_level_2": (units, trend.last.between),
                f"{name}_level_3": (units, trend.last.overall),
            }
        return figures
