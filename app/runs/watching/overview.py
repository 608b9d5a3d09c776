"""All of this user's runs at a glance."""

from dataclasses import dataclass

from app.config.bench import load_bench
from app.config.texts import Texts
from app.logs.contents import Contents
from app.runs.watching import registry, wording
from app.runs.watching.control import Glance, NoAnswerError, Request, ask
from app.runs.watching.manual_control import manual_setting, manual_step
from app.runs.watching.registry import Entry, Life
from app.runs.watching.unconfirmed import read_notes
from controllers.sequence.execution.state import NOT_AS_WRITTEN, EventKind, Status
from controllers.sequence.language.grading import verdict
from controllers.sequence.language.plan import Plan
from instruments.errors import InputError
from instruments.units import figure


@dataclass(frozen=True)
class Tile:
    entry: Entry
    life: Life
    glance: Glance | None = None
    answers: bool = True
    may_be_on: bool = False
    # What the guard says became of the run.
    cause: str = ""
    # Those that may be on.
    outputs: tuple[str, ...] = ()

    @property
    def status(self) -> Status:
        return self.entry.end.status if self.entry.end else Status.INTERRUPTED

    @property
    def _verdict(self) -> str:
        return (
            verdict(self.entry.end.judgements) if self.entry.end and self.status is Status.COMPLETED else ""
        )

    @property
    def is_marked(self) -> bool:
        """It completed, but not as written, and has no verdict to say so."""
        end = self.entry.end
        return bool(end and end.status is Status.COMPLETED and end.reason.endswith(NOT_AS_WRITTEN)) and not (
            self._verdict or self.may_be_on
        )

    @property
    def tone(self) -> str:
        if self.life is not Life.RUNNING and self._verdict and not self.may_be_on:
            return wording.verdict_tone(self._verdict)
        if self.life is not Life.RUNNING:
            return "bad" if self.may_be_on else "waiting" if self.is_marked else wording.end_tone(self.status)
        return wording.tone(self.glance) if self.glance else "waiting" if self.answers else "bad"

    @property
    def state(self) -> str:
        if self.may_be_on:
            return "OUTPUT MAY BE ON"
        if self.life is not Life.RUNNING:
            return self._verdict or self.status.upper()
        return (
            wording.activity(self.glance) if self.glance else "STARTING" if self.answers else "NOT ANSWERING"
        )

    @property
    def voltage(self) -> str:
        return figure(self.glance.voltage_v, 3, "V") if self.glance else ""

    @property
    def detail(self) -> str:
        if self.glance and self.glance.progress.awaits_link:
            return "A link is lost. It goes on when that is back."
        if self.glance:
            return f"{wording.place(self.glance)}, {wording.time_left(self.glance)}"
        if self.entry.trouble:
            return f"Its state is unknown: {self.entry.trouble.rstrip('.')}. Check the instruments by hand."
        if self.may_be_on:
            return f"Nothing has confirmed {' and '.join(self.outputs) or 'its outputs'} off. Press ALL OFF."
        if self.entry.end and self._verdict:
            return wording.findings(self.entry.end.judgements)
        if self.entry.end:
            return self.entry.end.reason
        cause = self.cause or "Its process died, or the computer lost power"
        return f"{cause}. Continue it, or recover its log." if self.life is Life.INTERRUPTED else ""

    @property
    def can_resume(self) -> bool:
        return (
            self.life is not Life.RUNNING
            and self.status is not Status.COMPLETED
            and not (self.entry.is_manual or self.entry.trouble)
        )


def look_at_runs() -> list[Tile]:
    tiles = []
    for entry, life in registry.list_runs():
        if life is Life.RUNNING:
            try:
                tile = Tile(entry, life, ask(entry, Request.STATUS))
            except (NoAnswerError, ValueError):
                # It may just have ended, which the next look will show.
                tile = Tile(entry, life, answers=entry.life is not Life.RUNNING)
        else:
            report = registry.guard_report(entry.run_id)
            cause = f"{report.cause}; everything is off" if report and not report.unconfirmed else ""
            outputs = tuple({f"the {note.name}": None for note in read_notes(entry.run_id)[0]})
            tile = Tile(entry, life, may_be_on=registry.may_be_on(entry), cause=cause, outputs=outputs)
        tiles.append(tile)
    return tiles


def glance_at(contents: Contents) -> Glance | None:
    last = contents.last
    if not last or contents.checkpoint is None:
        return None
    return Glance(
        float(last["time"]),
        float(last["voltage"]),
        float(last["current"]),
        int(last["mode"]),
        int(last["cycle"]),
        contents.checkpoint.progress,
    )


def instrument_states(contents: Contents, *, is_live: bool, may_be_on: bool) -> dict[str, str]:
    """A state in capitals needs attention."""
    states = dict.fromkeys(contents.header.identities, "ok" if is_live else "idle")
    if is_live:
        states |= {
            event.instrument: "NO READING" if event.kind is EventKind.RETRY else "ok"
            for event in contents.events[-200:]
            if event.instrument
            and event.kind is not EventKind.WARNING
            and event.time_s >= contents.continued_s
        }
    for name in states if may_be_on else ():
        if contents.end and any(text.startswith(f"{name} (") for text in contents.end.unconfirmed):
            states[name] = "NOT CONFIRMED OFF"
    return states


def check_request(entry: Entry, request: Request, text: str) -> None:
    """Raises InputError at once for a step or setting that the run would refuse."""
    if request not in (Request.STEP, Request.SET):
        return
    if not entry.is_manual:
        raise InputError(
            f"The run that writes {entry.log} follows its sequence. Only a manual run is worked by hand."
        )
    bench = load_bench("", Texts(entry.texts))
    if request is Request.STEP:
        manual_step(Plan((), bench.pack, bench.limits, bench.abilities), text)
    else:
        manual_setting({name: device.abilities.controls for name, device in bench.devices.items()}, text)
