"""Whether "off" is true: for whom it is meant, what confirms it, and who goes on trying."""

import contextlib
import math
import os
import time
from dataclasses import replace

import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.config.bench import load_bench
from app.folders import state_folder
from app.runs.base import locks
from app.runs.base.clock import RealClock
from app.runs.base.identity import is_same_unit, unit_key
from app.runs.live.run_process import execute
from app.runs.preparing.starting_point import Job
from app.runs.safety import heartbeat, shutdown
from app.runs.safety.all_off import switch_everything_off
from app.runs.safety.guard import Orders
from app.runs.watching import registry
from app.runs.watching.control import Mailbox, Request, ask
from app.runs.watching.overview import look_at_runs
from app.runs.watching.unconfirmed import read_notes, remove_notes
from instruments.errors import LinkError
from instruments.virtual.settings import FaultKind
from tests.instruments.wired import Wired
from tools.harness import (
    guard_of,
    kill_together,
    serve,
    simulate,
    started,
    wait_for,
    write_bench,
    write_sequence,
)

DISCHARGE, CHARGE = "Discharge at 1 A for 10 minutes", "Charge at 1 A for 10 minutes"


@pytest.fixture
def served(tmp_path):
    with serve(write_bench(tmp_path, limits={"reading_age_max": "2 s"})) as bench:
        yield bench


@contextlib.contextmanager
def running(served, text=DISCHARGE, name="log.h5", bench=None):
    folder = served.path.parent
    sequence = write_sequence(folder, f"Record every 0.1 s\n{text}")
    with started("run", sequence, "--bench", bench or served.path, "--out", folder / name) as run:
        wait_for(lambda: (entry := entry_of(name)) and entry.link_address and read_notes(entry.run_id)[0])
        wait_for(lambda: ask(entry_of(name), Request.STATUS) and (served.outputs_on() or "Rest" in text))
        run.guard = guard_of(run)
        yield run


def entry_of(name="log.h5"):
    return next((entry for entry, _ in registry.list_runs() if entry.log.endswith(name)), None)


def cut_the_power(run):
    kill_together(run.pid, run.guard.pid)
    run.wait()


def mend(served, name="load"):
    with served.server.now() as bench:
        bench.ports[name].emulator.faults.clear()


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def respelt(served, old, new):
    path = served.path.with_name("other.bench.toml")
    text = served.path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))
    return path


def strangers_commands(bench):
    heard = {data.strip() for _, data in bench.ports["load"].other.heard}
    assert b"*IDN?" in heard
    return heard - {b"*IDN?"}


def states():
    return [tile.state for tile in look_at_runs()]


@pytest.mark.parametrize(
    ("identity", "key"),
    [
        ("RIGOL TECHNOLOGIES,DP832,DP8C277M00511,00.01.19", "DP832 DP8C277M00511"),
        ("B&K Precision, 8602, 802201020737510010, 1.37-1.42", "8602 802201020737510010"),
        ("KORAD KA3005P V5.8 SN:03379314", "KORAD KA3005P 03379314"),
        ("KORAD KA3005P V5.8 SN:00000000", None),
        ("TENMA72-2540V2.0", None),
        ("HEWLETT-PACKARD,34970A,0,13-2-2", None),
        ("CHROMA 6314,0,01.00,0; CHROMA,63102,0,01.00,0", None),
        ("Rack 1, board protocol 1, 4 cells; can bleed, pairs, bus", None),
    ],
)
def test_a_unit_is_its_model_and_serial_number(identity, key):
    assert unit_key(identity) == key


@given(st.lists(st.integers(1, 10**9), min_size=2, max_size=2), st.text("0123456789.R", max_size=8))
def test_only_the_serial_number_tells_two_of_a_model_apart(serials, firmware):
    one, other = f"Siglent,SDL1020X,SDL{serials[0]},1.1", f"SIGLENT, SDL1020X, SDL{serials[1]}, {firmware}"
    assert is_same_unit(one, other) == is_same_unit(other, one) == (serials[0] == serials[1])


def test_a_run_sends_nothing_to_another_unit(tmp_path):
    fault = {"kind": "other-unit", "instrument": "load", "at": "10 s"}
    run = simulate(write_bench(tmp_path, virtual={"faults": [fault]}), DISCHARGE)
    assert "leads to another unit" in run.log.attrs["outputs_unconfirmed"]
    assert (run.bench.outputs_on, strangers_commands(run.bench)) == (["load"], set())


