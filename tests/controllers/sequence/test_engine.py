"""Whole runs through the real drivers, against the closed forms of a linear cell.

It holds 1 Ah, has 50 mOhm, rests at 3.0 + 1.2 SOC volts and starts half full.
"""

import math

import numpy as np
import pytest

from app.logs.records import Checkpoint
from app.runs.watching.control import Request
from tools.harness import scanner, simulate, write_bench

TAU_S = 0.05 * 3600 / 1.2


@pytest.fixture
def run(tmp_path):
    def run(text, report=lambda *_: None, status="completed", **tables):
        done = simulate(write_bench(tmp_path, **tables), text, report)
        assert (done.log.attrs["status"], done.bench.outputs_on) == (status, []), done.log.attrs["reason"]
        assert not done.bench.circuit.overlapped
        return done.log

    return run


@pytest.mark.parametrize(
    ("text", "net_ah", "reason"),
    [
        ("Charge at 1 A for 90.5 s", 90.5 / 3600, "time"),
        ("Charge at 1C until 3.77 V", 0.1, "voltage > 3.77 V"),
        ("Discharge at 2 A until any cell < 3.38 V or 1 Ah", -0.1, "any cell < 3.38 V"),
        ("Discharge at 2 A until 50 mAh", -0.05, "50 mAh"),
        ("Discharge at 1 A until 0.349 Wh", -0.1, "0.349 Wh"),
        ("Charge at 2 A until SOC > 60 %", 0.1, "SOC > 60 %"),
        ("Hold at 3.7 V until 100 mA", (0.1 - 0.005) / 1.2, "current < 100 mA"),
        ("Hold at 3.5 V until 100 mA", -(0.1 - 0.005) / 1.2, "current < 100 mA"),
        ("Discharge CCCV at 1 A to 3.4 V until C/10", -(0.2 - 0.005) / 1.2, "current < C/10"),
        ("Discharge at 3.95 Ohm for 10 minutes", -3 * (1 - math.exp(-600 * 1.2 / (4 * 3600))), "time"),
        ("Charge at 4.05 Ohm for 10 minutes", 3 * (math.exp(600 * 1.2 / (4 * 3600)) - 1), "time"),
        ("Charge at 1 A until 3.5 V", 0, "voltage > 3.5 V"),
    ],
)
def test_steps_end_where_the_closed_form_says(run, text, net_ah, reason):
    log = run(text)
    assert log["steps/charge_ah"][0] - log["steps/discharge_ah"][0] == pytest.approx(net_ah, rel=0.01)
    assert log["virtual/cell_soc"][-1, 0] - 0.5 == pytest.approx(net_ah, rel=0.01)
    assert list(log["steps/reason"]) == [reason]


@pytest.mark.parametrize(("verb", "power_w"), [("Charge", 5), ("Discharge", -5)])
def test_constant_power_by_software_and_by_the_load(run, verb, power_w):
    log = run(f"{verb} at 5 W for 6 minutes")
    assert (log["voltage"] * log["current"])[1:] == pytest.approx(power_w, rel=0.002)
    assert log["steps/charge_wh"][0] - log["steps/discharge_wh"][0] == pytest.approx(power_w / 10, rel=0.001)


def test_cccm_hands_over_to_cvcm_in_one_step(run):
    log = run("Charge CCCV at 1 A to 3.9 V until 50 mA")
    handover_s = (3.85 - 3.6) / 1.2 * 3600
    assert log["time"][np.argmax(log["mode"] == 2)] == pytest.approx(handover_s, abs=2)
    assert list(np.unique(log["mode"])) == [1, 2] and np.all(np.diff(log["mode"]) >= 0)
    assert log.events("mode") == ["CCCM hands over to CVCM at 3.900 V"]
    assert log["steps/duration"] == pytest.approx([handover_s + TAU_S * math.log(20)], abs=4)


def test_a_hold_takes_over_from_a_charge_without_a_break(run):
    log = run("Charge at 1 A until 3.7 V\nHold at 3.7 V for 1 minute")
    assert log.of_step("current", 2)[[0, -1]] == pytest.approx([1, math.exp(-60 / TAU_S)], abs=0.02)


def test_a_held_voltage_is_steady_on_a_cell_with_ten_times_the_stated_resistance(run):
    log = run("Hold at 3.4 V for 1 minute", virtual={"resistance": "500 mOhm"})
    assert log["voltage"][10:] == pytest.approx(3.4, abs=0.002)


