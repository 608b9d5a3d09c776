"""Writes a log's report."""

from pathlib import Path

from app.analysis.opened import OpenedLog
from app.reports import pages
from app.reports.content import VIRTUAL_MARK, report_of
from app.reports.markup import shortened
from app.reports.painting import PaintJob, paint
from app.reports.saving import check_new_file, save_new

REPORT_ENDINGS = (".pdf", ".html", ".htm")


def write_report(log: OpenedLog, out: Path) -> Path:
    """The ending of `out` says in which format."""
    check_new_file(out, REPORT_ENDINGS)
    report = report_of(log)
    if out.suffix.lower() == ".pdf":
        name = shortened(report.name, 200)
        job = PaintJob(
            tuple(pages.parts_of(report)),
            pages.STYLE,
            f"{name}: battery test report",
            "   |   ".join(filter(None, (name, report.verdict, shortened(report.log_name, 200)))),
            VIRTUAL_MARK if report.is_virtual else "",
        )
        save_new(out, paint(job))
    else:
        save_new(out, pages.for_browser(report).encode())
    return out