@pytest.mark.long
@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_nobody_takes_another_unit_for_ours_and_the_guard_waits_for_ours(cli, served, ending):
    with running(served) as run:
        served.inject(FaultKind.OTHER_UNIT, "load")
        ask(entry_of(), Request.STOP) if ending == "stop" else run.kill()
        run.wait()
    off = cli("off", "--bench", served.path)
    assert (off.status, "leads to another unit" in off.err) == (4, True)
    assert "leads to another unit" in switch_everything_off(served.path).unconfirmed[0]
    assert (served.outputs_on(), states()) == (["load"], ["OUTPUT MAY BE ON"])
    assert strangers_commands(served.server.bench) == set()
    mend(served)
    wait_for(lambda: is_gone(run.guard))
    assert (served.outputs_on(), registry.may_be_on(entry_of())) == ([], False)
    assert registry.guard_report(entry_of().run_id).is_late


@pytest.mark.parametrize("is_own_link", [False, True])
@pytest.mark.parametrize(
    ("reply", "gets_off"), [("#?!x", True), ("3.8000", True), ("RIGOL,DL3021,DL3A1,1.0", False)]
)
def test_off_goes_to_one_that_talks_nonsense_and_not_to_another_make(tmp_path, is_own_link, reply, gets_off):
    wired = Wired(tmp_path, "siglent-sdl1000x")
    addressee = shutdown.Addressee((wired.driver.identify(),))
    wired.drive()
    receive = wired.emulator.receive
    wired.emulator.receive = lambda data: receive(data) and f"{reply}\n".encode()
    if is_own_link:
        for job in (wired.driver.read, wired.driver.switch_off):
            with pytest.raises(LinkError):
                job()
    else:
        assert shutdown.switch_off_afresh(wired.device, lambda *_: wired.link, RealClock(), addressee, 0.0)
    assert (":INP OFF" in wired.said) == gets_off


def unplug_and_stop(served, run):
    served.inject(FaultKind.UNPLUGGED, "load")
    ask(entry_of(), Request.STOP)
    assert "NOT CONFIRMED OFF" in run.communicate()[1]


@pytest.mark.long
def test_the_guard_outlasts_a_probe(cli, served):
    with running(served) as run:
        unplug_and_stop(served, run)
    for _ in range(2):
        assert cli("probe", "--bench", served.path).status == 4
    with locks.reserve(load_bench(str(served.path)).devices.values(), "a long test of the connection"):
        mend(served)
        time.sleep(2)
        assert served.outputs_on() == ["load"]
    wait_for(lambda: is_gone(run.guard))
    assert (served.outputs_on(), states()) == ([], ["FAULT"])


@pytest.mark.long
def test_dismissing_ends_the_guard_and_confirms_nothing(cli, served, tmp_path):
    with running(served) as run:
        assert cli("dismiss", tmp_path / "log.h5").status == 2
        unplug_and_stop(served, run)
    registry.forget(entry_of().run_id)
    assert "the load off" in cli("runs").out
    assert cli("dismiss", tmp_path / "log.h5").status == 0
    wait_for(lambda: is_gone(run.guard))
    assert (served.outputs_on(), states()) == (["load"], ["FAULT"])
    assert registry.guard_report(entry_of().run_id) is None
    assert cli("dismiss", tmp_path / "log.h5").status == 2


@pytest.mark.long
@pytest.mark.parametrize("host", ["127.0.0.1", "127.1"])
def test_a_guard_that_wakes_late_leaves_a_later_run_alone(served, host):
    with running(served) as first:
        first.guard.suspend()
        first.kill()
    try:
        with running(served, name="later.h5", bench=respelt(served, "127.0.0.1", host)) as later:
            first.guard.resume()
            wait_for(lambda: is_gone(first.guard))
            assert (served.outputs_on(), later.poll()) == (["load"], None)
            assert states()[0] == "INTERRUPTED"
    finally:
        with contextlib.suppress(psutil.Error):
            first.guard.kill()


def test_a_run_killed_between_off_and_its_journals_end_is_still_confirmed_off(
    cli, served, tmp_path, monkeypatch
):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if 'run' in sys.orig_argv:\n"
        "    from controllers.sequence.execution.engine import Engine\n"
        "    from app.runs.live.rig import Rig\n"
        "    close = Rig.close\n"
        "    die = lambda *_: os._exit(9)\n"
        "    Rig.close = lambda rig: (close(rig), setattr(Engine, 'finish', die))[0]\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    with running(served) as run:
        ask(entry_of(), Request.STOP)
        assert run.wait() == 9
    result = cli("recover", tmp_path / "log.h5", "--json").json
    assert (result["status"], result["outputs_unconfirmed"]) == ("interrupted", [])


