"""What a journal holds besides rows, and how a row is laid out.

These are stored as JSON. A field may be added with a default; none may be renamed or removed.
"""

import json
from dataclasses import asdict, dataclass, field
from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter

from controllers.impedance.points import Point
from controllers.sequence.execution.state import Event, State, Status, StepResult
from controllers.sequence.language.grading import Judgement

Stored = TypeVar("Stored")


@dataclass(frozen=True)
class Column:
    # Its path in the HDF5 file.
    path: str
    units: str
    # 0 for a plain column; otherwise the number of channels.
    channels: int = 0
    is_count: bool = False


# The running totals are the engine's own, counted over every reading and not only the recorded ones.
BASIC_COLUMNS = (
    Column("samples/time", "s"),
    Column("samples/unix_time", "s"),
    Column("samples/voltage", "V"),
    Column("samples/current", "A"),
    Column("samples/step", "1", is_count=True),
    Column("samples/cycle", "1", is_count=True),
    Column("samples/mode", "1", is_count=True),
    Column("samples/step_time", "s"),
    Column("samples/charge_ah", "Ah"),
    Column("samples/discharge_ah", "Ah"),
    Column("samples/charge_wh", "Wh"),
    Column("samples/discharge_wh", "Wh"),
    Column("samples/soc", "1"),
)


class Layout:
    """Where each column stands in a row of float64."""

    def __init__(self, columns: tuple[Column, ...]) -> None:
        self.columns = columns
        self.places: dict[str, int | slice] = {}
        self.width = 0
        for column in columns:
            name = column.path.removeprefix("samples/")
            self.places[name] = (
                slice(self.width, self.width + column.channels) if column.channels else self.width
            )
            self.width += column.channels or 1

    def named(self, row: Any) -> dict[str, Any]:
        """The values of one row, or the columns of an array of rows, by name."""
        return {name: row[..., place] for name, place in self.places.items()}


@dataclass(frozen=True)
class Header:
    run_id: str
    start_unix_s: float
    virtual: bool
    columns: tuple[Column, ...]
    bench: str = ""
    sequence: str = ""
    dut: str = ""
    operator: str = ""
    program_version: str = ""
    # By key: the path and the text of each file that the run is made from.
    texts: dict[str, tuple[str, str]] = field(default_factory=dict)
    identities: dict[str, str] = field(default_factory=dict)
    series: int = 1
    modules: int = 1
    # The limits at which the run trips, those that are finite and that something measures.
    limits: dict[str, float] = field(default_factory=dict)
    unmonitored_accepted: bool = False
    is_snapshot: bool = False
    is_manual: bool = False
    # Simulated seconds a second; None for as fast as possible.
    speed: float | None = 1.0
    may_precharge: bool = False
    # The kind of cell, by its name.
    cell: str = ""
    parallel: int = 1
    # Where each of the limits comes from.
    limit_sources: dict[str, str] = field(default_factory=dict)
    lot: str = ""
    mass_kg: float | None = None
    dut_fields: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Progress:
    """The running step, for display."""

    line: int
    action: str
    message: str
    step: int
    steps: int
    passes: int | None
    period_s: float
    in_repeat: bool
    # If a dry run could tell: how long the run had left, and so when it ends unless it is paused.
    left_s: float | None
    ends_s: float | None
    is_balancing: bool = False
    # The run has switched off and waits for a lost link; and whether an output is not confirmed off.
    awaits_link: bool = False
    may_be_on: bool = False
    # The temperature that it waits for the chamber to reach.
    awaits_chamber_c: float | None = None
    # Each check-up takes a cycle's number, so the count ends above that of the Repeat.
    has_check_ups: bool = False


@dataclass(frozen=True)
class Checkpoint:
    state: State
    progress: Progress


@dataclass(frozen=True)
class End:
    time_s: float
    status: Status
    reason: str
    # Outputs that could not be confirmed off, each with why.
    unconfirmed: tuple[str, ...] = ()
    # One for each Expect line of the sequence.
    judgements: tuple[Judgement, ...] = ()


@dataclass(frozen=True)
class Continuation:
    """The run goes on, so an End before this is not its end. What is here replaces what the header says."""

    time_s: float
    identities: dict[str, str] = field(default_factory=dict)
    # Only those texts that have changed; and the limits, if they have.
    texts: dict[str, tuple[str, str]] = field(default_factory=dict)
    limits: dict[str, float] = field(default_factory=dict)
    may_precharge: bool = False
    limit_sources: dict[str, str] = field(default_factory=dict)
    # Where a run whose sequence is changed is in the new one. It is here so that no crash can part the two.
    checkpoint: Checkpoint | None = None


Record = Header | Event | StepResult | Checkpoint | End | Continuation | Point
_KINDS: dict[str, type[Record]] = {
    "header": Header,
    "event": Event,
    "step": StepResult,
    "checkpoint": Checkpoint,
    "end": End,
    "continuation": Continuation,
    "impedance": Point,
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


@cache
def _adapter(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def from_plain(kind: type[Stored], plain: object) -> Stored:
    """A dataclass from what `asdict` and JSON made of it. Raises ValueError if it does not fit."""
    value: Stored = _adapter(kind).validate_python(plain)  # type: ignore[arg-type]
    return value


def encode(record: Record) -> bytes:
    return json.dumps({"record": _NAMES[type(record)], **asdict(record)}).encode()


def is_checkpoint(payload: bytes) -> bool:
    """Without decoding it, for a reader who wants only the last of thousands."""
    return payload.startswith(b'{"record": "checkpoint"')


def decode(payload: bytes) -> Record | None:
    """None for a kind of record that only a later release knows."""
    plain = json.loads(payload)
    kind = _KINDS.get(plain.pop("record"))
    return None if kind is None else from_plain(kind, plain)
