"""A change to a run that is going on, as a window or a command prepares it: checked, dry-run and shown.

The run checks it once more, against where it is by then, and takes all of it or nothing.
"""

import copy
import difflib
import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from app.config.bench import Bench
from app.config.texts import Text, Texts
from app.logs.contents import Contents, read_contents
from app.logs.journal import journal_path
from app.logs.rows import columns_for
from app.runs.dry.dry_run import DryRun, dry_run
from app.runs.preparing.preflight import Test, load_test
from app.runs.resuming.earlier_run import pass_gap
from app.runs.watching.control import ask_change
from app.runs.watching.registry import Entry
from app.sequences import edits
from app.sequences.loading import load_plan
from controllers.sequence.amending import Amendment, place_of
from controllers.sequence.execution.cursor import Cursor
from controllers.sequence.execution.state import State
from controllers.sequence.language.cautions import find_remarks, find_warnings
from controllers.sequence.language.plan import Plan
from instruments.errors import InputError
from instruments.units import duration_text
from instruments.virtual.settings import VirtualSettings

Kept = dict[str, tuple[str, str]]
_BUDGET = 30_000


@dataclass(frozen=True)
class Order:
    """What is sent to the run."""

    # Of the sequence that it changes, so that two operators cannot undo each other unseen.
    fingerprint: str
    # The sequence, and the files that it needs and the run does not have yet.
    texts: Kept
    go_to_line: int | None = None
    # The makings of the time left, if the dry run could tell.
    seconds: dict[int, tuple[float, float]] | None = None
    passes: dict[int, float] = field(default_factory=dict)


def fingerprint(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def difference(old: str, new: str) -> list[str]:
    """Each line that goes or comes, with its number."""
    was, now = old.rstrip("\n").split("\n"), new.rstrip("\n").split("\n")
    return [
        f"{sign} {number + 1:>3}  {lines[number]}"
        for tag, *spans in difflib.SequenceMatcher(None, was, now).get_opcodes()
        if tag != "equal"
        for sign, lines, span in (("-", was, spans[:2]), ("+", now, spans[2:]))
        for number in range(*span)
    ]


def amendment_of(bench: Bench, old: Plan, new: Plan) -> Amendment:
    if old.balances != new.balances or columns_for(bench, old) != columns_for(bench, new):
        raise InputError(
            "A change cannot add balancing or sweeps to a run that has none, or take the last away, "
            "because the log's columns are fixed. Start a new run for that."
        )
    return Amendment(old, new)


@dataclass(frozen=True)
class Proposal:
    entry: Entry
    order: Order
    difference: list[str]
    # What the dry run found, and what is warned of anew.
    findings: list[str]
    trip: str | None

    def carry_out(self) -> None:
        """Raises InputError, with the run untouched, if it refuses."""
        if refusal := ask_change(self.entry, json.dumps(asdict(self.order))):
            raise InputError(f"The run is unchanged. {refusal}")


@dataclass(frozen=True)
class Running:
    """A run as its journal has it at one moment."""

    entry: Entry
    contents: Contents
    test: Test
    state: State

    @property
    def sequence(self) -> Text:
        return self.test.texts.read("sequence", Path)

    @property
    def line(self) -> int:
        return self.state.step.line if self.state.step else 0

    @property
    def repeat(self) -> tuple[int, int] | None:
        """The line of the outermost Repeat that it is in, and the pass."""
        repeats = Cursor(self.test.plan, self.state.position).repeats()
        return next(((repeat.line, loop.passes_done + 1) for loop, repeat in repeats), None)

    def with_rest(self, steps: str) -> str:
        """Those steps in place of all after the running one, or after this pass of its Repeat."""
        text = self.sequence.content
        if self.repeat and edits.is_repeat(text, self.repeat[0]):
            text = edits.with_count(text, *self.repeat)
        return edits.with_rest(text, self.line, steps)

    def propose(self, text: str, go_to_line: int | None = None, *, of: str | None = None) -> Proposal:
        """Raises InputError for what a new sequence or this run would refuse. `of` was edited into `text`."""
        if of not in (None, self.sequence.content):
            raise InputError("The run's sequence was changed meanwhile. Close this, and look at it again.")
        old, bench, before = self.test.plan, self.test.bench, self.test.texts.kept
        lines = difference(self.sequence.content, text)
        if not lines and go_to_line is None:
            raise InputError("That is what the run does already, so there is nothing to change.")
        texts = Texts(before | {"sequence": (str(self.sequence.path), text)})
        new = replace(load_plan("", bench, texts), may_precharge=old.may_precharge)
        amendment_of(bench, old, new).carry_over(state := copy.deepcopy(self.state))
        index = None if go_to_line is None else place_of(new, go_to_line, state.position.index)
        if go_to_line is not None:
            written = edits.code_of(text.split("\n")[go_to_line - 1])
            lines.append(f"The running step ends now, and the run goes on at line {go_to_line}: {written}")
        dry, left_s = self._dry_run(new, state, index)
        known = {each.partition(": ")[2] or each for each in (*find_warnings(old), *find_remarks(old))}
        findings = [
            f"That leaves {'at least' if dry.is_open_ended else 'about'} {duration_text(left_s)} to run.",
            *(
                each
                for each in (*find_warnings(new), *find_remarks(new))
                if (each.partition(": ")[2] or each) not in known
            ),
            *dry.notes,
        ]
        forecast = dry.time_forecast
        order = Order(
            fingerprint(self.sequence.content),
            {key: each for key, each in texts.kept.items() if key == "sequence" or key not in before},
            go_to_line,
            dict(forecast.steps) if forecast else None,
            dict(forecast.passes) if forecast else {},
        )
        return Proposal(self.entry, order, lines, findings[bool(dry.trip) :], dry.trip)

    def _dry_run(self, plan: Plan, state: State, go_to: int | None) -> tuple[DryRun, float]:
        last, bench = self.contents.last, self.test.bench
        known = next(last[name] for name in ("virtual/cell_soc", "cell_soc", "soc") if name in last)
        socs = tuple(min(1.0, max(0.0, each)) for each in known.reshape(-1).tolist())
        pass_gap(state, 0.0)
        state.paused = False
        cursor = Cursor(plan, copy.deepcopy(state.position))
        done_s = state.step.elapsed_s if state.step and go_to is None else 0.0
        if go_to is not None:
            cursor.go_to(go_to, 0.0)
            cursor.advance(0.0, None)
        settings = replace(bench.virtual if bench.is_virtual else VirtualSettings(), soc=socs)
        dry = dry_run(plan, settings, budget=_BUDGET, state=state, go_to=go_to)
        if dry.time_forecast:
            return dry, dry.time_forecast.left(cursor.position, done_s)
        return dry, dry.times_s[-1]


def look_up(entry: Entry) -> Running:
    if entry.is_manual:
        raise InputError("A run that is worked by hand has no sequence to change.")
    try:
        with journal_path(Path(entry.log)).open("rb") as file:
            contents = read_contents(file)
    except OSError as error:
        raise InputError(f"The run that wrote {entry.log} has ended, so it cannot be changed.") from error
    state, header = contents.state_at_end(), contents.in_force
    if contents.end or not (state and state.step and contents.last):
        raise InputError("The run is starting or ending. Only one that is going on can be changed.")
    test = load_test("", "", Texts(header.texts))
    return Running(
        entry, contents, replace(test, plan=replace(test.plan, may_precharge=header.may_precharge)), state
    )
