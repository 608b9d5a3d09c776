"""From a step and the latest reading to what the supply or load is told.

Every demand is clamped to the limits and carries a backstop, so that the instrument stops near the
step's own end if this program does not. Modes an instrument lacks are regulated here through its
current setting; so is a load's constant voltage, because loads do not limit the current in that mode.
"""

import math
from bisect import bisect_right
from enum import IntEnum

from controllers.plausibility import at_voltage_limit
from controllers.reading import Reading
from controllers.safety import CURRENT_NOISE_A, with_tolerance
from controllers.sequence.plan import Plan
from controllers.sequence.steps import Action, Step
from instruments.roles import Demand, LoadMode, Ratings, Sink, Source
from instruments.units import Kind

TIME_ROUNDING_S = 1e-6
# All for one cell: how far past the step's end the backstop sits, and the supply's OVP past the limit.
_BACKSTOP_MARGIN_V = 0.1
_OVERVOLTAGE_MARGIN_V = 0.05
_HOLD_BAND_V = 0.005
# A reading sooner than this after switching may still show the old current.
_SETTLING_S = 0.5


class Mode(IntEnum):
    """The numbers are those of the log's `mode` column."""

    REST = 0
    CONSTANT_CURRENT = 1
    CONSTANT_VOLTAGE = 2
    CONSTANT_POWER = 3
    CONSTANT_RESISTANCE = 4
    PAUSED = 5


