"""What is about to be done to the pack, in plain words: the last chance to notice a wrong choice."""

from collections.abc import Sequence

from app.config.dut import mass_text
from app.runs.dry.dry_run import DryRun
from app.runs.preparing.preflight import look_ahead, plan_for
from app.runs.preparing.starting_point import StartingPoint
from app.runs.resuming.changes import Change
from controllers.reading import Reading
from controllers.sequence.language.cautions import find_remarks
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import Action
from instruments.errors import InputError

# For one cell: where LFP rests, the most that it may be charged to, and more than a resting cell drifts.
_LFP_RESTS_V, _LFP_MOST_V, _DRIFT_V = (3.15, 3.45), 3.8, 0.05


def summary_of(
    start: StartingPoint, plan: Plan, at_rest: Reading, ahead: DryRun, warnings: Sequence[str]
) -> list[Change]:
    """Of a new run on real instruments. Raises InputError if they cannot do a sequence that is queued."""
    header, pack, runs = start.header, plan.pack, [(start.test.name, plan, ahead)]
    plans = [plan_for(test, plan.abilities) for test in start.queued]
    if start.earlier or header.virtual or header.is_manual:
        return []
    for test, later in zip(start.queued, plans, strict=True):
        soc = runs[-1][2].start_soc + runs[-1][2].totals.net_ah / pack.capacity_ah
        runs.append((test.name, later, look_ahead(test.bench, later, [soc], is_hurried=True)))
    what = pack.cell.name if pack.positions * pack.parallel == 1 else str(pack)
    dut = ", ".join(filter(None, (header.dut, header.lot and f"lot {header.lot}", mass_text(header.mass_kg))))
    lines = [
        f"{what}, reading {at_rest.voltage_v:.2f} V now, {_fate(plan, ahead)}",
        *(f"Then, in {name}, it {_fate(later, dry)}" for name, later, dry in runs[1:]),
        *([f"The DUT is {dut}"] if dut else []),
        *(find_remarks(plan) if start.asks else ()),
    ]
    summary = [Change(line, is_warning=False) for line in lines]
    cell_v = at_rest.voltage_v / pack.series
    highest_v = max(_highest_v(each) for _, each, _ in runs) / pack.series
    if _LFP_RESTS_V[0] <= cell_v <= _LFP_RESTS_V[1] and highest_v > _LFP_MOST_V:
        summary.append(
            Change(
                f"An LFP cell rests at {cell_v:.2f} V too, and {highest_v:.2f} V would overcharge it. "
                "Check the cell's label"
            )
        )
    # Where nobody is asked, the run itself tells of these a moment later.
    return summary + [Change(each) for each in warnings if start.asks]


def check_same_pack(series: int, shown: Reading, now: Reading) -> None:
    if abs(now.voltage_v - shown.voltage_v) > _DRIFT_V * series:
        raise InputError(
            f"The pack read {shown.voltage_v:.2f} V when you were asked, and now reads "
            f"{now.voltage_v:.2f} V. It may be another one. Start once more."
        )


def _highest_v(plan: Plan) -> float:
    charges = (step for step in plan.steps if 1 in plan.levels(step) or step.action is Action.HOLD)
    return max((plan.stop_v(step, 1) or plan.limit_v(1) for step in charges), default=0.0)


def _fate(plan: Plan, ahead: DryRun) -> str:
    steps, parts = [plan.powered(step) for step in plan.steps], {}
    for direction, verb in ((1, "charged"), (-1, "discharged")):
        if own := [step for step in steps if direction in plan.levels(step)]:
            currents_a = {min(plan.most_current_a(step, direction), plan.limit_a(direction)) for step in own}
            aims_v = [plan.stop_v(step, direction) for step in own]
            aim_v = (max if direction > 0 else min)(each or plan.limit_v(direction) for each in aims_v)
            # The dry run tells whether steps that end on time get there first.
            falls_short = all(step.duration and not step.fills for step in own) and all(
                direction * (aim_v - each) > _DRIFT_V * plan.pack.series for each in ahead.voltages_v
            )
            goal = (
                f"to {aim_v:.2f} V"
                if aim_v in aims_v and not falls_short
                else f"no further than {aim_v:.2f} V"
            )
            parts[steps.index(own[0])] = (
                f"{verb} {goal} at {'up to ' * (len(currents_a) > 1)}{max(currents_a):.3g} A"
            )
    if held := [step for step in steps if step.action is Action.HOLD]:
        voltages_v = {plan.held_v(step) or 0.0 for step in held}
        parts[steps.index(held[0])] = f"held at {'up to ' * (len(voltages_v) > 1)}{max(voltages_v):.2f} V"
    done = " and ".join(parts[index] for index in sorted(parts)) or (
        "balanced" if plan.balances else "left at rest"
    )
    return (
        f"will be {done}, for {'at least' if ahead.is_open_ended else 'about'} {_roughly(ahead.duration_s)}"
    )


def _roughly(seconds: float) -> str:
    """A dry run is no more exact than this."""
    for unit, size_s in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
