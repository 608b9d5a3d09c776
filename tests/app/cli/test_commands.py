import json
import os
import re
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

from app.config.texts import Shelf
from app.runs.preparing import preflight
from instruments.virtual.settings import FaultKind
from tools.harness import Log, scanner, serve, simulate, started, write_bench, write_sequence


def test_the_tour_matches_its_closed_form_and_the_simulated_truth(cli, shared, tmp_path):
    files = (shared / "examples/tour.seq", "--bench", shared / "examples/single-cell.bench.toml")
    assert cli("run", *files, "--out", tmp_path / "tour.h5", "--speed", "max").status == 0
    # From where C/20 leaves the top segment of the curve to where 1C meets 3.0 V on the bottom one.
    expected_ah = 2.6 * (1 - 0.13 * 0.065 / 1.2 - 2.6 * 0.065 / 7)
    summary, dry = cli("summary", tmp_path / "tour.h5", "--json").json, cli("check", *files, "--json").json
    for result in (summary, dry):
        assert [cycle["discharge_ah"] for cycle in result["cycles"]] == pytest.approx(
            [expected_ah] * 2, rel=0.003
        )
    assert dry["duration_s"] == pytest.approx(summary["duration_s"], rel=0.003)
    log = Log(tmp_path / "tour.h5")
    true_ah = np.diff(log["virtual/cell_soc"][:, 0]) * 2.6
    assert (summary["charge_ah"], summary["discharge_ah"]) == pytest.approx(
        (true_ah[true_ah > 0].sum(), -true_ah[true_ah < 0].sum()), rel=0.001
    )
    for step in (1, 3, 5, 7, 9):
        truth = log.of_step("virtual/cell_soc", step)[:, 0]
        assert np.trapezoid(log.of_step("current", step), log.of_step("time", step)) / 3600 == pytest.approx(
            (truth[-1] - truth[0]) * 2.6, rel=0.001
        )


# Its fullest cell is overcharged by a voltage that is held for the whole pack, and it runs hot at 2C.
TRIPS_ON_THE_UNEVEN_PACK = {
    "lead-acid-c20": "Cell 4",
    "lead-acid-iuou": "Cell 4",
    "rate-capability": "Temperature",
}


@pytest.mark.parametrize("sequence", Shelf.SEQUENCE.named())
@pytest.mark.long
def test_bundled_sequences_pass_their_dry_run(cli, sequence):
    text = Shelf.SEQUENCE.bundled(sequence).read_text("utf-8")
    cell = [word for name in re.findall(r"Only for (.*)", text) for word in ("--cell", name)]
    for bench in re.findall(r"the bench (virtual-[a-z]+)", text) or ["virtual", "virtual-pack"]:
        ran = cli("check", sequence, "--bench", bench, *cell, "--json")
        if trip := TRIPS_ON_THE_UNEVEN_PACK.get(sequence) if bench == "virtual-pack" else None:
            assert ran.status == 3 and ran.json["trip"].startswith(trip)
        else:
            # The virtual cells wear out, so the life test stops itself before its last cycle.
            is_open = sequence == "life-check-ups"
            assert (ran.status, ran.json["trip"], ran.json["open_ended"]) == (0, None, is_open)


@pytest.mark.parametrize("soc", ["10 %", "95 %"])
def test_storage_charge_arrives_from_either_side(tmp_path, soc):
    log = simulate(
        write_bench(tmp_path, virtual={"soc": soc}), Shelf.SEQUENCE.bundled("storage-charge").read_text()
    ).log
    assert 3 + 1.2 * log["virtual/cell_soc"][-1, 0] == pytest.approx(3.8, abs=0.005)


def test_check_opens_no_instrument_and_finds_a_trip(cli, tmp_path):
    with serve(write_bench(tmp_path)) as served:
        ran = cli(
            "check", write_sequence(tmp_path, "Rest for 1 h\nCharge at 1 A for 2 h"), "--bench", served.path
        )
        assert served.heard("supply") == served.heard("load") == []
    assert ran.status == 3
    assert (
        "cell_voltage_max = 4.25 V, on line 2, after 1 h 29 min" in ran.out or "after 1 h 30 min" in ran.out
    )


