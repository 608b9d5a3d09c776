"""OUTPUT MAY BE ON in the window: one run's spoilt files, and taking a warning down."""

import pytest

from app.folders import run_stem, state_folder
from app.runs.watching import registry
from instruments.virtual.settings import FaultKind
from tools.harness import Log, serve, simulate, write_bench


def test_a_lock_that_cannot_be_opened_warns_until_dismissed_and_stops_nothing(operator, window, tmp_path):
    simulate(write_bench(tmp_path), "Rest for 1 s")
    ((old, _),) = registry.list_runs()
    lock = state_folder("runs") / f"{run_stem(old.run_id)}.lock"
    lock.unlink()
    lock.mkdir()
    operator.start("Discharge at 1 A for 10 minutes")
    operator.until(lambda: window.runs.running and window.runs.running[0].glance)
    operator.click(window.toolbar.all_off)
    operator.until(lambda: "NOT CONFIRMED OFF" in window.strip.text.text())
    operator.until(lambda: [tile.state for tile in window.runs.tiles] == ["OUTPUT MAY BE ON", "STOPPED"])

    window.show_page(window.overview_page)
    card = window.overview_page.cards[old.run_id]
    assert "cannot be opened" in card.detail.text()
    operator.click(card.dismiss)
    operator.answer("Cancel")
    assert registry.find(old.run_id)
    operator.click(card.dismiss)
    operator.answer("I have made it safe")
    operator.until(lambda: [tile.state for tile in window.runs.tiles] == ["STOPPED"])


def test_after_a_lost_load_the_page_the_tile_and_the_status_bar_agree(operator, window, tmp_path):
    with serve(write_bench(tmp_path, limits={"reading_age_max": "2 s"})) as served:
        operator.start("Discharge at 3 A for 1 h", served.path)
        operator.until_state("DISCHARGING (CC)")
        served.inject(FaultKind.UNPLUGGED, "load")
        operator.until(lambda: window.runs.follower.is_finished and not window.runs.running)
        assert "load: NOT CONFIRMED OFF" in window.status.instruments.text()
        charge = window.run_page.banner.figures["charge"].text()
        assert charge == f"{-Log(window.runs.follower.log)['steps/discharge_ah'].sum():.3f} Ah"
        window.show_page(window.overview_page)
        (card,) = window.overview_page.cards.values()
        operator.until(lambda: (card.charge.text(), card.charge_is.text()) == (charge, "net"))
        assert (
            card.what_to_do.isVisible() and card.what_to_do.entry.heading == "An output is not confirmed off"
        )
        operator.click(card.dismiss)
        operator.answer("I have made it safe")
        operator.until(lambda: "load: idle" in window.status.instruments.text())
        assert "confirmed off" not in window.run_page.banner.detail.text()


@pytest.mark.long
def test_the_page_says_when_the_guard_has_confirmed_off_after_all(operator, window, tmp_path):
    with serve(write_bench(tmp_path, limits={"reading_age_max": "2 s"})) as served:
        operator.start("Discharge at 1 A for 1 h", served.path)
        operator.until_state("DISCHARGING (CC)")
        served.inject(FaultKind.UNPLUGGED, "load")
        operator.until_state("OUTPUT MAY BE ON")
        with served.server.now() as bench:
            bench.ports["load"].emulator.faults.clear()
        operator.until(lambda: "have since been confirmed off" in window.run_page.banner.detail.text())
        assert served.outputs_on() == []
