import os
import signal

import pytest
from PySide6.QtCore import QPointF, Qt
from PySide6.QtWidgets import QLabel

from app.folders import state_folder
from app.runs.watching import registry
from instruments.virtual.settings import FaultKind
from tools.harness import Log, scanner, serve, simulate, write_bench


@pytest.fixture
def served(tmp_path):
    with serve(write_bench(tmp_path, limits={"reading_age_max": "4 s"})) as bench:
        yield bench


def test_from_a_fresh_start_to_a_log(operator, window):
    page = window.run_page
    assert (page.banner.state.text(), window.status.virtual.isVisible()) == ("READY", True)
    operator.pick(window.toolbar.sequence, "cccv-charge")
    operator.type(window.toolbar.dut, "../<b>A7")
    operator.pick(window.toolbar.speed, "Fastest")
    operator.click(window.toolbar.start)
    operator.until_state("COMPLETED")
    operator.until(lambda: window.runs.follower.is_finished)
    (path,) = window.choices.log_folder.iterdir()
    log = Log(path)
    assert path.name.endswith("_b-A7_cccv-charge.h5") and log.attrs["dut"] == "../<b>A7"
    assert f"Log: {path.name}" in page.banner.detail.text()
    assert window.runs.history.times_s == pytest.approx(log["time"])
    page.slot.plots.draw()
    assert page.slot.plots.panels["voltage"].curves.values.max() == pytest.approx(log["voltage"].max())
    assert any("CCCM hands over to CVCM" in row[2] for row in page.tables.events.texts())
    assert page.banner.figures["charge"].text() == f"{log['charge_ah'][-1]:.3f} Ah"
    assert all(
        each.textFormat() == Qt.TextFormat.PlainText
        for each in window.findChildren(QLabel)
        if "A7" in each.text()
    )
    operator.press("Review and report")
    operator.until(lambda: window.review.isVisible() and window.review.page.header.name.text() == "../<b>A7")


def test_pause_continue_note_next_and_stop_on_served_instruments(operator, window, served):
    toolbar, page = window.toolbar, window.run_page
    operator.start('Charge at 1 A for 1 h\nPause "Feel the <i>cell"\nDischarge at 1 A for 1 h', served.path)
    operator.until_state("CHARGING (CCCM)")
    assert (
        served.outputs_on(),
        toolbar.start.isEnabled(),
        window.status.virtual.isVisible(),
        page.steps.running_line,
    ) == (["supply"], False, False, 1)
    operator.press("Pause")
    operator.until_state("PAUSED")
    assert served.outputs_on() == []
    operator.press("Continue")
    operator.until_state("CHARGING (CCCM)")
    operator.type(page.tables.note, "=A1")
    operator.press("Add note")
    operator.press("Next step")
    operator.until_state("WAITING FOR YOU")
    assert "Feel the <i>cell" in page.banner.detail.text()
    operator.press("Continue")
    operator.until_state("DISCHARGING (CC)")
    operator.press("Snapshot")
    operator.choose_file(served.path.with_name("so-far.h5"))
    operator.until(lambda: "is saved" in window.strip.text.text())
    operator.click(toolbar.stop)
    operator.answer("Stop the run")
    operator.until(lambda: window.runs.follower.is_finished)
    assert (page.banner.state.text(), served.outputs_on()) == ("STOPPED", [])
    assert (
        Log(window.runs.follower.log).events("note")
        == Log(served.path.with_name("so-far.h5")).events("note")
        == ["=A1"]
    )


@pytest.mark.parametrize("where", ["editor", "question", "file dialog", "button in a dialog", "button"])
def test_all_off_from_everywhere(operator, window, served, qtbot, where):
    operator.start("Discharge at 1 A for 1 h", served.path)
    operator.until_state("DISCHARGING (CC)")
    window.show_page(window.sequence_page)
    if where == "editor":
        qtbot.keyClick(window.sequence_page.editor, Qt.Key.Key_F12)
    elif where == "button":
        operator.press("ALL OFF")
    elif where == "question":
        window.close()
        qtbot.keyClick(operator.dialog(), Qt.Key.Key_F12)
    else:
        operator.press("Open...")
        if where == "file dialog":
            qtbot.keyClick(operator.dialog(), Qt.Key.Key_F12)
        else:
            operator.answer("ALL OFF")
    operator.until_state("STOPPED")
    operator.until(lambda: "confirmed" in window.strip.text.text())
    assert served.outputs_on() == []


