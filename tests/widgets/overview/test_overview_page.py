"""A tile for every bench."""

import re

import numpy as np
import pytest
from PySide6.QtCore import Qt
from PySide6.QtWidgets import QApplication

from app.config.texts import Shelf
from tools.harness import Log, write_bench


def add_benches(count):
    text = write_bench(Shelf.BENCH.own_folder).replace(Shelf.BENCH.own_folder / "model").read_text()
    for number in range(1, count + 1):
        (Shelf.BENCH.own_folder / f"b{number}.bench.toml").write_text(f'name = "Bench {number}"\n{text}')


def cards_of(operator, count):
    page = operator.window.overview_page
    operator.window.show_page(page)
    operator.until(lambda: len(page.cards) == count)
    return list(page.cards.values())


def test_32_tiles_are_in_sight_at_once_on_a_small_screen(operator, window):
    add_benches(32)
    (Shelf.BENCH.own_folder / "b7.bench.toml").write_text("nonsense")
    window.resize(1090, 580)
    cards = cards_of(operator, 32)
    assert [card.bench.text() for card in cards[:4]] == ["b7", *(f"Bench {n} (virtual)" for n in (1, 2, 3))]
    assert [card.state.text() for card in cards[:2]] == ["BENCH FILE WRONG", "IDLE"]
    assert window.overview_page.tally.text() == "1 for you to look at, 31 idle"
    for card in cards:
        assert card.visibleRegion().boundingRect() == card.rect()
        assert not any(card.geometry().intersects(other.geometry()) for other in cards if other is not card)


@pytest.mark.long
def test_a_test_starts_from_its_tile_and_ends_in_a_verdict_there(operator, window, qtbot):
    add_benches(2)
    window.sequence_page.editor.setPlainText("Expect discharge capacity > 1 Ah\nDischarge at 1 A until 3.4 V")
    window.toolbar.speed.setCurrentText("100 x")
    window.toolbar.dut.setText("the other bench's")
    operator.press("Start", cards_of(operator, 2)[1])
    qtbot.keyClicks(operator.dialog().focusWidget(), "C7\r")
    page = window.overview_page

    def tile():
        return list(page.cards.values())[1]

    operator.until(lambda: tile().current.text() in ("-1.000 A", "-0.999 A", "-1.001 A"))
    assert page.isVisible() and QApplication.activeModalWidget() is None
    assert (tile().dut.text(), tile().start.isVisible(), page.tally.text()) == (
        "DUT C7",
        False,
        "1 running, 1 idle",
    )
    operator.until(
        lambda: tile().plot.sketch.charge_is == "this step" and tile().plot.sketch.charge_ah > 0.01
    )
    live = tile().plot.sketch
    assert np.nanmin(live.lows_v) == pytest.approx(3.55 - 1.2 * live.charge_ah, abs=0.005)
    operator.until(lambda: tile().state.text() == "FAIL" and tile().charge_is.text() == "capacity")
    assert re.fullmatch(r"discharge capacity is 0\.12\d+ Ah \(must be at least 1 Ah\)", tile().station.detail)
    log = Log(next(window.choices.log_folder.iterdir()))
    # From half full, at 3.6 V less 50 mV in its resistance, down to 3.4 V at 1.2 V for each Ah.
    assert float(tile().charge.text().split()[0]) == pytest.approx(0.15 / 1.2, abs=0.003)
    sketch = tile().plot.sketch
    assert np.nanmin(sketch.lows_v) == pytest.approx(log["voltage"].min())
    qtbot.mouseClick(tile().open, Qt.MouseButton.LeftButton)
    assert window.run_page.isVisible() and window.choices.bench.name == "Bench 2"
