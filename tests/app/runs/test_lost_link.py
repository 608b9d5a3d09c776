"""A bench may ask that a run goes on by itself when a lost link comes back."""

import numpy as np
import pytest

from app.analysis.recorded.stored_log import open_finished
from app.analysis.recorded.time_charts import time_charts
from app.runs.safety.all_off import switch_everything_off
from app.runs.watching.overview import look_at_runs
from controllers.sequence.execution.state import Event
from instruments.virtual.settings import FaultKind
from tools.harness import Log, scanner, serve, simulate, started, wait_for, write_bench, write_sequence

ASKS = {"continue_after_lost_link": True}
CYCLE = (
    "Charge at 1 A until 3.7 V\nRepeat for 20 minutes:\n    Discharge at 1 A until 3.4 V\n    Rest for 1 h"
)


def lost(instrument, at_s, for_s, kind="unplugged"):
    return {"kind": kind, "instrument": instrument, "at": f"{at_s} s", "for": f"{for_s} s"}


def run_with(folder, *faults, sequence=CYCLE, run=ASKS, report=lambda *_: None, **changes):
    virtual = {"faults": list(faults), "noise": False}
    bench = write_bench(folder, instruments={"scanner": scanner(1)}, virtual=virtual, run=run, **changes)
    return simulate(bench, sequence, report)


@pytest.mark.parametrize("at_s", [50, 149, 400])
@pytest.mark.parametrize(("instrument", "for_s"), [("scanner", 600), ("load", 8), ("supply", 8)])
def test_it_goes_on_and_ends_as_an_unbroken_run(tmp_path, instrument, for_s, at_s):
    whole = run_with(tmp_path / "whole").log
    run = run_with(tmp_path, lost(instrument, at_s, for_s))
    log = run.log
    assert (log.attrs["status"], run.bench.outputs_on) == ("completed", [])
    assert len(log.events("trip") + log.events("fault")) == len(log.events("gap")) == 1
    assert list(log["steps/reason"]) == list(whole["steps/reason"]) and not any(log["steps/mark"])
    assert log["steps/duration"].sum() == pytest.approx(whole["steps/duration"].sum(), abs=8)
    assert log["steps/capacity_ah"][1] == pytest.approx(whole["steps/capacity_ah"][1], abs=0.003)
    assert np.all(np.diff(log["time"]) > 0) and not run.bench.circuit.overlapped


@pytest.mark.parametrize(("for_s", "boxes"), [(8, 0), (60, 1)])
def test_an_output_that_may_be_on_while_it_waits_is_kept_on_screen(tmp_path, monkeypatch, for_s, boxes):
    shown = []
    monkeypatch.setattr("app.runs.live.lost_link.keep_on_screen", shown.append)
    run_with(tmp_path, lost("load", 400, for_s))
    assert ["OUTPUT MAY BE ON" in each.title for each in shown] == [True] * boxes


def test_a_jump_that_was_taken_while_readings_were_missing_is_still_made(tmp_path, monkeypatch):
    loops = []
    monkeypatch.setattr("app.runs.live.run_process.take_changes", lambda loop, _: loops.append(loop))

    def jump(record, _):
        if isinstance(record, Event) and record.kind in ("trip", "fault"):
            loops[0].engine.go_to(2)

    sequence = "Charge at 1 A for 100 s\nRest for 1 s\nRest for 2 s"
    log = run_with(tmp_path, lost("supply", 50, 8), sequence=sequence, report=jump).log
    assert list(log["steps/line"]) == [1, 3] and log["steps/duration"][0] < 70


def test_only_if_the_bench_asks(tmp_path):
    assert run_with(tmp_path, lost("scanner", 50, 20), run={}).log.attrs["status"] == "tripped"


def test_a_load_that_went_on_discharging_leaves_no_capacity(tmp_path):
    log = run_with(tmp_path, lost("load", 400, 60)).log
    assert log.attrs["status"] == "completed" and log.events("unconfirmed")
    assert np.isnan(log["steps/capacity_ah"][1]) and "not confirmed off" in log["steps/mark"][1]


@pytest.mark.parametrize(
    ("faults", "changes", "said"),
    [
        ([lost("scanner", 50, 4000)], {}, "was not back within"),
        ([lost("scanner", 20 + 60 * each, 8) for each in range(12)], {}, "lost 11 times"),
        ([lost("scanner", 50, 20, "overload")], {}, "open sensor"),
        ([], {"limits": {"cell_voltage_min": "3.4 V"}, "sequence": "Discharge at 1 A for 1 h"}, "limit"),
        # A limit is read while it waits, and is gone again before the link is back.
        ([lost("supply", 50, 600), lost("scanner", 200, 60, "sense-off")], {}, "cell_voltage_min"),
        # The load cannot be reached, and drains the cell meanwhile.
        ([lost("load", 50, 400)], {"sequence": "Discharge at 2 A for 10 min"}, "was expected"),
    ],
)
def test_what_it_does_not_go_on_after(tmp_path, faults, changes, said):
    run = run_with(tmp_path, *faults, **changes)
    assert run.log.attrs["status"] == "tripped" and said in run.log.attrs["reason"]
    assert len(run.log.events("gap")) == (10 if len(faults) > 10 else 0)


def test_a_run_that_is_stopped_while_it_waits_is_continued_by_the_operator(cli, tmp_path):
    def stop(record, mailbox):
        if isinstance(record, Event) and "goes on by itself" in record.text:
            mailbox.stop("the test")

    path = run_with(tmp_path, lost("scanner", 400, 600), report=stop).outcome.log
    assert (Log(path).attrs["status"], Log(path).events("gap")) == ("stopped", [])
    assert cli("resume", path, "--json").json["capacity_ah"] == pytest.approx(1 / 6, abs=0.003)


@pytest.mark.long
def test_over_the_network_it_waits_goes_on_and_obeys_all_off(tmp_path):
    bench = write_bench(
        tmp_path, instruments={"scanner": scanner(1)}, limits={"reading_age_max": "3 s"}, run=ASKS
    )
    sequence, log = write_sequence(tmp_path, "Discharge at 1 A for 1 h"), tmp_path / "log.h5"

    def lose(name, state):
        wait_for(lambda: [tile.state for tile in look_at_runs()] == ["DISCHARGING (CC)"], poll_s=0.1)
        served.inject(FaultKind.UNPLUGGED, name)
        wait_for(lambda: [tile.state for tile in look_at_runs()] == [state], poll_s=0.1)

    def mend(name):
        with served.server.now() as emulated:
            emulated.ports[name].emulator.faults.clear()

    with serve(bench) as served, started("run", sequence, "--bench", served.path, "--out", log) as run:
        lose("load", "OUTPUT MAY BE ON")
        mend("load")
        lose("scanner", "WAITING FOR LINK")
        assert served.outputs_on() == []
        switch_everything_off(None)
        mend("scanner")
        assert run.wait(60) == 130 and served.outputs_on() == []
    assert len(Log(log).events("gap")) == 1


def test_a_reports_curves_stop_at_the_gap(tmp_path):
    log = open_finished(run_with(tmp_path, lost("scanner", 50, 600)).outcome.log)
    (chart,) = time_charts([log], ["current"])
    before, after = chart.lines
    assert before.x.max() < 60 and after.x.min() > 650 and before.colour == after.colour