@pytest.mark.long
def test_check_extrapolates_huge_repeats(cli, tmp_path):
    text = (
        "Repeat 1000000 times:\n Repeat 1000 times:\n  Charge at 1 A for 36 s\n  Discharge at 1 A for 36 "
        "s\nRest for 1 h"
    )
    result = cli("check", write_sequence(tmp_path, text), "--bench", write_bench(tmp_path), "--json").json
    assert (result["duration_s"], result["charge_ah"]) == pytest.approx((72e9 + 3600, 1e7))


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"virtual": {"wiring": "absent"}}, [], "absent"),
        ({"virtual": {"wiring": "reversed"}}, [], "reversed"),
        ({"pack": {"series": 2}}, [], "--accept-unmonitored-cells"),
        (
            {"instruments": {"supply": {"driver": "rigol-dp800", "address": "TCPIP::127.0.0.1::1::SOCKET"}}},
            [],
            "simulated readings",
        ),
        (
            {"instruments": {"supply": {"driver": "rigol-dp800", "address": "TCPIP::127.0.0.1::1::SOCKET"}}},
            ["--speed", "2"],
            "wholly virtual",
        ),
        ({}, ["--speed", "0"], "not a speed"),
        ({}, ["--speed", "nan"], "not a speed"),
        ({}, ["--colour"], "unrecognized"),
        ({}, ["--out", "no/such/folder/log.h5"], "no folder"),
        ({}, ["--out", "."], "is a folder"),
        ({}, ["--bench", "virtaul"], "Did you mean 'virtual'"),
    ],
)
def test_bad_input_is_one_message_and_leaves_nothing(cli, tmp_path, tables, options, message):
    files = (write_sequence(tmp_path, "Charge at 1 A for 1 s"), "--bench", write_bench(tmp_path, **tables))
    ran = cli("run", *files, "--out", tmp_path / "log.h5", *options)
    said = [line for line in ran.err.splitlines() if not line.startswith("What to do: ")]
    assert (ran.status, ran.out, len(said)) == (2, "", 1)
    assert message in ran.err
    assert list(tmp_path.glob("log*")) == []
    assert cli("runs", "--json").json == {"runs": []}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("series = 3", "series = 4", "looks like 3 in series"),
        ("channel = 2", "channel = 3", "rated 5 V"),
        ('"rigol-dp800"', '"rigol-dp800"\nmodel = "DP831"', "it is a DP832"),
    ],
)
def test_a_bench_that_is_not_as_described_is_refused_with_nothing_switched_on(
    cli, tmp_path, old, new, message
):
    supply = {"driver": "rigol-dp800", "address": "virtual", "channel": 2}
    with serve(write_bench(tmp_path, pack={"series": 3}, instruments={"supply": supply})) as served:
        served.path.write_text(served.path.read_text().replace(old, new))
        ran = cli(
            "run",
            write_sequence(tmp_path, "Charge at 1 A for 1 s"),
            "--bench",
            served.path,
            "--out",
            tmp_path / "log.h5",
            "--accept-unmonitored-cells",
        )
        assert not any(b"ON" in data for name in ("supply", "load") for _, data in served.heard(name))
    assert ran.status == 2
    assert message in ran.err