def test_off_for_one_channel_leaves_the_others_warning(cli, served):
    with running(served, CHARGE) as run:
        cut_the_power(run)
    second = respelt(served, 'driver = "rigol-dp800"', 'driver = "rigol-dp800"\nchannel = 2')
    assert cli("off", "--bench", second).status == 0
    assert (served.outputs_on(), states()) == (["supply"], ["OUTPUT MAY BE ON"])
    assert look_at_runs()[0].outputs == ("the supply",)
    assert switch_everything_off(second).unconfirmed == ()
    assert (served.outputs_on(), states()) == ([], ["INTERRUPTED"])


@pytest.mark.parametrize("other", ["channel", "unit"])
def test_a_run_does_not_go_on_with_another_output_while_its_own_may_be_on(cli, served, tmp_path, other):
    log, bench, name = tmp_path / "log.h5", served.path, "supply" if other == "channel" else "load"
    with running(served, CHARGE if other == "channel" else DISCHARGE) as run:
        cut_the_power(run)
    if other == "channel":
        bench = respelt(served, 'driver = "rigol-dp800"', 'driver = "rigol-dp800"\nchannel = 2')
    else:
        served.inject(FaultKind.OTHER_UNIT, "load")
    refused = cli("resume", log, "--bench", bench)
    assert (refused.status, f"The {name} that this run used may still be on" in refused.err) == (2, True)
    assert (served.outputs_on(), states()) == ([name], ["OUTPUT MAY BE ON"])
    if other == "unit":
        assert strangers_commands(served.server.bench) == set()
    assert cli("dismiss", log).status == 0
    seen = []
    execute(Job(str(log), bench=str(bench), resume=True), Mailbox(), go_ahead=seen.extend)
    assert seen


def test_one_instrument_under_two_addresses(cli, served, tmp_path):
    other = respelt(served, "127.0.0.1", "127.1")
    with running(served) as run:
        second = cli("run", "cccv-charge", "--bench", other, "--out", tmp_path / "second.h5")
        assert (second.status, "in use by the run" in second.err) == (2, True)
        assert (served.outputs_on(), run.poll()) == (["load"], None)
        cut_the_power(run)
    assert cli("off", "--bench", other).status == 0
    assert (served.outputs_on(), states()) == ([], ["INTERRUPTED"])


@pytest.mark.long
def test_off_stops_a_resting_run_that_knows_the_instruments_by_other_addresses(cli, served):
    with running(served, f"Rest for 10 minutes\n{DISCHARGE}") as run:
        assert cli("off", "--bench", respelt(served, "127.0.0.1", "127.1")).status == 0
        assert run.wait(30) == 130


@pytest.mark.parametrize("spoilt", ["lock", "entry", "note"])
@pytest.mark.long
def test_one_runs_spoilt_files_count_for_it_alone(cli, served, tmp_path, spoilt):
    simulate(write_bench(tmp_path / "old"), "Rest for 1 s", name="old.h5")
    run_id = entry_of("old.h5").run_id
    stem = state_folder("runs") / run_id.replace("-", "")
    if spoilt == "lock":
        stem.with_suffix(".lock").unlink()
        stem.with_suffix(".lock").mkdir()
    elif spoilt == "entry":
        stem.with_suffix(".json").write_text("{")
    else:
        replace(entry_of("old.h5"), virtual=False).save()
        (state_folder("outputs") / f"{stem.name}-0.json").write_text("{")
    with running(served) as run:
        old, live = look_at_runs()
        assert (old.state, live.life) == ("OUTPUT MAY BE ON", registry.Life.RUNNING)
        done = switch_everything_off(None)
        assert (served.outputs_on(), run.wait()) == ([], 130)
    assert (len(done.unconfirmed), len(done.confirmed), stem.name in done.unconfirmed[0]) == (1, 2, True)
    assert cli("dismiss", old.entry.log).status == 0
    assert switch_everything_off(None).unconfirmed == ()


def test_a_note_that_has_lost_its_bench_holds_up_no_other_output(served):
    with running(served) as run:
        cut_the_power(run)
    replace(next(note for note in read_notes()[0] if note.name == "supply"), entry={}).save()
    done = switch_everything_off(None)
    assert (served.outputs_on(), [each.split()[0] for each in done.unconfirmed]) == ([], ["supply"])


