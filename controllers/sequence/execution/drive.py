"""From a step and the latest reading to what the supply or load is told.

Every demand is clamped to the limits and carries a backstop, so that the instrument stops near the
step's own end if this program does not. Modes an instrument lacks are regulated here through its
current setting.
"""

import math
from bisect import bisect_right

from controllers.bench_model import LEAD_DROP_V, BenchModel, expected_a, flowing_a
from controllers.reading import Reading
from controllers.safety import with_tolerance
from controllers.sequence.execution.state import Mode
from controllers.sequence.language.plan import Plan
from controllers.sequence.language.steps import Step
from instruments.roles import Demand, LoadMode, Ratings, Sink, Source
from instruments.units import Kind

TIME_ROUNDING_S = 1e-6
# All for one cell: how far past the step's end the backstop sits, and the supply's OVP past the limit.
_BACKSTOP_MARGIN_V = 0.1
_OVERVOLTAGE_MARGIN_V = 0.05
# A backstop this far inside the limit lets a step that leaps past its end be ended, and not tripped.
_INSIDE_LIMIT_V = 0.005
# What is allowed for leads that no meter shows.
_USUAL_LEADS_OHM, _USUAL_LEADS_V = 0.15, 0.2
# A load that chatters at its cut-off may show its full current for this long.
_CHATTER_S = 3.0
_DRY_STAIRS = 100


MODES = {
    Kind.CURRENT: Mode.CONSTANT_CURRENT,
    Kind.POWER: Mode.CONSTANT_POWER,
    Kind.RESISTANCE: Mode.CONSTANT_RESISTANCE,
}
_LOAD_MODES = {
    Kind.CURRENT: LoadMode.CURRENT,
    Kind.POWER: LoadMode.POWER,
    Kind.RESISTANCE: LoadMode.RESISTANCE,
}


class Drive:
    """Rest: nothing is on."""

    mode = Mode.REST
    # Whether the last change of demand was a step in the level, rather than regulation.
    jumped = False
    # Whether its demands depend on readings, which must then be from after the last demand.
    regulates = False
    # Since when the instrument has passed less than its level, with its backstop as far out as it may go.
    held_back_s = math.inf
    is_held_back = False
    # Whether the next reading should come at once, to confirm what the last one showed.
    wants_reading = False
    # What the operator should know, though the step is not spoilt by it.
    remark, remark_topic = "", "leads"

    def __init__(self, plan: Plan, step: Step) -> None:
        self._plan = plan
        self._step = step

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        """Called with the reading before the step begins, then with each whole one."""
        return None

    def observe(self, reading: Reading) -> None:
        """Called with each whole reading while its demand is on, before ends are looked at."""

    def least_share(self, demand: Demand) -> float:
        """With less than this much of its current flowing, control is lost."""
        return 0.5

    def tapered_a(self, reading: Reading) -> float:
        """The current, if a low one means that the step is done and not that it has yet to start."""
        return self.current_of(reading)

    def current_of(self, reading: Reading) -> float:
        """The current that the step's level and ends speak of."""
        return reading.current_a

    def short_v(self, reading: Reading) -> float:
        """How far the pack is from a voltage that the supply, set as high as it may be, should hold."""
        return 0.0

    def next_change_s(self, elapsed_s: float) -> float:
        return math.inf

    @property
    def length_s(self) -> float:
        return self._step.duration.value if self._step.duration else math.inf


def on_grid(voltage_v: float, step_v: float, direction: int) -> float:
    """What an instrument can be set to, rounded toward the inside of the limits."""
    return round(direction * math.floor(direction * voltage_v / step_v + 1e-6) * step_v, 6)


