"""Which log is open, its verdict in large letters, and what can be made of it."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QFrame, QMenu

from app.analysis.recorded.stored_log import StoredLog
from app.manual import GRAVE
from app.reports.pictures import picture_title, save_picture
from app.reports.report import write_report
from app.review import text_tables
from app.review.opening import RUNNING
from widgets.common.dialogs import open_outside
from widgets.common.parts import button, column, holder, label, restyle, row, tip
from widgets.common.theme import Tone
from widgets.common.what_to_do import WhatToDo
from widgets.review.log_tab import LogTab
from widgets.review.saver import Saver

_LONGEST_TROUBLE = 400
_TONES = {
    "PASS": Tone.GOOD,
    "FAIL": Tone.BAD,
    "tripped": Tone.BAD,
    "fault": Tone.BAD,
    "not as written": Tone.WAITING,
}


class Header(QFrame):
    def __init__(
        self,
        saver: Saver,
        export: Callable[[Path], object],
        reopen: Callable[[], object],
        import_with_options: Callable[[Path], object],
    ) -> None:
        super().__init__()
        self.setProperty("role", "card")
        self._saver = saver
        self._logs: Sequence[StoredLog] = ()
        self._tab: LogTab | None = None
        self._saved = Path()
        self.verdict, self.virtual = label(role="state"), label("VIRTUAL", "chip")
        restyle(self.virtual, "tone", Tone.WAITING)
        self.virtual.setFixedHeight(self.fontMetrics().height() + 10)
        self.name, self.detail = label(role="heading", shrink=True), label(role="quiet", shrink=True)
        # Also for a name that is written from right to left.
        self.name.setAlignment(
            Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignAbsolute | Qt.AlignmentFlag.AlignVCenter
        )
        self.refresh = button("Refresh", reopen, "refresh", hint="Reads what the run has recorded since")
        self.again = button(
            "Import again...",
            lambda: import_with_options(Path(self._logs[0].texts["source"][0])),
            hint="Reads the tester's file with other columns, units, sign or longest gap",
        )
        self.view = button("View", lambda: open_outside(self, Path(str(self._saved))), "open-in-new")
        self.picture = button("Picture", lambda: None, "image-outline", hint="Saves the plots of this tab")
        menu = QMenu(self.picture)
        for kind in ("PNG", "SVG"):
            menu.addAction(f"Save as {kind}...", partial(self._save_picture, kind))
        self.picture.setMenu(menu)
        self.export = button(
            "Export...",
            lambda: export(self._logs[0].path),
            "file-export-outline",
            hint="Saves the readings for other programs",
        )
        self.reports = [
            button(
                text, partial(self._report, kind), symbol, hint=f"Saves the report beside the log, as {kind}"
            )
            for text, kind, symbol in (("PDF report", "PDF", "file-pdf-box"), ("HTML report", "HTML", "web"))
        ]
        self.trouble, self.what_to_do = label(role="warning", wrap=True), WhatToDo(self)
        self.trouble.setContentsMargins(4, 0, 0, 0)
        names = column(self.name, self.detail, spacing=0)
        top = holder(
            row(
                self.verdict,
                self.virtual,
                (names, 1),
                self.refresh,
                self.again,
                self.view,
                self.picture,
                self.export,
                *self.reports,
            )
        )
        top.setFixedHeight(self.verdict.sizeHint().height())
        self.setLayout(column(top, row((self.trouble, 1), self.what_to_do), margin=4, spacing=2))
        saver.saved.connect(self._offer_view)
        self.show_logs(())

    def show_logs(self, logs: Sequence[StoredLog]) -> None:
        self._logs, log = logs, logs[0] if logs else None
        status = log.summary.status if log else ""
        # Without criteria, only an ending that needs attention is said so loudly.
        loud = (log.verdict if log and status != RUNNING else "") or (
            "" if status in ("completed", "imported") else status
        )
        loud = loud or ("not as written" if log and log.summary.marks else "")
        self.verdict.setText(loud.upper())
        self.verdict.setVisible(bool(loud) and len(logs) == 1)
        self.verdict.setToolTip(
            tip("\n".join(map("   ".join, text_tables.criteria_sheet(log).rows)) if log else "")
        )
        restyle(self.verdict, "tone", _TONES.get(loud, Tone.IDLE))
        trouble = log.summary.trouble if log and status != RUNNING else ""
        self.what_to_do.explain(trouble, is_grave=status in GRAVE)
        self.trouble.setText(textwrap.shorten(trouble, _LONGEST_TROUBLE, placeholder="..."))
        self.trouble.setVisible(self.what_to_do.entry is not None)
        self.virtual.setVisible(any(each.summary.virtual for each in logs))
        self.refresh.setVisible(status == RUNNING)
        self.again.setVisible(len(logs) == 1 and logs[0].is_imported and "source" in logs[0].texts)
        self.view.hide()
        others = f"   (with {len(logs) - 1} more laid over its plots)" if len(logs) > 1 else ""
        self.name.setText(" ".join(log.name.split()) + others if log else "No log is open")
        self.detail.setText(
            text_tables.one_line(log) if log else "Double-click one below, or drop a file on the window."
        )
        self.detail.setToolTip(tip(self.detail.text()))
        for each in (self.export, *self.reports):
            each.setEnabled(bool(logs))
        self.show_tab(self._tab)

    def show_opening(self, name: str) -> None:
        self.detail.setText(f"Opening {name}...")

    def show_tab(self, tab: LogTab | None) -> None:
        """The tab whose plots Picture saves."""
        self._tab = tab
        self.picture.setEnabled(tab is not None and bool(self._logs))

    def _report(self, kind: str) -> None:
        log, ending = self._logs[0], f".{kind.lower()}"
        self._saver.save_or_ask(
            "report", log.path.with_suffix(ending), f"{kind} (*{ending})", partial(write_report, log)
        )

    def _save_picture(self, kind: str) -> None:
        if self._tab:
            charts, title, ending = self._tab.charts(), picture_title(self._logs), f".{kind.lower()}"
            start = self._logs[0].path.with_suffix(ending)

            def write(out: Path, progress: Callable[[float], None]) -> None:
                drawn = charts()
                progress(0.5)
                save_picture(drawn, title, out)

            self._saver.ask("picture", start, f"{kind} (*{ending})", write)

    def _offer_view(self, path: Path) -> None:
        self._saved = path
        self.view.setText(f"View {path.suffix[1:].upper().replace('&', '&&')}")
        self.view.setToolTip(tip(str(path)))
        self.view.show()