_MODES = {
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
    # Whether the supply's voltage setting may limit the current without that being a fault.
    may_taper = False
    # Whether the last change of demand was a step in the level, rather than regulation.
    jumped = False

    def __init__(self, plan: Plan, step: Step) -> None:
        self._plan = plan
        self._step = step

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        """Called with the reading before the step begins, then with each whole one."""
        return None

    def current_counts(self, reading: Reading) -> bool:
        """Whether a low current now means that the step is done, and not that it has yet to start."""
        return True

    def current_of(self, reading: Reading) -> float:
        """The current that the step's level and ends speak of."""
        return reading.current_a

    def next_change_s(self, elapsed_s: float) -> float:
        return math.inf

    @property
    def length_s(self) -> float:
        return self._step.duration.value if self._step.duration else math.inf


class _Powered(Drive):
    def __init__(self, plan: Plan, step: Step) -> None:
        super().__init__(plan, step)
        self._series = plan.pack.series
        self._ratings = {1: plan.abilities.supply, -1: plan.abilities.load}
        self._backstop_v = {direction: self._backstop(direction) for direction in (1, -1)}
        self._most_a = {
            direction: self._cap(direction, ratings)
            for direction, ratings in self._ratings.items()
            if ratings
        }
        self._began_s = math.nan
        self.may_taper = plan.stop_v(step, 1) is not None

    def current_counts(self, reading: Reading) -> bool:
        return self._has_settled(reading)

    def _has_settled(self, reading: Reading) -> bool:
        return reading.time_s - self._began_s >= _SETTLING_S - TIME_ROUNDING_S

    def _note_start(self, reading: Reading) -> None:
        if math.isnan(self._began_s) and (reading.supply_on or reading.load_on):
            self._began_s = reading.time_s

    def _backstop(self, direction: int) -> float:
        stop_v, limit_v = self._plan.stop_v(self._step, direction), self._plan.limit_v(direction)
        beyond_v = limit_v if stop_v is None else stop_v + direction * _BACKSTOP_MARGIN_V * self._series
        supply, load = self._ratings[1], self._ratings[-1]
        if direction < 0 and self._plan.pack.strings > 1:
            # The bus is well below the modules, and the board's watchdog is the backstop.
            return limit_v / 2
        if direction < 0 and load:
            # The load judges by its own terminals, which are lower by what its leads drop.
            beyond_v -= load.lead_ohm * self._cap(-1, load)
        return (
            min(beyond_v, limit_v, supply.voltage_v if supply else math.inf)
            if direction > 0
            else max(beyond_v, limit_v)
        )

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
        if kind is not Kind.CURRENT:
            level = level / max(voltage_v, 0.01) if kind is Kind.POWER else voltage_v / level
        return self._at_current(direction, level)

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
        overvoltage_v = min(
            self._plan.limit_v(1) + _OVERVOLTAGE_MARGIN_V * self._series, 1.05 * ratings.voltage_v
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


class _Constant(_Powered):
    def __init__(self, plan: Plan, step: Step) -> None:
        super().__init__(plan, step)
        self._kind, self._level = plan.levels(step)[step.direction]
        self.mode = _MODES[self._kind]
        self._demand: Demand = None

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        if self._demand is not None:
            self._note_start(reading)
        if self._demand is None or self._kind is not Kind.CURRENT:
            self._demand = self._at_level(self._step.direction, self._kind, self._level, reading.voltage_v)
        return self._demand


class _Follow(_Powered):
    def __init__(self, plan: Plan, step: Step) -> None:
        super().__init__(plan, step)
        self._profile = plan.profiles[step.text]
        self._value = math.nan

    @property
    def length_s(self) -> float:
        return min(super().length_s, self._profile.times_s[-1])

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        self._note_start(reading)
        profile = self._profile
        value = profile.values[min(self._next_index(elapsed_s), len(profile.values)) - 1] * self._step.scale
        self.jumped, self._value = value != self._value, value
        self.mode = _MODES[profile.kind] if value else Mode.REST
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


class _Held(_Powered):
    """A voltage, kept by the supply's own loop or by adjusting the load's current."""

    mode = Mode.CONSTANT_VOLTAGE

    def __init__(self, plan: Plan, step: Step) -> None:
        super().__init__(plan, step)
        self._held_v = plan.held_v(step) or 0.0
        self._band_v = _HOLD_BAND_V * self._series
        self._direction = step.direction
        self._resistance_ohm = plan.pack.resistance_ohm
        self._sunk_a = 0.0
        self._before: Reading | None = None

    def current_counts(self, reading: Reading) -> bool:
        if self.mode is not Mode.CONSTANT_VOLTAGE or not self._has_settled(reading):
            return False
        # With a lead open there is no current either, but the pack is nowhere near the voltage.
        short_v = self._direction * (self._held_v - reading.voltage_v)
        return short_v < (0.03 * self._held_v if self._direction > 0 else 2 * self._band_v)

    def _learn_resistance(self, reading: Reading) -> None:
        """A cell with more resistance than its file says would make the loop swing."""
        before, self._before = self._before, reading
        if (
            before
            and abs(change_a := reading.current_a - before.current_a) > 0.05 * self._plan.pack.capacity_ah
        ):
            self._resistance_ohm = max(
                self._resistance_ohm, (reading.voltage_v - before.voltage_v) / change_a
            )

    def _hold(self, reading: Reading, most_a: float = math.inf) -> Demand:
        most_a = min(most_a, self._most_a[self._direction])
        if self._direction > 0:
            return self._at_current(1, most_a, self._held_v)
        correction_a = 0.7 * (reading.voltage_v - self._held_v) / self._resistance_ohm
        # A load that its cut-off holds back must not wind the setting up.
        drawn_a = min(self._sunk_a, with_tolerance(max(0.0, -reading.current_a)))
        self._sunk_a = max(0.0, min(drawn_a + correction_a, most_a))
        return self._at_current(-1, self._sunk_a)


class _ConstantThenHeld(_Held):
    def __init__(self, plan: Plan, step: Step) -> None:
        super().__init__(plan, step)
        self._kind, self._level = plan.levels(step)[step.direction]
        self.mode = _MODES[self._kind]
        self._full_a = math.nan
        self._demand: Demand = None

    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        self._learn_resistance(reading)
        if self._demand is not None:
            self._note_start(reading)
            if self.mode is not Mode.CONSTANT_VOLTAGE and self._has_reached_voltage(reading):
                self.mode, self._sunk_a = Mode.CONSTANT_VOLTAGE, abs(reading.current_a)
        level_a = self._level
        if self._kind is not Kind.CURRENT:
            level_a = (
                self._level / reading.voltage_v
                if self._kind is Kind.POWER
                else reading.voltage_v / self._level
            )
        if self._direction < 0 and self.mode is not Mode.CONSTANT_VOLTAGE:
            self._demand = self._at_current(-1, level_a)
        elif self._direction < 0 or self._demand is None or self._kind is not Kind.CURRENT:
            self._demand = self._hold(reading, level_a)
        return self._demand

    def _has_reached_voltage(self, reading: Reading) -> bool:
        if not isinstance(self._demand, Source):
            return reading.voltage_v <= self._held_v
        if reading.supply_v >= self._held_v - 1e-4:
            return True
        if not self._has_settled(reading):
            return False
        # Compared with what the supply itself read at full current, so that its gain error cancels.
        if math.isnan(self._full_a):
            self._full_a = (
                reading.current_a if reading.current_a > 0.97 * self._demand.current_a else math.inf
            )
        return at_voltage_limit(min(self._full_a, self._demand.current_a), self._held_v, reading)


class _Hold(_Held):
    def demand(self, reading: Reading, elapsed_s: float) -> Demand:
        is_first = self._before is None
        self._learn_resistance(reading)
        above_v = reading.voltage_v - self._held_v
        flowing = 0 if abs(reading.current_a) <= CURRENT_NOISE_A else int(math.copysign(1, reading.current_a))
        direction = self._direction
        if is_first and flowing:
            # Taking over from a step that ended here; otherwise only a reading at rest shows the way.
            direction = flowing if abs(above_v) < 4 * self._band_v else 0
            self._sunk_a = max(0.0, -reading.current_a) if direction else 0.0
        elif not direction or (
            not flowing and self._has_settled(reading) and direction * above_v > self._band_v
        ):
            wanted = -1 if above_v > 0 else 1
            direction = wanted if self._ratings[wanted] else -wanted
        self.jumped = direction != self._direction
        if self.jumped:
            self._direction, self._began_s = direction, math.nan
        elif not is_first:
            self._note_start(reading)
        return self._hold(reading) if direction else None

    def current_counts(self, reading: Reading) -> bool:
        on_the_other_side = self._direction * (reading.voltage_v - self._held_v) > self._band_v
        will_turn = (
            on_the_other_side
            and abs(reading.current_a) <= CURRENT_NOISE_A
            and self._ratings[-self._direction or 1]
        )
        return not will_turn and super().current_counts(reading)


def drive_for(plan: Plan, step: Step) -> Drive:
    if step.action is Action.HOLD:
        return _Hold(plan, step)
    if step.action is Action.FOLLOW:
        return _Follow(plan, step)
    if step.direction:
        return _ConstantThenHeld(plan, step) if step.hold else _Constant(plan, step)
    return Drive(plan, step)
