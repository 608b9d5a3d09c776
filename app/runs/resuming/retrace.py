"""Where a run had got to, worked out from its table of steps.

The first release kept no checkpoint in the log of a run that had ended.
"""

import copy
from dataclasses import replace
from pathlib import Path

from app.analysis.recorded.summary import added
from app.logs.contents import Contents
from controllers.estimation.soc import SocEstimate
from controllers.sequence.execution.cursor import Cursor
from controllers.sequence.execution.state import Position, State, StepResult, gap_times_s
from controllers.sequence.language.grading import Expect
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import LONGEST_PULSE_S
from instruments.errors import InputError

_MOST_WAYS = 50


def too_little(log: Path, lacking: str) -> InputError:
    return InputError(
        f"{log} cannot be continued: the release that wrote it did not keep {lacking}. "
        "The log is unchanged. Start a new run for the steps that are left."
    )


def retrace(log: Path, contents: Contents, plan: Plan) -> State:
    if any(isinstance(node, Expect) for node in plan.nodes):
        raise too_little(log, "the figures that its Expect lines are judged by")
    *finished, cut = contents.steps
    state = State(time_s=max(cut.end_s, contents.time_s))
    ways = _ways_to(contents.steps[0], [Position()], plan, state)
    for step, following in zip(finished, contents.steps[1:], strict=True):
        state.totals = added((state.totals, step.moved))
        net_ah = state.totals.net_ah
        if step.capacity_ah is not None:
            state.capacity_ah = step.capacity_ah
        elif step.run.mode.startswith(("charge", "hold")) and step.moved.net_ah > 0:
            is_pulse = step.run.elapsed_s <= LONGEST_PULSE_S and net_ah < state.net_ah_when_charged
            state.net_ah_when_charged = state.net_ah_when_charged if is_pulse else net_ah
        ways = _ways_to(following, ways, plan, state)[:_MOST_WAYS]
    if len(ways) != 1:
        raise too_little(log, "which pass of each Repeat it was in")
    state.position = ways[0]
    gaps_s = gap_times_s(contents.events)
    for loop, repeat in Cursor(plan, state.position).repeats():
        if repeat.duration and any(loop.started_s < each for each in gaps_s):
            raise too_little(log, "how long its Repeat had run, since there is a gap in it")
    state.step = replace(cut.run, index=state.position.index, totals_before=state.totals)
    state.totals = added((state.totals, cut.moved))
    if not (last := contents.last):
        raise too_little(log, "any reading")
    socs = last["cell_soc"].tolist() if "cell_soc" in last else [float(last["soc"])]
    state.soc_origin = socs.copy()
    SocEstimate(plan.pack, state.soc_origin).take_up(socs, state.totals.net_ah)
    return state


def _ways_to(step: StepResult, before: list[Position], plan: Plan, state: State) -> list[Position]:
    """Every position that this step can have had. A Repeat that is not only counted may end anywhere."""
    ways: list[Position] = []
    for position in before:
        repeats = Cursor(plan, position).repeats()
        open_ended = [n for n, (_, each) in enumerate(repeats) if each.until or each.duration]
        for leaving in (None, *open_ended):
            cursor = Cursor(plan, copy.deepcopy(position))
            if leaving is not None:
                cursor.leave(cursor.position.loops[leaving])
            found = cursor.advance(step.run.start_s, state.capacity_ah)
            fits = found and (found.line, cursor.cycle) == (step.run.line, step.run.cycle)
            if fits and cursor.position not in ways:
                ways.append(cursor.position)
    return ways
