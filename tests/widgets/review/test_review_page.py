import shutil

import numpy as np
import pytest
from PySide6.QtCore import QEvent, QPoint, QPointF, Qt
from PySide6.QtGui import QMouseEvent
from PySide6.QtWidgets import QApplication, QLabel

from tests.app.review.test_life import aged
from tests.reviewed import DUT, NOTE, STORED, add_sweep, cycled, cycled_once, write_cell, write_rows  # noqa: F401
from tools.harness import Log

# ruff: noqa: F811


@pytest.fixture
def page(window):
    window.resize(1366, 730)
    window.show_page(window.review)
    return window.review.page


def opened(operator, page, *paths):
    before = page.logs
    page.open_files(paths)
    operator.until(lambda: page.logs is not before)


def view(operator, page, name):
    """The tab, once it has read what it shows."""
    page.tabs.setCurrentWidget(page.views[name])
    tab = page.views[name].page
    operator.until(lambda: not tab.work.is_busy and tab.message.text() != "Reading...")
    return tab


def drawn(operator, tab, name):
    operator.until(lambda: tab.plots.is_sharp and tab.plots.is_drawn)
    return tab.plots.panels[name].curves.values


def click_row(operator, table, row, *keys):
    place = table.visualRect(table.model().index(row, 0)).center()
    operator.qtbot.mouseClick(table.viewport(), Qt.MouseButton.LeftButton, *keys, pos=place)
    return place


def test_a_log_from_the_list_in_every_tab(operator, window, page, cycled):
    add_sweep(cycled)
    log = Log(cycled)
    (cycled.parent / "bad.h5").write_text("not a log")
    page.open_files([cycled.parent])
    operator.until(lambda: len(page.list.table.texts()) == 2)
    assert [(row[0], row[4], row[5]) for row in page.list.table.texts()] == [
        (DUT, "completed, virtual", "FAIL"),
        ("", "unreadable", ""),
    ]
    place = click_row(operator, page.list.table, 0)
    operator.qtbot.mouseDClick(page.list.table.viewport(), Qt.MouseButton.LeftButton, pos=place)
    operator.until(lambda: page.logs)
    assert (page.header.name.text(), page.header.verdict.text()) == (
        DUT,
        "FAIL",
    ) and page.header.virtual.isVisible()

    tab = view(operator, page, "Plots")
    assert drawn(operator, tab, "voltage").max() == pytest.approx(log["voltage"].max())
    assert NOTE in [row[2] for row in tab.events.texts()]
    click_row(operator, tab.steps, 2)
    assert tab.plots.view_s == pytest.approx((log["steps/start_time"][2], log["steps/end_time"][2]), abs=10)
    tab.plots.point_at(log["time"][700] + 0.2)
    operator.until(lambda: f"{log['voltage'][700]:.3f} V" in tab.readout.text())
    operator.click(tab.region)
    operator.until(tab.figures.texts)
    discharged_ah = float(tab.region_text.text().split("discharged ")[1].split(" Ah")[0])
    assert discharged_ah == pytest.approx(3 * np.ptp(tab.plots.region_s) / 3600, abs=2e-4)
    assert float(tab.figures.texts()[1][1].split()[0]) == pytest.approx(-3, abs=0.002)
    tab.tables.setCurrentIndex(1)
    operator.until(lambda: tab.cycles.texts()[1][7])
    click_row(operator, tab.cycles, 1)
    assert tab.plots.view_s[0] == pytest.approx(log["steps/start_time"][4], abs=30)
    tab.quantities.findItems("Power", Qt.MatchFlag.MatchExactly)[0].setCheckState(Qt.CheckState.Checked)
    assert drawn(operator, tab, "power").min() == pytest.approx(
        log.of_step("voltage", 7).max() * -3, rel=0.002
    )

    capacity = view(operator, page, "Cycles").grid.charts[0].series[0]
    assert capacity.y == pytest.approx(log["steps/discharge_ah"][[2, 6]])
    curves = view(operator, page, "Curves")
    assert len(curves.grid.charts[1].series) == 4
    operator.type(curves.mass, "20 g")
    curves.smoothing.setValue(2)
    operator.until(lambda: curves.grid.charts[2].x_title == "Capacity (mAh/g)")
    assert curves.grid.charts[0].series[0].x[-1] == pytest.approx(50 * capacity.y[0], rel=0.01)
    operator.type(curves.cycles, "x")
    operator.until(lambda: "is not a cycle" in curves.stage.message.text())
    spread = view(operator, page, "Cells").grid.charts[0].series[0]
    assert np.nanmax(spread.y) == pytest.approx(1000 * np.nanmax(np.ptp(log["cell_voltage"], axis=1)))
    assert view(operator, page, "Sweeps").grid.charts[0].series[0].y.max() == pytest.approx(5)
    details = view(operator, page, "Details")
    details.topics.setCurrentItem(details.topics.findItems("File: bench", Qt.MatchFlag.MatchExactly)[0])
    assert details.text.toPlainText() == log["config/bench"]

    window.set_theme("dark")
    assert window.minimumSizeHint().width() <= 1366 and window.minimumSizeHint().height() <= 700
    assert {each.textFormat() for each in page.findChildren(QLabel)} == {Qt.TextFormat.PlainText}


