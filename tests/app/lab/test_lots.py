"""A lot's table and yield, and grading one on the command line."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from app.lab.lots import lot_of
from app.review.catalog import Listed
from app.runs.watching.overview import look_at_runs
from tools.harness import Log, serve, simulate, started, wait_for, write_bench, write_sequence

# The linear cell gives 1 Ah for each 1.2 V, and its resistance takes 50 mV at 1 A.
TEST = "Expect discharge capacity > 0.1 Ah\nRecord every 10 s\nDischarge at 1 A until 3.4 V"


def lot_with(*tests):
    """Each is a DUT, a verdict, and anything else. They were made in this order."""
    logs = [
        Listed(
            Path(f"{index}.h5"),
            **{"status": "completed", "lot": "L 7", "sequence": "grade", **dict(*more)},
            dut=dut,
            verdict=verdict,
            start_time=f"2026-01-01T10:{index:02}:00+00:00",
            run_id=str(index),
        )
        for index, (dut, verdict, *more) in enumerate(tests)
    ]
    return lot_of(" l  7", logs)


@pytest.mark.parametrize(
    ("tests", "results", "share"),
    [
        ([("a", "PASS"), ("b", "FAIL"), ("c", "PASS"), ("d", "PASS")], "PASS PASS FAIL PASS", 0.75),
        ([("a", "FAIL"), ("A ", "PASS")], "PASS", 1),
        ([("a", "PASS"), ("a", "")], "PASS", 1),
        ([("a", "FAIL"), ("a", "INCOMPLETE", {"status": "stopped"})], "FAIL", 0),
        ([("a", "PASS"), ("a", "INCOMPLETE", {"status": "tripped"}), ("b", "FAIL")], "FAIL TRIPPED", 0),
        ([("a", "FAIL"), ("b", "PASS", {"lot": "L 71"})], "FAIL", 0),
        ([("a", "FAIL"), ("a", "PASS", {"virtual": True})], "PASS FAIL", 0),
        ([("", "PASS"), ("", "FAIL")], "FAIL PASS", 0.5),
    ],
)
def test_what_counts_in_the_yield(tests, results, share):
    lot = lot_with(*tests)
    assert ([cell.result for cell in lot.cells], lot.yield_share) == (results.split(), share)


def test_a_repeated_id_and_another_sequence_are_pointed_out():
    lot = lot_with(("A1", "FAIL", {"capacity_ah": 1.5}))
    assert "A1 is in this lot already: FAIL, 1.500" in lot.doubt("a1", "grade", False)
    assert "now storage is chosen" in lot.doubt("A2", "storage", False)
    assert lot.doubt("A2", "grade", False) == lot.doubt("A1", "grade", True) == ""


def test_the_lot_command_and_matching_one_lot(cli, tmp_path):
    for index, (dut, soc, lot) in enumerate((("=A1", 50, "7"), ("A2", 40, "7"), ("A3", 50, "71"))):
        bench = write_bench(tmp_path, virtual={"soc": f"{soc} %"})
        simulate(bench, TEST, name=f"{index}.h5", dut=dut, lot=lot)
    found = cli("lot", "7", "--folder", tmp_path, "--out", tmp_path / "7.csv", "--json").json
    assert (found["passed"], found["failed"], found["yield"]) == (1, 1, 0.5)
    assert [cell["capacity_ah"] for cell in found["cells"]] == pytest.approx([0.025, 0.125], abs=0.003)
    assert found["cells"][0]["resistance_ohm"] == pytest.approx(0.05, rel=0.05)
    rows = list(csv.DictReader((tmp_path / "7.csv").read_text().splitlines()))
    assert [(row["dut"], row["result"]) for row in rows] == [("'=A1", "PASS"), ("A2", "FAIL")]
    assert [lot["lot"] for lot in cli("lot", "--folder", tmp_path, "--json").json["lots"]] == ["7", "71"]
    assert [cell["dut"] for cell in cli("match", tmp_path, "--lot", "71", "--json").json["cells"]] == ["A3"]
    for refused in (("lot", "8", "--folder", tmp_path), ("match", tmp_path, "--lot", "8")):
        assert cli(*refused).status == 2


def grading(tmp_path, bench, steps, *more, stdin=subprocess.PIPE):
    options = ("--bench", bench, "--lot", "L7", "--folder", tmp_path / "logs", "--json", *more)
    return started(
        "grade", write_sequence(tmp_path, steps), *options, stdin=stdin, encoding="utf-8", errors="replace"
    )


def read_until(process, words):
    while words not in (line := process.stderr.readline()):
        assert line, f"it never said {words}"


@pytest.mark.long
def test_grade_tests_each_id_that_it_is_given(tmp_path):
    with grading(tmp_path, write_bench(tmp_path), TEST, "--speed", "max") as process:
        out, err = process.communicate("\ufeffA1\r\n\r\nA2\na1", timeout=120)
    assert process.returncode == 0 and "PASS  A2" in err and "A1 is in this lot already: PASS" in err
    assert [(cell["dut"], cell["tests"]) for cell in json.loads(out)["cells"]] == [("a1", 2), ("A2", 1)]


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminal to type into")
def test_at_a_keyboard_a_scan_during_a_test_starts_nothing_and_a_repeat_asks(tmp_path):
    keyboard, terminal = os.openpty()
    steps = 'Pause "Look at it"\nRest for 1 s'
    with (
        serve(write_bench(tmp_path)) as served,
        grading(tmp_path, served.path, steps, stdin=terminal) as process,
    ):
        for said, typed in (
            ("Connect the next cell", "A1\n"),
            ("Press Enter to go on", "A2\n"),
            ("A2 is ignored", "\n"),
            ("Connect the next cell", "A1\n"),
            ("Type yes", "A1\n"),
            ("Connect the next cell", "\x04"),
        ):
            read_until(process, said)
            if typed == "\n":
                wait_for(lambda: [tile.state for tile in look_at_runs()] == ["WAITING FOR YOU"], poll_s=0.1)
            os.write(keyboard, typed.encode())
        wait_for(lambda: process.poll() is not None)
        assert process.returncode == 0 and served.outputs_on() == []
    for each in (keyboard, terminal):
        os.close(each)
    assert [Log(path).attrs["dut"] for path in (tmp_path / "logs").iterdir()] == ["A1"]
