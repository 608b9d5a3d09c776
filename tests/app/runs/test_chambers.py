"""A chamber is logged, held to the limits, and left as the bench says."""

import contextlib
import math
import time
from collections import deque

import numpy as np
import pytest

from app.benches.probe import probe
from app.config.bench import load_bench
from app.logs.records import Checkpoint
from app.runs.base.clock import Bell, RealClock
from app.runs.base.instrument_worker import InstrumentWorker
from app.runs.live.rig import Rig
from app.runs.live.run_process import execute
from app.runs.live.wiring import wire_up
from app.runs.preparing.preflight import load_test
from app.runs.preparing.starting_point import Job
from app.runs.safety import shutdown
from app.runs.safety.custody import Custody
from app.runs.sharing.wishes import Wish
from app.runs.watching import registry
from app.runs.watching.control import Mailbox, Request, ask
from app.runs.watching.unconfirmed import read_notes
from app.sequences.form import form_of
from controllers.sequence.language.grammar import parse_line
from instruments.drivers.modbus import Modbus
from instruments.errors import InputError, LinkError
from tools.harness import (
    LINEAR_CELL,
    Log,
    instrument,
    serve,
    simulate,
    started,
    wait_for,
    write_bench,
    write_sequence,
)


def bench_with(folder, driver="watlow-f4t", keys=None, others=None, **tables):
    instruments = {"chamber": instrument(driver, **(keys or {})), **(others or {})}
    return write_bench(folder, instruments=instruments, **({"sampling": {"period": "5 s"}} | tables))


def fault(kind, name="chamber", at="30 s", **keys):
    return {"faults": [{"kind": kind, "instrument": name, "at": at, **keys}]}


def chamber_of(run):
    return run.bench.ports["chamber"].emulator


@pytest.mark.parametrize(("is_fahrenheit", "decimals"), [(False, 0), (False, 1), (True, 0), (True, 1)])
def test_an_f4_is_understood_in_any_scale(tmp_path, is_fahrenheit, decimals):
    bench = load_bench(str(bench_with(tmp_path, "watlow-f4")))
    wiring = wire_up(bench)
    emulator = wiring.virtual.ports["chamber"].emulator
    emulator.is_fahrenheit, emulator.decimals = is_fahrenheit, decimals
    driver = shutdown.build(bench.devices["chamber"], wiring.connect)
    driver.go_to(-20)
    assert emulator.register(300) == (-4 if is_fahrenheit else -20) * 10**decimals
    assert (driver.read().air_c, driver.read().set_point_c) == pytest.approx((25, -20), abs=0.15)


def test_probe_reads_the_air_and_the_set_point(tmp_path):
    probed = probe(load_bench(str(bench_with(tmp_path, "espec-p300", {"unit": 3}))))["chamber"]
    assert probed.readings == pytest.approx({"air_temperature": 25, "set_point": 25}, abs=0.15)


@pytest.mark.parametrize(
    ("after_trip", "is_trip", "set_point_c", "is_running"),
    [
        ("20 °C", False, 35, True),
        ("20 °C", True, 20, True),
        ("hold", True, 35, True),
        ("off", True, 35, False),
    ],
)
def test_only_a_trip_moves_the_chamber_and_as_the_bench_says(
    tmp_path, after_trip, is_trip, set_point_c, is_running
):
    virtual = {"ambient": "35 °C", **(fault("panel-off", "load") if is_trip else {})}
    run = simulate(
        bench_with(tmp_path, "espec-p300", {"after_trip": after_trip}, virtual=virtual),
        "Discharge at 1 A for 1 min\n",
        watch=lambda wiring: setattr(wiring.virtual.ports["chamber"].emulator, "is_running", True),
    )
    assert run.log.attrs["status"] == ("tripped" if is_trip else "completed")
    assert (chamber_of(run).set_point_c, chamber_of(run).is_running) == (set_point_c, is_running)
    assert run.log["chamber_temperature"] == pytest.approx(35, abs=0.2)
    assert set(run.log["chamber_set_point"]) == {35}


