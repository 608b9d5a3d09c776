import io
import math
import shutil
import sys
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.logs import store
from app.logs.contents import read_contents, read_rows
from app.logs.journal import Frame, journal_path, read_frames
from instruments.errors import InputError
from tools.harness import Log, simulate, write_bench

SEQUENCE = """Record every 5 s
Repeat 3 times:
    Charge CCCV at 2 A to 3.75 V until 1 A
    Repeat 2 times:
        Discharge at 1 A until 20 mAh
        Rest for 21 s
"""


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """An undisturbed run's log, and its journal as it was just before it was removed."""
    folder, journals = tmp_path_factory.mktemp("whole"), []
    finish = store.finish_journal

    def keep(file, log):
        journals.append(journal_path(log).read_bytes())
        return finish(file, log)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CELLBENCH_HOME", str(folder))
        patch.setattr(store, "finish_journal", keep)
        return simulate(write_bench(folder, virtual={"noise": False}), SEQUENCE).log, journals[0]


def opened(data):
    file = io.BytesIO(data)
    file.name = "journal"
    return file


@settings(max_examples=300)
@given(st.data())
def test_a_journal_cut_or_damaged_at_any_byte_gives_back_all_before_it(whole, data):
    log, journal = whole
    place = data.draw(st.integers(0, len(journal) - 1))
    damage = data.draw(st.sampled_from(["cut", "flip", "zeros"]))
    tail = {
        "cut": b"",
        "flip": bytes([journal[place] ^ data.draw(st.integers(1, 255))]) + journal[place + 1 :],
        "zeros": bytes(4096),
    }[damage]
    damaged = journal[:place] + tail
    intact = next(
        (
            index
            for index in range(place, len(journal))
            if damaged[index : index + 1] != journal[index : index + 1]
        ),
        len(journal),
    )
    before = [(kind, payload) for kind, payload, end in read_frames(opened(journal)) if end <= intact]
    if not before:
        with pytest.raises(InputError):
            read_contents(opened(damaged))
        return
    contents = read_contents(opened(damaged))
    count = sum(len(payload) for kind, payload in before if kind == Frame.ROWS) // (8 * contents.layout.width)
    rows = np.concatenate([np.empty((0, contents.layout.width)), *read_rows(opened(damaged), contents, 7)])
    assert contents.row_count == count
    assert np.array_equal(contents.layout.named(rows[:count])["voltage"], log["voltage"][:count])
    assert len(contents.steps) == sum(payload.startswith(b'{"record": "step"') for _, payload in before)


@pytest.mark.parametrize("recover_first", [False, True])
@pytest.mark.parametrize("share", [0.08, 0.2, 0.33, 0.5, 0.61, 0.77, 0.9])
def test_a_resumed_run_ends_as_the_undisturbed_one_did(cli, whole, tmp_path, share, recover_first):
    expected, journal = whole
    out = tmp_path / "log.h5"
    ends = [end for _, _, end in read_frames(opened(journal))]
    journal_path(out).write_bytes(journal[: ends[math.ceil(share * len(ends))] + 3])
    if recover_first:
        assert cli("recover", out, "--json").json["status"] == "interrupted"
        before = Log(out)
        assert before["steps/reason"][-1] == "interrupted"
        assert not journal_path(out).exists()
    assert cli("resume", out).status == 0
    log = Log(out)
    for column in ("step", "cycle", "line", "reason"):
        assert list(log[f"steps/{column}"]) == list(expected[f"steps/{column}"])
    for column in ("charge_ah", "discharge_ah"):
        assert log[f"steps/{column}"] == pytest.approx(expected[f"steps/{column}"], abs=6e-4)
    assert log["steps/duration"] == pytest.approx(expected["steps/duration"], abs=2.1)
    assert len(log.events("gap")) == 1
    assert np.all(np.diff(log["time"]) > 0)
    assert log["charge_ah"][-1] - log["discharge_ah"][-1] == pytest.approx(
        log["virtual/cell_soc"][-1, 0] - 0.5, abs=1e-4
    )
    if recover_first:
        assert np.array_equal(log["voltage"][: len(before["voltage"])], before["voltage"])
    assert [path.name for path in tmp_path.glob("log*")] == ["log.h5"]


def test_recover_leaves_a_finished_log_alone_and_resume_refuses_it(cli, tmp_path):
    path = simulate(write_bench(tmp_path), "Rest for 1 s").outcome.log
    before = (path.read_bytes(), path.stat().st_mtime_ns)
    assert (
        cli("recover", path).status,
        cli("resume", path).status,
        cli("recover", tmp_path / "none.h5").status,
    ) == (0, 2, 2)
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before


def test_a_run_killed_after_its_end_keeps_its_own_status(cli, whole, tmp_path):
    for _ in range(2):
        journal_path(tmp_path / "log.h5").write_bytes(whole[1])
        (tmp_path / "log.h5.part").write_bytes(b"half")
        assert cli("recover", tmp_path / "log.h5", "--json").json["status"] == "completed"
        assert [path.name for path in tmp_path.glob("log*")] == ["log.h5"]


def test_what_lies_past_damage_is_kept(cli, whole, tmp_path):
    damaged = bytearray(whole[1])
    damaged[len(damaged) // 2] ^= 1
    journal_path(tmp_path / "log.h5").write_bytes(damaged)
    assert cli("recover", tmp_path / "log.h5").status == 0
    assert (tmp_path / "log.h5.damaged").read_bytes() == damaged


def test_a_stranger_with_the_logs_name_is_not_replaced(cli, whole, tmp_path):
    shutil.copy(
        simulate(write_bench(tmp_path), "Rest for 1 s", name="other.h5").outcome.log, tmp_path / "log.h5"
    )
    journal_path(tmp_path / "log.h5").write_bytes(whole[1])
    assert cli("recover", tmp_path / "log.h5", "--json").json["log"].endswith("log-2.h5")
    assert (tmp_path / "log.h5").read_bytes() == (tmp_path / "other.h5").read_bytes()


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows cannot remove a file that is open")
def test_a_window_that_is_reading_the_journal_does_not_keep_it_there(tmp_path, monkeypatch):
    write = store.write_from_journal

    def while_it_is_read(*arguments):
        written = write(*arguments)
        threading.Timer(0.3, journal_path(written).open("rb").close).start()
        return written

    monkeypatch.setattr(store, "write_from_journal", while_it_is_read)
    simulate(write_bench(tmp_path), "Rest for 1 s")
    assert [each.name for each in tmp_path.glob("log*")] == ["log.h5"]
