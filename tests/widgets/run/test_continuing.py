"""Esc loses nothing, Stop asks, and a run that ended early goes on from the window."""

import re

import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication, QCheckBox, QLabel

from app.runs.live.launch import Launch
from app.runs.preparing.starting_point import Job
from app.runs.safety.all_off import switch_everything_off
from tools.harness import Log, serve, write_bench


@pytest.fixture
def served(tmp_path):
    with serve(write_bench(tmp_path)) as bench:
        yield bench


def words(dialog):
    return " ".join(each.text() for each in dialog.findChildren(QLabel))


def test_esc_closes_a_list_and_a_question_and_the_run_goes_on(operator, window, qtbot):
    operator.start("Discharge at 1 A for 1 h")
    operator.until_state("DISCHARGING (CC)")
    window.toolbar.sequence.showPopup()
    qtbot.keyClick(window.toolbar.sequence.view(), Qt.Key.Key_Escape)
    for key in (Qt.Key.Key_Escape, Qt.Key.Key_Return):
        operator.click(window.toolbar.stop)
        qtbot.keyClick(operator.dialog(), key)
        operator.until(lambda: QApplication.activeModalWidget() is None)
    qtbot.keyClick(window, Qt.Key.Key_Escape)
    rows = len(window.runs.history.times_s)
    operator.until(lambda: len(window.runs.history.times_s) > rows + 1)
    assert window.runs.is_live and not window.toolbar.sequence.view().isVisible()


def test_after_all_off_a_run_goes_on_from_its_tile_under_new_limits(operator, window, served):
    operator.start("Discharge at 1 A for 1 h", served.path)
    operator.until_state("DISCHARGING (CC)")
    operator.press("ALL OFF")
    operator.until(lambda: window.runs.follower.is_finished and not window.runs.running)
    served.path.write_text(served.path.read_text().replace('"6 A"', '"2 A"'))
    window.show_page(window.overview_page)
    operator.press("Continue...", window.overview_page)
    assert 'discharge_current_max was "6 A" and is now "2 A"' in words(operator.dialog())
    operator.dialog().findChild(QCheckBox).setChecked(True)
    operator.answer("Go on to the checks")
    assert re.search(r"rests at 3\.(60|59)", words(operator.dialog())) and served.outputs_on() == []
    operator.answer("Continue")
    operator.until_state("DISCHARGING (CC)")
    assert window.runs.history.contents.in_force.limits["discharge_current_max_a"] == 2
    operator.click(window.toolbar.stop)
    operator.answer("Stop the run")
    operator.until(lambda: window.runs.follower.is_finished)
    log = Log(window.runs.follower.log)
    assert [each.split()[0] for each in log.events("operator")] == ["Stopped", "Adopted", "Stopped"]
    assert len(log["steps/step"]) == len(window.run_page.tables.steps.texts()) == 1


@pytest.mark.long
def test_the_question_is_refused_or_withdrawn_with_nothing_switched_on(operator, window, served, qtbot):
    operator.start("Discharge at 1 A for 1 h", served.path)
    operator.until_state("DISCHARGING (CC)")
    operator.press("ALL OFF")
    operator.until(lambda: window.runs.follower.is_finished and not window.runs.running)
    log, heard = window.runs.follower.log, len(served.heard("load"))
    before = log.read_bytes()
    for refuse in (
        lambda dialog: qtbot.keyClick(dialog, Qt.Key.Key_Escape),
        lambda dialog: qtbot.keyClick(dialog, Qt.Key.Key_F12),
        lambda _: switch_everything_off(None),
    ):
        operator.press("Continue...")
        refuse(operator.dialog())
        operator.until(lambda: window.runs.launch is None and QApplication.activeModalWidget() is None)
        operator.until_state("STOPPED")
    assert log.read_bytes() == before
    assert not any(b"INP ON" in data for _, data in served.heard("load")[heard:])


@pytest.mark.parametrize("where", ["tile", "toolbar"])
def test_stopping_one_bench_leaves_the_start_of_another_alone(operator, window, where):
    operator.start("Discharge at 1 A for 1 h")
    operator.until_state("DISCHARGING (CC)")
    window.runs.launch = other = Launch(Job("other.h5"))
    if where == "tile":
        window.show_page(window.overview_page)
    operator.press("Stop", window.overview_page if where == "tile" else window.toolbar)
    operator.answer("Stop the run")
    operator.until(lambda: not window.runs.running)
    assert not other.is_cancelled


def test_the_summary_stands_before_the_steps_that_it_is_about(operator, window, served):
    window.toolbar.choose_bench(served.path)
    window.toolbar.request_start(("first-test", "Rest for 7 s"))
    operator.dialog()
    assert window.run_page.steps.item(0).text() == "Rest for 7 s"
    operator.answer("Cancel")


def test_the_banner_names_the_dut_and_says_that_check_ups_are_counted(operator, window):
    operator.type(window.toolbar.dut, "A-17")
    operator.start("Repeat 3 times:\n  Every 5 cycles from the first:\n    Rest for 1 s\n  Rest for 1 h")
    operator.until(lambda: "cycle 2/4 counting check-ups" in window.run_page.banner.detail.text())
    assert window.run_page.banner.detail.text().startswith("capacity-test on DUT A-17: ")


def test_a_criterion_that_nothing_measured_is_not_shown_as_completed(operator, window):
    operator.start(
        "Expect resistance < 1 Ohm\nCharge at 1 A for 5 s\nDischarge at 1 A for 5 s", speed="Fastest"
    )
    operator.until_state("INCOMPLETE")
    banner = window.run_page.banner
    assert banner.detail.text().startswith("'Expect resistance < 1 Ohm' could not be judged")
    assert banner.what_to_do.entry.heading == "A criterion could not be judged"
    operator.until(lambda: window.runs.tile.detail and window.runs.tile.detail in banner.detail.text())


def test_a_marked_step_shows_on_the_run_page(operator, window, tmp_path):
    fault = {"kind": "unplugged", "instrument": "load", "at": "20 s"}
    operator.start(
        "Discharge at 2 A until 3.4 V", write_bench(tmp_path, virtual={"faults": [fault]}), "Fastest"
    )
    operator.press("Continue...")
    operator.answer("Continue")
    operator.until_state("NOT AS WRITTEN")
    page = window.run_page
    assert page.banner.marks.isVisible() and "not confirmed off" in page.banner.marks.text()
    assert "not confirmed off" in page.tables.steps.texts()[0][-1]


def test_an_over_discharged_cell_is_precharged_only_on_the_operators_word(operator, window, tmp_path, qtbot):
    bench = write_bench(tmp_path, limits={"cell_voltage_min": "3.1 V"}, virtual={"soc": "7 %"})
    operator.start("Charge at C/10 for 30 minutes or until 3.12 V", bench, "Fastest")
    assert "over-discharged" in words(operator.dialog())
    assert "--" not in words(operator.dialog()) + window.strip.text.text()
    qtbot.keyClick(operator.dialog(), Qt.Key.Key_Return)
    assert window.runs.launch is None and window.runs.follower is None
    operator.click(window.toolbar.start)
    operator.answer("Precharge it")
    operator.until_state("COMPLETED")
    operator.until(lambda: window.runs.follower.is_finished)
    assert Log(window.runs.follower.log).events("operator")[0].startswith("Allowed")
