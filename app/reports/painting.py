"""Has a process of our own paint PNG and PDF with Qt.

So `app` knows no Qt, a command needs no display, and the window does not wait. `main.py` sends the command
`_paint JOB OUT` to `widgets.review.painter`.
"""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

from app.reports.svg import Picture
from app.runs.base.processes import own_command, start_apart
from instruments.errors import CellbenchError

_PATIENCE_S = 600


@dataclass(frozen=True)
class Passage:
    """Text, or one table, in the HTML that Qt knows."""

    html: str
    # A heading never ends a page.
    is_heading: bool = False


@dataclass(frozen=True)
class PaintJob:
    """A PNG if it is one picture, and otherwise a PDF."""

    parts: tuple[Picture | Passage, ...]
    style: str = ""
    title: str = ""
    # On every page: in its footer, and loudly at its head.
    footer: str = ""
    warning: str = ""


def paint(job: PaintJob) -> bytes:
    # Only Linux needs telling that there may be no display, and Windows' offscreen platform has no fonts.
    platform = {"QT_QPA_PLATFORM": "offscreen" * (sys.platform == "linux"), "QT_QPA_PLATFORMTHEME": ""}
    try:
        with tempfile.TemporaryDirectory(prefix="cellbench-", ignore_cleanup_errors=True) as folder:
            asked, painted = Path(folder, "job.json"), Path(folder, "painted")
            asked.write_text(json.dumps(asdict(job)), "ascii")
            with start_apart(
                own_command("_paint", str(asked), str(painted)),
                env=os.environ | platform,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
            ) as process:
                try:
                    said = process.communicate(timeout=_PATIENCE_S)[1].decode(errors="replace")
                finally:
                    process.kill()
            if process.returncode == 0:
                return painted.read_bytes()
            cause = (said.strip().splitlines() or [f"exit status {process.returncode}"])[-1]
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = str(error)
    raise CellbenchError(f"The file cannot be painted: {cause.rstrip('.')}. SVG and HTML need no painting.")
