"""A run's answerability for its real outputs: from learning who they are until they are confirmed off."""

import contextlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from app.config.bench import Bench
from app.runs.base.locks import reserve_units, shares_instruments
from app.runs.safety.guard import Orders
from app.runs.safety.heartbeat import IN_JOB, Heartbeat
from app.runs.watching import registry
from app.runs.watching.unconfirmed import Note, Outlet, read_notes
from controllers.sequence.execution.state import EventKind
from instruments.errors import DiskError, InputError, InstrumentError


class Custody:
    def __init__(
        self, bench: Bench, entry: registry.Entry, holder: str, tell: Callable[[EventKind, str], None]
    ) -> None:
        # Until then an instrument that has answered may be another run's, and must be left alone.
        self.has_units = False
        self._bench = bench
        self._entry = entry
        self._holder = holder
        self._tell = tell
        self._notes: list[Note] = []
        self._guard: Heartbeat | None = None

    def check_nothing_is_left_behind(self, outputs: Collection[str], identities: Mapping[str, str]) -> None:
        """A run that goes on with another unit or channel would leave its own on, and keep its guard away."""
        here = [Outlet.of(self._bench.devices[name], identities[name]) for name in outputs]
        for note in read_notes(self._entry.run_id)[0]:
            # One that has no serial number is taken at its word when its address has changed.
            if not any(note.outlet.is_among([replace(each, key=note.outlet.key)]) for each in here):
                raise InputError(
                    f"The {note.name} that this run used may still be on, and the run would go on with "
                    "another unit or channel. Press ALL OFF, or run 'cellbench off' on its old bench file. "
                    "If that cannot reach it, "
                    f"switch it off by hand and dismiss the warning ('cellbench dismiss {self._entry.log}')."
                )

    def lock_units(self, identities: Mapping[str, str], held: contextlib.ExitStack) -> None:
        try:
            held.enter_context(reserve_units(self._bench.devices, identities, self._holder))
        except OSError as error:
            raise unlisted(error) from error
        self.has_units = True

    def begin(
        self, outputs: Collection[str], identities: Mapping[str, str], is_over: Callable[[], object]
    ) -> None:
        """Notes each output as one that may be on, and starts the guard."""
        bench, entry = self._bench, self._entry
        if bench.is_virtual:
            return
        self._notes = [
            entry.note(device, identities[name])
            for name, device in bench.devices.items()
            # By hand, any board may come to be switched on.
            if (name in outputs or (device.has_output and entry.is_manual)) and not device.is_virtual
        ]
        # Each note repeats the entry, and the orders must fit into the guard's pipe.
        orders = Orders(entry, bench.notify_command, tuple(replace(each, entry={}) for each in self._notes))
        may_share = shares_instruments(bench.devices.values())
        self._guard = Heartbeat(orders, self._tell, may_share=may_share)
        if may_share:
            # No guard has the orders while the run waits for a place, and next it may close a relay.
            self._guard.wait_until_standing(is_over)
        try:
            for note in self._notes:
                note.save()
        except OSError as error:
            raise unlisted(error) from error

    def wait_for_guard(self) -> list[str]:
        """Returns what the operator should know of it."""
        if self._guard:
            self._guard.wait_until_standing()
        return [IN_JOB] if self._guard and self._guard.is_in_job else []

    def arm(self) -> None:
        if self._guard:
            self._guard.arm()

    def alive(self) -> None:
        if self._guard:
            self._guard.alive()

    def check_guard(self) -> None:
        if self._guard and self._guard.failure:
            raise InstrumentError(self._guard.failure)

    def settle_earlier(self, confirmed: Collection[str]) -> None:
        """These outputs are off, which answers what earlier runs had left in doubt of them."""
        if outlets := [note.outlet for note in self._notes if note.name in confirmed]:
            earlier = [note for note in read_notes()[0] if note not in self._notes]
            registry.confirm_late([note for note in earlier if note.outlet.is_among(outlets)], "a later run")

    def end(self, outputs: Collection[str], unconfirmed: Mapping[str, str]) -> None:
        """`unconfirmed` has a sentence for each output that the guard must go on with."""
        self.settle_earlier([name for name in outputs if name not in unconfirmed])
        for note in self._notes:
            if note.name not in unconfirmed:
                note.remove()
        if unconfirmed:
            self.release_guard(tuple(unconfirmed.values()))
        elif self._guard:
            self._guard.disarm()

    def release_guard(self, unconfirmed: tuple[str, ...] = ()) -> None:
        """Should the run die before its journal says that all is off, only the guard can say so."""
        guard, self._guard = self._guard, None
        if guard:
            guard.release(unconfirmed)


def unlisted(error: OSError) -> DiskError:
    return DiskError(f"Cellbench cannot keep its list of runs: {error}. Nothing was switched on.")
