"""Keeps the traceback of an unexpected error in a file, so that the operator sees a plain sentence."""

import platform
import traceback
from datetime import UTC, datetime

from app import VERSION
from app.folders import state_folder


def explain_unexpected(error: BaseException) -> str:
    said = (
        f"Cellbench met an error of its own ({type(error).__name__}: {' '.join(str(error).split())[:200]})."
    )
    try:
        path = state_folder("diagnostics") / f"{datetime.now(UTC):%Y%m%d-%H%M%S-%f}.txt"
        about = f"Cellbench {VERSION}, Python {platform.python_version()}, {platform.platform()}\n\n"
        path.write_text(about + "".join(traceback.format_exception(error)), "utf-8", "replace")
    except OSError:
        return said
    return f"{said} Details for a bug report are in {path}"
