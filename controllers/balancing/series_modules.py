"""Modules in series, each with a switch matrix whose tank can also reach a common bus."""

import math

from controllers.balancing.pairing import SCAN_OPTIONS, scan, scan_problem
from controllers.balancing.strategy import (
    HOLD_OPTIONS,
    SWITCHING_OPTIONS,
    Context,
    Moves,
    Search,
    Strategy,
    at_once,
    keep_level,
)
from instruments.balancing import Bus, Design, Pair, Pairs, Pattern, Skill
from instruments.pack import Pack
from instruments.units import Kind

_MODULES_SHARE = "The modules share their charge"


def _hybrid(context: Context) -> Moves:
    """Cells until they are level or their time is up, then modules until they are; and round again."""
    memory = context.balance.memory

    def search() -> Search:
        cells_for_s = context.elapsed_s - memory.get("cells since", 0.0)
        if not memory.get("modules") and cells_for_s < context.options.get("cell stage", math.inf):
            are_modules_apart = context.spread.between > context.balance.goal_v / 2
            if (found := (yield from scan(context))) or not are_modules_apart:
                return found
        elif context.spread.between <= context.balance.goal_v / 2:
            memory.update({"modules": 0.0, "cells since": context.elapsed_s})
            return (yield from scan(context))
        memory["modules"] = 1.0
        return Bus(*context.switching), _MODULES_SHARE

    return keep_level(context, search)


def halves(first: int, size: int) -> list[Pair]:
    """Every split of these cells, the smallest first. The halves of an odd count share its middle cell."""
    if size < 2:
        return []
    half = (size + 1) // 2
    pair = Pair(first, first + size - half, half)
    return sorted(
        dict.fromkeys((*halves(pair.first, half), *halves(pair.second, half), pair)),
        key=lambda each: each.size,
    )


def _rotation(context: Context) -> Moves:
    """Its choices need no sensor. The voltages only tell it when to stop."""
    pack, memory = context.pack, context.balance.memory
    slots: list[tuple[Pattern, str]] = [
        (
            Pairs(
                *context.switching,
                tuple(
                    Pair(start + pair.first, start + pair.second, pair.size)
                    for start in range(0, pack.positions, pack.module_size)
                ),
            ),
            "Taking the groups of each module in turn",
        )
        for pair in halves(1, pack.module_size)
    ]
    if pack.modules > 1:
        slots.append((Bus(*context.switching), _MODULES_SHARE))

    def choose() -> tuple[Pattern, str] | None:
        if context.spread.overall <= context.balance.goal_v:
            return None
        memory["slot"] = (memory.get("slot", -1) + 1) % len(slots)
        return slots[int(memory["slot"])]

    return keep_level(context, at_once(choose))


def _rotation_problem(pack: Pack, board: Design) -> str | None:
    if pack.modules > 1 and Skill.BUS not in board.skills:
        return "it needs a bus between the modules, and this board has none. Use voltage-pairing."
    return None


def _hybrid_problem(pack: Pack, board: Design) -> str | None:
    if pack.modules == 1:
        return (
            "it needs a pack of several modules. Set pack.modules in the bench file, or use optimal-pairing."
        )
    return _rotation_problem(pack, board) or scan_problem(pack, board)


HYBRID = Strategy(
    "Levels the cells of each module, then the modules",
    _hybrid,
    (Skill.PAIR,),
    SCAN_OPTIONS | {"cell stage": Kind.TIME},
    _hybrid_problem,
)
ROTATION = Strategy(
    "Takes pairs, halves and modules in turn",
    _rotation,
    (Skill.PAIR,),
    HOLD_OPTIONS | SWITCHING_OPTIONS,
    _rotation_problem,
)
