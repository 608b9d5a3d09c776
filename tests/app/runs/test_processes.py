"""Run processes on served benches: their guard, their signals, their locks and their control link."""

import contextlib
import os
import pickle
import signal
import sys
import time
from dataclasses import replace
from multiprocessing.connection import Client
from pathlib import Path

import numpy as np
import psutil
import pytest

from app.runs.watching import registry
from app.runs.watching.control import NoAnswerError, Request, ask
from instruments.virtual.settings import FaultKind
from tools.harness import (
    Log,
    guard_of,
    kill_together,
    scanner,
    serve,
    started,
    wait_for,
    write_bench,
    write_sequence,
)

sends_signals = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no POSIX signals")


@pytest.fixture
def served(tmp_path):
    with serve(write_bench(tmp_path, limits={"reading_age_max": "3 s"})) as bench:
        yield bench


@contextlib.contextmanager
def running(served, text="Discharge at 1 A for 10 minutes", **options):
    folder = served.path.parent
    sequence = write_sequence(folder, f"Record every 0.1 s\n{text}")
    with started(
        "run", sequence, "--bench", served.path, "--out", folder / "log.h5", "--dut", "A7", **options
    ) as run:
        wait_for(lambda: served.outputs_on() and ask(entry(), Request.STATUS))
        yield run


def entry():
    return registry.list_runs()[0][0]


@sends_signals
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_signals_take_the_ordinary_way_to_off(served, tmp_path, name):
    with running(served) as run:
        guard = guard_of(run)
        # As at log-off, the guard gets it too; and as with a closed terminal, nobody reads the output.
        run.stderr.close()
        run.stdout.close()
        for process in (guard, run, run):
            process.send_signal(getattr(signal, name))
        assert run.wait() == 130
    assert served.outputs_on() == []
    assert Log(tmp_path / "log.h5").attrs["status"] == "stopped"
    wait_for(lambda: not guard.is_running())


@pytest.mark.parametrize(
    ("how", "cause"),
    [("SIGKILL", "died"), pytest.param("SIGSEGV", "died", marks=sends_signals), ("SIGSTOP", "hung")],
)
def test_the_guard_switches_off_after_a_death_or_a_hang(cli, served, tmp_path, how, cause):
    with running(served) as run:
        if sys.platform == "win32":
            (run.kill if how == "SIGKILL" else psutil.Process(run.pid).suspend)()
        else:
            os.killpg(run.pid, getattr(signal, how))
        wait_for(lambda: not served.outputs_on())
        assert run.wait() > 0 if sys.platform == "win32" else run.wait() < 0
    result = cli("recover", tmp_path / "log.h5", "--json").json
    assert (result["status"], result["outputs_unconfirmed"]) == ("interrupted", [])
    assert cause in result["reason"]


@pytest.mark.long
@sends_signals
def test_a_hang_of_the_control_loop_alone_is_seen(served, tmp_path):
    """The process lives and its other threads run; only the loop stands still."""
    (tmp_path / "sitecustomize.py").write_text(
        "import signal, time\nsignal.signal(signal.SIGUSR1, lambda *_: time.sleep(600))\n"
    )
    with running(served, env={**os.environ, "PYTHONPATH": str(tmp_path)}) as run:
        run.send_signal(signal.SIGUSR1)
        wait_for(lambda: not served.outputs_on())
        assert run.wait() == -signal.SIGKILL


@pytest.mark.parametrize("how", ["kill", "suspend"])
@pytest.mark.long
def test_a_lost_guard_is_replaced_by_one_that_works(served, how):
    # So that the guard's orders would not fit into a usual pipe.
    served.path.write_text(served.path.read_text("utf-8") + "# A long remark.\n" * 5000, "utf-8")
    with running(served) as run:
        first = guard_of(run)
        getattr(first, how)()
        wait_for(lambda: guard_of(run) not in (None, first))
        time.sleep(0.1)
        assert served.outputs_on() == ["load"]
        run.kill()
        wait_for(lambda: not served.outputs_on())


@pytest.mark.long
def test_after_a_power_cut_the_outputs_are_reported_and_the_run_resumes_at_a_new_address(
    cli, served, tmp_path
):
    with running(served, "Discharge at 1 A for 3 s\nCharge at 1 A for 1 s") as run:
        time.sleep(0.5)
        kill_together(run.pid, guard_of(run).pid)
    assert cli("runs", "--json").json["runs"][0]["state"] == "OUTPUT MAY BE ON"
    assert "cellbench off" in cli("recover", tmp_path / "log.h5").out
    assert served.outputs_on() == ["load"]
    assert cli("off", "--bench", served.path).status == 0
    assert cli("runs", "--json").json["runs"][0]["state"] == "INTERRUPTED"

    with serve(write_bench(tmp_path / "wrong", virtual={"wiring": "reversed"})) as wrong:
        assert cli("resume", tmp_path / "log.h5", "--bench", wrong.path).status == 2
    assert [path.name for path in tmp_path.glob("log*")] == ["log.h5"]
    with serve(write_bench(tmp_path / "moved")) as moved:
        assert cli("resume", tmp_path / "log.h5", "--bench", moved.path).status == 0
    log = Log(tmp_path / "log.h5")
    assert log["steps/discharge_ah"][0] * 3600 == pytest.approx(log["steps/duration"][0], rel=0.05)
    assert log["steps/end_time"][0] > log["steps/duration"][0] + 0.5
    assert (log.attrs["dut"], len(log.events("gap"))) == ("A7", 1)


