"""What can be done to a bench outside a run: look at it, and switch it off."""

import contextlib
import math
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import psutil

from app.config.bench import Bench, Station, load_bench
from app.config.texts import Texts
from app.runs import off, registry
from app.runs.control import NoAnswerError, Request, ask
from app.runs.locks import hardware_keys, instrument_key, is_in_use, reserve
from app.runs.wiring import Wiring, wire_up
from instruments.errors import CellbenchError, InputError, LinkError
from instruments.roles import Measurement

_RUN_STOPS_WITHIN_S = 1.5


@dataclass(frozen=True)
class Probed:
    identity: str = ""
    measurement: Measurement | None = None
    error: CellbenchError | None = None

    def readings(self) -> dict[str, object]:
        """What it reads, by the names of `probe --json`."""
        if (measured := self.measurement) is None:
            return {}
        values: dict[str, object] = {
            "voltage": None if math.isnan(measured.voltage_v) else measured.voltage_v,
            "current": None if math.isnan(measured.current_a) else measured.current_a + 0.0,
            "output_on": measured.output_on,
            "cell_voltage": list(measured.cell_voltages_v) or None,
            "temperature": list(measured.temperatures_c) or None,
            "alarms": list(measured.alarms) or None,
        }
        return {name: value for name, value in values.items() if value is not None}


def probe(bench: Bench) -> dict[str, Probed]:
    """Identifies each instrument and reads it once. Switches nothing on, and nothing off."""
    wiring = wire_up(bench)
    stations = bench.stations.values()
    with (
        reserve(stations, "a test of the connection"),
        ThreadPoolExecutor(1 if wiring.virtual else len(stations)) as pool,
    ):
        return dict(
            zip(bench.stations, pool.map(lambda station: _probe(station, wiring), stations), strict=True)
        )


def _probe(station: Station, wiring: Wiring) -> Probed:
    identity = ""
    with contextlib.closing(off.build(station, wiring.connect)) as instrument:
        try:
            try:
                identity = instrument.identify()
            except LinkError:
                identity = instrument.identify()
            instrument.prepare()
            return Probed(identity, instrument.read())
        except CellbenchError as error:
            return Probed(identity, error=error)


@dataclass(frozen=True)
class SwitchedOff:
    confirmed: tuple[str, ...]
    unconfirmed: tuple[str, ...]
    stopped_runs: tuple[str, ...]


def switch_off(bench: Bench, cause: str = "'cellbench off'") -> SwitchedOff:
    """Stops any run that uses the bench, then switches each output off whatever that run did."""
    keys = set(hardware_keys(bench.stations.values()))
    runs = [
        (entry, life)
        for entry, life in _runs()
        if keys & set(entry.instruments) or entry.bench_path == str(bench.text.path)
    ]
    return _switch_off([bench], runs, cause)


def switch_everything_off(selected: Bench | None) -> SwitchedOff:
    """ALL OFF: every run of this user, the selected bench, and any bench that a dead run may have left on."""
    runs = _runs()
    benches = [selected] if selected else []
    for entry, life in runs:
        if not entry.virtual and (life is registry.Life.RUNNING or registry.may_be_on(entry)):
            with contextlib.suppress(InputError):
                benches.append(load_bench("", Texts(entry.texts)))
    return _switch_off(benches, runs, "ALL OFF")


def _runs() -> list[tuple[registry.Entry, registry.Life]]:
    """No trouble with the list of runs may stand between the operator and off."""
    try:
        return registry.list_runs()
    except OSError:
        return []


def _switch_off(
    benches: Iterable[Bench], runs: list[tuple[registry.Entry, registry.Life]], cause: str
) -> SwitchedOff:
    running = [entry for entry, life in runs if life is registry.Life.RUNNING]
    hardware: dict[str, Station] = {}
    unconfirmed: list[str] = []
    confirmed: list[str] = []
    with ThreadPoolExecutor(len(running) + 1) as pool:
        stopping = [pool.submit(_stop, entry, cause) for entry in running]
        for bench in benches:
            wiring = wire_up(bench)
            for station in bench.stations.values():
                if station.has_output and not station.is_virtual:
                    hardware.setdefault(
                        f"{instrument_key(station.setup.address)} {station.setup.channel}", station
                    )
                elif station.has_output:
                    reason = off.switch_off_afresh(station, wiring.connect, wiring.clock)
                    (unconfirmed if reason else confirmed).append(
                        off.not_confirmed(station, reason) if reason else str(station.setup)
                    )
        holders = {
            key: stop for entry, stop in zip(running, stopping, strict=True) for key in entry.instruments
        }

        def after_its_run(station: Station) -> None:
            if stop := holders.get(instrument_key(station.setup.address)):
                stop.exception()

        failed = off.switch_off_hardware(hardware, before=after_its_run)
    unconfirmed += off.describe(failed, hardware)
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
    return SwitchedOff(tuple(confirmed), tuple(unconfirmed), tuple(entry.log for entry in running))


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
