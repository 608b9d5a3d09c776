"""The live view of an idle bench, and the summary before a start."""

import contextlib
import signal
import subprocess
import sys

import psutil
import pytest

from app.config.bench import load_bench
from app.config.chosen_pack import PackChoice
from app.runs.base.locks import GuardsTurn
from app.runs.live.run_process import execute
from app.runs.preparing.starting_point import Job
from app.runs.watching.control import Mailbox
from instruments.errors import InputError
from tools.harness import instrument, scanner, serve, started, write_bench, write_sequence


@pytest.fixture
def served(tmp_path):
    with serve(write_bench(tmp_path, virtual={"soc": "25 %", "noise": False})) as served:
        yield served


@contextlib.contextmanager
def looking(served):
    with started("look", "--bench", served.path) as view:
        assert view.stdout.readline().startswith("3.300 V")
        yield view


def test_the_view_reads_cells_and_temperature_and_says_what_is_wrong(cli, tmp_path):
    bench = write_bench(tmp_path, pack={"series": 2}, instruments={"scanner": scanner(2)})
    seen = cli("look", "--bench", bench, "--json").json
    assert [seen["voltage"], *seen["cell_voltage"]] == pytest.approx([7.2, 3.6, 3.6], abs=0.01)
    assert (seen["temperature"], seen["problem"]) == (pytest.approx([25], abs=0.5), "")
    absent = write_bench(tmp_path, virtual={"wiring": "absent"})
    assert "absent" in cli("look", "--bench", absent, "--json").json["problem"]


def test_the_view_only_asks_and_leaves_an_output_as_it_is(cli, served):
    assert (
        "That looks like 2 in series"
        in cli("look", "--bench", served.path, "--cell", "lead-acid", "--json").out
    )
    with served.server.now() as bench:
        bench.ports["supply"].emulator.wired.is_on = True
    assert "supply is ON" in cli("look", "--bench", served.path, "--json").json["problem"]
    heard = [
        line for name in ("supply", "load") for _, data in served.heard(name) for line in data.splitlines()
    ]
    assert served.outputs_on() == ["supply"] and heard and [line for line in heard if b"?" not in line] == []


@pytest.mark.long
@pytest.mark.parametrize("is_frozen", [False, True])
def test_the_view_gives_way_to_off_a_guard_and_a_run(cli, served, tmp_path, is_frozen):
    def guard():
        with GuardsTurn(load_bench(str(served.path)).devices["load"], "").taken() as is_free:
            return is_free

    rest = write_sequence(tmp_path, "Rest for 0.1 s")
    for needs_it in (
        lambda: cli("off", "--bench", served.path).status == 0,
        guard,
        lambda: cli("run", rest, "--bench", served.path, "--out", tmp_path / "log.h5").status == 0,
    ):
        with looking(served) as view:
            if is_frozen:
                psutil.Process(view.pid).suspend()
            assert needs_it()
            assert view.wait(5) in ((0, signal.SIGTERM) if sys.platform == "win32" else (0, -signal.SIGKILL))


def summary_of(served, tmp_path, text, answer=lambda: False, **options):
    lines = []

    def go_ahead(changes):
        lines.extend(changes)
        return answer()

    job = Job(
        str(tmp_path / "log.h5"), str(write_sequence(tmp_path, text)), str(served.path), asks=True, **options
    )
    assert execute(job, Mailbox(), go_ahead=go_ahead).log is None
    return lines


def test_the_summary_says_what_will_be_done_and_doubts_a_cell_that_rests_like_lfp(served, tmp_path):
    # From 25 % to the 95.8 % at which 1 A makes 4.2 V, takes 42.5 minutes.
    text = "Charge at 1 A until 4.2 V\nDischarge at 0.5 A for 1 h"
    said, dut, doubt = summary_of(served, tmp_path, text, dut="A7", lot="L")[:3]
    assert said.text.startswith(
        "linear, reading 3.30 V now, will be charged to 4.20 V at 1 A and discharged no further than "
        "2.80 V at 0.5 A, for about "
    )
    assert int(said.text.split()[-2]) == pytest.approx(42.5 + 60, abs=1)
    assert (dut.text, doubt.is_warning, "LFP" in doubt.text) == ("The DUT is A7, lot L", True, True)
    assert served.outputs_on() == [] and not list(tmp_path.glob("log*"))
    lines = summary_of(served, tmp_path, "Charge to full", pack=PackChoice("lfp"))
    assert "charged to 3.60 V at 1.25 A" in lines[0].text and not any(
        "overcharge" in each.text for each in lines
    )


@pytest.mark.parametrize(("aim_v", "is_warning"), [(4.2, False), (4.25, True)])
def test_aiming_at_a_limit_is_a_warning_unless_the_cell_is_full_there(tmp_path, aim_v, is_warning):
    with serve(write_bench(tmp_path, limits={"cell_voltage_max": f"{aim_v} V"})) as served:
        lines = summary_of(served, tmp_path, f"Charge at 1 A until {aim_v} V")
    assert [each.is_warning for each in lines if f"{aim_v + 0.02:g} V" in each.text] == [is_warning]


def test_the_summary_promises_no_voltage_that_a_timed_step_does_not_reach(served, tmp_path):
    text = "Discharge at 0.5 A for 10 s or until 3 V\nCharge at 1 A for 5 h or until 4.1 V"
    said = summary_of(served, tmp_path, text)[0].text
    assert "discharged no further than 3.00 V at 0.5 A and charged to 4.10 V at 1 A" in said


def test_a_pack_that_is_changed_while_the_question_stands_is_refused(served, tmp_path):
    def swap():
        with served.server.now() as bench:
            bench.circuit.cells.soc[:] = 0.75
        return True

    with pytest.raises(InputError, match=r"3\.30 V when you were asked, and now reads 3\.90 V"):
        summary_of(served, tmp_path, "Charge at 1 A for 1 s", swap)
    assert not list(tmp_path.glob("log*"))


def test_run_asks_only_when_told_to(tmp_path):
    command = (
        "run",
        write_sequence(tmp_path, "Rest for 1 s"),
        "--bench",
        "virtual",
        "--out",
        tmp_path / "log.h5",
    )
    with started(*command, "--ask", stdin=subprocess.PIPE) as process:
        assert "Type yes" in process.communicate("no\n")[1] and process.returncode == 130
    assert not list(tmp_path.glob("log*"))


@pytest.mark.parametrize(
    "instruments",
    [
        {"supply": instrument("keithley-2400"), "load": None},
        {"relays": instrument("waveshare-relay", pack_relay=1)},
    ],
)
def test_a_pack_that_only_a_run_connects_is_not_called_absent(cli, tmp_path, instruments):
    seen = cli("look", "--bench", write_bench(tmp_path, instruments=instruments), "--json").json
    assert seen["voltage"] is None and "only once a run has connected it" in seen["problem"]