def test_an_instrument_in_use_is_refused_by_name_and_off_still_works(cli, served, tmp_path):
    with running(served) as run:
        for command in (["run", "cccv-charge", "--out", tmp_path / "second.h5"], ["probe"]):
            ran = cli(*command, "--bench", served.path)
            assert ran.status == 2
            assert f"log.h5, DUT A7 (process {run.pid})" in ran.err
        assert cli("recover", tmp_path / "log.h5").status == cli("resume", tmp_path / "log.h5").status == 2
        assert served.outputs_on() == ["load"]
        assert cli("off", "--bench", served.path).status == 0
        assert served.outputs_on() == []
        assert run.wait() == 130


def test_off_does_not_wait_for_a_frozen_run(cli, served):
    with running(served) as run:
        guard = guard_of(run)
        psutil.Process(run.pid).suspend()
        guard.kill()
        assert (cli("off", "--bench", served.path).status, served.outputs_on()) == (0, [])


def test_control_and_snapshot_from_the_command_line(cli, served, tmp_path):
    out = tmp_path / "log.h5"
    with running(served, "Discharge at 1 A for 10 minutes\nCharge at 1 A for 10 minutes") as run:
        for request, outputs in (("pause", []), ("continue", ["load"]), ("next", ["supply"])):
            assert cli("control", out, request).status == 0
            wait_for(lambda outputs=outputs: served.outputs_on() == outputs)
        cli("control", out, "note", "smells", "fine")
        assert cli("snapshot", out, "--out", tmp_path / "so-far.h5").status == 0
        assert "snapshot" in cli("resume", tmp_path / "so-far.h5").err
        wait_for(lambda: "CHARGING (CCCM)" in cli("runs").out)
        cli("control", out, "stop")
        assert run.wait() == 130
    so_far, log = Log(tmp_path / "so-far.h5"), Log(out)
    # A snapshot ends with the newest reading, which need not have become a row.
    rows = so_far["voltage"][:-1]
    assert np.array_equal(rows, log["voltage"][: len(rows)]) and len(rows) > 2
    assert log.events("note") == ["smells fine"]


def test_the_control_link_is_private_and_unpickles_nothing(served, tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    with running(served):
        # A named pipe lies in no folder.
        assert sys.platform == "win32" or Path(entry().link_address).parent.stat().st_mode & 0o077 == 0
        with Client(entry().link_address) as link:
            link.send_bytes(pickle.dumps(Trap()))
            with pytest.raises(EOFError):
                link.recv_bytes()
        with pytest.raises(NoAnswerError):
            ask(replace(entry(), link_token="guess"), Request.STOP)
        assert ask(entry(), Request.STATUS).current_a == pytest.approx(-1, abs=0.01)
        assert not (tmp_path / "unpickled").exists()


def test_a_crossed_limit_is_answered_by_off_before_another_reading(served, tmp_path):
    with running(served, "Charge at 1 A for 10 minutes") as run:
        with served.server.now() as bench:
            bench.circuit.cells.soc[:] = 1.045
            bench.advance(0.001)
            crossed_s = time.perf_counter()
        assert run.wait() == 3
    off_s = next(time_s for time_s, data in served.heard("supply") if time_s > crossed_s and b"OFF" in data)
    assert (
        sum(crossed_s < time_s < off_s for time_s, data in served.heard("load") if b"MEAS:VOLT" in data) == 1
    )
    log = Log(tmp_path / "log.h5")
    assert (log.attrs["status"], log["voltage"][-1] > 4.25) == ("tripped", True)
    assert "cell_voltage_max" in log.attrs["reason"]


def test_a_dead_port_delays_no_other_and_the_guard_goes_on_trying(served, tmp_path):
    with running(served) as run:
        served.inject(FaultKind.UNPLUGGED, "load")
        wait_for(lambda: sum(b"CH1,OFF" in data for _, data in served.heard("supply")) > 1)
        assert run.poll() is None
        assert "NOT CONFIRMED OFF" in run.communicate()[1]
    assert (run.returncode, served.outputs_on()) == (3, ["load"])
    with served.server.now() as bench:
        bench.ports["load"].emulator.faults.clear()
    wait_for(lambda: not served.outputs_on())
    wait_for(lambda: not registry.may_be_on(entry()))


def test_a_slow_scanner_does_not_slow_the_other_readings(cli, tmp_path):
    with serve(write_bench(tmp_path, pack={"series": 4}, instruments={"scanner": scanner(4, 16)})) as served:
        sequence = write_sequence(tmp_path, "Record every 0.1 s\nDischarge at 1 A for 3 s")
        assert cli("run", sequence, "--bench", served.path, "--out", tmp_path / "log.h5").status == 0
    log = Log(tmp_path / "log.h5")
    scans = np.isfinite(log["cell_voltage"][:, 0]).sum()
    assert 1 <= scans <= 5
    assert np.isfinite(log["voltage"]).sum() > 3 * scans