def test_an_open_lead_is_not_taken_for_a_full_cell(run):
    log = run(
        "Charge CCCV at 1 A to 4.2 V until C/20", status="tripped", virtual={"lead_resistance": "1 kOhm"}
    )
    assert "lead or fuse is open" in log.attrs["reason"]


def test_a_profile_changes_over_break_before_make(run, tmp_path):
    (tmp_path / "drive.csv").write_text("Time (s);Current (mA)\n0;-2000\n10,5;1000\n12;0\n15;-500\n20;0\n")
    log = run('Follow "drive.csv" scaled by 0.5')
    assert log["steps/discharge_ah"] * 3600 == pytest.approx([10.5 + 1.25], rel=0.001)
    assert log["steps/charge_ah"] * 3600 == pytest.approx([0.75], rel=0.002)
    assert np.interp([5, 11, 13, 17], log["time"], log["current"]) == pytest.approx(
        [-1, 0.5, 0, -0.25], abs=0.002
    )


def test_a_power_profile(run, tmp_path):
    (tmp_path / "drive.csv").write_text("time_min,power_W\n0,-6\n1,3\n2,0\n")
    log = run("Follow drive.csv")
    assert (log["steps/discharge_wh"][0], log["steps/charge_wh"][0]) == pytest.approx((0.1, 0.05), rel=0.002)


def test_nested_repeats_count_cycles_by_the_outermost(run):
    log = run(
        "Rest for 1 s\nRepeat 2 times:\n  Rest for 1 s\n  Repeat 3 times:\n    Rest for 1 s\nRest for 1 s"
    )
    assert list(log["steps/line"]) == [1, 3, 5, 5, 5, 3, 5, 5, 5, 6]
    assert list(log["steps/cycle"]) == [0, 1, 1, 1, 1, 2, 2, 2, 2, 0]


def test_repeat_until_capacity_fades_then_a_share_of_it(run):
    text = """Repeat until capacity < 80 % of the first cycle's:
        Charge at 2 A until 4.2 V
        Discharge at 2 A until 3.0 V
Charge at 1 A until 50 % of last capacity"""
    log = run(text, virtual={"capacity": "0.1 Ah", "fade": "7 %"})
    capacities_ah = log["steps/capacity_ah"][1:-1:2]
    assert capacities_ah[-1] < 0.8 * capacities_ah[0] <= capacities_ah[-2]
    assert log["steps/charge_ah"][-1] == pytest.approx(capacities_ah[-1] / 2, rel=0.001)


def test_a_repeat_ends_in_mid_step_on_a_voltage(run):
    log = run("Repeat until voltage < 3.45 V:\n  Discharge at 2 A for 40 s\n  Rest for 5 s\nRest for 1 s")
    assert log["steps/duration"] == pytest.approx([40, 5, 35, 1], abs=1.1)


def test_a_pack_ends_on_its_weakest_cell_its_spread_and_its_temperature(run):
    text = "Discharge at 1 A until spread > 150 mV\nDischarge at 1 A until any cell < 3.1 V"
    log = run(
        text,
        pack={"series": 2},
        instruments={"scanner": scanner(2)},
        virtual={"capacity": ["1 Ah", "0.5 Ah"]},
    )
    assert np.cumsum(log["steps/discharge_ah"]) == pytest.approx([0.15 / 1.2, 0.45 / 2.4], rel=0.005)


def test_temperature_ends_a_discharge_and_a_rest(run):
    log = run(
        "Discharge at 5 A until 30 °C\nRest until temperature < 28 °C",
        pack={"cell": "nmc"},
        instruments={"scanner": scanner(1)},
    )
    assert (log.of_step("temperature", 1)[-1, 0], log["temperature"][-1, 0]) == pytest.approx(
        (30, 28), abs=0.1
    )


def test_a_nimh_charge_ends_on_the_drop_after_full(run):
    limits = {"cell_voltage_max": None, "cell_voltage_min": None}
    log = run(
        "Charge at 1C for 2 hours or until -dV 5 mV/cell",
        pack={"cell": "nimh", "series": 4},
        limits=limits,
        virtual={"soc": "80 %"},
    )
    assert list(log["steps/reason"]) == ["-dV 5 mV/cell"]
    assert log["voltage"].max() - log["voltage"][-1] == pytest.approx(0.02, abs=0.005)
    assert 0.4 < log["steps/charge_ah"][0] < 0.45


