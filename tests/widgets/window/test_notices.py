"""What the window says must be true of now, and in the window's own terms."""

import pytest
from PySide6.QtWidgets import QLabel

from app.config.texts import Shelf, read_text
from tools.harness import write_bench
from widgets.common.dialogs import open_outside
from widgets.common.what_to_do import without_options
from widgets.run.named_values import steps_as_run


@pytest.mark.long
def test_a_refusal_takes_the_last_result_away_and_goes_at_the_next_start(operator, window, tmp_path):
    operator.start("Rest for 1 s", write_bench(tmp_path), "Fastest")
    operator.until_state("COMPLETED")
    operator.until(lambda: not window.runs.running)
    operator.start("Discharge at 900 A for 1 s")
    operator.until_state("READY")
    assert window.strip.isVisible()
    assert window.strip.text.text().startswith(f"Not started. {window.choices.sequence_path.name}, line 1")
    window.sequence_page.editor.setPlainText("Rest for 1 s")
    # As a scan, Sweep or F5 does.
    window.toolbar.request_start()
    assert not window.strip.isVisible()
    operator.until_state("COMPLETED")


def test_a_start_leaves_other_bad_news_in_sight(window):
    window.runs.complain("load is NOT CONFIRMED OFF")
    window.runs.starting.emit()
    assert window.strip.isVisible()


def test_the_lot_that_tests_will_join_is_in_sight(window):
    assert not window.status.lot.isVisible()
    window.choices.name_lot("L7")
    assert window.status.lot.isVisible() and window.status.lot.text().endswith("lot L7")


def test_a_copy_of_a_sequence_is_told_from_its_original(window):
    Shelf.SEQUENCE.make_own_folder()
    copy = Shelf.SEQUENCE.own_folder / "strict.seq"
    copy.write_text(read_text(Shelf.SEQUENCE.bundled("grade-cell")), "utf-8")
    window.sequence_page.open(copy)
    assert window.toolbar.sequence.currentText() == "strict: Grade a used cell"
    assert window.toolbar.sequence.findText("Grade a used cell") >= 0


def test_running_steps_show_their_values_on_the_same_lines():
    assert steps_as_run("Let n = 3\nRepeat {n} times:\n  Rest for 1 s") == "\nRepeat 3 times:\n  Rest for 1 s"


@pytest.mark.parametrize(
    ("notice", "shown"),
    [
        (
            "These are assumed: 'Time' in s. --unit sets another. Row 3 is cut.",
            "These are assumed: 'Time' in s. Row 3 is cut.",
        ),
        (
            "The encoding is taken to be cp1252; --encoding names another.",
            "The encoding is taken to be cp1252.",
        ),
        ("It is positive: if it is negated, say --imaginary negated.", "It is positive."),
        ("'a--b' has no sign.", "'a--b' has no sign."),
    ],
)
def test_a_notice_names_no_option_of_a_command(notice, shown):
    assert without_options(notice) == shown


@pytest.mark.parametrize(("name", "why"), [(".", "has no program for"), ("gone.pdf", "does not exist")])
def test_what_cannot_be_opened_says_where_it_is(operator, window, tmp_path, monkeypatch, name, why):
    monkeypatch.setattr("widgets.common.dialogs.QDesktopServices.openUrl", lambda _: False)
    open_outside(window, tmp_path / name)
    said = operator.dialog().findChildren(QLabel)[1].text()
    assert why in said and str(tmp_path) in said


def test_a_bad_ending_is_told_on_a_page_that_does_not_show_the_run(operator, window):
    operator.start("Discharge at 5 A for 2 hours", speed="1000 x")
    operator.until(lambda: window.runs.is_live)
    window.show_page(window.bench_page)
    operator.until(lambda: "TRIPPED" in window.strip.text.text())
