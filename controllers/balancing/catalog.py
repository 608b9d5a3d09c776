"""The strategies by name, and which of them a board can do."""

from collections.abc import Mapping

from controllers.balancing import autonomous, pairing, parallel_modules, passive, series_modules
from instruments.balancing import Design, Skill
from instruments.pack import Pack

# The first that a bench can do is the one that it is offered.
STRATEGIES = {
    "hybrid": series_modules.HYBRID,
    "optimal-pairing": pairing.OPTIMAL_PAIRING,
    "voltage-pairing": pairing.VOLTAGE_PAIRING,
    "soc-pairing": pairing.SOC_PAIRING,
    "rotation": series_modules.ROTATION,
    "autonomous": autonomous.AUTONOMOUS,
    "exchange": parallel_modules.EXCHANGE,
    "steering": parallel_modules.STEERING,
    "combined": parallel_modules.COMBINED,
    "passive": passive.PASSIVE,
}
_SKILLS = {
    Skill.BLEED: "bleed resistors",
    Skill.ADJACENT: "equalizers between neighbours",
    Skill.PAIR: "a switch matrix",
    Skill.DOCK: "docks for parallel modules",
}


def usable(pack: Pack, board: Design | None) -> list[str]:
    return [name for name in STRATEGIES if board and _mismatch(name, pack, board) is None]


def strategy_problem(name: str, options: Mapping[str, float], pack: Pack, board: Design | None) -> str | None:
    if board is None:
        return f"{name} needs a balancing board, and this bench has none. Add one to the bench file."
    if mismatch := _mismatch(name, pack, board):
        others = ", ".join(usable(pack, board))
        return f"{name} cannot run here: {mismatch}" + (f" This bench can do: {others}." if others else "")
    for option, value in options.items():
        if option.endswith("frequency") and not board.frequency_hz.holds(value):
            return (
                f"the board switches at {board.frequency_hz.least:g} to {board.frequency_hz.most:g} Hz. "
                f"Change the {option}."
            )
        if option == "duty" and not board.duty.holds(round(value, 3)):
            return (
                f"the board's duty runs from {100 * board.duty.least:g} to {100 * board.duty.most:g} %. "
                "Change the duty."
            )
    return None


def _mismatch(name: str, pack: Pack, board: Design) -> str | None:
    strategy = STRATEGIES[name]
    if not board.skills & set(strategy.skills):
        return f"it needs {_SKILLS[strategy.skills[0]]}, which this board lacks."
    if (Skill.DOCK in strategy.skills) != (pack.strings > 1):
        return (
            f"it is for {'cells in series' if pack.strings > 1 else 'parallel modules'}. "
            "See pack.modules_in in the bench file."
        )
    if pack.positions == 1 or (Skill.PAIR in strategy.skills and pack.module_size == 1):
        return "there are no two cells to level."
    if strategy.skills[0] in (Skill.PAIR, Skill.DOCK) and board.modules != pack.modules:
        return f"the board has {board.modules} modules, but pack.modules is {pack.modules}."
    if Skill.DOCK in strategy.skills and not board.senses_tanks:
        return "it needs each module's current, and this board reports none."
    return strategy.problem(pack, board)