class Powered(Drive):
    def __init__(self, plan: Plan, step: Step, model: BenchModel) -> None:
        super().__init__(plan, step)
        self._model, self._series = model, plan.pack.series
        self._ratings = {1: plan.abilities.supply, -1: plan.abilities.load}
        self._stops_v = {direction: plan.stop_v(step, direction) for direction in (1, -1)}
        self._most_a = {
            direction: self._cap(direction, ratings)
            for direction, ratings in self._ratings.items()
            if ratings
        }
        self._backstop_v = {direction: self._backstop(direction) for direction in self._most_a}
        self._swing_a = 2 * plan.course(step).swing_a if step.sweep else 0.0
        self._demand: Demand = None
        self._short_s = self._flowed_s = -math.inf
        # The load's setting, its last reading, and the most that two readings in a row have shown at it.
        self._drawn_a = (math.nan, 0.0, 0.0)

    def least_share(self, demand: Demand) -> float:
        """A step that nears its voltage with the backstop acting is marked, and still ends."""
        direction = 1 if isinstance(demand, Source) else -1
        return 0.5 if self._stops_v[direction] is None or (direction < 0 and self._plan.has_bus) else 0.1

    def tapered_a(self, reading: Reading) -> float:
        return reading.current_a if self._model.is_settled and self._model.has_caught_up else math.nan

    def observe(self, reading: Reading) -> None:
        model, demand = self._model, self._model.demand
        if demand is None or not model.has_caught_up or self._plan.has_bus:
            return
        direction = 1 if isinstance(demand, Source) else -1
        current_a = direction * flowing_a(reading)
        self.is_held_back = False
        wanted_a = abs(expected_a(demand, reading)) - self._swing_a
        has_fallen = direction < 0 and self._has_fallen(current_a, wanted_a)
        if has_fallen or model.is_short_of(current_a, wanted_a):
            self._short_s, backstop_v = reading.time_s, self._backstop_v[direction]
            if current_a > model.noise_a:
                model.held_back(demand, reading)
                self._backstop_v[direction] = self._backstop(direction)
            if self._backstop_v[direction] != backstop_v:
                self.held_back_s, self._demand = math.inf, None
                self.remark = (
                    f"The {'supply' if direction > 0 else 'load'} was held back for a moment by what its "
                    f"leads drop, so its backstop is moved to {self._backstop_v[direction]:.3f} V. "
                    "Shorter, thicker leads would avoid this."
                )
                return
            self.held_back_s = min(self.held_back_s, reading.time_s)
            # No current at all is an open lead, unless it comes and goes or the pack is up at the setting.
            is_there = isinstance(demand, Source) and model.has_followed(demand, reading)
            self.is_held_back = is_there or current_a > model.noise_a or self._flowed_s > self.held_back_s
        elif reading.time_s - self._short_s > _CHATTER_S:
            self.held_back_s = math.inf
        if current_a > model.noise_a:
            self._flowed_s = reading.time_s

    def _has_fallen(self, current_a: float, wanted_a: float) -> bool:
        """From what the same meter showed at the same setting, which no offset can explain."""
        setting_a, last_a, most_a = self._drawn_a
        most_a = max(most_a, min(last_a, current_a, wanted_a)) if wanted_a == setting_a else 0.0
        self._drawn_a = (wanted_a, current_a, most_a)
        # Where 5 % is well clear of the noise, adding that would only hide a sag.
        sag_a, noise_a = 0.05 * most_a, self._model.noise_a
        return most_a > 0 and most_a - current_a > sag_a + noise_a * (sag_a < 2.5 * noise_a)

    def _backstop(self, direction: int) -> float:
        """Past the step's end by what the leads drop, but inside the limit, for when they drop nothing."""
        stop_v, limit_v, ratings = (
            self._stops_v[direction],
            self._plan.limit_v(direction),
            self._ratings[direction],
        )
        assert ratings is not None
        if direction < 0 and self._plan.pack.strings > 1:
            # The bus is well below the modules, and the board's watchdog is the backstop.
            return limit_v / 2
        beyond_v = limit_v
        if stop_v is not None:
            drop_v = self._model.backstop_ohm[direction] * self._most_a[direction]
            error_v = max(self._model.supply_error_v or 0.0, 0.0) if direction > 0 else 0.0
            room_v = direction * (limit_v - stop_v) - _INSIDE_LIMIT_V * self._series - error_v
            beyond_v = stop_v + direction * min(_BACKSTOP_MARGIN_V * self._series + drop_v, max(room_v, 0.0))
        if direction > 0:
            beyond_v = min(beyond_v, ratings.voltage_v)
        return on_grid(beyond_v, ratings.voltage_step_v, direction)

    def _cap(self, direction: int, ratings: Ratings) -> float:
        plan = self._plan
        return min(
            plan.most_current_a(self._step, direction),
            plan.limit_a(direction),
            ratings.current_a,
            ratings.power_w / plan.limit_v(1),
        )

    def _at_level(self, direction: int, kind: Kind, level: float, voltage_v: float) -> Demand:
        load = self._ratings[-1]
        if direction < 0 and kind is not Kind.CURRENT and load and _LOAD_MODES[kind] in load.modes:
            return self._sink(_LOAD_MODES[kind], level)
        return self._at_current(direction, current_for(kind, level, voltage_v))

    def _at_current(self, direction: int, current_a: float, voltage_v: float | None = None) -> Demand:
        ratings = self._ratings[direction]
        assert ratings is not None
        steps = min(
            round(current_a / ratings.current_step_a),
            math.floor(self._most_a[direction] / ratings.current_step_a + 1e-6),
        )
        current_a = round(max(steps, 0) * ratings.current_step_a, 9)
        if direction < 0:
            return self._sink(LoadMode.CURRENT, current_a)
        # Some supplies watch their own terminals for over-voltage, wherever they sense.
        unseen_v = min(_USUAL_LEADS_OHM * self._most_a[1], _USUAL_LEADS_V) if ratings.may_sense else 0.0
        drop_v = LEAD_DROP_V if ratings.has_diode else max(ratings.lead_ohm * self._most_a[1], unseen_v)
        overvoltage_v = min(
            self._plan.limit_v(1) + _OVERVOLTAGE_MARGIN_V * self._series + drop_v, 1.05 * ratings.voltage_v
        )
        return Source(current_a, voltage_v or self._backstop_v[1], overvoltage_v)

    def _sink(self, mode: LoadMode, level: float) -> Sink:
        plan = self._plan
        return Sink(
            mode,
            level,
            self._backstop_v[-1],
            with_tolerance(plan.limit_a(-1)),
            self._most_a[-1],
            plan.limit_v(1),
        )


