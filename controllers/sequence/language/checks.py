"""A sequence against the limits, the instruments' ratings and what the bench can measure."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from controllers.balancing.catalog import STRATEGIES, strategy_problem
from controllers.sequence.language.converter_checks import converter_problems
from controllers.sequence.language.grading import OF_A_CAPACITY, Expect, Figure
from controllers.sequence.language.plan import BlockEnd, Plan
from controllers.sequence.language.step_limits import LIMITS, tighter
from controllers.sequence.language.steps import (
    VOLTAGES,
    Action,
    Choice,
    Condition,
    Else,
    Every,
    If,
    Node,
    Only,
    Problem,
    Repeat,
    Step,
    Subject,
    leaves,
    measures_capacity,
)
from controllers.sequence.language.sweep_checks import sweep_problems
from instruments.errors import quoted, suggestion
from instruments.roles import Ratings

_ROUNDING = 1e-9
_SHORTEST_HOLD_S = 1.0
_MOST_COMPENSATION_V_PER_K = 0.01
# The step that a figure of a step has to be of.
_OF_ACTION = {
    **dict.fromkeys((Figure.EFFICIENCY, Figure.ENERGY_EFFICIENCY), Action.DISCHARGE),
    Figure.VOLTAGE_LOST: Action.REST,
}


@dataclass(frozen=True)
class _Known:
    """What holds at a line, whichever way the run has come there."""

    has_capacity: bool = False
    # The lowest that the operator may have been asked to set.
    ambient_c: float = math.inf

    def either(self, other: "_Known") -> "_Known":
        return _Known(self.has_capacity and other.has_capacity, min(self.ambient_c, other.ambient_c))


def find_problems(plan: Plan, *, is_whole: bool = True) -> list[Problem]:
    """On every branch. Unless it `is_whole`, lines are missing, and nothing is said that they may explain."""
    if not plan.abilities.voltmeter:
        return [
            Problem(
                plan.steps[0].line if plan.steps else 1,
                "nothing on this bench can read the pack's voltage at rest. "
                "Add a load or a meter to the bench file.",
            )
        ]
    problems: dict[Problem, None] = {}
    known = after_if = before_if = _Known(has_capacity=not is_whole)
    # For each block: what holds if the run goes the other way.
    otherwise: dict[int, _Known] = {}
    for index, node in enumerate(plan.program):
        if isinstance(node, BlockEnd):
            if not isinstance(block := plan.program[node.start], Repeat):
                after_if, before_if = known, otherwise[node.start]
                known = known.either(before_if)
            elif block.duration or any(each.subject is not Subject.CAPACITY for each in block.until):
                # It may end in any of its steps.
                asked = [each.ambient.value for each in _inside(plan, node.start) if each.ambient]
                known = replace(
                    known, ambient_c=min((known.ambient_c, otherwise[node.start].ambient_c, *asked))
                )
            continue
        if isinstance(node, Else):
            known, otherwise[index] = before_if, after_if
        elif isinstance(node, If | Every | Repeat):
            otherwise[index] = known
        if isinstance(node, Repeat) and node.count != 1:
            known = replace(known, ambient_c=min(known.ambient_c, _coldest_after_a_pass(plan, index)))
        groups = [*_problems_of(plan, node, known), *(_of_the_whole(plan, index) if is_whole else ())]
        for message in filter(None, (next(group, None) for group in groups)):
            problems[Problem(node.line, node.source + message)] = None
        if isinstance(node, Step):
            ambient_c = node.ambient.value if node.ambient else known.ambient_c
            known = _Known(known.has_capacity or _measures_capacity(node), ambient_c)
    return list(problems)


def _inside(plan: Plan, start: int) -> list[Step]:
    return [each for each in plan.program[start : plan.block_ends[start]] if isinstance(each, Step)]


def _coldest_after_a_pass(plan: Plan, start: int) -> float:
    """Of the last temperature that every pass asks for, and of those that a pass may ask for after it."""
    coldest_c = math.inf
    for index in reversed(range(start, plan.block_ends[start])):
        if isinstance(step := plan.program[index], Step) and step.ambient:
            coldest_c = min(coldest_c, step.ambient.value)
            between = [plan.program[each] for each in plan.around[index] if each > start]
            if all(isinstance(each, Repeat) and not (each.duration or each.until) for each in between):
                break
    return coldest_c


def _measures_capacity(node: Node) -> bool:
    if not isinstance(node, Step) or node.is_partial:
        return False
    return any(measures_capacity(node, condition) for condition in node.until)


def ratings_for(plan: Plan, direction: int) -> Ratings | None:
    return plan.abilities.supply if direction > 0 else plan.abilities.load


def _problems_of(plan: Plan, node: Node, known: _Known) -> Iterator[Iterator[str]]:
    """In groups, of each of which only the first counts: the others may follow from it."""
    cell = plan.pack.cell
    own = {str(cell.chemistry), "lithium" * cell.chemistry.is_lithium}
    if isinstance(node, Only) and not own.intersection(node.chemistries):
        yield iter((f"this sequence is {str(node).lower()}, and {cell.name} is {cell.chemistry}.",))
    if isinstance(node, Step):
        if node.sweep and (problem := next(sweep_problems(plan, node), None)):
            yield iter((problem,))
            return
        yield _limit_problems(plan, node)
        yield _temperature_problems(plan, node, known)
        plan = plan.within(node)
        node = plan.powered(node) if node.sweep else node
        if (held_v := plan.held_v(node)) is not None:
            yield _voltage_problems(plan, held_v, of_pack=True)
        if choice := plan.strategy(node):
            yield _strategy_problems(plan, choice, node)
        yield (converter_problems if plan.converts else _drive_problems)(plan, node)
    for condition in leaves(getattr(node, "until", ())):
        yield _condition_problems(plan, condition)
        is_after_a_pass = isinstance(node, Repeat) and condition.subject is Subject.CAPACITY
        yield _capacity_problems(plan, condition, known.has_capacity or is_after_a_pass)


def _of_the_whole(plan: Plan, index: int) -> Iterator[Iterator[str]]:
    node = plan.program[index]
    if isinstance(node, Expect):
        yield _named_problems(plan, node) if node.step else _expect_problems(plan, node)
    if isinstance(node, Step) and plan.has_pulses:
        yield _pulse_problems(plan, index, node)
    if isinstance(node, Repeat) and any(each.subject is Subject.CAPACITY for each in node.until):
        yield _repeat_problems(plan, index)


def _repeat_problems(plan: Plan, index: int) -> Iterator[str]:
    if not any(map(_measures_capacity, _inside(plan, index))):
        yield "this Repeat never measures a capacity. Give it a Discharge that ends on a voltage."
    if plan.is_in_check_up(index):
        yield "inside a check-up, a Repeat cannot end on a capacity. Use If or Stop if."


def _capacity_problems(plan: Plan, condition: Condition, has_capacity: bool) -> Iterator[str]:
    if condition.subject in (Subject.SHARE, Subject.CAPACITY):
        if plan.converts:
            yield "no capacity is measured through converters, whose Ah are the bus's. End on SOC or Wh."
        if not has_capacity:
            yield (
                "no capacity has been measured yet. Put a Discharge that ends on a voltage before this line."
            )


def _limit_problems(plan: Plan, step: Step) -> Iterator[str]:
    abilities = plan.abilities
    for name, quantity in step.limits:
        value, stated = plan.limit_value(quantity), getattr(plan.limits, LIMITS[name][0])
        if "current" in name:
            stated = plan.pulse_limit_a(-1 if name.startswith("dis") else 1)
        if abs(tighter(name, value, stated) - value) > _ROUNDING:
            cell = ", which is for one cell" * (name.startswith("cell_voltage") and plan.pack.series > 1)
            yield f"a step may only tighten a limit, and {quantity} is past {name} = {stated:g}{cell}."
        if name.startswith("temperature") and not abilities.temperatures:
            yield f"this bench reads no temperature, so {name} would protect nothing. Add a sensor."
        if name == "cell_spread_max" and abilities.cells < 2:
            yield f"this bench does not read each cell, so {name} would protect nothing. Add a cell monitor."
        if "current" in name and plan.converts:
            yield "through converters a step cannot tighten a current limit. Do so in the bench file."
    limits = plan.within(step).limits
    if step.limits and limits.cell_voltage_min_v >= limits.cell_voltage_max_v:
        yield "cell_voltage_min must be below cell_voltage_max. Both are for one cell."


def _temperature_problems(plan: Plan, step: Step, known: _Known) -> Iterator[str]:
    limits = plan.within(replace(step, ambient=None)).limits if step.ambient else plan.limits
    if step.ambient and not limits.temperature_min_c <= step.ambient.value <= limits.temperature_max_c:
        yield (
            f"{step.ambient} is outside the limits temperature_min = {limits.temperature_min_c:g} °C and "
            f"temperature_max = {limits.temperature_max_c:g} °C."
        )
    if (
        step.ambient
        and (chamber := plan.abilities.chamber)
        and not chamber.least_c <= step.ambient.value <= chamber.most_c
    ):
        yield f"the chamber takes only {chamber.least_c:g} to {chamber.most_c:g} °C."
    is_cold = known.ambient_c < limits.charge_temperature_min_c
    if is_cold and (step.action is Action.HOLD or 1 in plan.levels(step)):
        yield (
            f"this step may charge the cell at {known.ambient_c:g} °C, under the limit "
            f"charge_temperature_min = {limits.charge_temperature_min_c:g} °C. Set a warmer one before it."
        )
    if step.compensation:
        if not plan.abilities.temperatures:
            yield "a compensated voltage needs a temperature, which this bench does not read. Add a sensor."
        if plan.held_v(step) is None:
            yield "this cell's charge holds no voltage, so there is none to compensate."
        if abs(plan.compensation_v_per_k(step)) > _MOST_COMPENSATION_V_PER_K * plan.pack.series:
            yield f"{step.compensation} is far too much here. One cell takes about -3 mV/K."


def _pulse_problems(plan: Plan, index: int, step: Step) -> Iterator[str]:
    """How long a cell must rest between pulses is for the dry run to find."""
    before = plan.program[index - 1] if index else None
    if not isinstance(before, Step) or Action.FOLLOW in (before.action, step.action):
        return
    lengths_s = [plan.pulse_s(each, step.direction) for each in (before, step)]
    if 0 < min(lengths_s) <= max(lengths_s) <= plan.limits.pulse_time_max_s < sum(lengths_s):
        yield (
            f"with the step before, this pulse lasts {sum(lengths_s):g} s, over the limit pulse_time_max "
            f"= {plan.limits.pulse_time_max_s:g} s. Put a rest between them."
        )


def _named_problems(plan: Plan, expect: Expect) -> Iterator[str]:
    figure, names = expect.figure, dict.fromkeys(step.name for step in plan.steps if step.name)
    for name in filter(None, (expect.step, expect.against)):
        if name not in names:
            how = suggestion(name, names) if names else f"Begin that step's line with '{name}:'."
            yield f"no step is named {quoted(name)}. {how}"
    places = [n for n, each in enumerate(plan.program) if isinstance(each, Step) and each.name == expect.step]
    action = _OF_ACTION.get(figure)
    if action and any(step.name == expect.step and step.action is not action for step in plan.steps):
        yield f"the {figure} is that of a {action} step, and {quoted(expect.step)} is not one."
    if figure is Figure.RETENTION and not expect.against and len(places) == 1 and not plan.around[places[0]]:
        yield f"{quoted(expect.step)} runs once. Write 'retention of {expect.step} against' an earlier step."
    if plan.has_bus and figure is Figure.RESISTANCE:
        yield "no resistance is read with a board between the cells and the load."
    yield from _sensor_problems(plan, figure)


def _expect_problems(plan: Plan, expect: Expect) -> Iterator[str]:
    figure = expect.figure
    if figure in OF_A_CAPACITY and (plan.converts or not any(map(_measures_capacity, plan.steps))):
        yield "this sequence measures no capacity. Give it a Discharge that ends on a voltage."
    if figure is Figure.RESISTANCE and plan.has_bus:
        yield "the resistance cannot be read through a board that the current flows through."
    elif figure is Figure.RESISTANCE and not any(step.action is Action.DISCHARGE for step in plan.steps):
        yield "the resistance is read 1 s into a Discharge. Add a Rest, and a Discharge after it."
    if figure is Figure.IMPEDANCE and not any(
        abs(each - 1000) < 1 for step in plan.steps if step.sweep for each in step.sweep.frequencies_hz
    ):
        yield "this sequence measures no impedance at 1 kHz. Add 'Sweep impedance at 1 kHz'."
    yield from _sensor_problems(plan, figure)


def _sensor_problems(plan: Plan, figure: Figure) -> Iterator[str]:
    abilities = plan.abilities
    if figure is Figure.SPREAD and abilities.cells < 2:
        yield "the spread needs each cell's voltage, which this bench does not read. Add a cell monitor."
    if figure in (Figure.TEMPERATURE, Figure.RISE) and not abilities.temperatures:
        yield "this bench reads no temperature. Add a sensor to the bench file."


def _strategy_problems(plan: Plan, choice: Choice, step: Step) -> Iterator[str]:
    if STRATEGIES[choice.name].is_check and step.direction >= 0:
        yield f"{choice.name} needs a load. Put it on a discharge, like 'Discharge at 10 Ohm'."
    board, options = plan.abilities.board, choice.values
    if problem := strategy_problem(choice.name, options, dict(choice.lists), plan.pack, board):
        yield problem
    if board and plan.period_s > board.watchdog_s / 2:
        yield (
            f"the board switches off after {board.watchdog_s:g} s of silence, and is read only every "
            f"{plan.period_s:g} s. Set sampling.period to {board.watchdog_s / 2:g} s or less in the bench "
            "file."
        )
    if not plan.abilities.cells:
        yield f"{choice.name} needs each cell's voltage. Remove readings.cell_voltage from the bench file."
    if options.get("hold", _SHORTEST_HOLD_S) < _SHORTEST_HOLD_S:
        yield f"the hold is at least {_SHORTEST_HOLD_S:g} s. Lengthen it."


def _voltage_problems(plan: Plan, voltage_v: float, *, of_pack: bool) -> Iterator[str]:
    series, limits = plan.pack.series if of_pack else 1, plan.limits
    shown = f"{voltage_v:g} V" if series == 1 else f"{voltage_v:g} V ({voltage_v / series:.3f} V a cell)"
    meant_a_cell = series > 1 and limits.cell_voltage_min_v <= voltage_v <= limits.cell_voltage_max_v
    cure = (
        f"V is the whole pack; for each cell write {voltage_v:g} V/cell."
        if meant_a_cell
        else "Check the chosen cell; then change the step, or that limit."
    )
    if voltage_v / series > limits.cell_voltage_max_v + _ROUNDING:
        yield f"{shown} is above the limit cell_voltage_max = {limits.cell_voltage_max_v:g} V. {cure}"
    if voltage_v / series < limits.cell_voltage_min_v - _ROUNDING:
        yield f"{shown} is below the limit cell_voltage_min = {limits.cell_voltage_min_v:g} V. {cure}"


def _condition_problems(plan: Plan, condition: Condition) -> Iterator[str]:
    subject, threshold = condition.subject, plan.threshold(condition)
    if subject in VOLTAGES:
        yield from _voltage_problems(plan, threshold, of_pack=subject is Subject.VOLTAGE)
    if (
        subject in (Subject.ANY_CELL, Subject.EVERY_CELL, Subject.SPREAD)
        and plan.pack.series > 1
        and not plan.abilities.cells
    ):
        yield (
            f"'{condition}' needs each cell's voltage, which this bench does not read. Add a cell monitor, "
            "or use V/cell."
        )
    if subject in (Subject.TEMPERATURE, Subject.RISE, Subject.TEMPERATURE_RATE):
        if not plan.abilities.temperatures:
            yield (
                f"'{condition}' needs a temperature, which this bench does not read. "
                "Add a sensor to the bench file."
            )
        if subject is Subject.TEMPERATURE and condition.above and threshold >= plan.limits.temperature_max_c:
            yield (
                f"{condition.threshold} is not below the limit temperature_max = "
                f"{plan.limits.temperature_max_c:g} °C. End the step sooner."
            )


def _drive_problems(plan: Plan, step: Step) -> Iterator[str]:
    if step.action is Action.HOLD:
        supply = plan.abilities.supply
        if not (supply or plan.abilities.load):
            yield "Hold needs a supply or a load, and this bench has neither. Add one to the bench file."
        if supply and (plan.held_v(step) or 0) > supply.voltage_v:
            yield (
                f"the {supply.model} gives at most {supply.voltage_v:g} V on this channel. "
                "Use another channel or supply."
            )
    for direction in plan.levels(step):
        role, limit = ("supply", "charge_current_max") if direction > 0 else ("load", "discharge_current_max")
        ratings, current_a = ratings_for(plan, direction), plan.most_current_a(step, direction)
        asks = f"this step asks for up to {current_a:.4g} A"
        if plan.pulse_s(step, direction) and not step.limits:
            yield (
                f"{asks}, over the limit {limit} = {plan.limit_a(direction):g} A. The cell takes up to "
                f"{plan.pulse_limit_a(direction):g} A, but for at most {plan.limits.pulse_time_max_s:g} s."
            )
        if current_a > plan.limit_a(direction) + _ROUNDING:
            limit = f"pulse_{limit}" if plan.step_trip_limits and not step.limits else limit
            yield (
                f"{asks}, over the limit {limit} = {plan.limit_a(direction):g} A. Lower it, "
                "or change that limit in the bench or cell file."
            )
        if ratings is None:
            yield f"this step needs a {role}, and this bench has none. Add one to the bench file."
            continue
        voltage_v = (plan.stop_v(step, 1) if direction > 0 else None) or plan.limit_v(1)
        if current_a > ratings.current_a + _ROUNDING:
            yield f"{asks}, but the {role} ({ratings.model}) is rated {ratings.current_a:g} A. Lower it."
        if current_a < ratings.current_step_a - _ROUNDING:
            yield (
                f"{asks}, less than the {ratings.current_step_a * 1000:g} mA that the {role} "
                f"({ratings.model}) can be set to. Raise it."
            )
        if voltage_v > ratings.voltage_v + _ROUNDING:
            yield (
                f"this step reaches {voltage_v:g} V, but the {role} ({ratings.model}) is rated "
                f"{ratings.voltage_v:g} V. Use another channel or {role}."
            )
        if voltage_v * current_a > ratings.power_w:
            yield (
                f"this step reaches {voltage_v * current_a:.0f} W, "
                f"but the {role} ({ratings.model}) is rated {ratings.power_w:g} W. Lower it."
            )
