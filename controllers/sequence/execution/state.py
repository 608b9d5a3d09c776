"""What a run must remember to go on after a crash, and what it reports. All of it is plain data."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum

from controllers.balancing.indices import Balance
from controllers.estimation.coulombs import Totals

# How the reason of a completed run ends if any step is marked.
NOT_AS_WRITTEN = "not done as written"
# The reason of a step that was ended by hand.
OPERATOR = "operator"


class Mode(IntEnum):
    """The numbers are those of the log's `mode` column."""

    REST = 0
    CONSTANT_CURRENT = 1
    CONSTANT_VOLTAGE = 2
    CONSTANT_POWER = 3
    CONSTANT_RESISTANCE = 4
    PAUSED = 5


@dataclass
class Loop:
    index: int
    started_s: float
    passes_done: int = 0
    first_capacity_ah: float | None = None
    # None until its first step begins.
    totals_before: Totals | None = None


@dataclass
class Position:
    index: int = -1
    loops: list[Loop] = field(default_factory=list)
    cycles_begun: int = 0
    record_index: int | None = None
    # A pass or a check-up has begun or ended, so the next step is in a new cycle.
    owes_cycle: bool = False
    # For the If or Stop if that comes next.
    answer: bool = False


class Status(StrEnum):
    COMPLETED = "completed"
    STOPPED = "stopped"
    TRIPPED = "tripped"
    FAULT = "fault"
    INTERRUPTED = "interrupted"
    IMPORTED = "imported"


@dataclass(frozen=True)
class Ending:
    status: Status
    reason: str


class EventKind(StrEnum):
    INFO = "info"
    MODE = "mode"
    OPERATOR = "operator"
    NOTE = "note"
    WARNING = "warning"
    RETRY = "retry"
    GAP = "gap"
    TRIP = "trip"
    FAULT = "fault"
    OFF = "off"
    UNCONFIRMED = "unconfirmed"


@dataclass(frozen=True)
class Event:
    time_s: float
    kind: EventKind
    text: str
    # The instrument that it is about, if any.
    instrument: str = ""


def gap_times_s(events: Iterable[Event]) -> list[float]:
    """Each gap lies between the last row before its time and the next row."""
    return [event.time_s for event in events if event.kind is EventKind.GAP]


@dataclass
class StepRun:
    """One execution of a step."""

    number: int
    index: int
    line: int
    cycle: int
    mode: str
    text: str
    voltage_before_v: float
    start_s: float = 0.0
    # Time in the step, without pauses and gaps.
    elapsed_s: float = 0.0
    totals_before: Totals = field(default_factory=Totals)
    balance: Balance | None = None
    # Why it was not done as written, with the cure. Such a step measures nothing.
    mark: str = ""
    # Whether it left the pack other than it should have, as opposed to only missing some of its count.
    fell_short: bool = False
    is_check_up: bool = False
    # Of the hottest sensor, if the step ends on a rise.
    temperature_before_c: float | None = None


@dataclass(frozen=True)
class StepResult:
    run: StepRun
    end_s: float
    moved: Totals
    voltage_end_v: float
    reason: str
    # Set if the step emptied the pack: all that came out since it was last charged.
    capacity_ah: float | None = None


@dataclass
class State:
    time_s: float = 0.0
    totals: Totals = field(default_factory=Totals)
    position: Position = field(default_factory=Position)
    step: StepRun | None = None
    paused: bool = False
    capacity_ah: float | None = None
    net_ah_when_charged: float = 0.0
    # The state of charge of each watched cell, or of the pack, if no charge had passed the terminals.
    soc_origin: list[float] = field(default_factory=list)
    # What the sequence's Expect lines are judged by.
    figures: dict[str, float] = field(default_factory=dict)
    # False from a gap, or a charge that fell short, until the pack has been charged again.
    counts_from_full: bool = True
    # The operator has ended a charge early or jumped over one, and no other has made up for it.
    lacks_a_charge: bool = False
    marked_steps: int = 0
    # Discharges in a row that should have measured a capacity, and did not.
    unmeasured: int = 0
    # What net_charge_max is held against.
    net_charged_ah: float = 0.0
    # The first capacity that a "cycle" and that a "check-up" measured; and the last as a share of its kind's.
    first_capacities_ah: dict[str, float] = field(default_factory=dict)
    retention: float | None = None
    # The last that the open Repeat measured outside its check-ups.
    cycle_capacity_ah: float | None = None
    net_ah_when_full: float | None = None
    pulse_heat: dict[str, float] = field(default_factory=dict)
    # What the operator or the chamber last brought the cell to, and how long it soaked there.
    ambient_c: float | None = None
    soak_s: float = 0.0

    @property
    def repeat_capacity_ah(self) -> float | None:
        """What a Repeat ends on. A check-up's is at another rate, and counts only if there is no other."""
        return self.capacity_ah if self.cycle_capacity_ah is None else self.cycle_capacity_ah

    def note_capacity(self, capacity_ah: float, *, is_check_up: bool) -> None:
        first_ah = self.first_capacities_ah.setdefault("check-up" if is_check_up else "cycle", capacity_ah)
        self.capacity_ah, self.retention = capacity_ah, capacity_ah / first_ah if first_ah else 0.0
        if self.position.loops and not is_check_up:
            self.cycle_capacity_ah = capacity_ah

    def mark_step(self, why: str) -> bool:
        """Whether it is the step's first mark, which is the one that is kept."""
        if self.step is None or self.step.mark:
            return False
        self.step.mark = why
        self.marked_steps += 1
        return True

    def lose_count(self, why: str) -> None:
        """Charge may have moved while nothing counted it."""
        self.counts_from_full = False
        self.mark_step(why)
