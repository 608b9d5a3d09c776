"""Moving charge between any two cells of a module through a switch matrix. All modules work at once."""

import math
from collections.abc import Sequence
from itertools import combinations

from controllers.balancing.indices import in_modules
from controllers.balancing.strategy import (
    HOLD_OPTIONS,
    SWITCHING_OPTIONS,
    Context,
    Move,
    Moves,
    Search,
    Strategy,
    at_once,
    keep_level,
)
from instruments.balancing import Design, Pair, Pairs, Pattern, Skill
from instruments.pack import Pack
from instruments.units import Kind

# 120 pairs, or six seconds of each scan on a board that settles in 50 ms.
MOST_SCANNED = 16
_USUAL_SOC_GAP, _USUAL_RATE = 0.005, 0.2
SCAN_OPTIONS = HOLD_OPTIONS | SWITCHING_OPTIONS | {"stop current": Kind.CURRENT}


def _held(pairs: Sequence[Pair], frequency_hz: float, duty: float) -> tuple[Pattern, str] | None:
    if not pairs:
        return None
    doing = (
        f"Cell {pairs[0].first} gives to cell {pairs[0].second}"
        if len(pairs) == 1
        else f"{len(pairs)} pairs exchange charge"
    )
    return Pairs(frequency_hz, duty, tuple(pairs)), doing


def _tank_ohm(context: Context, duty: float) -> float:
    cell_ohm = context.pack.position_ohm
    return context.board.tank_ohm(context.switching[0], duty, cell_ohm, cell_ohm)


def scan(context: Context) -> Search:
    """Tries every pair with the one current sensor of each module, and ends in the strongest."""
    size, (frequency_hz, duty) = context.pack.module_size, context.switching
    starts = range(0, context.pack.positions, size)
    matrix: list[tuple[int, int, float]] = []
    for first, second in combinations(range(1, size + 1), 2):
        pairs = tuple(Pair(start + first, start + second) for start in starts)
        yield Move(Pairs(frequency_hz, duty, pairs))
        # A reading can be lost on the line; a board with no sensor is refused before the start.
        while not context.reading.is_balancing or math.isnan(sum(context.reading.tanks_a)):
            yield Move(Pairs(frequency_hz, duty, pairs))
        matrix += (
            (pair.first, pair.second, current_a)
            for pair, current_a in zip(pairs, context.reading.tanks_a, strict=True)
        )
    context.balance.matrix = matrix
    drive_v = context.balance.goal_v * (1.0 if context.board.capacitance_f else duty)
    least_a = context.options.get("stop current", drive_v / _tank_ohm(context, duty))
    best = (
        max(matrix[module :: len(starts)], key=lambda entry: abs(entry[2])) for module in range(len(starts))
    )
    return _held(
        [
            Pair(first, second) if current_a > 0 else Pair(second, first)
            for first, second, current_a in best
            if abs(current_a) > least_a
        ],
        frequency_hz,
        duty,
    )


def scan_problem(pack: Pack, board: Design) -> str | None:
    if not board.senses_tanks:
        return "it needs a current sensor in each tank, and this board reports none. Use voltage-pairing."
    if pack.module_size > MOST_SCANNED:
        return (
            f"it scans modules of at most {MOST_SCANNED} cells, and these have {pack.module_size}. "
            "Use voltage-pairing."
        )
    return None


def _extremes(values: Sequence[float], modules: int, least_gap: float) -> list[Pair]:
    """The highest and the lowest cell of each module in which they are far enough apart."""
    size = len(values) // modules
    return [
        Pair(1 + index * size + module.index(max(module)), 1 + index * size + module.index(min(module)))
        for index, module in enumerate(in_modules(values, modules))
        if max(module) - min(module) > least_gap
    ]


def _by_voltage(context: Context) -> Moves:
    def choose() -> tuple[Pattern, str] | None:
        return _held(
            _extremes(context.reading.cells_v, context.pack.modules, context.balance.goal_v),
            *context.switching,
        )

    return keep_level(context, at_once(choose))


def _by_soc(context: Context) -> Moves:
    """A capacitor follows the voltages, however flat.

    An inductor's duty drives a chosen current against them.
    """

    def choose() -> tuple[Pattern, str] | None:
        cells_v, (frequency_hz, duty), board = context.reading.cells_v, context.switching, context.board
        pairs = _extremes(context.socs, context.pack.modules, context.options.get("gap", _USUAL_SOC_GAP))
        sides_v = [(cells_v[pair.first - 1], cells_v[pair.second - 1]) for pair in pairs]
        if pairs and not board.capacitance_f:
            # Each cell carries the coil's current for half of the time.
            coil_a = 2 * context.options.get("current", _USUAL_RATE * context.pack.position_ah)
            duty = min(
                (second_v + coil_a * _tank_ohm(context, 0.5)) / (first_v + second_v)
                for first_v, second_v in sides_v
            )
            duty = min(max(round(duty, 3), board.duty.least), board.duty.most)
            sides_v = [(duty * first_v, (1 - duty) * second_v) for first_v, second_v in sides_v]
        downhill = [
            pair for pair, (first_v, second_v) in zip(pairs, sides_v, strict=True) if first_v > second_v
        ]
        return _held(downhill, frequency_hz, duty)

    return keep_level(context, at_once(choose))


OPTIMAL_PAIRING = Strategy(
    "Scans every pair's current, and holds the strongest",
    lambda context: keep_level(context, lambda: scan(context)),
    (Skill.PAIR,),
    SCAN_OPTIONS,
    scan_problem,
)
VOLTAGE_PAIRING = Strategy(
    "Pairs the highest voltage with the lowest", _by_voltage, (Skill.PAIR,), HOLD_OPTIONS | SWITCHING_OPTIONS
)
SOC_PAIRING = Strategy(
    "Pairs the highest estimated SOC with the lowest",
    _by_soc,
    (Skill.PAIR,),
    {"gap": Kind.SHARE, "current": Kind.CURRENT, "hold": Kind.TIME, "relax": Kind.TIME, **SWITCHING_OPTIONS},
)
