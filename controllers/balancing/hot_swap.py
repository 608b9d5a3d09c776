"""The currents that flow when parallel modules are docked, predicted from their voltages."""

from collections.abc import Sequence
from dataclasses import dataclass

from controllers.safety import Limits
from instruments.balancing import Design
from instruments.pack import Pack

# Of the limits, for what the cell file does not know about the cells.
_MARGIN = 0.8


def exchange_a(
    pack: Pack, board: Design, modules_v: Sequence[float], frequency_hz: float, duty: float
) -> list[float]:
    """Into each module, on average, with all docked and no current at the terminals."""
    tank_ohm = board.tank_ohm(frequency_hz, duty, pack.module_size * pack.position_ohm, 0.0)
    mean_v = sum(modules_v) / len(modules_v)
    return [(mean_v - voltage_v) / tank_ohm for voltage_v in modules_v]


def safe_frequency_hz(
    pack: Pack, limits: Limits, board: Design, modules_v: Sequence[float], frequency_hz: float, duty: float
) -> float | None:
    """This frequency, or else the highest of its halvings that keeps every module well inside its limits."""
    while True:
        currents_a = exchange_a(pack, board, modules_v, frequency_hz, duty)
        if (
            max(currents_a) <= _MARGIN * limits.cell_charge_max_a
            and -min(currents_a) <= _MARGIN * limits.cell_discharge_max_a
        ):
            return frequency_hz
        if frequency_hz <= board.frequency_hz.least:
            return None
        frequency_hz = max(frequency_hz // 2, board.frequency_hz.least)


@dataclass(frozen=True)
class Inrush:
    """Of one module that joins all the others. Positive current charges it."""

    module: int
    voltage_v: float
    others_v: float
    # Through its tank at the board's usual frequency: the mean, and the height of the first pulse.
    current_a: float
    peak_a: float
    # If it were wired straight to the others.
    direct_a: float
    # None if no frequency is safe.
    safe_frequency_hz: float | None


def inrush(pack: Pack, limits: Limits, board: Design, modules_v: Sequence[float], module: int) -> Inrush:
    voltage_v, others = modules_v[module - 1], len(modules_v) - 1
    others_v, module_ohm = (sum(modules_v) - voltage_v) / others, pack.module_size * pack.position_ohm
    # The others share a bus already, so each stands at their mean.
    joined_v, switching = [voltage_v, *[others_v] * others], (board.frequency_hz.usual, board.duty.usual)
    instant_ohm = board.loop_ohm + pack.module_size * pack.cell.resistance_ohm / pack.parallel
    return Inrush(
        module,
        voltage_v,
        others_v,
        exchange_a(pack, board, joined_v, *switching)[0],
        (others_v - voltage_v) / instant_ohm,
        (others_v - voltage_v) / (module_ohm * (1 + 1 / others)),
        safe_frequency_hz(pack, limits, board, joined_v, *switching),
    )