def test_all_off_during_the_checks_switches_nothing_on(operator, window, served):
    operator.start("Discharge at 1 A for 1 h", served.path)
    operator.press("ALL OFF")
    operator.until(lambda: window.runs.launch is None)
    assert not any(b"INP ON" in data for _, data in served.heard("load"))


def test_all_off_with_no_run_reaches_an_output_that_somebody_left_on(operator, window, served):
    with served.server.now() as bench:
        bench.ports["supply"].emulator.wired.is_on = True
    window.toolbar.choose_bench(served.path)
    operator.press("ALL OFF")
    operator.until(lambda: "confirmed" in window.strip.text.text())
    assert served.outputs_on() == []


def test_refusals_are_plain_messages(operator, window, tmp_path):
    operator.start("Charge at 9 A for 1 h")
    assert "line 1" in window.strip.text.text() and window.runs.launch is None
    operator.start("Rest for 1 s", write_bench(tmp_path, virtual={"wiring": "reversed"}))
    operator.until(lambda: "reversed" in window.strip.text.text())
    operator.until_state("READY")


def test_an_unwatched_series_pack_needs_the_operators_word(operator, window, tmp_path, qtbot):
    operator.start("Rest for 1 s", write_bench(tmp_path, pack={"series": 3}))
    qtbot.keyClick(operator.dialog(), Qt.Key.Key_Return)
    assert window.runs.launch is None
    operator.click(window.toolbar.start)
    operator.answer("I accept the risk")
    operator.until_state("COMPLETED")


@pytest.mark.long
def test_what_is_not_confirmed_off_shows_in_red(operator, window, served):
    operator.start("Discharge at 1 A for 1 h", served.path)
    operator.until_state("DISCHARGING (CC)")
    served.inject(FaultKind.UNPLUGGED, "load")
    operator.until(lambda: "load: NO READING" in window.status.instruments.text())
    operator.until_state("SWITCHING OFF")
    operator.until_state("OUTPUT MAY BE ON")
    assert window.run_page.banner.state.property("tone") == "bad"
    assert "load: NOT CONFIRMED OFF" in window.status.instruments.text()
    with served.server.now() as bench:
        bench.ports["load"].emulator.faults.clear()
    operator.until_state("TRIPPED")
    assert served.outputs_on() == []


def test_runs_outlive_the_window_and_a_new_one_attaches_with_their_history(operator, window, tmp_path):
    for count, name in enumerate(("one", "two"), 1):
        operator.type(window.toolbar.dut, name)
        operator.start("Discharge at 10 mA for 40 h", write_bench(tmp_path / name), "100 x")
        operator.until(
            lambda count=count: (
                len(window.runs.running) == count
                and window.runs.history
                and len(window.runs.history.times_s) > 50
            )
        )
    window.close()
    operator.answer("Keep running")
    assert not window.isVisible()

    second = operator.open()
    assert second.overview_page.isVisible()
    cards = list(second.overview_page.cards.values())
    assert [(card.dut.text(), card.state.text()) for card in cards] == [
        ("DUT one", "DISCHARGING (CC)"),
        ("DUT two", "DISCHARGING (CC)"),
    ]
    assert cards[0].voltage.text().startswith("3.") and "1 d 15 h left" in cards[0].detail.text()
    operator.press("Show", cards[0])
    operator.until(lambda: second.runs.history and len(second.runs.history.times_s) > 50)
    assert (second.runs.history.times_s[0] < 0.01, second.runs.history.contents.header.dut) == (True, "one")
    second.close()
    operator.answer("Stop and close")
    operator.until(
        lambda: [entry.end and entry.end.status for entry, _ in registry.list_runs()] == ["stopped"] * 2
    )