def current_for(kind: Kind, level: float, voltage_v: float) -> float:
    if kind is Kind.CURRENT:
        return level
    return level / max(voltage_v, 0.01) if kind is Kind.POWER else voltage_v / level


class Constant(Powered):
    regulates = True

    def __init__(self, plan: Plan, step: Step, model: BenchModel) -> None:
        super().__init__(plan, step, model)
        self._kind, self._level = plan.levels(step)[step.direction]
        self.mode = MODES[self._kind]

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        if self._demand is None or self._kind is not Kind.CURRENT:
            self._demand = self._at_level(self._step.direction, self._kind, self._level, reading.voltage_v)
        return self._demand


class Ramp(Constant):
    """Stairs of one reading each, set to the ramp's value at their middle, so that the charge is right."""

    def __init__(self, plan: Plan, step: Step, model: BenchModel) -> None:
        super().__init__(plan, step, model)
        assert step.ramp_from and step.level
        self._first_a, self._last_a = plan.value(step.ramp_from), plan.value(step.level)
        self._stair_s = min(plan.period_s, step.period.value if step.period else math.inf, self.length_s)
        if model.is_perfect:
            self._stair_s = max(self._stair_s, self.length_s / _DRY_STAIRS)

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        share = min(1.0, (elapsed_s + self._stair_s / 2) / self.length_s)
        return self._at_current(self._step.direction, self._first_a + share * (self._last_a - self._first_a))

    def next_change_s(self, elapsed_s: float) -> float:
        return elapsed_s + self._stair_s if self._model.is_perfect else math.inf


class Follow(Powered):
    def __init__(self, plan: Plan, step: Step, model: BenchModel) -> None:
        super().__init__(plan, step, model)
        self._profile = plan.profiles[step.text]
        self._value = math.nan

    @property
    def length_s(self) -> float:
        return min(super().length_s, self._profile.times_s[-1])

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        profile = self._profile
        value = profile.values[min(self._next_index(elapsed_s), len(profile.values)) - 1] * self._step.scale
        self.jumped, self._value = value != self._value, value
        if self.jumped:
            self.held_back_s, self.is_held_back = math.inf, False
        self.mode = MODES[profile.kind] if value else Mode.REST
        return (
            self._at_level(1 if value > 0 else -1, profile.kind, abs(value), reading.voltage_v)
            if value
            else None
        )

    def next_change_s(self, elapsed_s: float) -> float:
        times_s = self._profile.times_s
        return times_s[min(self._next_index(elapsed_s), len(times_s) - 1)]

    def _next_index(self, elapsed_s: float) -> int:
        return bisect_right(self._profile.times_s, elapsed_s + TIME_ROUNDING_S)
