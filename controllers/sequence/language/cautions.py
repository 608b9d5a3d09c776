"""What is worth knowing of a sequence that may run all the same."""

from collections.abc import Iterator

from controllers.sequence.language.checks import ratings_for
from controllers.sequence.language.plan import AIM_ALLOWANCE_V, Plan
from controllers.sequence.language.steps import MOVED, Repeat, Step, Subject, leaves, walk
from instruments.balancing import PROTOCOL_SKILLS

_ROUNDING = 1e-9
_LEAST_COUNTS = 3.5


def find_warnings(plan: Plan) -> list[str]:
    warnings = [*_doubts(plan), *plan.fitter.remarks]
    warnings += [note for each in plan.profiles.values() for note in each.notes]
    for name, stated_v, used_v, usual_v in _moved_trips(plan):
        if stated_v != usual_v:
            warnings.append(
                f"A step aims at the limit {name} = {stated_v:g} V itself, "
                f"so the trip is {AIM_ALLOWANCE_V * 1000:g} mV beyond it, at {used_v:g} V."
            )
    if (load := plan.abilities.load) and not (load.has_backstop or load.watchdog_s or plan.has_bus):
        warnings.append(
            f"The load ({load.model}) has no cut-off voltage that Cellbench can arm. "
            "If this computer dies, it will drain the pack."
        )
    outputs = () if plan.has_bus else filter(None, (plan.abilities.supply, load))
    warnings += dict.fromkeys(each.backstop_caveat for each in outputs if each.backstop_caveat)
    if plan.balances and (board := plan.abilities.board) and not board.skills & PROTOCOL_SKILLS:
        warnings.append("This board has no watchdog. If this computer dies, it will go on balancing.")
    if any(step.sweep and plan.course(step).drawn_a for step in plan.steps):
        warnings.append(
            "Cellbench cannot arm the load that the generator drives. Set its cut-off voltage by hand, "
            "or it will drain the pack if this computer dies."
        )
    if plan.has_pulses:
        warnings.append(
            "A step uses the cell's pulse current. No instrument times it, so if this computer dies during "
            "a pulse, that current goes on until the instrument's cut-off voltage."
        )
    uses_soc = any(each.subject is Subject.SOC for each in plan.conditions) or any(
        step.strategy and (step.strategy.name == "soc-pairing" or plan.converts) for step in plan.steps
    )
    if plan.pack.cell.chemistry.has_flat_curve and uses_soc:
        warnings.append(
            "SOC starts from the rest voltage, which says little for this chemistry. Charge fully first."
        )
    if (supply := plan.abilities.supply) and supply.has_diode and any(map(plan.held_v, plan.steps)):
        warnings.append(
            "The supply has a diode in its lead. Unless it senses at the cell, behind the diode, "
            "a charge will end short of its voltage, and be marked."
        )
    for step in plan.steps:
        warnings += _resolution_warnings(plan, step)
        for direction in plan.levels(step) if step.direction and not (plan.converts or step.sweep) else ():
            ratings, wanted_a = ratings_for(plan, direction), plan.most_current_a(step, direction)
            if ratings and (wanted_a + _ROUNDING) % ratings.current_step_a > 0.01 * wanted_a:
                warnings.append(
                    f"Line {step.line}: the {ratings.model} sets current in steps of "
                    f"{ratings.current_step_a * 1000:g} mA, so {wanted_a * 1000:.4g} mA is rounded down."
                )
    return list(dict.fromkeys(warnings))[:20]


def find_remarks(plan: Plan) -> list[str]:
    """What is usual. As warnings, these would teach the operator to pass over warnings."""
    return [
        f"The cell is {'full' if used_v > stated_v else 'empty'} at {stated_v:g} V, which is also its limit. "
        f"So that a step can get there, Cellbench allows {used_v:g} V."
        for _, stated_v, used_v, usual_v in _moved_trips(plan)
        if stated_v == usual_v
    ]


def _moved_trips(plan: Plan) -> list[tuple[str, float, float, float]]:
    """Each limit that a step aims at: its name, its value, its trip, and where the cell is usually taken."""
    stated, used, usual = plan.limits, plan.trip_limits, plan.pack.cell.practice
    limits = (
        ("cell_voltage_max", stated.cell_voltage_max_v, used.cell_voltage_max_v, usual.full_v),
        ("cell_voltage_min", stated.cell_voltage_min_v, used.cell_voltage_min_v, usual.empty_v),
    )
    return [each for each in limits if each[1] != each[2]]


def _resolution_warnings(plan: Plan, step: Step) -> Iterator[str]:
    if plan.converts or not (ratings := ratings_for(plan, step.direction or 1)):
        return
    for condition in leaves(step.until):
        end_a = plan.threshold(condition)
        if condition.subject is Subject.CURRENT and end_a < _LEAST_COUNTS * ratings.current_step_a:
            yield (
                f"Line {step.line}: the {ratings.model} works in steps of "
                f"{ratings.current_step_a * 1000:g} mA, so it cannot resolve an end at "
                f"{end_a * 1000:.3g} mA. The step may end early or late."
            )
    held_v, step_v = plan.held_v(step), ratings.voltage_step_v
    if held_v and ratings is plan.abilities.supply and (rest_v := (held_v + 1e-6) % step_v) > 0.001:
        yield (
            f"Line {step.line}: the {ratings.model} sets voltage in steps of {step_v * 1000:g} mV, "
            f"so {held_v:g} V is rounded down to {held_v + 1e-6 - rest_v:.5g} V."
        )


def _doubts(plan: Plan) -> Iterator[str]:
    """Lines that may not mean what their writer thinks."""
    for node, around in zip(plan.program, plan.around, strict=True):
        if not isinstance(node, Step | Repeat):
            continue
        place, conditions = f"Line {node.line}: {node.source}", leaves(node.until)
        if node.doubt:
            yield place + node.doubt
        if isinstance(node, Step) and plan.compensation_v_per_k(node) > 0:
            yield f"{place}{node.compensation} raises the voltage as the cell warms. Is a minus missing?"
        if isinstance(node, Repeat):
            ways = {each.direction for _, each in walk(node.body) if isinstance(each, Step)}
            for each in (each for each in conditions if each.subject in MOVED and not each.way):
                if ways >= {1, -1}:
                    yield (
                        f"{place}'{each}' counts what came out less what went in, or the reverse. "
                        f"To count only one way, write '{each} discharged' or '{each} charged'."
                    )
        elif (
            node.question == "Stop if"
            and not around
            and Subject.TEMPERATURE in (each.subject for each in conditions)
        ):
            yield (
                f"{place}'Stop if' is judged once, where it stands. To watch the temperature all the "
                "time, write a line like 'Limit temperature_max = 45 °C'."
            )
