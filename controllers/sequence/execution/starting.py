"""Whether a run may start on the pack as it rests, and the way back for one that is just outside its limits.

A first step that leads back inside is allowed: a discharge from just above, or on the operator's word
a small, short charge from below. The limit holds again once it is regained, or when that step is over.
"""

import math
from dataclasses import replace

from controllers.reading import Reading, extremes
from controllers.safety import Limits, check_connection, check_limits, too_cold_to_charge
from controllers.sequence.execution.cursor import Cursor
from controllers.sequence.execution.state import Position, State
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import Action, Step

# For one cell: how far above the limit a discharge may start, and how far inside counts as regained.
_JUST_ABOVE_V, _REGAINED_V = 0.1, 0.005
PRECHARGE_C, LONGEST_PRECHARGE_S = 0.1, 3600.0


def first_step(plan: Plan, state: State | None) -> Step:
    step = (
        plan.program[state.step.index]
        if state and state.step
        else Cursor(plan, Position()).advance(0.0, None)
    )
    assert isinstance(step, Step)
    return step


def _is_precharge(plan: Plan, step: Step) -> bool:
    is_small = plan.most_current_a(step, 1) <= PRECHARGE_C * plan.pack.capacity_ah + 1e-9
    return step.action is Action.CHARGE and is_small and not plan.converts


def starting_limits(plan: Plan, step: Step) -> Limits:
    """`plan` is as it is within that step."""
    limits = plan.trip_limits
    if step.direction < 0:
        return replace(limits, cell_voltage_max_v=round(plan.limits.cell_voltage_max_v + _JUST_ABOVE_V, 6))
    if plan.may_precharge and _is_precharge(plan, step):
        floor_v = plan.pack.cell.chemistry.precharge_floor_v
        return replace(limits, cell_voltage_min_v=min(floor_v, limits.cell_voltage_min_v))
    return limits


def has_regained(plan: Plan, limits: Limits, reading: Reading) -> bool:
    """Whether the side that `limits` has moved is met again."""
    cells_v, wanted = (*reading.cells_v, reading.voltage_v / plan.pack.series), plan.trip_limits
    if math.isnan(sum(cells_v)):
        return False
    if limits.cell_voltage_max_v != wanted.cell_voltage_max_v:
        return max(cells_v) < wanted.cell_voltage_max_v - _REGAINED_V
    return min(cells_v) > wanted.cell_voltage_min_v + _REGAINED_V


def start_problem(plan: Plan, state: State | None, at_rest: Reading) -> str | None:
    pack, step = plan.pack, first_step(plan, state)
    plan = plan.within(step)
    limits = starting_limits(plan, step)
    problem = check_connection(pack, limits, at_rest)
    if problem is None:
        cold = too_cold_to_charge(limits, at_rest.temperatures_c) if step.direction > 0 else None
        return cold and f"{cold}, and the first step is a charge. Let the pack warm up."
    low_v, high_v = extremes((*at_rest.cells_v, at_rest.voltage_v / pack.series))
    floor_v, least_v = pack.cell.chemistry.precharge_floor_v, limits.cell_voltage_min_v
    widest = replace(
        limits,
        cell_voltage_max_v=plan.limits.cell_voltage_max_v + _JUST_ABOVE_V,
        cell_voltage_min_v=min(floor_v, least_v),
    )
    if check_connection(pack, widest, at_rest) or not check_limits(limits, pack.series, at_rest):
        is_drained = 0.2 * floor_v < low_v <= min(floor_v, least_v)
        return (
            problem + f" A cell below {floor_v:g} V is over-discharged, and not safe to charge." * is_drained
        )
    if high_v > limits.cell_voltage_max_v:
        return f"{problem} A sequence that begins with a Discharge may start from here."
    how = (
        "If the cell is sound, this first step can precharge it. Allow that with --precharge."
        if _is_precharge(plan, step)
        else f"To precharge it, begin the sequence with 'Charge at C/20 for 30 minutes or until "
        f"{least_v + 0.2:.3g} V/cell', or any other charge at C/10 or less."
    )
    return f"{problem} If they are right, a cell at {low_v:.3f} V is over-discharged. {how}"