def test_a_full_disk_is_refused_before_the_start(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(preflight, "free_bytes", lambda _: 30e6)
    ran = cli(
        "run", write_sequence(tmp_path, "Rest for 3 days"), "--bench", "virtual", "--out", tmp_path / "log.h5"
    )
    assert ran.status == 2
    assert "30 MB free" in ran.err


def test_the_acknowledgement_is_logged(tmp_path):
    log = simulate(write_bench(tmp_path, pack={"series": 2}), "Rest for 1 s", accept_unmonitored=True).log
    assert log.events("operator")[0].startswith("Acknowledged: Nothing watches the single cells")
    assert "samples/cell_voltage" not in log.data


def test_a_log_is_never_overwritten(cli, tmp_path):
    out = tmp_path / "log.h5"
    run = simulate(write_bench(tmp_path), "Rest for 1 s", lambda *_: out.write_text("mine"))
    assert (out.read_text(), run.outcome.log.name) == ("mine", "log-2.h5")
    assert cli("run", "cccv-charge", "--bench", "virtual", "--out", out).status == 2
    assert out.read_text() == "mine"


def test_sim_serves_a_bench_that_probe_run_and_off_use_as_hardware(cli, tmp_path):
    with started("sim", write_bench(tmp_path, instruments={"scanner": scanner(1)}), "--json") as sim:
        bench = json.loads(sim.stdout.readline())["bench"]
        probed = cli("probe", "--bench", bench, "--json").json["instruments"]
        assert probed["supply"]["identity"].startswith("RIGOL TECHNOLOGIES,DP832")
        assert [
            probed["load"]["voltage"],
            *probed["scanner"]["cell_voltage"],
            *probed["scanner"]["temperature"],
        ] == pytest.approx([3.6, 3.6, 25], rel=0.01)
        sequence = write_sequence(
            tmp_path, "Record every 0.2 s\nCharge at 1 A for 1 s\nDischarge at 2 A for 1 s"
        )
        ran = cli("run", sequence, "--bench", bench, "--out", tmp_path / "log.h5", "--json")
        assert (ran.status, ran.json["virtual"]) == (0, False)
        # Current flows until the output is off, which on a busy machine is well after the step's time is up.
        log = Log(tmp_path / "log.h5")
        seconds = log["steps/end_time"] - log["steps/start_time"]
        assert (ran.json["charge_ah"] * 3600, ran.json["discharge_ah"] * 3600) == pytest.approx(
            (seconds[0], 2 * seconds[1]), rel=0.02
        )
        assert cli("off", "--bench", bench).status == 0
        # Windows can send Ctrl-C only to a whole console.
        if sys.platform != "win32":
            sim.send_signal(signal.SIGINT)
            assert sim.wait(30) == 0


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no pseudo-terminals")
def test_in_a_terminal_sim_shows_which_outputs_are_on(cli, tmp_path):
    screen, terminal = os.openpty()
    with os.fdopen(screen) as lines, started("sim", write_bench(tmp_path), "--json", stderr=terminal) as sim:
        os.close(terminal)
        bench, sequence = (
            json.loads(sim.stdout.readline())["bench"],
            write_sequence(tmp_path, "Charge at 1 A for 1 s"),
        )
        assert cli("run", sequence, "--bench", bench, "--out", tmp_path / "log.h5").status == 0
        assert [next(lines) for _ in range(3)][1:] == ["Switched on: supply\n", "Switched on: nothing\n"]


def test_instruments_that_do_not_answer_are_a_fault(cli, tmp_path):
    with serve(write_bench(tmp_path, instruments={"load": None})) as served:
        served.inject(FaultKind.UNPLUGGED, "supply")
        for command in (["probe"], ["off"], ["run", "cccv-charge", "--out", tmp_path / "log.h5"]):
            ran = cli(*command, "--bench", served.path)
            assert ran.status == 4
            assert served.server.addresses["supply"] in ran.err


def test_enter_ends_a_pause(tmp_path):
    sequence = write_sequence(tmp_path, 'Pause "Fit the probe"\nPause\nRest for 1 s')
    with started(
        "run",
        sequence,
        "--bench",
        "virtual",
        "--out",
        tmp_path / "log.h5",
        "--speed",
        "max",
        stdin=subprocess.PIPE,
    ) as run:
        _, progress = run.communicate("\n\n")
    assert run.returncode == 0
    assert "Waiting for the operator: Fit the probe" in progress


def test_the_log_keeps_its_contract(cli, tmp_path):
    bench = write_bench(tmp_path, pack={"series": 2}, instruments={"scanner": scanner(2, 3)})
    log = simulate(bench, "Charge at 1 A for 99 s", dut="A/1 <b>\udce9\0", operator="Zoë").log
    assert {key: log.attrs[key] for key in ("format", "format_version", "virtual", "dut", "operator")} == {
        "format": "cellbench-log",
        "format_version": 1,
        "virtual": True,
        "dut": "A/1 <b>?",
        "operator": "Zoë",
    }
    assert (log["cell_voltage"].shape, log["temperature"].shape, log["virtual/cell_soc"].shape) == (
        (100, 2),
        (100, 3),
        (100, 2),
    )
    assert (log["config/bench"], log["config/sequence"]) == (bench.read_text(), "Charge at 1 A for 99 s")
    assert "SDL1020X" in log["config/instruments/load"]
    assert log["pyramid/64/voltage/max"] == pytest.approx(
        [log["voltage"][:64].max(), log["voltage"][64:].max()]
    )
    with h5py.File(tmp_path / "log.h5") as file:
        assert [
            name for name in log.data if file[name].dtype.kind in "fi" and "units" not in file[name].attrs
        ] == []
        plotted = file[file.attrs["default"]]
        assert plotted[plotted.attrs["signal"]].shape == plotted[plotted.attrs["axes"]].shape
    assert sorted(path.name for path in tmp_path.glob("log*")) == ["log.h5"]


@pytest.mark.skipif(not shutil.which("h5dump"), reason="h5dump is not installed")
def test_h5dump_reads_the_whole_log(tmp_path):
    log = simulate(write_bench(tmp_path), "Charge at 1 A for 99 s").log
    dump = subprocess.run(["h5dump", tmp_path / "log.h5"], capture_output=True, text=True, check=True)
    assert dump.stderr == ""
    assert f"{log['voltage'][-1]:g}" in dump.stdout


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.attrs.modify("format", "other"), "not a Cellbench log"),
        (lambda file: file.attrs.modify("format_version", 99), "Update Cellbench"),
        (lambda file: file.move("steps", "elsewhere"), "incomplete"),
        (
            lambda file: (
                file.move("steps", "x"),
                file.__setitem__("steps", h5py.ExternalLink("other.h5", "/")),
            ),
            "not followed",
        ),
        (
            lambda file: (
                file.move("steps/charge_ah", "x"),
                file.create_dataset("steps/charge_ah", (10**12,), "f8", chunks=True),
            ),
            "claims far more",
        ),
    ],
)
def test_a_spoilt_log_is_refused(cli, tmp_path, spoil, message):
    path = simulate(write_bench(tmp_path), "Rest for 1 s").outcome.log
    with h5py.File(path, "r+") as file:
        spoil(file)
    ran = cli("summary", path)
    assert ran.status == 2
    assert message in ran.err


@pytest.mark.parametrize("command", ["review", "characterise"])
def test_a_column_that_is_too_short_is_named(cli, tmp_path, command):
    path = simulate(write_bench(tmp_path), "Rest for 60 s").outcome.log
    with h5py.File(path, "r+") as file:
        del file["samples/current"]
        file["samples/current"] = [0.0, 0.0]
    ran = cli(command, path)
    assert ran.status == 2 and "/samples/current does not have a row for each time" in ran.err
