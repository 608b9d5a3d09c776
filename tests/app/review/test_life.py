"""`cellbench life`, on cells whose fade is known and on other testers' files."""

import shutil

import numpy as np
import pytest

from app.analysis.ageing.fade import end_of_life
from tests.app.analysis.known_cell import tested
from tests.reviewed import DUT, STORED
from tools.harness import simulate, write_bench

DAY_S, START_S = 86_400, 1.7e9


def aged(path, cycles, fade=0.004, check_up_every=0):
    """Each cycle takes `fade` of the first 2 Ah. A check-up is at a fifth of the current."""
    steps = []
    for cycle in cycles:
        current_a = 0.4 if check_up_every and not cycle % check_up_every else 2.0
        steps += [
            lambda cycle=cycle: 2 * (1 - fade * cycle),
            (0, 60, 10),
            (0.5, 20_000, 20),
            (0.2, 9000, 10),
            (0, 600, 10),
        ]
        steps += [(-current_a, 2, 1), (-current_a, 20_000, 4 / current_a)]
    return tested(path, steps, start=START_S + DAY_S * cycles[0])


def test_files_are_joined_by_date_and_check_ups_stand_apart(cli, tmp_path):
    late, early = (
        aged(tmp_path / name, cycles, 0.01, 5)
        for name, cycles in (("a.csv", range(13, 26)), ("b.csv", range(13)))
    )
    cli("import", early, "--out", tmp_path / "b.h5")
    found = cli("life", late, early, tmp_path / "b.h5", "--json").json
    (cell,), alone = found["cells"], [cli("summary", each, "--json").json for each in (early, late)]
    assert [each["discharge_ah"] for each in found["cycles"]] == [
        cycle["discharge_ah"] for each in alone for cycle in each["cycles"]
    ]
    assert "it is the same test" in found["notes"][0]
    assert [each["cycle"] for each in cell["discharges"] if each["check_up"]] == [1, 6, 11, 16, 21, 26]
    assert cell["discharges"][-1]["throughput_ah"] == pytest.approx(
        sum(each["discharge_ah"] for each in alone)
    )
    ordinary, check_ups = cell["fade"]
    # The first ordinary cycle is the second, at 99 %.
    assert (ordinary["method"], ordinary["cycles_to_end"]) == ("measured", pytest.approx(21.8, abs=0.5))
    assert check_ups["check_up"] and check_ups["retention"] == pytest.approx(0.75, abs=0.015)
    second = cell["discharges"][1]
    assert second["resistance_ohm"] == pytest.approx(0.03 + 0.015 * (1 - np.exp(-0.5)), rel=0.03)
    assert second["mean_voltage_v"] == pytest.approx(3.75 - 2 * 0.065, abs=0.02)


@pytest.mark.parametrize("power", [0.5, 1.0, 1.6])
def test_an_extrapolations_interval_holds_the_truth(power):
    cycles = np.arange(1.0, 201)
    retention = 1 - 0.2 * ((cycles - 1) / 600) ** power
    ends = [
        end_of_life(cycles, retention + np.random.default_rng(seed).normal(0, 0.001, 200))
        for seed in range(20)
    ]
    assert np.mean([each.earliest <= 601 <= each.latest for each in ends]) >= 0.9
    assert np.median([each.cycles for each in ends]) == pytest.approx(601, rel=0.05)
    assert all("extrapolated" in each.text for each in ends)


def test_no_end_is_made_of_noise_or_of_one_odd_cycle():
    cycles, level = np.arange(1.0, 51), np.random.default_rng(0).normal(1, 0.002, 50)
    for odd in (20, 49):
        assert "too little" in end_of_life(cycles, np.where(cycles - 1 == odd, 0.5, level)).why_not
    assert "takes 4" in end_of_life(cycles[:3], np.array([1, 0.95, 0.9])).why_not


@pytest.mark.long
def test_lots_side_by_side_and_their_report(cli, tmp_path):
    sequence = "Repeat 5 times:\n  Charge at 3 A until 4.0 V\n  Rest for 5 s\n  Discharge at 3 A until 3.5 V"
    for dut, lot, fade in ((DUT, "A", "20 %"), ("2", "A", "30 %"), ("3", "B", "50 %")):
        bench = write_bench(tmp_path, virtual={"fade": fade}, sampling={"period": "2 s"})
        simulate(bench, sequence, name=f"{len(dut)}{lot}.h5", dut=dut, lot=lot)
    found = cli("life", tmp_path, "--out", tmp_path / "life.html", "--json").json
    assert [(each["lot"], each["cells"], each["measured"]) for each in found["lots"]] == [
        ("A", 2, 0),
        ("B", 1, 1),
    ]
    assert len(found["cycles"]) == 15 and found["lots"][0]["least"] > found["lots"][1]["most"]
    page = (tmp_path / "life.html").read_text("utf-8")
    assert "VIRTUAL BENCH" in page and "extrapolated" in page and "<b>Zelle" not in page and "<svg" in page
    assert len(cli("life", tmp_path, "--dut", "one", "--json").json["cells"]) == 1


def test_another_testers_cycles(cli, shared):
    found = cli("life", shared / "data/cyclers/neware_nested.csv", "--json").json
    (fade,) = found["cells"][0]["fade"]
    assert (len(found["cycles"]), fade["first_ah"], fade["last_ah"]) == pytest.approx(
        (20, 0.33067, 0.26320), abs=1e-5
    )
    assert fade["method"] == "measured" and 19 < fade["cycles_to_end"] < 20


def test_bad_input_is_named_and_a_folder_passes_it_over(cli, tmp_path):
    shutil.copy(next(STORED.glob("*.h5")), tmp_path)
    aged(good := tmp_path / "good.csv", range(2))
    (tmp_path / "bad.h5").write_text("no log")
    for options, said in (
        ([good, tmp_path / "bad.h5"], "bad.h5"),
        ([tmp_path / "none.csv"], "There is no file"),
        ([good, "--end", "120"], "less than 100"),
        ([good, "--out", good], ".pdf"),
        ([tested(tmp_path / "rest.csv", [(0, 60, 1), (0.01, 60, 1)])], "no discharge"),
    ):
        ran = cli("life", *options)
        assert ran.status == 2 and said in ran.err
    assert "Left out" in cli("life", tmp_path, good).err


def test_a_bench_check_in_the_folder_adds_no_cycles_to_the_cell(cli, tmp_path):
    bench = write_bench(tmp_path)
    simulate(bench, "Discharge at 1 A until 3.4 V", dut="A7")
    assert cli("bench-check", "--bench", bench, "--out", tmp_path / "check.h5").status == 0
    assert len(cli("life", tmp_path, "--json").json["cycles"]) == 1
    assert len(cli("life", tmp_path / "log.h5", tmp_path / "check.h5", "--json").json["cycles"]) == 2
