"""Equalizers between neighbouring cells, which need no decision but when to stop."""

from controllers.balancing.strategy import (
    HOLD_OPTIONS,
    SWITCHING_OPTIONS,
    Context,
    Moves,
    Strategy,
    at_once,
    keep_level,
)
from instruments.balancing import Adjacent, Pattern, Skill


def _moves(context: Context) -> Moves:
    def choose() -> tuple[Pattern, str] | None:
        is_level = context.spread.overall <= context.balance.goal_v
        return None if is_level else (Adjacent(*context.switching), "Neighbours share their charge")

    return keep_level(context, at_once(choose))


AUTONOMOUS = Strategy(
    "Lets each cell share with its neighbours", _moves, (Skill.ADJACENT,), HOLD_OPTIONS | SWITCHING_OPTIONS
)