@pytest.mark.parametrize(
    ("driver", "virtual", "reason"),
    [
        ("watlow-f4", fault("stuck"), "well past the limit temperature_max"),
        ("espec-p300", fault("protection"), "shows an alarm"),
        ("watlow-f4t", fault("timeout", **{"for": "12 s"}), "Readings have been missing"),
    ],
)
def test_a_chamber_that_fails_is_a_trip(tmp_path, driver, virtual, reason):
    run = simulate(bench_with(tmp_path, driver, virtual=virtual), "Discharge at 0.1 A for 1 hour\n")
    assert run.log.attrs["status"] == "tripped" and reason in run.log.attrs["reason"]
    assert run.bench.outputs_on == []


def test_with_no_sensor_cold_air_bars_a_charge(tmp_path):
    run = simulate(bench_with(tmp_path, virtual={"ambient": "-10 °C"}), "Charge at 1 A for 1 min\n")
    assert "charge_temperature_min" in run.log.attrs["reason"] and run.log["charge_ah"][-1] < 1e-4


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"after_trip": "off"}, "cannot stop its chamber"),
        ({"after_trip": "90 °C"}, "outside the limits"),
        ({"after_trip": "cool"}, "write a temperature"),
        ({"tolerance": "0 K"}, "between 0.1 and 10 K"),
    ],
)
def test_a_chamber_that_makes_no_sense_is_refused(tmp_path, keys, said):
    with pytest.raises(InputError, match=said):
        load_bench(str(bench_with(tmp_path, keys=keys)))


@pytest.mark.parametrize("driver", ["watlow-f4", "watlow-f4t", "espec-p300"])
def test_the_step_waits_for_the_air_and_then_soaks(tmp_path, driver):
    path = bench_with(tmp_path, driver, others={"probe": instrument("r4dcb08")})
    log = simulate(path, "Set chamber to 15 °C and soak for 2 min\nDischarge at 1 A for 1 min\n").log
    assert list(log["steps/reason"]) == ["temperature reached", "time", "time"]
    # 8 K at 2 K a minute, a minute's lag from 2 K to 1 K, and 30 s there.
    assert log["steps/duration"] == pytest.approx([240 + 60 * math.log(2) + 30, 120, 60], abs=15)
    assert log.of_step("temperature", 3) == pytest.approx(15, abs=0.3)
    assert set(log.of_step("chamber_set_point", 3)) == {15} and not log.of_step("current", 1).any()


@pytest.mark.long
def test_one_sequence_measures_the_capacity_at_three_temperatures(tmp_path):
    path = bench_with(tmp_path, others={"relay": instrument("waveshare-relay")}, virtual={"soc": "90 %"})
    (tmp_path / "linear.cell.toml").write_text(f'{LINEAR_CELL}activation_energy = "40 kJ/mol"\n', "utf-8")
    sequence = """For air = 0 °C, 25 °C, 40 °C:
    Set chamber to 25 °C
    Charge CCCV at 1 A to 4.2 V until 20 mA
    Set chamber to {air} and soak for 5 min
    Discharge at 1 A until 3.0 V
"""
    log = simulate(path, sequence).log
    ohms = 0.05 * np.exp(40e3 / 8.314462 * (1 / (np.array([0, 25, 40]) + 273.15) - 1 / 298.15))
    measured_ah = log["steps/capacity_ah"][~np.isnan(log["steps/capacity_ah"])]
    assert measured_ah == pytest.approx(1 - (0.02 * 0.05 + ohms) / 1.2, abs=0.004)
    assert log.attrs["status"] == "completed" and not any(log["steps/mark"])


def test_with_no_chamber_the_operator_is_asked_and_the_soak_follows(tmp_path):
    asked = []

    def operator(record, mailbox):
        if isinstance(record, Checkpoint) and record.progress.action == "Pause" and not asked:
            asked.append(record.progress.message)
            mailbox.requests.append((Request.CONTINUE, ""))

    log = simulate(write_bench(tmp_path), "Set chamber to 10 °C, then soak for 20 s\n", operator).log
    assert asked == ["Bring the cell to 10 °C. It then soaks for 20 s"]
    assert log["steps/duration"][1] == pytest.approx(20, abs=0.01)


