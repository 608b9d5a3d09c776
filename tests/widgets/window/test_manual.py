import pytest
from PySide6.QtCore import QPoint, QRegularExpression, Qt
from PySide6.QtGui import QAction, QTextDocument

from app.manual import WHEN_IT_STOPS, explanations
from app.runs.resuming.changes import Change
from tools.harness import simulate, write_bench
from widgets.common import dialogs
from widgets.common.manual import Manual, open_manual
from widgets.common.what_to_do import WhatToDo
from widgets.run.continuing import _lines


def at_the_top(manual):
    browser = manual.browser
    return browser.cursorForPosition(QPoint(40, 14)).block().text()


def follow(qtbot, browser, words):
    cursor = browser.document().find(words, 0, QTextDocument.FindFlag.FindCaseSensitively)
    cursor.setPosition(cursor.selectionStart() + 2)
    browser.setTextCursor(cursor)
    browser.ensureCursorVisible()
    qtbot.mouseClick(browser.viewport(), Qt.MouseButton.LeftButton, pos=browser.cursorRect(cursor).center())


def test_f1_opens_the_contents_and_links_lead_on_and_back(operator, window, qtbot):
    next(each for each in window.findChildren(QAction) if each.shortcut() == "F1").trigger()
    manual = window.findChild(Manual)
    browser = manual.browser
    follow(qtbot, browser, "Grade a lot and build a pack")
    assert browser.source().path().endswith("docs/guides/grade-a-lot.md")
    follow(qtbot, browser, "how cells are matched")
    assert (browser.source().fileName(), at_the_top(manual)) == ("review.md", "Matching")
    operator.press("Back", manual)
    assert browser.source().fileName() == "grade-a-lot.md" and browser.verticalScrollBar().value() > 0
    operator.press("Contents", manual)
    assert at_the_top(manual) == "The Cellbench manual"


def test_a_search_lists_sections_and_enter_shows_the_word(window, qtbot):
    manual = open_manual(window)
    qtbot.keyClicks(manual.search, "ADDRESS changes\r")
    assert (manual.browser.source().fileName(), manual.isVisible()) == ("set-up-a-bench.md", True)
    chosen = manual.browser.textCursor()
    assert (chosen.selectedText(), chosen.block().text()) == ("address", "If an address changes")
    assert manual.browser.viewport().rect().contains(manual.browser.cursorRect())
    qtbot.keyClicks(manual.search, " <b>(?\r")
    assert manual.found.item(0).text() == "Nothing was found"
    manual.search.clear()
    assert manual.found.isHidden()


def test_pictures_fit_whatever_the_width(window, qtbot):
    manual = open_manual(window, "guides/grade-a-lot.md")
    document, heights = manual.browser.document(), []
    for width in (760, 480):
        manual.resize(width, 500)
        qtbot.wait(20)
        assert manual.browser.horizontalScrollBar().maximum() == 0
        block = document.find("\N{OBJECT REPLACEMENT CHARACTER}").block()
        heights.append(document.documentLayout().blockBoundingRect(block).height())
    assert heights == pytest.approx([0.534 * (width - 70) for width in (760, 480)], abs=15)


@pytest.mark.long
def test_every_entry_opens_with_its_heading_in_sight(window):
    for entry in explanations():
        browser = open_manual(window, WHEN_IT_STOPS, entry.anchor).browser
        heading = browser.document().find(QRegularExpression(f"^{entry.heading}$"))
        assert not heading.isNull() and 0 <= browser.cursorRect(heading).top() < browser.height() - 40, entry
    assert len(window.findChildren(Manual)) == 1


def test_a_stored_trip_is_linked_on_the_run_page_and_in_review(operator, window, qtbot, tmp_path):
    bench = write_bench(tmp_path, virtual={"faults": [{"kind": "no-contact", "at": "5 s"}]})
    log = simulate(bench, "Discharge at 1 A for 60 s").outcome.log

    def opened():
        manual = next(each for each in window.findChildren(Manual) if each.isVisible())
        heading = at_the_top(manual)
        manual.close()
        return heading

    window.open_log(log)
    operator.until_state("TRIPPED")
    operator.press("What to do", window.run_page.banner)
    assert opened() == "The cell lost contact"
    events = window.run_page.tables.events
    trip = events.model().index([kind for _, kind, _ in events.texts()].index("trip"), 2)
    events.scrollTo(trip)
    place = events.visualRect(trip)
    qtbot.mouseClick(events.viewport(), Qt.MouseButton.LeftButton, pos=place.topRight() + QPoint(-30, 8))
    assert opened() == "The cell lost contact"
    window.open_files([log])
    operator.press("What to do", window.review.page.header)
    assert opened() == "The cell lost contact"


def test_a_notice_is_linked_only_if_the_manual_explains_it(window):
    window.runs.complain("Not started. <b>x</b>: The pack reads -3.600 V: it is reversed. Swap its leads.")
    assert window.strip.what_to_do.entry.heading == "The pack is reversed or absent"
    assert window.strip.text.textFormat() == Qt.TextFormat.PlainText
    window.runs.complain("There is no file x.h5.")
    assert window.strip.what_to_do.isHidden()


def test_a_warning_before_a_start_is_linked_and_enter_still_cancels(operator, window, qtbot):
    warning = Change("A step aims at the limit cell_voltage_max = 4.2 V itself")
    dialog = dialogs.ask(window, "Start?", "", {"Start": pytest.fail}, parts=[_lines([warning])])
    qtbot.wait(50)
    assert dialog.focusWidget().text() == "Cancel"
    operator.click(dialog.findChild(WhatToDo))
    assert at_the_top(dialog.findChild(Manual)) == "A step aims at a limit"
    dialog.reject()


def test_a_marked_run_is_not_green_and_is_linked_to_its_cure(operator, window, tmp_path):
    bench = write_bench(tmp_path, virtual={"instruments": {"supply": {"lead_resistance": "400 mOhm"}}})
    log = simulate(bench, "Charge at 2 A for 20 s").outcome.log
    window.open_log(log)
    operator.until_state("NOT AS WRITTEN")
    window.open_files([log])
    header = window.review.page.header
    operator.until(header.trouble.isVisible)
    assert "Wire the supply's sense leads" in header.trouble.text()
    for link in (window.run_page.banner.what_to_do, header.what_to_do):
        assert link.entry.heading == "The leads drop too much voltage"
