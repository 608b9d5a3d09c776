"""Gathers the figures that acceptance criteria speak of, while the run goes on."""

import math

from controllers.impedance.points import Point
from controllers.reading import Reading, extremes
from controllers.sequence.execution.state import OPERATOR, State, Status, StepResult, StepRun
from controllers.sequence.language.grading import OF_THE_RUN, Expect, Figure, Judgement, judge
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import LONGEST_PULSE_S, Action, name_in
from instruments.units import Kind

_PULSE_S = 1.0
_FIRST_TEMPERATURE, _ENERGY_WHEN_CHARGED, _IMPEDANCE_SWEEP = (
    "first temperature",
    "energy when charged",
    "sweep",
)


# No step has these names: the running step, the one before it, and the last measured capacity.
_NOW, _BEFORE, _LAST = "(now)", "(before)", ""
_SENSED = (Figure.END_VOLTAGE, Figure.END_CURRENT, Figure.TEMPERATURE, Figure.SPREAD)


class _OfSteps:
    """The figures of each step that has a name, from the last time that it ran."""

    def __init__(self, figures: dict[str, float]) -> None:
        self._figures = figures

    def _get(self, name: str, what: str) -> float:
        return self._figures.get(f"{name}|{what}", math.nan)

    def _put(self, name: str, values: dict[str, float]) -> None:
        self._figures.update({f"{name}|{what}": value for what, value in values.items()})

    def observe(self, reading: Reading, number: int) -> None:
        figures, hottest_c = self._figures, extremes(reading.temperatures_c)[1]
        if self._get(_NOW, "number") != number:
            fresh = dict.fromkeys(map(str, (*_SENSED, "first temperature")), math.nan)
            self._put(_NOW, {**fresh, "number": number, "first voltage": reading.voltage_v})
        figures[f"{_NOW}|end voltage"], figures[f"{_NOW}|end current"] = reading.voltage_v, reading.current_a
        if not math.isnan(hottest_c):
            if math.isnan(self._get(_NOW, "first temperature")):
                self._put(_NOW, {"first temperature": hottest_c, Figure.TEMPERATURE: hottest_c})
            self._put(_NOW, {Figure.TEMPERATURE: max(hottest_c, self._get(_NOW, Figure.TEMPERATURE))})
        if reading.cells_v and not math.isnan(sum(reading.cells_v)):
            figures[f"{_NOW}|spread"] = max(reading.cells_v) - min(reading.cells_v)

    def note(self, step: StepResult, *, is_from_full: bool) -> None:
        run, moved = step.run, step.moved
        if step.reason.startswith(tuple(Status)):
            return
        is_seen = self._get(_NOW, "number") == run.number
        values = {str(what): self._get(_NOW, what) if is_seen else math.nan for what in _SENSED}
        values |= {
            Figure.RISE: values[Figure.TEMPERATURE] - self._get(_NOW, "first temperature"),
            Figure.VOLTAGE_LOST: self._get(_NOW, "first voltage") - values[Figure.END_VOLTAGE],
            Figure.DURATION: run.elapsed_s,
            Figure.CAPACITY: moved.discharge_ah,
            Figure.ENERGY: moved.discharge_wh,
            Figure.CHARGE_CAPACITY: moved.charge_ah,
            Figure.CHARGE_ENERGY: moved.charge_wh,
        }
        if run.mark or step.reason == OPERATOR:
            values = dict.fromkeys(values, math.nan)
        elif not (is_from_full or step.reason == "time"):
            values |= dict.fromkeys((Figure.CAPACITY, Figure.ENERGY), math.nan)
        ends = {f"before {what}": self._get(_BEFORE, what) for what in _SENSED[:2]}
        self._put(_BEFORE, {what: values[what] for what in _SENSED[:2]})
        cycle = self._add_to_cycle(step, values)
        if name := name_in(run.text):
            self._keep(name, values | ends | {"in Ah": cycle["in Ah"], "in Wh": cycle["in Wh"]})
        if step.capacity_ah is not None:
            out = {str(Figure.CAPACITY): step.capacity_ah, str(Figure.ENERGY): cycle["out Wh"]}
            self._keep(
                _LAST, cycle | out | {Figure.CHARGE_CAPACITY: cycle["Ah"], Figure.CHARGE_ENERGY: cycle["Wh"]}
            )

    def _keep(self, name: str, values: dict[str, float]) -> None:
        first_ah = self._get(name, "first Ah")
        earlier = {
            "earlier Ah": first_ah,
            "first Ah": values[Figure.CAPACITY] if math.isnan(first_ah) else first_ah,
        }
        self._put(name, values | earlier)

    def _add_to_cycle(self, step: StepResult, values: dict[str, float]) -> dict[str, float]:
        """What the last charge put in, and what has come out since. Only one from empty has an efficiency."""
        cycle = {
            what: self._figures.get(f"(cycle)|{what}", 0.0)
            for what in ("Ah", "Wh", "out Wh", "from empty", "empty")
        }
        if step.run.mode.startswith(("charge", "hold")) and step.moved.net_ah > 0:
            if cycle["out Wh"]:
                cycle = dict.fromkeys(cycle, 0.0) | {"from empty": cycle["empty"]}
            cycle["Ah"] += values[Figure.CHARGE_CAPACITY]
            cycle["Wh"] += values[Figure.CHARGE_ENERGY]
        elif step.run.mode not in ("rest", "pause") and (
            step.moved.net_ah < 0 or step.capacity_ah is not None
        ):
            cycle["out Wh"] += max(values[Figure.ENERGY], 1e-12)
            cycle["empty"] = float(step.capacity_ah is not None)
        self._put("(cycle)", cycle)
        return cycle | {
            f"in {unit}": cycle[unit] if cycle["from empty"] else math.nan for unit in ("Ah", "Wh")
        }

    def figure(self, expect: Expect) -> float:
        figure, name, other = expect.figure, expect.step, expect.against

        def ratio(own: str, theirs: str, otherwise: str) -> float:
            whole = self._get(other, theirs) if other else self._get(name, otherwise)
            return self._get(name, own) / whole if whole else math.nan

        if figure is Figure.EFFICIENCY:
            return ratio(Figure.CAPACITY, Figure.CHARGE_CAPACITY, "in Ah")
        if figure is Figure.ENERGY_EFFICIENCY:
            return ratio(Figure.ENERGY, Figure.CHARGE_ENERGY, "in Wh")
        if figure is Figure.RETENTION:
            return ratio(Figure.CAPACITY, Figure.CAPACITY, "earlier Ah")
        if figure is Figure.RESISTANCE:
            by_v, by_a = (
                self._get(name, what)
                - (self._get(other, what) if other else self._get(name, f"before {what}"))
                for what in _SENSED[:2]
            )
            return by_v / by_a if abs(by_a) > 0.1 * abs(self._get(name, Figure.END_CURRENT)) else math.nan
        return abs(self._get(name, figure)) if figure is Figure.END_CURRENT else self._get(name, figure)