@pytest.mark.parametrize(
    ("cell", "series", "full", "empty"),
    [("lfp", 1, 3.6, 2.5), ("lead-acid", 6, 2.4, 1.75), ("nmc", 1, 4.2, 3.0)],
)
def test_bundled_cells_cycle_between_their_own_limits(tmp_path, cell, series, full, empty):
    limits = dict.fromkeys(
        ("cell_voltage_max", "cell_voltage_min", "charge_current_max", "discharge_current_max")
    )
    bench = write_bench(
        tmp_path,
        pack={"cell": cell, "series": series},
        limits=limits,
        virtual={"soc": "95 %"},
        sampling={"period": "2 s"},
    )
    log = simulate(
        bench, f"Charge CCCV at 0.3C to {full} V/cell until C/30\nDischarge at 1C until {empty} V/cell"
    ).log
    assert log.attrs["status"] == "completed", log.attrs["reason"]
    assert log["virtual/cell_soc"][-1] == pytest.approx(0.02, abs=0.03)
    assert log.events("warning") == [] and sum("Cellbench allows" in each for each in log.events("info")) == 2


@pytest.mark.parametrize(
    ("record", "column", "spacing"),
    [("10 s", "time", 10), ("5 mV", "voltage", 0.005), ("1 h or 50 mA", "current", 0.05)],
)
def test_recording_by_time_voltage_or_current_with_a_row_on_both_sides_of_each_edge(
    run, record, column, spacing
):
    step = "Hold at 3.7 V" if column == "current" else "Charge at 1 A"
    log = run(f"Record every {record}\nRest for 3 s\n{step} for 205 s\nRest for 3 s")
    assert np.abs(np.diff(log.of_step(column, 2)))[:-1] == pytest.approx(spacing, rel=0.3)
    edges = np.flatnonzero(np.diff(log["step"]))
    assert np.diff(log["time"])[edges] == pytest.approx([0.001, 0.001])
    assert log["current"][edges[0]] == 0 < log["current"][edges[0] + 1]
    assert np.all(np.diff(log["time"]) > 0)


def test_limits_are_checked_between_recorded_rows(run):
    log = run("Record every 1 hour\nCharge at 3 A for 2 hours", status="tripped")
    assert "cell_voltage_max = 4.25 V" in log.attrs["reason"]
    assert log["time"][-1] == pytest.approx((4.1 - 3.6) / 1.2 * 3600 / 3, abs=2)


def test_the_load_backstop_does_not_hide_the_lower_limit(run):
    assert "cell_voltage_min = 2.8 V" in run("Discharge at 5 A for 2 hours", status="tripped").attrs["reason"]


def test_pause_continue_next_note_and_stop(run):
    script = [
        [(Request.NOTE, "=1+1 <b>"), (Request.PAUSE, "")],
        [(Request.CONTINUE, "")],
        [],
        [(Request.CONTINUE, "")],
        [(Request.NEXT, "")],
        [(Request.STOP, "")],
    ]

    def operate(record, mailbox):
        if isinstance(record, Checkpoint):
            for request in script.pop(0) if script else ():
                mailbox.post(*request)

    log = run(
        'Charge at 1 A for 36 s\nPause "Look"\nDischarge at 1 A for 1 h\nCharge at 1 A for 1 h',
        operate,
        status="stopped",
    )
    assert list(log["steps/reason"]) == ["time", "operator", "operator", "stopped"]
    assert log["steps/charge_ah"][0] == pytest.approx(0.01, rel=0.001)
    assert log.events("note") == ["=1+1 <b>"]
    assert log.events("operator") == [
        "Paused",
        "Continued",
        "Continued",
        "Next step",
        "Stopped by the operator",
    ]
    assert set(log["current"][log["mode"] == 5][1:]) <= {0}


def test_a_repeat_of_steps_that_end_at_once_neither_spins_nor_outlasts_its_time(tmp_path):
    run = simulate(write_bench(tmp_path), "Repeat for 20 s:\n    Discharge at 2 A until 3.55 V")
    assert 19 <= len(run.log["steps/step"]) <= 21
    assert run.log["discharge_ah"][-1] < 2 * 0.1 / 3600
