"""A charge that the operator cuts short or jumps over gives no capacity to fail a good cell on."""

import math

import pytest

from controllers.sequence.amending import place_of
from controllers.sequence.execution.engine import Engine
from tools.harness import simulate, write_bench

CHARGE, DISCHARGE = "Charge at 3 A until 4.2 V", "Discharge at 3 A until 3.0 V"
# From 4.05 V to 3.15 V at rest, at 1.2 V for each Ah.
WHOLE_AH = 0.75


@pytest.mark.parametrize(
    ("lines", "step", "to_line", "capacities", "marked"),
    [
        ([CHARGE, DISCHARGE], 1, None, 0, [2]),
        (["Charge at 1 A for 20 minutes", DISCHARGE], 1, None, 0, [2]),
        ([CHARGE, "Charge at 0.2 A for 2 minutes", DISCHARGE], 1, None, 0, [3]),
        (["Rest for 1 minute", CHARGE, DISCHARGE], 1, 3, 0, [2]),
        (["Repeat 2 times:", f"  {CHARGE}", f"  {DISCHARGE}"], 1, None, 1, [2]),
        ([CHARGE, DISCHARGE, "Charge at 3 A until 3.8 V"], 3, 2, 1, [4]),
        ([CHARGE, "Discharge at 1 A for 10 s or until 3 V", f"{DISCHARGE} or 5 Ah"], 1, None, 0, [3]),
        # What makes up for it, or has nothing to do with a capacity.
        (["Charge at 3 A until 3.9 V", CHARGE, DISCHARGE], 1, None, 1, []),
        ([CHARGE, "Rest for 1 minute", DISCHARGE], 2, 3, 1, []),
        ([CHARGE, "Rest for 1 minute", DISCHARGE], 3, 2, 1, []),
        ([CHARGE, DISCHARGE, "Charge at 3 A until 3.8 V"], 3, None, 1, []),
    ],
)
def test_leaving_a_step_by_hand(tmp_path, monkeypatch, lines, step, to_line, capacities, marked):
    observe, left = Engine.observe, []

    def operate(engine, reading):
        run = engine.state.step
        if engine in real and not left and run and run.number == step and run.elapsed_s >= 40:
            left.append(run)
            if to_line:
                engine.go_to(place_of(engine.plan, to_line, run.index))
            else:
                engine.skip(reading.time_s)
        return observe(engine, reading)

    # Not the dry run's.
    real = []
    monkeypatch.setattr("app.runs.live.run_process.take_changes", lambda loop, _: real.append(loop.engine))
    monkeypatch.setattr(Engine, "observe", operate)
    text = "\n".join([*lines, "Expect capacity of rated > 70 %"]).replace(DISCHARGE, f"rated: {DISCHARGE}")
    log = simulate(write_bench(tmp_path), text).log
    measured_ah = [each for each in log["steps/capacity_ah"] if not math.isnan(each)]
    assert left and measured_ah == pytest.approx([WHOLE_AH] * capacities, abs=0.003)
    assert [
        number for number, mark in zip(log["steps/step"], log["steps/mark"], strict=True) if mark
    ] == marked
    assert log.attrs["verdict"] != "FAIL"


def test_a_named_discharge_after_a_charge_that_fell_short_is_not_judged(tmp_path):
    leads = {"instruments": {"supply": {"lead_resistance": "300 mOhm"}}}
    charge = "Charge CCCV at 2 A to 4.2 V for 5 minutes or until 1 A"
    text = f"{charge}\nrated: {DISCHARGE}\nExpect capacity of rated > 70 %"
    log = simulate(write_bench(tmp_path, virtual=leads), text).log
    assert log["steps/mark"][0] and log.attrs["verdict"] == "INCOMPLETE"