def test_a_soak_survives_the_form_and_counts_in_the_dry_run(tmp_path, cli):
    line = "Set temperature to 0 °C and soak for 2 hours"
    assert str(parse_line("set the chamber to 0 °C and soak 2 hours")) == form_of(line).sentence() == line
    found = cli("check", write_sequence(tmp_path, line), "--bench", bench_with(tmp_path), "--json").json
    assert found["duration_s"] == pytest.approx(7200, abs=5) and "waits for the chamber" in str(found)


def test_a_set_point_that_the_cell_or_the_chamber_cannot_take_is_refused(tmp_path):
    with pytest.raises(InputError, match="outside the limits"):
        load_test(str(write_sequence(tmp_path, "Set chamber to 90 °C\n")), str(bench_with(tmp_path)))
    path = bench_with(tmp_path, others={"probe": instrument("r4dcb08")}, limits={"temperature_min": "-60 °C"})
    with pytest.raises(InputError, match="takes only -40 to 100 °C"):
        simulate(path, "Set chamber to -50 °C\n")


@pytest.mark.parametrize(
    ("driver", "at", "reason"),
    [
        ("watlow-f4t", "1 min", "come no nearer to -10 °C"),
        ("watlow-f4", "25 min", "has been far from -10 °C"),
        ("espec-p300", "1 min", "has stopped by itself"),
    ],
)
def test_a_chamber_that_stops_is_a_trip(tmp_path, driver, at, reason):
    path = bench_with(tmp_path, driver, virtual=fault("panel-off", at=at))
    assert reason in simulate(path, "Set chamber to -10 °C\nRest for 2 hours\n").log.attrs["reason"]


def test_a_changed_set_point_trips_and_the_run_goes_on_only_after_another_soak(tmp_path):
    def turn_the_knob(record, _):
        if isinstance(record, Checkpoint) and record.progress.action == "Discharge":
            emulators[0].set_point_c = 30

    emulators, path = [], bench_with(tmp_path)
    run = simulate(
        path,
        "Set chamber to 15 °C and soak for 3 min\nDischarge at 1 A for 1 min\n",
        turn_the_knob,
        watch=lambda wiring: emulators.append(wiring.virtual.ports["chamber"].emulator),
    )
    assert "set to 30.0 °C instead of 15 °C" in run.log.attrs["reason"]
    log = Log(execute(Job(str(run.outcome.log), resume=True), Mailbox()).log)
    again = (log["time"] > run.log["time"][-1]) & (log["current"] < -0.5)
    assert log.attrs["status"] == "completed" and log["steps/duration"][-1] == pytest.approx(60, abs=0.1)
    assert log["chamber_temperature"][again] == pytest.approx(15, abs=0.2)
    assert log["time"][again][0] - run.log["time"][-1] > 300 + 180


@pytest.mark.long
@pytest.mark.serial
def test_a_shared_chamber_moves_when_both_runs_ask_and_its_last_guard_brings_it_back(tmp_path):
    def begin(place, sequence):
        tables = {
            "supply": None,
            "load": None,
            "meter": instrument("keysight-34461a", address=served.server.addresses[f"meter{place}"]),
            "chamber": instrument("watlow-f4", address=served.server.addresses["chamber"], place=place),
        }
        bench = write_bench(tmp_path / str(place), instruments=tables)
        log = bench.with_name("log.h5")
        return started("run", write_sequence(bench.parent, sequence), "--bench", bench, "--out", log)

    def told(run, text):
        assert any(text in line for line in run.stderr), text

    meters = {f"meter{place}": instrument("keysight-34461a") for place in (1, 2)}
    with serve(bench_with(tmp_path, "watlow-f4", others=meters)) as served:
        chamber = served.server.bench.ports["chamber"].emulator
        with begin(1, "Rest for 1 h\nSet chamber to 10 °C\n") as first:
            told(first, "Checks passed")
            with begin(2, "Set chamber to 10 °C\n") as second:
                told(second, "The others ask for no change")
                assert chamber.set_point_c == 25
                ask(next(entry for entry, _ in registry.list_runs() if entry.pid == first.pid), Request.NEXT)
                wait_for(lambda: chamber.set_point_c == 10)
                told(second, "The chamber is set to 10 °C")
            wait_for(lambda: len(read_notes()[0]) == 1)
            assert chamber.set_point_c == 10 and first.poll() is None
        wait_for(lambda: chamber.set_point_c == 25)