class Figures:
    def __init__(self, plan: Plan, state: State) -> None:
        """They are kept in `state`, so that a resumed run has them."""
        self._state, self._figures = state, state.figures
        self._of_steps = _OfSteps(state.figures)
        self.follow(plan)
        self._before: Reading | None = None
        self._at_rest: Reading | None = None
        self._earlier_ohm = math.nan
        self._number = state.step.number if state.step else 0

    def follow(self, plan: Plan) -> None:
        self._plan, self.expects = plan, [node for node in plan.program if isinstance(node, Expect)]
        self._needs_steps = any(each.step or each.figure not in OF_THE_RUN for each in self.expects)

    def observe(self, reading: Reading, run: StepRun | None) -> None:
        """`run` is the step that the reading belongs to."""
        figures = self._figures
        if not math.isnan(hottest_c := extremes(reading.temperatures_c)[1]):
            figures[Figure.TEMPERATURE] = max(hottest_c, figures.get(Figure.TEMPERATURE, hottest_c))
            figures[Figure.RISE] = figures[Figure.TEMPERATURE] - figures.setdefault(
                _FIRST_TEMPERATURE, hottest_c
            )
        if reading.cells_v and not math.isnan(sum(reading.cells_v)):
            figures[Figure.SPREAD] = max(reading.cells_v) - min(reading.cells_v)
        if run is None or math.isnan(reading.voltage_v + reading.current_a):
            self._before = reading if run is None else self._before
            return
        if self._needs_steps and not self._state.paused:
            self._of_steps.observe(reading, run.number)
        if run.number != self._number:
            self._earlier_ohm = figures.get(Figure.RESISTANCE, math.nan)
            is_pulse = run.mode.startswith(Action.DISCHARGE.lower())
            self._number, self._at_rest = run.number, self._before if is_pulse else None
        if self._state.paused:
            self._at_rest = None
        if (at_rest := self._at_rest) and self._before and run.elapsed_s >= _PULSE_S - 1e-3:
            self._at_rest = None
            if abs(at_rest.current_a) < 0.05 * abs(reading.current_a):
                late = (run.elapsed_s - _PULSE_S) / max(
                    reading.time_s - self._before.time_s, run.elapsed_s - _PULSE_S, 1e-3
                )
                late *= self._before is not at_rest
                voltage_v = reading.voltage_v + late * (self._before.voltage_v - reading.voltage_v)
                figures[Figure.RESISTANCE] = (voltage_v - at_rest.voltage_v) / (
                    reading.current_a - at_rest.current_a
                )
        self._before = reading

    def note(self, report: object) -> None:
        figures = self._figures
        if isinstance(report, StepResult):
            if self._needs_steps:
                self._of_steps.note(report, is_from_full=self._state.counts_from_full)
            net_wh = report.run.totals_before.net_wh + report.moved.net_wh
            if report.run.fell_short and report.run.number == self._number:
                figures.pop(Figure.RESISTANCE, None)
                if not math.isnan(self._earlier_ohm):
                    figures[Figure.RESISTANCE] = self._earlier_ohm
            if self._state.unmeasured:
                # An earlier cycle's must not pass for this one's.
                figures.pop(Figure.CAPACITY, None)
                figures.pop(Figure.ENERGY, None)
            if report.capacity_ah is not None:
                figures[Figure.CAPACITY] = report.capacity_ah
                figures[Figure.ENERGY] = max(0.0, figures.get(_ENERGY_WHEN_CHARGED, 0.0) - net_wh)
            elif report.moved.net_ah > 0 and not report.run.mode.startswith(Action.FOLLOW.lower()):
                least_wh = (
                    figures.get(_ENERGY_WHEN_CHARGED, 0.0)
                    if report.run.elapsed_s <= LONGEST_PULSE_S
                    else net_wh
                )
                figures[_ENERGY_WHEN_CHARGED] = max(least_wh, net_wh)
        elif isinstance(report, Point) and abs(report.frequency_hz - 1000) < 1:
            is_same = figures.get(_IMPEDANCE_SWEEP) == report.sweep_s
            figures[Figure.IMPEDANCE] = max(report.real_ohm, figures[Figure.IMPEDANCE] if is_same else 0.0)
            figures[_IMPEDANCE_SWEEP] = report.sweep_s

    def judgements(self, *, is_complete: bool) -> tuple[Judgement, ...]:
        return tuple(
            judge(each, self._measured(each), self._threshold(each), is_complete=is_complete)
            for each in self.expects
        )

    def _measured(self, expect: Expect) -> float:
        if expect.step:
            return self._of_steps.figure(expect)
        if expect.figure in OF_THE_RUN:
            return self._figures.get(expect.figure, math.nan)
        return math.nan if self._state.unmeasured else self._of_steps.figure(expect)

    def _threshold(self, expect: Expect) -> float:
        is_of_rated = (
            expect.figure in (Figure.CAPACITY, Figure.CHARGE_CAPACITY) and expect.threshold.kind is Kind.SHARE
        )
        return self._plan.value(expect.threshold) * (self._plan.pack.capacity_ah if is_of_rated else 1)