def test_overlay_dragging_and_saving(operator, window, page, cycled):
    other = write_cell(cycled.with_name("other.h5"), "other", 2.0)
    opened(operator, page, cycled, cycled.with_name("missing.h5"), other)
    assert "There is no file" in window.strip.text.text()
    tab = view(operator, page, "Plots")
    drawn(operator, tab, "voltage")
    assert [label for label, _ in tab.legend.entries] == [DUT, "other"]
    viewport, shift, left = tab.plots.viewport(), Qt.KeyboardModifier.ShiftModifier, Qt.MouseButton.LeftButton
    for button, keys in ((left, shift), (Qt.MouseButton.RightButton, Qt.KeyboardModifier.NoModifier)):
        tab.plots.mark(None)
        operator.qtbot.mousePress(viewport, button, keys, QPoint(300, 30))
        for x in (400, 500):
            operator.qtbot.wait(30)
            move = QMouseEvent(
                QEvent.Type.MouseMove,
                QPointF(x, 30),
                QPointF(viewport.mapToGlobal(QPoint(x, 30))),
                Qt.MouseButton.NoButton,
                button,
                keys,
            )
            QApplication.sendEvent(viewport, move)
        operator.qtbot.mouseRelease(viewport, button, keys, QPoint(500, 30))
        pixel_s = tab.plots.panels["voltage"].plot.vb.viewPixelSize()[0]
        assert np.ptp(tab.plots.region_s) == pytest.approx(200 * pixel_s, rel=0.02)

    cycled.with_suffix(".html").write_text("mine")
    operator.press("HTML report")
    operator.until(page.header.view.isVisible)
    assert cycled.with_suffix(".html").read_text() == "mine"
    assert "FAIL" in cycled.with_name("cycled-2.html").read_text("utf-8")
    page.header.picture.menu().actions()[1].trigger()
    operator.choose_file(out := cycled.with_name("both.svg"))
    operator.until(out.exists)
    assert ">other</text>" in out.read_text("utf-8")


