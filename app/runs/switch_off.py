"""Switching off from outside a run: `cellbench off`, and the window's ALL OFF."""

import contextlib
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from app.config.bench import load_bench
from app.config.stations import Station, load_stations
from app.config.texts import Texts
from app.runs import off, registry
from app.runs.control import NoAnswerError, Request, ask
from app.runs.locks import hardware_keys, instrument_key, is_in_use
from instruments.errors import InputError

_RUN_STOPS_WITHIN_S = 1.5


@dataclass(frozen=True)
class SwitchedOff:
    confirmed: tuple[str, ...]
    unconfirmed: tuple[str, ...]
    stopped_runs: tuple[str, ...]


def switch_off(
    bench_path: Path, stations: Mapping[str, Station], cause: str = "'cellbench off'"
) -> SwitchedOff:
    """Stops any run that uses the bench, then switches each output off whatever that run did."""
    keys = set(hardware_keys(stations.values()))
    runs = [
        (entry, life)
        for entry, life in _runs()
        if keys & set(entry.instruments) or entry.bench_path == str(bench_path)
    ]
    return _switch_off(stations.values(), runs, cause)


def switch_everything_off(selected: Path | None) -> SwitchedOff:
    """ALL OFF: every run of this user, the selected bench, and any bench that a dead run may have left on."""
    runs = _runs()
    stations: list[Station] = []
    unread: tuple[str, ...] = ()
    try:
        stations += load_stations(str(selected))[1].values() if selected else ()
    except InputError as error:
        unread = (f"The chosen bench is NOT CONFIRMED OFF, because its instruments cannot be read. {error}",)
    for entry, life in runs:
        if not entry.virtual and (life is registry.Life.RUNNING or registry.may_be_on(entry)):
            with contextlib.suppress(InputError):
                stations += load_bench("", Texts(entry.texts)).stations.values()
    done = _switch_off(stations, runs, "ALL OFF")
    return replace(done, unconfirmed=done.unconfirmed + unread)


def _runs() -> list[tuple[registry.Entry, registry.Life]]:
    """No trouble with the list of runs may stand between the operator and off."""
    try:
        return registry.list_runs()
    except OSError:
        return []


def _switch_off(
    stations: Iterable[Station], runs: list[tuple[registry.Entry, registry.Life]], cause: str
) -> SwitchedOff:
    running = [entry for entry, life in runs if life is registry.Life.RUNNING]
    hardware: dict[str, Station] = {}
    confirmed: list[str] = []
    with ThreadPoolExecutor(len(running) + 1) as pool:
        stopping = [pool.submit(_stop, entry, cause) for entry in running]
        for station in filter(lambda each: each.has_output, stations):
            if station.is_virtual:
                # It exists only inside a run, and goes with it.
                confirmed.append(str(station.setup))
            else:
                hardware.setdefault(
                    f"{instrument_key(station.setup.address)} {station.setup.channel}", station
                )
        holders = {
            key: stop for entry, stop in zip(running, stopping, strict=True) for key in entry.instruments
        }

        def after_its_run(station: Station) -> None:
            if stop := holders.get(instrument_key(station.setup.address)):
                stop.exception()

        failed = off.switch_off_hardware(hardware, before=after_its_run)
    unconfirmed = off.describe(failed, hardware)
    confirmed += [str(station.setup) for key, station in hardware.items() if key not in failed]
    reached = {
        instrument_key(station.setup.address) for key, station in hardware.items() if key not in failed
    }
    for entry, life in runs:
        with contextlib.suppress(OSError, InputError):
            if life is not registry.Life.RUNNING and registry.may_be_on(entry):
                outputs = [
                    each for each in load_bench("", Texts(entry.texts)).stations.values() if each.has_output
                ]
                if reached.issuperset(hardware_keys(outputs)):
                    registry.save_guard_report(
                        entry.run_id,
                        registry.GuardReport(time.time(), f"The run did not end, and {cause} was used", ()),
                    )
    return SwitchedOff(tuple(confirmed), unconfirmed, tuple(entry.log for entry in running))


def _stop(entry: registry.Entry, cause: str) -> None:
    """Asks a run to stop and gives it a moment to let its instruments go. One that is frozen is killed."""
    try:
        ask(entry, Request.STOP, cause)
    except NoAnswerError:
        if entry.life is registry.Life.RUNNING and any(map(is_in_use, entry.instruments)):
            with contextlib.suppress(psutil.Error):
                psutil.Process(entry.pid).kill()
    deadline_s = time.monotonic() + _RUN_STOPS_WITHIN_S
    while any(map(is_in_use, entry.instruments)) and time.monotonic() < deadline_s:
        time.sleep(0.02)