def test_after_a_crash_the_window_offers_to_recover_and_to_resume(operator, window, served):
    operator.start("Discharge at 1 A for 1 h", served.path)
    operator.until_state("DISCHARGING (CC)")
    charge = window.run_page.banner.figures["charge"]
    operator.until(lambda: charge.text() == "0.001 Ah")
    os.kill(window.runs.tile.entry.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    operator.until_state("INTERRUPTED")
    # No longer the step's charge, but the net charge.
    assert charge.text().startswith("-0.00")
    window.close()
    second = operator.open()
    operator.until_state("INTERRUPTED")
    operator.press("Recover the log")
    operator.until(lambda: second.runs.follower.is_finished)
    assert (Log(second.runs.follower.log).attrs["status"], served.outputs_on()) == ("interrupted", [])
    operator.press("Continue...")
    operator.answer("Continue")
    operator.until_state("DISCHARGING (CC)")
    operator.until(lambda: any(row[1] == "gap" for row in second.run_page.tables.events.texts()))
    assert served.outputs_on() == ["load"]


def test_a_log_opens_with_cells_and_a_crosshair(operator, tmp_path):
    bench = write_bench(
        tmp_path,
        pack={"series": 2},
        instruments={"scanner": scanner(2)},
        virtual={"soc": ["50 %", "60 %"], "noise": False},
    )
    window = operator.window
    window.open_log(simulate(bench, "Rest for 30 s\nCharge at 1 A for 60 s").outcome.log)
    operator.until_state("COMPLETED")
    page = window.run_page
    assert "Spread 120 mV" in page.cells.summary.text()
    page.slot.plots.draw()
    view = page.slot.plots.panels["voltage"].plot.vb
    page.slot.plots.scene().sigMouseMoved.emit(view.mapViewToScene(QPointF(10, sum(view.viewRange()[1]) / 2)))
    assert page.readout.text().split() == [
        "0:00:10",
        "7.320",
        "V",
        "0.000",
        "A",
        "Cells",
        "3.600",
        "3.720",
        "V",
        "25.0",
        "°C",
    ]


def test_a_file_that_is_no_log(operator, tmp_path):
    (tmp_path / "junk.h5").write_text("junk")
    window = operator.open(tmp_path / "junk.h5")
    assert window.review.isVisible()
    operator.until(
        lambda: any("junk.h5" in each.text() for each in window.findChildren(QLabel) if each.isVisible())
    )


def test_an_error_in_the_window_is_said_once_and_the_run_goes_on(operator, window):
    operator.start("Discharge at 1 A for 1 hour")
    operator.until_state("DISCHARGING (CC)")
    for _ in range(3):
        window.report_unexpected(ZeroDivisionError("in a plot"))
    said = " ".join(each.text() for each in operator.dialog().findChildren(QLabel))
    (diagnostic,) = state_folder("diagnostics").iterdir()
    assert (
        str(diagnostic) in said and "Traceback" not in said and "ZeroDivisionError" in diagnostic.read_text()
    )
    operator.answer("Close")
    assert window.runs.is_live


def test_choices_layout_and_unsaved_typing_are_remembered(operator, window):
    operator.pick(window.toolbar.bench, "virtual-pack")
    operator.pick(window.toolbar.sequence, "cycle-life")
    operator.type(window.toolbar.operator, "Zed")
    window.sequence_page.editor.appendPlainText("Rest for 7 s")
    across = window.findChild(object, "run-across")
    across.moveSplitter(120, 1)
    window.show_page(window.sequence_page)
    window.close()
    second = operator.open()
    toolbar = second.toolbar
    assert (toolbar.bench.currentText(), toolbar.operator.text()) == ("Virtual 4-cell pack", "Zed")
    assert toolbar.sequence.currentData().name == "cycle-life.seq"
    assert toolbar.sequence.currentText().endswith(" (edited)")
    assert second.sequence_page.isVisible() and second.sequence_page.editor.text.endswith("Rest for 7 s")
    second.show_page(second.run_page)
    assert second.findChild(object, "run-across").sizes()[0] == pytest.approx(across.sizes()[0], abs=10)