@pytest.mark.parametrize("is_stuck", [True, False])
def test_leaving_the_chamber_holds_up_no_output_and_comes_before_its_move(tmp_path, monkeypatch, is_stuck):
    wirings, seen = [], []

    def withdraw(_):
        virtual = wirings[0].virtual
        deadline_s = time.monotonic() + 3
        while is_stuck and virtual.circuit.current_a and time.monotonic() < deadline_s:
            time.sleep(0.01)
        seen.append((is_stuck and virtual.circuit.current_a, virtual.ports["chamber"].emulator.set_point_c))
        if not is_stuck:
            raise OSError("the disk has gone")

    monkeypatch.setattr(Wish, "withdraw", withdraw)
    path = bench_with(tmp_path, "espec-p300", virtual={"ambient": "35 °C", **fault("protection")})
    run = simulate(path, "Discharge at 1 A for 1 min\n", watch=wirings.append)
    assert (seen, run.bench.outputs_on, chamber_of(run).set_point_c) == ([(0, 35)], [], 25)


def test_a_chamber_that_is_lost_again_as_a_run_goes_on_is_not_said_to_be_set(tmp_path, monkeypatch):
    def lost(*_):
        raise LinkError("no reply")

    def reconnect(rig, itself=Rig.reconnect):
        itself(rig)
        monkeypatch.setattr(Modbus, "ask", lost)

    monkeypatch.setattr(Rig, "reconnect", reconnect)
    virtual = fault("unplugged", **{"for": "20 s"})
    path = bench_with(tmp_path, virtual=virtual, run={"continue_after_lost_link": True})
    (unconfirmed,) = simulate(path, "Discharge at 1 A for 5 min\n").outcome.end.unconfirmed
    assert unconfirmed.startswith("chamber")


@pytest.mark.parametrize("starts", [True, False])
def test_only_a_run_that_starts_answers_for_a_chamber_left_in_doubt(tmp_path, monkeypatch, starts):
    settled = set()
    monkeypatch.setattr(Custody, "settle_earlier", lambda _, names: settled.update(names))
    sequence, path = write_sequence(tmp_path, "Rest for 5 s\n"), bench_with(tmp_path)
    job = Job(str(tmp_path / "log.h5"), str(sequence), str(path), speed=math.inf)
    execute(job, Mailbox(), go_ahead=lambda _: starts)
    assert settled == {"supply", "load", *["chamber"] * starts}


@pytest.mark.serial
def test_a_slow_chamber_is_given_the_time_to_move_on_its_own_link(tmp_path, monkeypatch):
    monkeypatch.setattr(shutdown, "switch_off_afresh", lambda *_: "it was cut short")
    with serve(bench_with(tmp_path, "espec-p300", {"after_trip": "20 °C"})) as served:
        device, clock = load_bench(str(served.path)).devices["chamber"], RealClock()
        driver = shutdown.build(device, shutdown.hardware_link)
        worker = InstrumentWorker(device, driver, clock, Bell(), deque(), gives_voltage=False)
        with contextlib.closing(worker):
            worker.identity = driver.identify()
            assert shutdown.at_end_of_run(worker, shutdown.hardware_link, clock) is None
        assert served.server.bench.ports["chamber"].emulator.set_point_c == 20