def test_all_off_without_the_list_of_runs_switches_off_and_claims_no_success(served):
    with running(served) as run:
        folder = state_folder("runs")
        folder.rename(folder.with_name("moved"))
        folder.write_text("")
        try:
            done = switch_everything_off(None)
        finally:
            folder.unlink()
            folder.with_name("moved").rename(folder)
        assert (served.outputs_on(), run.wait(30)) == ([], 130)
    assert "list of runs cannot be read" in done.unconfirmed[0]


def test_a_warning_from_before_outputs_had_notes_still_stands(served):
    with running(served) as run:
        cut_the_power(run)
    entry = entry_of()
    remove_notes(entry.run_id)
    replace(entry, keeps_notes=False).save()
    assert states() == ["OUTPUT MAY BE ON"]
    assert switch_everything_off(None).unconfirmed == ()
    assert (served.outputs_on(), states()) == ([], ["INTERRUPTED"])


def test_a_shorted_load_is_not_confirmed_off_by_a_run(tmp_path):
    fault = {"kind": "shorted", "instrument": "load", "at": "5 s"}
    run = simulate(write_bench(tmp_path, virtual={"faults": [fault]}), "Discharge at 1.5 A for 10 s")
    assert run.log.attrs["status"] != "completed" and not run.log.events("off")
    assert "1.500 A still flows" in run.log.attrs["outputs_unconfirmed"]


@pytest.mark.long
def test_a_shorted_load_is_not_confirmed_off_by_the_guard_or_by_off(cli, served):
    with running(served, "Discharge at 1.5 A for 10 minutes") as run:
        served.inject(FaultKind.SHORTED, "load")
        run.kill()
    off = cli("off", "--bench", served.path)
    assert (off.status, "A still flows" in off.err, served.outputs_on()) == (4, True, [])
    assert "A still flows" in registry.guard_report(entry_of().run_id, 20).unconfirmed[0]


@pytest.mark.parametrize("refresh_s", [0.4, 1.0, 2.0])
@pytest.mark.parametrize("lasts_s", [4.1, 4.9])
def test_a_meter_that_is_late_and_a_little_out_still_confirms_off(tmp_path, refresh_s, lasts_s):
    flaws = {"refresh": f"{refresh_s} s", "current_offset": "12 mA"}
    bench = write_bench(tmp_path, virtual={"instruments": {"load": flaws, "supply": flaws}})
    run = simulate(bench, f"Discharge at 2 A for {lasts_s} s")
    assert (run.log.attrs["status"], run.outcome.end.unconfirmed) == ("completed", ())


def test_a_lock_may_be_taken_again_by_its_holder_alone(tmp_path):
    with contextlib.closing(locks.Lock(tmp_path / "a.lock")) as lock:
        assert lock.take(0) and lock.take(0) and locks.is_held(lock.path)
        lock.let_go()
        assert not locks.is_held(lock.path)


def test_a_lock_that_cannot_be_opened_is_not_taken_for_held(tmp_path, monkeypatch):
    path, opened, refusals = tmp_path / "a.lock", locks.os.open, [math.inf]
    path.touch()

    def scanned(*arguments):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "The file is being used by another process")
        return opened(*arguments)

    monkeypatch.setattr(locks, "_SCANNER_S", 0.5)
    monkeypatch.setattr(locks.os, "open", scanned)
    with pytest.raises(PermissionError):
        locks.is_held(path)
    refusals[0] = 3
    assert not locks.is_held(path)


@pytest.mark.parametrize("by_starter", [False, True])
def test_a_guard_that_is_given_up_on_is_killed(tmp_path, monkeypatch, by_starter):
    """Each guard hangs before it has read its orders, which are more than a pipe holds."""
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys, time\n"
        "if sys.orig_argv[-1] == '_guard':\n"
        f"    open(os.path.join({str(tmp_path)!r}, f'{{os.getpid()}}.pid'), 'w').close()\n"
        "    time.sleep(100)\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(heartbeat, "_BY_WAY_OF_A_STARTER", by_starter)
    monkeypatch.setattr(heartbeat, "_MOST_FAILED_STARTS", 1)
    entry = registry.Entry("a", 0, 0.0, "", "", "", "", False, (), "", "", {"bench": ("", "#" * 10**6)})
    guard = heartbeat.Heartbeat(Orders(entry, (), ()), lambda *_: None)
    slow = psutil.Process(int(wait_for(lambda: next(tmp_path.glob("*.pid"), None)).stem))
    monkeypatch.setattr(heartbeat, "_STARTING_S", 1.0)
    guard.wait_until_standing()
    assert guard.failure
    wait_for(lambda: is_gone(slow), 20)
