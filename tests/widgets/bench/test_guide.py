"""The first ten minutes."""

import pytest

from app.config.bench import load_bench
from app.config.cell import load_cell
from app.config.texts import Shelf, Texts
from tools.harness import Log, serve, write_bench
from widgets.bench.guide import Stage
from widgets.common.titled import DESCRIPTION


@pytest.mark.long
def test_from_an_empty_home_to_a_pdf_report_with_no_file_edited(operator, window, tmp_path):
    with serve(write_bench(tmp_path, pack={"cell": "nmc"})) as served:
        operator.press("Set up my bench")
        guide = window.bench_page.guide.page
        for name, address in served.server.addresses.items():
            operator.qtbot.keyClicks(window.focusWidget(), f"{address}\r")
            operator.until(lambda name=name: guide.instruments.currentItem().text() == name)
            operator.press("Add another")
        operator.click(guide.next)
        operator.type(guide.lines["Bench name"], "Desk 1")
        operator.type(guide.lines["Cell"], "nmc")
        operator.click(guide.next)
        operator.click(guide.next)
        assert guide.stage is Stage.WIRE and "Test the connections first" in guide.problem.text()
        operator.press("Test the connections")
        operator.until(lambda: guide.connections.has_passed)
        operator.click(guide.next)
        assert guide.next.text() == "Go on unchecked"
        operator.press("Check the bench")
        operator.qtbot.waitUntil(lambda: guide.check.result is not None, timeout=300_000)
        assert guide.check.result.passed and guide.next.text() == "Next"
        operator.click(guide.next)
        operator.until(lambda: not window.runs.running)
        operator.press("Start the first test")
        operator.answer("Start")
        operator.until_state("DISCHARGING (CC)")
        operator.until_state("COMPLETED")
        operator.press("Review and report")
        operator.press("PDF report")
        operator.until(lambda: "is saved" in window.strip.text.text())
        assert served.outputs_on() == []
    path = window.runs.follower.log
    log = Log(path)
    assert path.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert (log.attrs["bench"], log.attrs["virtual"]) == ("Desk 1", False)
    # Ten seconds at a fifth of 2.6 Ah an hour, each way.
    assert [log[name][-1] for name in ("discharge_ah", "charge_ah")] == pytest.approx(
        [0.52 / 360] * 2, rel=0.2
    )
    assert window.choices.bench_path == Shelf.BENCH.own_folder / "desk-1.bench.toml"
    assert not operator.open().run_page.welcome.set_up.isVisible()


def test_the_guide_says_what_is_missing_and_folds_rare_fields_away(operator, window):
    operator.press("Set up my bench")
    guide = window.bench_page.guide.page
    operator.click(guide.next)
    assert "Give this instrument its address" in guide.problem.text()
    form = guide.instrument_form
    operator.type(form.address, "virtual")
    operator.pick(form.driver, form.driver.itemText(form.driver.findData("siglent-sdl1000x")))
    for _ in range(2):
        operator.click(guide.next)
    assert "Choose the cell" in guide.problem.text() and window.choices.own_benches == []
    assert guide.lines["In series"].isVisible() and not guide.lines["Modules"].isVisible()
    operator.press("Modules and measured cells")
    assert guide.lines["Modules"].isVisible()
    cells = guide.lines["Cell"].parent()
    cells.opening.emit()
    assert cells.itemData(cells.findText("nmc"), DESCRIPTION).startswith(load_cell("nmc", Texts()).name)
    for cell in ("nmc", "lfp"):
        operator.type(guide.lines["Cell"], cell)
        operator.click(guide.next)
        operator.click(guide.back)
    (path,) = window.choices.own_benches
    assert load_bench(str(path)).pack.cell.chemistry == "lfp"


def test_the_demo_starts_with_one_click_and_the_set_up_stays_at_hand(operator, window):
    operator.press("Try the demo")
    operator.until(lambda: window.runs.glance and window.runs.glance.current_a > 0)
    assert window.runs.history.contents.header.sequence == "grade-cell" and window.status.virtual.isVisible()
    operator.press("Set up my bench")
    assert window.bench_page.guide.isVisible()
