"""Bleeding the high cells down to the lowest; and what off-the-shelf boards offer in its place."""

from controllers.balancing.indices import in_modules
from controllers.balancing.strategy import (
    HOLD_OPTIONS,
    Context,
    Move,
    Moves,
    Strategy,
    at_once,
    is_hot,
    keep_level,
)
from instruments.balancing import Automatic, Bleed, Pattern, Skill
from instruments.units import Kind

_USUAL_POWER_W = 2.0


def _moves(context: Context) -> Moves:
    if Skill.AUTOMATIC in context.board.skills:
        return _automatic(context)
    return keep_level(context, at_once(lambda: _choose(context)))


def _automatic(context: Context) -> Moves:
    """It is enabled once and watched as it works, because the board may store each switching."""
    while True:
        is_level = context.spread.overall <= context.balance.goal_v
        yield Move(
            Automatic(), context.hold_s, "The board balances by itself", is_look=True, is_balanced=is_level
        )


def _choose(context: Context) -> tuple[Pattern, str] | None:
    """A cell starts at the threshold above the lowest, and stops at the threshold less the hysteresis."""
    cells_v, memory, start_v = context.reading.cells_v, context.balance.memory, context.balance.goal_v
    stop_v = max(start_v - context.options.get("hysteresis", start_v / 2), start_v / 10)
    lowest_v = min(cells_v)
    above_v = {number: voltage_v - lowest_v for number, voltage_v in enumerate(cells_v, 1)}
    high = [
        number
        for number, each in above_v.items()
        if each > (stop_v if f"cell {number}" in memory else start_v)
    ]
    must_cool = is_hot(context)
    memory.clear()
    memory.update({f"cell {number}": 1.0 for number in high} | ({"hot": 1.0} if must_cool else {}))
    if Skill.BLEED in context.board.skills:
        bled = _within_power(context, high)
    else:
        halves = (list(above_v)[start::2] for start in (0, 1))
        bled = next((half for half in halves if half and set(half) <= set(high)), [])
    if not bled:
        return None
    if must_cool:
        return None, "Cooling down"
    return Bleed(tuple(bled)), f"Bleeding {len(bled)} of {len(cells_v)} cells"


def _within_power(context: Context, high: list[int]) -> list[int]:
    """The highest cells of each module, as many as its power allows and at least one."""
    cells_v, bled = context.reading.cells_v, []
    most = max(
        1, int(context.options.get("power", _USUAL_POWER_W) * context.board.bleed_ohm / max(cells_v) ** 2)
    )
    for module in in_modules(range(1, len(cells_v) + 1), context.pack.modules):
        bled += sorted(
            (number for number in high if number in module), key=lambda number: -cells_v[number - 1]
        )[:most]
    return sorted(bled)


PASSIVE = Strategy(
    "Bleeds each cell that is above the lowest",
    _moves,
    (Skill.BLEED, Skill.ODD_EVEN, Skill.AUTOMATIC),
    {**HOLD_OPTIONS, "hysteresis": Kind.VOLTAGE, "temperature": Kind.TEMPERATURE, "power": Kind.POWER},
)