def test_stored_and_empty_logs_and_a_run_that_goes_on(operator, page, tmp_path):
    stored = shutil.copytree(STORED, tmp_path / "stored")
    for name, same in (
        ("completed.h5",) * 2,
        ("interrupted.h5",) * 2,
        ("killed.h5.journal", "interrupted.h5"),
    ):
        log = Log(STORED / same)
        opened(operator, page, stored / name)
        tab = view(operator, page, "Plots")
        assert set(log["voltage"]) == set(drawn(operator, tab, "voltage")[:, 0])
        assert [row[2] for row in tab.steps.texts()] == list(log["steps/text"])
        assert [row[1] for row in view(operator, page, "Cells").indices.texts()] == list(
            log["equalization/strategy"]
        )

    opened(operator, page, write_rows(tmp_path / "empty.h5", {"time": np.empty(0)}))
    for name in ("Plots", "Cycles", "Curves", "Cells", "Sweeps"):
        labels = view(operator, page, name).findChildren(QLabel)
        assert any(each.isVisible() and each.text().startswith("This log has no") for each in labels), name

    operator.start("Rest for 1 hour")
    operator.until_state("RESTING")
    operator.window.show_page(operator.window.review)
    page.open_files([operator.window.choices.log_folder])
    operator.until(lambda: [row[4] for row in page.list.table.texts()] == ["running, virtual"])
    opened(operator, page, page.list.shown[0].log)
    assert page.header.verdict.text() == "RUNNING" and page.header.refresh.isVisible()
    assert operator.window.runs.is_live


def test_matching_follows_the_search_and_a_table_is_imported(operator, window, page, tmp_path):
    for number, capacity_ah in zip((1, 2, 3, 10), (2.5, 2.4, 2.3, 2.2), strict=True):
        write_cell(tmp_path / f"{number}.h5", f"lot-{number}", capacity_ah)
    write_cell(tmp_path / "x.h5", "another", 2.35)
    page.open_files([tmp_path])
    operator.type(page.list.search, "lot-")
    page.list.table.horizontalHeader().setSortIndicator(0, Qt.SortOrder.AscendingOrder)
    operator.until(
        lambda: [row[0] for row in page.list.table.texts()] == ["lot-1", "lot-2", "lot-3", "lot-10"]
    )
    click_row(operator, page.list.table, 3)
    assert page.list.shown[page.list.table.chosen()[0]].dut == "lot-10"
    page.tabs.setCurrentWidget(page.match)
    operator.until(lambda: "needs 8 cells, and 4 of 4" in page.match.result.text())
    page.match.series.setValue(2)
    operator.until(lambda: [row[3] for row in page.match.groups.texts()] == ["lot-1, lot-10", "lot-2, lot-3"])
    operator.press("Save CSV")
    operator.choose_file(out := tmp_path / "pack.csv")
    operator.until(out.exists)
    assert len(out.read_text("utf-8").splitlines()) == 5

    rows = "".join(f"{second},{4 - second / 1000},-1\n" for second in range(361))
    (table := tmp_path / "logger.csv").write_text(f"Time (s),Voltage (V),Current (A)\n{rows}")
    opened(operator, page, table)
    assert (
        page.logs[0].summary.totals.discharge_ah == pytest.approx(0.1)
        and page.logs[0].path.parent == tmp_path
    )


def test_a_life_from_the_list_and_another_file_with_its_report(operator, window, page, cycled):
    other = aged(cycled.with_name("old.csv"), range(6), 0.02)
    page.open_files([cycled.parent])
    tab = page.life
    page.tabs.setCurrentWidget(tab)
    operator.until(lambda: tab.lives and tab.report.isEnabled())
    assert tab.table.texts()[0][:3] == (DUT, "", "2") and "VIRTUAL" in tab.notes.text()
    operator.press("Add a file")
    operator.choose_file(other)
    operator.until(lambda: len(tab.table.texts()) == 2)
    # A real cell is never joined to a virtual one.
    operator.pick(tab.cell, DUT)
    assert tab.grid.charts[1].series[0].y == pytest.approx(100 - 2 * np.arange(6), abs=0.5)
    assert tab.table.texts()[0][-1].startswith("about 11, extrapolated")
    operator.click(tab.report)
    operator.choose_file(out := cycled.with_name("life.html"))
    operator.until(out.exists)
    assert "extrapolated" in out.read_text("utf-8") and window.minimumSizeHint().width() <= 1366
    page.open_files([cycled])
    operator.until(tab.isHidden)
    page.tabs.setCurrentWidget(tab)
    operator.until(lambda: tab.cell.currentText() == f"{DUT} (virtual)")
