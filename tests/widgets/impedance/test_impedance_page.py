import numpy as np
import pytest

from app.config.texts import Shelf


@pytest.fixture
def page(window):
    window.show_page(window.impedance)
    return window.impedance.page


def test_sweep_overlay_fit_and_save(operator, window, page, tmp_path):
    tab = page.spectra
    window.toolbar.choose_bench(Shelf.BENCH.bundled("virtual-converters"))
    window.toolbar.speed.setCurrentText("Fastest")
    form = page.form
    assert (form.first.text(), form.last.text(), form.per_decade.value()) == ("10 kHz", "0.1 Hz", 8)
    operator.type(form.last, "10")
    form.per_decade.setValue(4)
    assert form.outlook.text().startswith("13 frequencies")
    operator.click(form.start)
    operator.until(
        lambda: window.runs.follower and window.runs.follower.is_finished and len(tab.sweeps.texts()) == 3
    )
    operator.until(lambda: len(tab.parameters.texts()) == 13)
    operator.pick(tab.overlay, "By cell")
    assert len(tab.grid.charts[0].series) == 3 and tab.grid.views[0].plot.getViewBox().state["aspectLocked"]
    operator.pick(tab.circuit, "L0-R0-p(R1,CPE1)")
    operator.click(tab.fit)
    operator.until(
        lambda: (
            "residual" in tab.findings.text().split("\n")[0]
            and tab.fit.text() == "Fit"
            and len(tab.parameters.texts()) == 5
        )
    )
    assert float(tab.parameters.texts()[1][1].split()[0]) == pytest.approx(0.025, rel=0.01)
    operator.click(tab.save)
    operator.choose_file(tmp_path / "z.csv")
    operator.until((tmp_path / "z.csv").exists)
    assert np.loadtxt(tmp_path / "z.csv", delimiter=",").shape == (13, 3)
    window.show_page(window.models)
    page = window.models.page
    page.tabs.setCurrentWidget(page.socs)
    assert [float(each.removesuffix("%")) for each in page.socs.table.texts()[0][1:]] == pytest.approx(
        [90] * 3, abs=3
    )


def test_the_form_says_why_a_sweep_cannot_be_done(operator, page):
    form = page.form
    assert (form.first.text(), form.last.text()) == ("0.2 Hz", "20 mHz") and form.start.isEnabled()
    operator.pick(form.kind, "A list")
    operator.type(form.listed, "1 kHz")
    assert "cannot measure impedance at 1 kHz" in form.outlook.text() and not form.start.isEnabled()
    operator.type(form.listed, "0.1 Hz")
    operator.type(form.options["amplitude"], "0.1C")
    operator.type(form.options["cycles"], "99")
    assert "from 3 to 50" in form.outlook.text() and not form.start.isEnabled()
    operator.type(form.options["cycles"], "3")
    # One cycle more than is recorded, of 10 s each, on a cell of 2.6 Ah.
    assert form.outlook.text().startswith("1 frequency at an amplitude of 0.26 A, in about 40 s.")
    assert form.start.isEnabled()


def test_a_files_unit_is_said_and_can_be_changed(operator, window, page, tmp_path):
    tab = page.spectra
    (tmp_path / "z&amp;.csv").write_text("1000,20,-1\n10,25,-2\n")
    tab.open_file(tmp_path / "z&amp;.csv")
    operator.until(lambda: "Ohm is assumed" in window.strip.text.text())
    assert tab.grid.charts[0].x_title == "Re Z (Ω)"
    operator.pick(tab.unit, "mOhm")
    operator.until(lambda: tab.grid.charts[0].x_title == "Re Z (mΩ)")
    assert tab.grid.charts[0].series[0].x.tolist() == pytest.approx([20, 25])


def test_the_verdict_shows_large(operator):
    operator.start("Expect resistance < 20 mOhm\nDischarge at 1 A for 5 s", speed="Fastest")
    operator.until_state("FAIL")
    said = operator.window.run_page.banner.detail.text()
    assert said.startswith("resistance is 3") and "(must be at most 20 mOhm)" in said


def test_a_series_with_a_fixed_parameter_and_its_relaxation_times(operator, page, tmp_path):
    tab, hertz = page.spectra, np.geomspace(1e4, 0.1, 26)
    z_ohm = np.concatenate([0.02 + ohm / (1 + 1j * hertz / 10) for ohm in (0.01, 0.02, 0.03)])
    np.savetxt(
        tmp_path / "z.csv", np.column_stack((np.tile(hertz, 3), z_ohm.real, z_ohm.imag)), delimiter=","
    )
    tab.open_file(tmp_path / "z.csv")
    operator.until(tab.sweeps.texts)
    operator.pick(tab.circuit, "R0-p(R1,C1)")
    operator.type(tab.bounds, "R0=0.02")
    operator.click(tab.fit_all)
    operator.until(lambda: "fitted to 3 sweeps" in tab.findings.text())
    operator.pick(tab.against, "temperature")
    assert "do not say" in tab.findings.text()
    operator.type(tab.values, "25, 10, 0\r")
    (curve,) = tab.grid.charts[1].series
    assert (*curve.x, *curve.y) == pytest.approx((0, 10, 25, 30, 20, 10))
    operator.pick(tab.view, "Relaxation times")
    operator.until(lambda: len(tab.parameters.texts()) == 1)
    assert float(tab.parameters.texts()[0][2]) == pytest.approx(10, rel=0.02)
